"""A subject on its way through the trainer, and the verdict at the end."""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from typing import Any

from torch import Tensor

from neuralflow.errors import DivergenceError, NeuralFlowWarning
from neuralflow.linalg.ranks import ALONE, Ranks
from neuralflow.runs.solution import Record, Solution
from neuralflow.runs.subject import Subject
from neuralflow.stepping.path import Path, host_tensor
from neuralflow.stepping.trainer import Step
from neuralflow.threads import threads

COLUMNS = [column.name for column in fields(Step) if column.name not in ("solver", "theta")]


class Run:
    """Iterate for the steps, then call `result`. `start` is θ₀, or a solution to continue."""

    def __init__(self, subject: Subject, start: Tensor | Solution | None = None) -> None:
        self.subject = subject
        self.seconds = 0.0
        self.history: dict[str, list[float]] = {name: [] for name in COLUMNS}
        self.solvers: dict[str, int] = {}
        with self.computing():
            if isinstance(start, Solution):
                record = start._record
                self.trainer = subject.trainer(record.path.thetas[0])
                self.trainer.restore(record.path, record.state)
                self.history = {name: column.tolist() for name, column in record.history.items()}
                self.seconds, self.solvers = start.report["seconds"], dict(start.report["solvers"])
            else:
                self.trainer = subject.trainer(subject.first_fit() if start is None else start)
            self.initial_error = self.measure_at(0).get("error")

    @contextmanager
    def computing(self) -> Iterator[None]:
        """Work that counts towards `seconds`."""
        began = time.perf_counter()
        try:
            with threads(self.subject.settings.threads):
                yield
        finally:
            self.seconds += time.perf_counter() - began

    def __iter__(self) -> Iterator[Step]:
        steps = iter(self.trainer)
        while not (self.trainer.done or self.subject.finished(self.history)):
            with self.computing():
                step = next(steps)
                row = {name: getattr(step, name) for name in COLUMNS}
                for name, value in (row | self.subject.observe(self.trainer.point)).items():
                    self.history.setdefault(name, []).append(math.nan if value is None else value)
                self.solvers[step.solver] = self.solvers.get(step.solver, 0) + 1
            yield step

    def measure_at(self, step: int) -> dict[str, Any]:
        path = self.trainer.path
        with threads(self.subject.settings.threads):
            return self.subject.measure(float(path.times[step]), path.thetas[step])

    def snapshot(self, status: str = "interrupted", reasons: tuple[str, ...] = ()) -> Solution:
        """The state as it is, with nothing measured."""
        trainer, settings, problem = self.trainer, self.subject.settings, self.subject.problem
        report = {
            "status": status,
            "reasons": list(reasons),
            "t": trainer.point.t,
            "error": None,
            "error_bound": trainer.bound.value(problem),
            "defect_integral": problem.unit * trainer.bound.defect_integral,
            "local_error_sum": problem.unit * trainer.bound.local_errors,
            "initial_error": self.initial_error,
            "steps": trainer.steps,
            "rejected_steps": trainer.rejected,
            "eps": self._typical("eps"),
            "h": self._typical("h"),
            "tol": settings.tol,
            "parameters": len(trainer.point.theta),
            "solvers": dict(self.solvers),
            "seconds": self.seconds,
        }
        path = Path(**trainer.path.tensors())
        history = {k: host_tensor(v) for k, v in self.history.items()}
        with threads(1):
            return self.subject.solution(Record(path, report, history, trainer.state()))

    def result(self, failure: DivergenceError | None = None) -> Solution:
        """The measured and judged result of a run that has ended, by itself or by `failure`."""
        solution = self.snapshot("diverged", (str(failure),)) if failure else self.snapshot("ok")
        report = solution.report
        with self.computing():
            report.update(self.measure_at(-1))
            if not failure:
                self.subject.conclude(solution)
                report["reasons"] += self.subject.doubts(self.trainer, report)
                report["status"] = "unreliable" if report["reasons"] else "ok"
        report["seconds"] = self.seconds
        return solution

    def _typical(self, name: str) -> float | None:
        """The value that was set, or else the median of those chosen."""
        setting, chosen = getattr(self.subject.settings, name), sorted(self.history[name])
        if setting != "auto":
            return setting
        return chosen[len(chosen) // 2] if chosen else None


def solve(make: Callable[[], Subject], callback: Any = None, ranks: Ranks = ALONE) -> Solution:
    """Run to the end for a Python caller: divergence raises, and an unreliable result warns."""
    with ranks.together():
        with threads(1):
            subject = make()
        run = Run(subject)
        try:
            for step in run:
                if callback is not None:
                    callback(step)
        except DivergenceError as failure:
            failure.partial = run.result(failure)
            raise
        solution = run.result()
    if solution.status != "ok":
        reasons = " ".join(solution.report["reasons"])
        warnings.warn(f"The result is unreliable. {reasons}", NeuralFlowWarning, stacklevel=3)
    return solution
