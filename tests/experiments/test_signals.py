"""Jobs under submitit's own signal handlers. Each signal is raised within this process."""

import signal
from pathlib import Path

import pytest
from submitit.core.job_environment import JobEnvironment
from submitit.core.utils import DelayedSubmission, JobPaths, UncompletedJobError
from submitit.local.local import LOCAL_REQUEUE_RETURN_CODE

from neuralflow.experiments import fit_cache
from neuralflow.runs.record import Record
from neuralflow.stepping.trainer import Trainer
from tests.helpers import TINY

RUN = [*TINY, "monitor.checkpoint_seconds=99", "monitor.tensorboard=false"]
pytestmark = pytest.mark.skipif(not hasattr(signal, "SIGUSR2"), reason="submitit needs POSIX")


class Launcher:
    """Like Hydra's, it has itself started again."""

    def __call__(self):
        pass

    def checkpoint(self):
        return DelayedSubmission(self)


@pytest.fixture
def submission(monkeypatch, tmp_path):
    for name, value in {"JOB_ID": "1", "GLOBALID": "0", "LOCALID": "0"}.items():
        monkeypatch.setenv(f"SUBMITIT_LOCAL_{name}", value)
    monkeypatch.setenv("SUBMITIT_EXECUTOR", "local")
    numbers = (signal.SIGTERM, signal.SIGCONT, signal.SIGUSR1, signal.SIGUSR2)
    handlers = {number: signal.getsignal(number) for number in numbers}
    submission = DelayedSubmission(Launcher())
    submission.set_timeout(1, max_num_timeout=1)
    JobEnvironment()._handle_signals(JobPaths(tmp_path, "1"), submission)
    yield submission
    for number, handler in handlers.items():
        signal.signal(number, handler)


def signal_in_steps(monkeypatch, signals):
    """Return a list that gets the steps in the checkpoint as each step begins."""
    advance = Trainer.advance
    saved_steps = []

    def signalled(trainer, *arguments):
        saved_steps.append(Record.read("run").report["steps"])
        for number in signals.pop(trainer.steps + 1, []):
            signal.raise_signal(number)
        return advance(trainer, *arguments)

    monkeypatch.setattr(Trainer, "advance", signalled)
    return saved_steps


def test_sigterm_only_brings_a_checkpoint(command, result, monkeypatch, submission):
    first_fit = fit_cache.first_fit

    def signalled(*arguments):
        signal.raise_signal(signal.SIGTERM)
        return first_fit(*arguments)

    monkeypatch.setattr(fit_cache, "first_fit", signalled)
    saved_steps = signal_in_steps(monkeypatch, {2: [signal.SIGTERM, signal.SIGTERM]})
    assert command(*RUN, "hydra.run.dir=run").status == 0
    assert saved_steps == [0, 0, 2, 2] and result(Path("run"))["steps"] == 4


@pytest.mark.slow
def test_a_preempted_job_is_requeued_and_loses_no_step(command, result, monkeypatch, submission):
    command(*RUN, "hydra.run.dir=whole")
    saved_steps = signal_in_steps(monkeypatch, {2: [signal.SIGTERM, signal.SIGUSR2]})
    assert command(*RUN, "hydra.run.dir=run").status == LOCAL_REQUEUE_RETURN_CODE
    assert result(Path("run"))["status"] == "interrupted"
    assert command("resume=run").status == 0 and saved_steps == [0, 0, 2, 2]
    assert Path("run/steps.csv").read_text() == Path("whole/steps.csv").read_text()


def test_a_job_that_is_not_requeued_is_saved_first(command, result, monkeypatch, submission):
    submission.set_timeout(1, max_num_timeout=0)
    signal_in_steps(monkeypatch, {3: [signal.SIGUSR2]})
    with pytest.raises(UncompletedJobError, match="too many times"):
        command(*RUN, "hydra.run.dir=run")
    assert result(Path("run"))["steps"] == Record.read("run").report["steps"] == 3
