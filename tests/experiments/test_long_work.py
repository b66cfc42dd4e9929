"""The progress bar and Ctrl-C during classical solves, fits and the last measurement."""

import signal
from pathlib import Path

import pytest
import tqdm.auto

import neuralflow as nf
from neuralflow.errors import OutOfTime
from neuralflow.runs.bar import Bar
from neuralflow.stepping import clock

RUN = [
    "field=neuralflow.flowmap.fields.pendulum",
    "domain=[[0.1,0.5],[0.1,0.5]]",
    "t_end=0.3",
    "rtol=1e-2",
    "monitor.figures=false",
    "monitor.tensorboard=false",
]


@pytest.fixture
def frames(monkeypatch):
    """Every state of the bar, as its fraction and its text."""
    drawn = []

    class Recording(tqdm.auto.tqdm):
        def update(self, n=1):
            drawn.append((self.n, self.postfix))

    monkeypatch.setattr(tqdm.auto, "tqdm", Recording)
    return drawn


def test_the_bar_is_there_before_the_field_is_called_and_tells_each_task(frames, capsys):
    at_first_call = []

    def field(t, y):
        if not at_first_call:
            at_first_call.append(capsys.readouterr().err)
        return -y * y

    nf.train_flow_map(field, [(1, 2)], 1.0, rtol=1e-2, progress=True)
    assert "0%" in at_first_call[0]
    fractions = [fraction for fraction, _ in frames]
    assert fractions == sorted(fractions) and fractions[0] == 0 and fractions[-1] == 1
    assert frames[-1][1].startswith("measuring the error")
    for start in ("setting up: solving", "fitting link 1: ", "t=", "measuring the error: solving"):
        assert any(text.startswith(start) for _, text in frames)


def test_the_bar_of_refused_input_is_wiped_out(capsys):
    with pytest.raises(nf.InputError):
        nf.train_flow_map(lambda t, y: None, [(1, 2)], progress=True)
    assert "\n" not in capsys.readouterr().err


def test_a_request_to_stop_outlasts_a_lifted_deadline_but_spares_what_must_be_whole():
    with clock.stopping_if(lambda: True):
        with clock.uninterrupted():
            clock.check_time()
        with clock.without_deadline(), pytest.raises(OutOfTime):
            clock.check_time()
    clock.check_time()


@pytest.mark.slow
def test_ctrl_c_ends_long_work_at_once_and_the_run_resumes_to_the_same_bits(
    command, result, monkeypatch
):
    heard = []
    stop_at = []

    def advance(bar, detail):
        heard.append(bar.task)
        if stop_at and bar.task.startswith(stop_at[0]):
            stop_at.clear()
            heard.clear()
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Bar, "advance", advance)
    assert command(*RUN, "hydra.run.dir=whole").status == 0
    words = [*RUN, "hydra.run.dir=cut"]
    for task in ("setting up", "fitting link", "measuring"):
        stop_at.append(task)
        outcome = command(*words)
        assert outcome.status == 128 + signal.SIGINT and "neuralflow resume=" in outcome.text
        assert len(heard) <= 1
        assert result(Path("cut"))["status"] == "interrupted"
        assert not result(Path("cut")).get("reasons")
        words = ["resume=cut"]
    assert command("resume=cut").status == 0
    assert Path("cut/steps.csv").read_text() == Path("whole/steps.csv").read_text()
    assert result(Path("cut"))["error"] == result(Path("whole"))["error"]
