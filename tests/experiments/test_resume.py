import os
import shutil
import signal
import sys
import time
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import neuralflow as nf
from neuralflow.experiments import fit_cache
from tests.helpers import QUICK
from tests.processes import exit_status, running

# The run holds still within its first step after t = 0.1 until it is signalled, so no test depends
# on timing. The field does not look at t itself, which would have it scanned for pulses.
PAUSING = """
import os, pathlib, time
from neuralflow.experiments.monitor import Monitor
from neuralflow.flowmap.fields import lotka_volterra

reached = [0.0]
call = Monitor.__call__

def noting(monitor, step):
    call(monitor, step)
    reached.append(step.t)

if "PAUSE" in os.environ:
    Monitor.__call__ = noting

def field(t, y):
    if reached[-1] > 0.1 and len(y) == 256 and os.environ.pop("PAUSE", None):
        pathlib.Path("paused").touch()
        while not pathlib.Path("signalled").exists():
            time.sleep(0.01)
    return lotka_volterra(t, y)
"""


def same_run(first, second):
    ours, theirs = (nf.load(folder)._record.path[0] for folder in (first, second))
    assert torch.equal(ours.times, theirs.times)
    assert torch.equal(ours.thetas, theirs.thetas)
    assert torch.equal(ours.dense_coefficients, theirs.dense_coefficients)
    assert (first / "steps.csv").read_text() == (second / "steps.csv").read_text()


@pytest.mark.parametrize(("number", "seconds"), [(signal.SIGINT, 99), (signal.SIGKILL, 0)])
@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_bits(command, result, tmp_path, number, seconds):
    Path("pausing.py").write_text(PAUSING)
    arguments = [*QUICK, "field._target_=pausing.field", f"monitor.checkpoint_seconds={seconds}"]
    with running("neuralflow", *arguments, "hydra.run.dir=cut", PAUSE="1") as process:
        command(*arguments, "hydra.run.dir=whole")
        while not Path("paused").exists():
            assert process.is_alive()
            time.sleep(0.02)
        assert "Another process" in command("resume=cut").text
        os.kill(process.pid, number)
        Path("signalled").touch()
        assert exit_status(process) == (-number if number == signal.SIGKILL else 128 + number)
    with pytest.warns(nf.NeuralFlowWarning, match="interrupted"):
        assert 0.1 < nf.load("cut").t_end < 0.25
    if number != signal.SIGKILL:
        assert result(tmp_path / "cut")["status"] == "interrupted"
    with open("cut/steps.csv", "a") as file:
        file.write("999,0.2")  # a row beyond the checkpoint, cut off in the middle
    assert command("resume=cut").status == 0
    same_run(tmp_path / "cut", tmp_path / "whole")
    assert result(tmp_path / "cut")["error_bound"] == result(tmp_path / "whole")["error_bound"]
    ticks = [event.step for event in EventAccumulator("cut").Reload().Scalars("run/delta")]
    assert ticks == sorted(set(ticks))


@pytest.mark.parametrize(
    "arguments",
    [
        ["first_fit.tol=1e-2", "h=0.0625"],
        ["experiment=double_well", "gaussians=4", "h=0.03125", "conserve=[norm]"],
        ["experiment=allen_cahn", "model.hidden=[4]", "first_fit.tol=1e-2", "h=0.0625"],
        ["experiment=low_rank", "rank=2", "h=0.0625"],
    ],
)
@pytest.mark.slow
def test_a_finished_run_extends_to_the_longer_run(command, tmp_path, arguments):
    arguments = [*arguments, "eps=3e-2", "monitor.figures=false"]
    command(*arguments, "t_end=0.25", "hydra.run.dir=whole")
    command(*arguments, "t_end=0.125", "hydra.run.dir=short")
    assert command("resume=short", "t_end=1/4", "eps=0.03").status == 0
    same_run(tmp_path / "short", tmp_path / "whole")


@pytest.mark.slow
def test_a_descent_goes_on_with_a_larger_budget(command, tmp_path):
    arguments = ["experiment=fit_function", "monitor.figures=false"]
    command(*arguments, "max_steps=12", "hydra.run.dir=whole")
    command(*arguments, "max_steps=5", "hydra.run.dir=short")
    command("resume=short", "max_steps=12")
    same_run(tmp_path / "short", tmp_path / "whole")


@pytest.mark.slow
def test_conflicts_are_refused_by_name(command, tmp_path):
    command(*QUICK, "eps=1e-2", "hydra.run.dir=run")
    before = (tmp_path / "run" / "result.json").read_text()
    for override in (
        "eps=1e-3",
        "model.hidden=[8]",
        "t_end=0.1",
        "experiment=kdv",
        "field.alpha=2",
    ):
        outcome = command("resume=run", override)
        assert outcome.status == 2 and override.partition("=")[0] + " is" in outcome.text
    assert (tmp_path / "run" / "result.json").read_text() == before


@pytest.mark.slow
def test_a_field_that_was_edited_is_refused(command):
    Path("edited.py").write_text("RATE = 1\ndef field(t, y):\n    return -RATE * y\n")
    command(*QUICK, "eps=1e-2", "field._target_=edited.field", "hydra.run.dir=run")
    sys.modules["edited"].RATE = -1
    assert "not the one" in command("resume=run", "t_end=1").text


@pytest.mark.slow
def test_a_run_that_was_killed_in_its_first_fit_starts_again(command, tmp_path):
    command(*QUICK, "eps=1e-2", "hydra.run.dir=whole")
    Path("early").mkdir()
    shutil.copy("whole/config.yaml", "early")
    assert command("resume=early").status == 0
    same_run(tmp_path / "early", tmp_path / "whole")


DRAWN = """
import os, numpy, neuralflow

def points():
    generator = numpy.random.default_rng(int(os.environ["DRAW"]))
    return neuralflow.Cloud(generator.uniform(1, 2, (400, 2)))
"""


@pytest.mark.slow
def test_a_run_goes_on_with_its_own_cloud_where_that_would_come_out_differently(
    command, tmp_path, monkeypatch
):
    Path("drawn.py").write_text(DRAWN)
    monkeypatch.setenv("DRAW", "0")
    quiet = ["monitor.tensorboard=false", "monitor.figures=false"]
    assert command("domain=drawn.points", "t_end=0.2", *quiet, "hydra.run.dir=first").status == 0
    assert command("resume=first", "t_end=0.3", "hydra.run.dir=same").status == 0
    monkeypatch.setenv("DRAW", "1")
    assert command("resume=first", "t_end=0.3", "hydra.run.dir=other").status == 0
    same_run(tmp_path / "same", tmp_path / "other")
    assert command("resume=other", "t_end=0.4").status == 0


def test_a_signal_in_the_first_fit_leaves_an_interrupted_result(
    command, result, tmp_path, monkeypatch
):
    monkeypatch.setattr(fit_cache, "first_fit", lambda *_: signal.raise_signal(signal.SIGTERM))
    assert command("low_rank", "hydra.run.dir=run").status == 128 + signal.SIGTERM
    report = result(tmp_path / "run")
    assert (report["status"], report["steps"], report["error"]) == ("interrupted", 0, None)
