"""The one time loop."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NoReturn

from torch import Tensor

from neuralflow import checks
from neuralflow.errors import Breakdown, DivergenceError, InputError
from neuralflow.linalg.least_squares import Metric
from neuralflow.stepping.attempt import Attempt, Method
from neuralflow.stepping.bound import Bound
from neuralflow.stepping.control import Control, ErrorControl
from neuralflow.stepping.diagnosis import stalled
from neuralflow.stepping.implicit import ImplicitRungeKutta
from neuralflow.stepping.path import Path, host_tensor
from neuralflow.stepping.problem import Problem
from neuralflow.stepping.progress import Progress
from neuralflow.stepping.runge_kutta import RungeKutta
from neuralflow.stepping.settings import Settings
from neuralflow.stepping.stages import Stager
from neuralflow.threads import threads

#: Steps that creep up to a failure meet it again within this many.
_RECENT = 10


@dataclass(frozen=True)
class Step:
    """One accepted step. docs/method.md defines the quantities."""

    step: int
    t: float
    h: float
    eps: float
    delta: float
    velocity_norm: float
    curvature: float
    time_error: float
    restriction: float  # hδ/ε²
    defect_integral: float
    error_bound: float | None
    rejected_steps: int
    solver: str
    theta: Tensor = field(repr=False, compare=False)


class Trainer:
    """Iterating yields a `Step` for each accepted step, and may be left and taken up again.

    A run that cannot go on raises `DivergenceError`; the trainer keeps its last good state.
    """

    def __init__(
        self,
        problem: Problem,
        theta0: Tensor,
        settings: Settings,
        method: Method | None = None,
        control: Control | None = None,
    ) -> None:
        checks.limit_parameters(len(theta0))
        checks.limit_steps(settings.fixed_steps, len(theta0))
        self.problem, self.settings = problem, settings
        if settings.metric is not None:
            problem.metric = Metric.of(settings.metric, theta0)
        kind = ImplicitRungeKutta if settings.tableau.implicit else RungeKutta
        self.method: Method = method or kind(settings.tableau)
        with threads(settings.threads):
            theta0 = theta0.detach().clone()
            self.stager = Stager(problem, settings.solver, theta0)
            try:
                self.point = self.stager.point(settings.t_start, theta0)
                self.stager.check(self.point)
            except Breakdown as failure:
                raise InputError(f"The run cannot start: {failure}.") from failure.__cause__
            self.size = max(problem.norm(self.point.linear.value), problem.least_size) or 1.0
            self._first_value = self.point.linear.value
            self._marks = self._fingerprint()
            self.bound = Bound.begin(self.point, settings.direction)
        self.control = control or ErrorControl(problem, settings, self.method, self.size)
        self.progress = Progress(settings.t_start)
        self.path = Path.starting(settings.t_start, theta0)
        self.rejected = 0
        self._failure: tuple[int, Breakdown] | None = None

    @property
    def steps(self) -> int:
        return self.path.steps

    @property
    def done(self) -> bool:
        return self.point.t == self.settings.t_end

    def __iter__(self) -> Iterator[Step]:
        while not self.done:
            with threads(self.settings.threads):
                step = self._record(self._accepted_attempt())
            yield step

    def _accepted_attempt(self) -> Attempt:
        start = self.point
        last: Attempt | Breakdown
        while True:
            try:
                t, eps = self.control.propose(start)
            except Breakdown as failure:
                self._stall("no step can be tried", failure)
            self._mind_obstacle(t)
            try:
                with self.problem.ranks.together():
                    last = attempt = self.method.attempt(self.stager, start, t, eps)
                if self.control.accepts(attempt):
                    if t != self.settings.t_end:
                        self._mind_progress(t, attempt)
                    return attempt
            except Breakdown as failure:
                last, self._failure = failure, (self.steps, failure)
                self.control.recover(start, failure)
            self.rejected += 1
            self._mind_progress(t, last)

    def _stall(self, symptom: str, last: Attempt | Breakdown) -> NoReturn:
        # Steps creep up to the time of a failure, which is then the cause whatever came last.
        if self._failure and self.steps - self._failure[0] <= _RECENT:
            last = self._failure[1]
        facts = self.settings.t_start, self.size, self.bound.local_errors
        raise stalled(self.point, symptom, last, *facts) from getattr(last, "__cause__", None)

    def _mind_obstacle(self, t: float) -> None:
        obstacle = self.problem.obstacle
        if obstacle is not None and (t - obstacle[0]) * self.settings.direction >= 0:
            raise DivergenceError(f"The run stopped at t = {self.point.t:.6g}: {obstacle[1]}")

    def _mind_progress(self, t: float, last: Attempt | Breakdown) -> None:
        if self.settings.h == "auto":
            symptom = self.progress.check(
                self.settings, self.point.t, t, self._marks[0], self.steps
            )
            if symptom:
                self._stall(symptom, last)

    def _record(self, attempt: Attempt) -> Step:
        solver = attempt.start.solver.solver_for(attempt.eps)
        self.bound.add(attempt)
        self.point = attempt.end
        self._marks = self._fingerprint()
        self.path.append(attempt.end.t, attempt.end.theta, attempt.bulge)
        return Step(
            step=self.steps,
            t=attempt.end.t,
            h=abs(attempt.h),
            eps=attempt.eps,
            delta=attempt.delta,
            velocity_norm=attempt.stages[0].velocity.speed,
            curvature=attempt.curvature,
            time_error=attempt.time_error,
            restriction=abs(attempt.h) * attempt.delta / attempt.eps**2,
            defect_integral=self.problem.unit * self.bound.defect_integral,
            error_bound=self.bound.value(self.problem),
            rejected_steps=self.rejected,
            solver=solver,
            theta=attempt.end.theta.clone(),
        )

    def _fingerprint(self) -> list[float]:
        """‖f‖, and f's distance from the way so far. On resuming they recognize the equation."""
        linear, elapsed = self.point.linear, self.point.t - self.settings.t_start
        astray = linear.rhs * elapsed - (linear.value - self._first_value)
        return [self.problem.norm(linear.rhs), self.problem.norm(astray)]

    def _stateful(self) -> dict[str, Any]:
        return {"control": self.control.state, "progress": self.progress, "bound": self.bound}

    def state(self) -> dict[str, Tensor]:
        """With `path`, all that `restore` needs to go on to the same bits."""
        state = {
            "rejected": host_tensor(self.rejected),
            "rhs": host_tensor(self._marks),
        }
        for owner, values in self._stateful().items():
            for name, value in vars(values).items():
                state[f"{owner}.{name}"] = (
                    value if isinstance(value, Tensor) else host_tensor(value)
                )
        return state

    def restore(self, path: Path, state: dict[str, Tensor]) -> None:
        device = self.point.theta.device
        self.path = Path(*(part.to(device) for part in path.tensors().values()))
        self.rejected = int(state["rejected"])
        for owner, values in self._stateful().items():
            for name in vars(values):
                value = state[f"{owner}.{name}"]
                setattr(values, name, value.to(device).clone() if value.ndim else float(value))
        with threads(self.settings.threads):
            self.point = self.stager.point(float(path.times[-1]), self.path.thetas[-1].clone())
            self._marks = self._fingerprint()
        pairs = zip(self._marks, state["rhs"].tolist())
        if not all(math.isclose(a, b, rel_tol=1e-6, abs_tol=1e-9 * self.size) for a, b in pairs):
            raise InputError(
                "The equation is not the one that this run was started with. Restore its code, or "
                "start a new run."
            )
