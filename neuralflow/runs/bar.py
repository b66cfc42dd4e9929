"""The progress bar of a run, at a terminal or in a notebook."""

from neuralflow.errors import time_text
from neuralflow.runs.run import Run
from neuralflow.stepping.trainer import Step

_FORMAT = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"


class Bar:
    """Call it with each step. If it is not shown, it does nothing."""

    def __init__(self, run: Run, shown: bool) -> None:
        self.run = run
        self.bar = None
        if shown:
            from tqdm.auto import tqdm

            self.bar = tqdm(
                total=1.0, initial=run.fraction_done, bar_format=_FORMAT, mininterval=0.25
            )

    def __call__(self, step: Step) -> None:
        if self.bar is not None:
            t = time_text(step.t, 4)
            status = f"t={t}, h={step.h:.1e}, eps={step.eps:.1e}, delta={step.delta:.1e}"
            self.bar.set_postfix_str(status, refresh=False)
            self.bar.update(self.run.fraction_done - self.bar.n)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.n = (
                1.0 if self.run.subject.finished(self.run.history) else self.run.fraction_done
            )
            self.bar.close()
