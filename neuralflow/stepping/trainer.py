"""The one time loop. It knows nothing of networks, Gaussians or PDEs.

For each step a `Controller` proposes h and ε, a `Method` attempts the step on the `Problem`, and
the controller accepts or rejects it. An accepted step joins the path and the error bound.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NoReturn

from torch import Tensor

from neuralflow import limits
from neuralflow.errors import Breakdown, DivergenceError, InputError, time_text
from neuralflow.linalg.least_squares import Metric
from neuralflow.stepping.clock import uninterrupted
from neuralflow.stepping.controllers.controller import Controller
from neuralflow.stepping.controllers.error_control import ErrorController
from neuralflow.stepping.diagnosis import Stalled, stalled
from neuralflow.stepping.error_bound import ErrorBound
from neuralflow.stepping.methods.implicit import ImplicitRungeKutta
from neuralflow.stepping.methods.method import Method, StagedMethod
from neuralflow.stepping.methods.runge_kutta import RungeKutta
from neuralflow.stepping.path import Layout, Segment, host_tensor
from neuralflow.stepping.problem import P, Problem
from neuralflow.stepping.progress import Progress
from neuralflow.stepping.settings import Settings
from neuralflow.stepping.stages import Point, StageSolver
from neuralflow.stepping.step_result import R, StepResult
from neuralflow.stepping.time_rounding import cannot_be_shortened
from neuralflow.stored import required, restore, to_stored
from neuralflow.threads import threads

#: Steps creep up to the time of a failure. One within so many steps is the cause of a stall.
_RECENT_STEPS = 10
#: A resumed run compares its equation with the stored one at about so many steps. The
#: fingerprints must agree to a relative tolerance, or to a fraction of the initial norm.
_COMPARED_STEPS = 8
_FINGERPRINT_RTOL = 1e-6
_FINGERPRINT_NORM_FRACTION = 1e-9


@dataclass(frozen=True)
class Step:
    """One accepted step. docs/method.md defines the quantities."""

    step: int
    t: float
    h: float
    eps: float
    delta: float
    velocity_norm: float
    curvature: float  # these two are NaN if the method does not compute them
    time_error: float
    restriction: float  # hδ/ε²
    defect_integral: float
    error_bound: float | None
    rejected_steps: int
    solver: str
    theta: Tensor = field(repr=False, compare=False)
    segment: int = 0
    parameters: int = 0


class Trainer:
    """Iterating yields a `Step` for each accepted step, and may be left and taken up again.

    A run that cannot go on raises `DivergenceError`, and the trainer keeps its last good state.
    """

    #: The end of the last accepted step.
    point: Point
    #: Of the equation, at each step of the present segment.
    _fingerprints: list[list[float]]

    def __init__(
        self,
        problem: P,
        path: list[Segment],
        settings: Settings,
        state: dict[str, Tensor] | None = None,
        method: Method[P, R] | None = None,
        controller: Controller[P, R] | None = None,
        further_states: Sequence[object] = (),
    ) -> None:
        """Start at the beginning of `path`, or with a `state` go on from its end.

        Args:
            problem: that of the path's last segment. The trainer appends to the path.
            state: what `state()` returned for this path.
            method: by default the Runge–Kutta method of the settings.
            controller: by default the paper's, which needs a method with stages.
            further_states: what the method or an adaptation remembers, as in `Controller.states`.
        """
        self.settings = settings
        self.path = path
        self.steps = sum(segment.steps for segment in path)
        self.rejected = 0
        self.method: Method = method or _runge_kutta_method(settings, problem)
        self._last_failure: tuple[int, Breakdown] | None = None  # with the steps before it
        self.progress = Progress(settings.t_start, limits=self.method.progress_limits)
        with threads(settings.threads):
            self._start(problem, state)
            #: ‖u‖ at the start of the run.
            self.initial_norm = self._initial_norm(state)
            self.bound = ErrorBound.begin(self.point, settings.direction)
            self.controller: Controller = controller or self._error_controller()
            self._states = [*self.controller.states(), *further_states, self.progress, self.bound]
            if state is None:
                path[-1] = Segment.starting(path[-1].layout, self.point.t, self.point.kept)
            else:
                self._restore(state)

    @property
    def problem(self) -> Problem:
        return self.point.problem

    @property
    def done(self) -> bool:
        return self.point.t == self.settings.t_end

    def __iter__(self) -> Iterator[Step]:
        while not self.done:
            step = self.advance()
            assert step is not None
            yield step

    def advance(self, keeps: Callable[[StepResult], bool] | None = None) -> Step | None:
        """Make attempts until the controller accepts one, and append that step to the path.

        `keeps` sees the accepted step first. If it says no, the step counts as rejected and None is
        returned, so that the caller can start another segment and take the step again.
        """
        with threads(self.settings.threads):
            result = self._accepted_step(keeps)
            with uninterrupted():  # the controller has taken the step, so the path must too
                return None if result is None else self._append(result)

    def start_segment(self, problem: Problem, theta: Tensor, layout: Layout) -> None:
        """End the segment here, and go on with another Φ or other nodes, in the same `unit`."""
        with threads(self.settings.threads):
            stage_solver, point = self._first_point(problem, self.point.t, theta)
            self.bound.start_segment(self.point, point, self.settings.direction)
            if not self.path[-1].steps:
                self.path.pop()
            self.path.append(Segment.starting(layout, point.t, point.kept))
            self._enter(stage_solver, point)

    def state(self) -> dict[str, Tensor]:
        """Return all that a new trainer needs, with `path`, to go on to the same bits."""
        entries = {"rejected": self.rejected, "rhs": self._fingerprints, "size": self.initial_norm}
        if self.point.kept is not self.point.theta:
            entries["theta"] = self.point.theta
        for each in self._states:
            entries |= to_stored(each)
        return {
            key: value if isinstance(value, Tensor) else host_tensor(value)
            for key, value in entries.items()
        }

    # One step.

    def _accepted_step(self, keeps: Callable[[StepResult], bool] | None) -> StepResult | None:
        start = self.point
        outcome: StepResult | Breakdown
        while True:
            t, eps = self._proposal()
            try:
                with self.problem.ranks.failing_together():
                    result = self.method.attempt(self.stage_solver, start, t, eps)
                outcome = result
                if self.controller.accepts(result) or cannot_be_shortened(start, t):
                    if keeps is not None and not keeps(result):
                        self.rejected += 1
                        return None
                    self.controller.commit(result)
                    if t != self.settings.t_end:
                        self._check_progress(t, result, rejected=False)
                    return result
            except Breakdown as failure:
                outcome = failure
                self._last_failure = self.steps, failure
                self.controller.recover(start, failure)
            self.rejected += 1
            self._check_progress(t, outcome, rejected=True)

    def _proposal(self) -> tuple[float, float]:
        try:
            t, eps = self.controller.propose(self.point)
        except Stalled as stall:
            self._give_up(str(stall), stall)
        except Breakdown as failure:
            self._give_up("no step can be tried", failure)
        if self.problem.hints.obstacle is not None:
            t_obstacle, cause = self.problem.hints.obstacle
            if (t - t_obstacle) * self.settings.direction >= 0:
                raise DivergenceError(f"The run stopped at t = {time_text(self.point.t)}: {cause}")
        return t, eps

    def _check_progress(self, t: float, outcome: StepResult | Breakdown, rejected: bool) -> None:
        if self.settings.h != "auto":
            return
        h = abs(t - self.point.t)
        rhs_norm = self._fingerprints[-1][0]
        symptom = self.progress.check(
            self.settings, self.point.t, h, rhs_norm, self.steps, rejected
        )
        if symptom:
            cause = self.progress.evident_cause(self.settings, self.point.t, h, self.steps)
            self._give_up(symptom, outcome, cause)

    def _give_up(
        self, symptom: str, last: StepResult | Breakdown, evident_cause: str = ""
    ) -> NoReturn:
        if self._last_failure and self.steps - self._last_failure[0] <= _RECENT_STEPS:
            last = self._last_failure[1]
        error = stalled(
            self.point,
            symptom,
            last,
            self.settings.t_start,
            self.initial_norm,
            self.bound.local_error_sum,
            evident_cause,
        )
        raise error from (last.__cause__ if isinstance(last, Breakdown) else None)

    def _append(self, result: StepResult) -> Step:
        solver = result.solver or result.start.solver.solver_for(result.eps)
        end = result.end
        self.bound.add(result)
        self.point = end
        if end.kept is end.theta:
            self._fingerprints.append(self._fingerprint())
        else:  # the path does not hold θ, so no earlier point can be made again
            self._enter(self.stage_solver, end)
        self.path[-1].append(end.t, end.kept, result.dense_coefficients)
        self.steps += 1
        parameters = self.problem.parameters(end.kept)
        return Step(
            step=self.steps,
            t=end.t,
            h=abs(result.h),
            eps=result.eps,
            delta=result.delta,
            velocity_norm=result.speed,
            curvature=math.nan if result.curvature_by_cell is None else result.curvature,
            time_error=math.nan if result.time_error_by_cell is None else result.time_error,
            restriction=abs(result.h) * result.delta / result.eps**2,
            defect_integral=self.problem.unit * self.bound.defect_integral,
            error_bound=self.bound.value(self.problem),
            rejected_steps=self.rejected,
            solver=solver,
            theta=parameters.clone(),
            segment=len(self.path) - 1,
            parameters=len(parameters),
        )

    # Starting and resuming.

    def _initial_norm(self, state: dict[str, Tensor] | None) -> float:
        """Return the stored norm. That of a new run is measured, and so is a stored one of 0."""
        if state is not None and required(state, "size") != 0:
            return float(state["size"])
        norm = self.problem.norm(self.point.linear.value)
        return max(norm, self.problem.hints.min_norm) or 1.0

    def _error_controller(self) -> Controller:
        assert isinstance(self.method, StagedMethod), "this method needs a controller of its own"
        return ErrorController(self.settings, self.method, self.initial_norm)

    def _start(self, problem: Problem, state: dict[str, Tensor] | None) -> None:
        """Enter the last segment at its start, or at its end if only that θ is stored."""
        segment = self.path[-1]
        t = float(segment.times[0])
        theta = segment.thetas[0]
        if state and "theta" in state:
            t = float(segment.times[-1])
            theta = state["theta"]
        try:
            self._enter(*self._first_point(problem, t, theta))
        except Breakdown as failure:
            raise InputError(f"The run cannot start: {failure}.") from failure.__cause__

    def _first_point(self, problem: Problem, t: float, theta: Tensor) -> tuple[StageSolver, Point]:
        theta = theta.detach().clone()
        if self.settings.metric is not None:
            problem.metric = Metric.of(self.settings.metric, theta)
        stage_solver = StageSolver(problem, self.settings.solver, theta)
        point = stage_solver.point(t, theta)
        stage_solver.check(point)
        limits.check_steps(self.settings.fixed_steps, len(point.kept))
        return stage_solver, point

    def _enter(self, stage_solver: StageSolver, point: Point) -> None:
        self.stage_solver = stage_solver
        self.point = point
        self._entry_time = point.t
        self._entry_value = point.linear.value
        self._fingerprints = [self._fingerprint()]

    def _fingerprint(self) -> list[float]:
        """Return ‖f‖ and ‖(t − t₀) f − (u − u₀)‖, by which a resumed run knows its equation."""
        linear = self.point.linear
        elapsed = self.point.t - self._entry_time
        off_chord = linear.rhs * elapsed - (linear.value - self._entry_value)
        return [self.problem.norm(linear.rhs), self.problem.norm(off_chord)]

    def _restore(self, state: dict[str, Tensor]) -> None:
        """Take the stored state, and move along the last segment's steps to its end."""
        self.rejected = int(required(state, "rejected"))
        for each in self._states:
            restore(each, state)
        self._fingerprints = required(state, "rhs").tolist()
        segment = self.path[-1]
        atol = _FINGERPRINT_NORM_FRACTION * self.initial_norm
        stride = 1 + len(self._fingerprints) // _COMPARED_STEPS
        for steps_back in reversed(range(0, len(self._fingerprints), stride)):
            n = segment.steps - steps_back
            theta = state.get("theta", segment.thetas[n])
            self.point = self.stage_solver.point(float(segment.times[n]), theta.clone())
            for found, stored in zip(self._fingerprint(), self._fingerprints[-1 - steps_back]):
                if not math.isclose(found, stored, rel_tol=_FINGERPRINT_RTOL, abs_tol=atol):
                    raise InputError(
                        "The equation is not the one that this run was started with. Restore its "
                        "code, or start a new run."
                    )


def _runge_kutta_method(settings: Settings, problem: Problem) -> StagedMethod:
    if not settings.tableau.implicit:
        return RungeKutta(settings.tableau)
    if not problem.has_implicit_rows:
        raise InputError("This problem takes explicit methods only, such as rk4 or dopri5.")
    return ImplicitRungeKutta(settings.tableau)
