"""The progress bar of a run, at a terminal or in a notebook."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from neuralflow.errors import time_text
from neuralflow.runs.run import Run
from neuralflow.stepping.clock import telling
from neuralflow.stepping.trainer import Step

_FORMAT = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"


class Bar:
    """Shows how much of a run is done, and the last step or the work that is going on.

    It is there before the run is. Give it the run with `follow`, and then call it with each step.
    If it is not shown, it does nothing.
    """

    def __init__(self, shown: bool) -> None:
        self.run: Run | None = None
        self.bar = None
        self.task = "setting up"
        self.last_step = ""
        if shown:
            from tqdm.auto import tqdm

            # Steps come in bursts between fits, so the time left goes by the mean rate.
            self.bar = tqdm(
                total=1.0,
                bar_format=_FORMAT,
                postfix=self.task,
                mininterval=0.25,
                miniters=0,
                smoothing=0,
            )

    def follow(self, run: Run) -> None:
        self.run = run
        if self.bar is not None:
            self.bar.initial = run.fraction_done
            self.bar.n = run.fraction_done

    def __call__(self, step: Step) -> None:
        if self.bar is not None and self.run is not None:
            t = time_text(step.t, 4)
            self.bar.n = self.run.fraction_done
            self.last_step = f"t={t}, h={step.h:.1e}, eps={step.eps:.1e}, delta={step.delta:.1e}"
            self.begin(self.last_step)

    def begin(self, task: str) -> None:
        self.task = task
        self._show(task)

    def advance(self, detail: str) -> None:
        self._show(f"{self.task}: {detail}" if detail else None)

    def print(self, line: str) -> None:
        """Print a line above the bar."""
        if self.bar is not None:
            self.bar.clear()
        print(line, flush=True)
        if self.bar is not None:
            self.bar.refresh()

    def close(self) -> None:
        """Leave the bar at the last step. That of a run which has not started is wiped out."""
        if self.bar is None:
            return
        if self.run is None:
            self.bar.leave = False
        else:
            finished = self.run.subject.finished(self.run.history)
            self.bar.n = 1.0 if finished else self.run.fraction_done
            self.bar.set_postfix_str(self.last_step, refresh=False)
        self.bar.close()
        self.bar = None

    def _show(self, status: str | None) -> None:
        if self.bar is not None:
            if status is not None:
                self.bar.set_postfix_str(status, refresh=False)
            self.bar.update(0)  # it draws only a few times a second


@contextmanager
def progress_bar(shown: bool) -> Iterator[Bar]:
    """Open a bar, which hears of all long work within the block."""
    bar = Bar(shown)
    try:
        with telling(bar) if shown else nullcontext():
            yield bar
    finally:
        bar.close()
