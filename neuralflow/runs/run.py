"""A *run*: a subject on its way through the trainer, with its segments, history and report."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import fields
from typing import Any

from torch import Tensor

from neuralflow.errors import Breakdown, DivergenceError, InputError, OutOfTime, time_text
from neuralflow.runs.adaptation import Adaptation
from neuralflow.runs.record import Record
from neuralflow.runs.resuming import check_initial_values, digests
from neuralflow.runs.solution import Solution
from neuralflow.runs.subject import History, Subject
from neuralflow.stepping.clock import announce, check_time, out_of_time, without_deadline
from neuralflow.stepping.path import Segment, host_tensor
from neuralflow.stepping.trainer import Step
from neuralflow.stored import required
from neuralflow.threads import threads

#: The columns that every history has. They are the public fields of `Step`, so they never change.
COLUMNS = [column.name for column in fields(Step) if column.name not in ("solver", "theta")]


class Run:
    """Iterate over it for the steps, and then pass it to `conclusion.result_of`."""

    def __init__(self, subject: Subject, start: Tensor | Record | None = None) -> None:
        """`start` is θ₀, or a record to go on from. Without it the subject makes its first fit."""
        self.subject = subject
        self.history: History = {name: [] for name in COLUMNS}
        #: The number of steps that began with each factorization.
        self.solvers: dict[str, int] = {}
        self.notes: dict[str, Any] = {"options": digests(subject.options)}
        self.seconds = 0.0
        #: All runs that were made for it, with those before a resume. None until it is refined.
        self.runs: int | None = None
        #: Whether `max_seconds` or a signal has stopped it. If that was in the first fit, a resumed
        #: run makes that fit again.
        self.out_of_time = False
        self.first_fit_cut_short = False
        #: Whether it has made a step since it was started or resumed.
        self.has_stepped = False
        self._resumed = isinstance(start, Record) or subject.options.resume is not None
        with self.computing():
            if isinstance(start, Record):
                with without_deadline():
                    self._resume(start)
            elif start is None:
                announce("making the first fit")
                self._begin(subject.first_fit())
            else:
                self._begin(start)
            self.adaptation = subject.adaptation()

    def __iter__(self) -> Iterator[Step]:
        while not (self.trainer.done or self.subject.finished(self.history) or self.out_of_time):
            with self.computing():
                try:
                    with self.getting_somewhere():
                        step = self._next_step()
                except OutOfTime:
                    self.out_of_time = True
                    return
                if step is not None:
                    self._add_to_history(step)
                    self.has_stepped = True
                self.out_of_time = not self.trainer.done and out_of_time()
            if step is not None:
                yield step

    @contextmanager
    def computing(self) -> Iterator[None]:
        """Mark work that counts towards `seconds`, and that has the run's threads."""
        began = time.perf_counter()
        try:
            with threads(self.subject.settings.threads):
                yield
        finally:
            self.seconds += time.perf_counter() - began

    def getting_somewhere(self) -> AbstractContextManager[None]:
        """Mark work that `max_seconds` may stop, unless a resumed run would then get nowhere."""
        return without_deadline(self._resumed and not self.has_stepped)

    @property
    def fraction_done(self) -> float:
        """The fraction of the run that is done."""
        settings = self.subject.settings
        if not self.subject.timed:
            return min(1.0, self.trainer.steps / settings.max_steps)
        return 1.0 if self.trainer.done else self.subject.fraction_done(self.trainer.point.t)

    def measure(self) -> dict[str, Any]:
        """Return the subject's measurements of the present state."""
        with threads(self.subject.settings.threads):
            return self.subject.measure(self.trainer.point.t, self.trainer.point.theta)

    def snapshot(self, status: str = "interrupted", reasons: Sequence[str] = ()) -> Record:
        """Return the state as it is, with nothing measured."""
        trainer = self.trainer
        problem = trainer.problem
        report = {
            "status": status,
            "reasons": list(reasons),
            "scheme": self.subject.scheme,
            "method": self.subject.method_name,
            "t": trainer.point.t,
            "error": None,
            "error_bound": trainer.bound.value(problem),
            "defect_integral": problem.unit * trainer.bound.defect_integral,
            "local_error_sum": problem.unit * trainer.bound.local_error_sum,
            "initial_error": self.initial_error,
            "steps": trainer.steps,
            "rejected_steps": trainer.rejected,
            "eps": _given_or_median(self.subject.settings.eps, self.history["eps"]),
            "h": _given_or_median(self.subject.settings.h, self.history["h"]),
            "tol": self.subject.settings.tol,
            "rtol": self.subject.settings.rtol,
            "parameters": len(problem.parameters(trainer.point.kept)),
            "segments": len(trainer.path),
            "solvers": dict(self.solvers),
            "seconds": self.seconds,
        }
        if self.runs is not None:
            report["runs"] = self.runs
        if "subset" in trainer.path[-1].layout:
            report["subset"] = len(trainer.path[-1].layout["subset"])
        return Record(
            kind=self.subject.Result.kind,
            path=[segment.snapshot() for segment in trainer.path],
            report=report,
            history={name: host_tensor(column) for name, column in self.history.items()},
            state=trainer.state(),
            notes=self.notes_for_record(),
        )

    def notes_for_record(self) -> dict[str, Any]:
        return self.notes | {"unfitted": self.first_fit_cut_short}

    def solution(self, record: Record) -> Solution:
        return self.subject.Result(record, self.subject.model)

    def _begin(self, theta: Tensor) -> None:
        subject = self.subject
        if subject.timed and out_of_time() and subject.first_fit_key() is not None:
            self.out_of_time = True
            self.first_fit_cut_short = True
        path = [Segment.starting(subject.layout, subject.settings.t_start, theta)]
        subject.attach_path(path)
        self.trainer = subject.trainer(path, None)
        self.initial_error: float | None = self.measure()["error"]

    def _resume(self, record: Record) -> None:
        path = [segment.snapshot() for segment in record.path]
        self.subject.attach_path(path)
        self.trainer = self.subject.trainer(path, record.state)
        check_initial_values(self.subject, record, self.trainer.initial_norm)
        self.initial_error = required(record.report, "initial_error")
        self.seconds = required(record.report, "seconds")
        self.runs = record.report.get("runs")
        self.solvers = dict(required(record.report, "solvers"))
        own_columns = [name for name in record.history if name not in COLUMNS]
        for name in COLUMNS + own_columns:
            self.history[name] = required(record.history, name).tolist()

    def _next_step(self) -> Step | None:
        """Return None if the adaptation has discarded the step."""
        if self.adaptation is None:
            return self.trainer.advance()
        self._adapt(self.adaptation)
        return self.trainer.advance(self.adaptation.keeps)

    def _adapt(self, adaptation: Adaptation) -> None:
        trainer = self.trainer
        try:
            following = adaptation.next_segment(trainer.point, trainer.path, trainer.steps)
            if following is None:
                return
            problem = following.problem or self.subject.problem_for(following.layout)
            trainer.start_segment(problem, following.theta, following.layout)
        except (Breakdown, InputError) as failure:
            raise DivergenceError(
                f"The run stopped at t = {time_text(trainer.point.t)}: the next segment cannot "
                f"start. {failure}"
            ) from failure
        self.subject.layout = following.layout
        self.subject.problem = problem

    def _add_to_history(self, step: Step) -> None:
        """A value that is not known is NaN, also in the earlier rows of a new column."""
        row = {name: getattr(step, name) for name in COLUMNS}
        row |= self.subject.observe(self.trainer.point)
        for name in row:
            if name not in self.history:
                self.history[name] = [math.nan] * (step.step - 1)
        for name, column in self.history.items():
            column.append(math.nan if row.get(name) is None else row[name])
        self.solvers[step.solver] = self.solvers.get(step.solver, 0) + 1


def run_to_end(subject: Subject) -> Run:
    """Make a whole run within another piece of work. It raises `OutOfTime` if it is cut short."""
    run = Run(subject)
    announce("making a further run")
    for _ in run:
        check_time(f"{run.fraction_done:.0%}")
    if run.out_of_time:
        raise OutOfTime
    return run


def _given_or_median(setting: float | str, chosen: list[float]) -> float | None:
    if not isinstance(setting, str):
        return setting
    return sorted(chosen)[len(chosen) // 2] if chosen else None
