"""The paper's choice of ε and h (its Section 6), for any method with stages.

The tolerance becomes a target for the defect δ, and ε is chosen to meet it (`regularization.py`).
Then h is chosen so that the curvature term κ and the time error τ stay below what the defect costs
anyway: a step is accepted if κ + τ ≤ hδ/2. Either may be given, and is then left alone.
"""

import math
from dataclasses import dataclass, field
from functools import partial

from neuralflow.errors import Breakdown
from neuralflow.stepping.controllers.controller import Controller
from neuralflow.stepping.controllers.regularization import EpsState, Regularization
from neuralflow.stepping.controllers.step_size import FIRST_STEP_DIVISOR, StepSize, StepSizeState
from neuralflow.stepping.diagnosis import diverged
from neuralflow.stepping.methods.method import StagedMethod
from neuralflow.stepping.problem import P
from neuralflow.stepping.settings import Settings
from neuralflow.stepping.stages import Point
from neuralflow.stepping.step_result import StagedResult
from neuralflow.stepping.time_rounding import error_from_rounding
from neuralflow.stored import stored_as

#: A relative error refers to at least this fraction of the solution's usual norm.
MIN_NORM_FRACTION = 1e-3


@dataclass(frozen=True)
class ErrorAllowances:
    """How a tolerance is divided among a run's errors. The values are our own heuristics."""

    #: ∫δ dt gets this fraction of the tolerance. The rest is for κ, τ and the first fit.
    defect_fraction: float = 0.5
    #: Without a tolerance, low orders get this relative target, since more would take too long.
    accuracy_by_order: dict[int, float] = field(default_factory=lambda: {1: 2e-2, 2: 2e-3})
    #: κ + τ may be this fraction of hδ. The bound is then mostly that of the defects.
    local_error_fraction: float = 0.5
    #: Even the shortest step may err by the run's ∫δ dt over the steps so far plus this many,
    #: about the steps that a fast transient takes. These parts add up to a logarithm.
    transient_steps: int = 1500
    implicit_transient_steps: int = 50
    #: No step can beat the rounding of a norm, in units of the problem's precision.
    norm_ulps: int = 30
    #: An implicit stage with more than this many times its predicted δ needs a shorter step.
    max_unconverged_factor: float = 2
    #: `h_rule=paper` ignores τ, so only this many times the allowance overrules it. And it lets h
    #: grow by at most this factor, since Φ'' may vanish.
    paper_rule_slack: float = 4
    paper_rule_max_factor: float = 2.0
    #: The mean hδ of a step starts from so many imagined steps with this fraction of the target.
    prior_steps: int = 20
    prior_fraction: float = 0.1
    #: No later step can make up for a local error of this many times the solution's norm.
    max_error_over_norm: float = 10


@dataclass
class _Scale:
    initial_norm: float = stored_as("control.size")


class ErrorController(Controller[P, StagedResult[P]]):
    """It takes the problem from each point, so the problem may change between steps."""

    def __init__(
        self,
        settings: Settings,
        method: StagedMethod[P],
        initial_norm: float,
        allowances: ErrorAllowances = ErrorAllowances(),
    ) -> None:
        self.settings = settings
        self.method = method
        self.allowances = allowances
        self._scale = _Scale(initial_norm)
        h = settings.span / FIRST_STEP_DIVISOR if isinstance(settings.h, str) else settings.h
        self.step_size = StepSize(StepSizeState(h), settings, method.error_order)
        self.regularization = Regularization(
            EpsState(), settings.eps_rule, settings.span, h_is_given=settings.h != "auto"
        )

    def states(self) -> list[object]:
        return [self.step_size.state, self.regularization.state, self._scale]

    def propose(self, start: Point[P]) -> tuple[float, float]:
        settings = self.settings
        state = self.step_size.state
        if isinstance(settings.eps, str):
            velocity_at = partial(self.method.first_velocity, start, settings.direction * state.h)
            target = self._target_defect(start)
            eps = self.regularization.choose(velocity_at, target, start.problem.hints)
        else:
            eps = settings.eps
        self.regularization.state.eps = eps
        if settings.h == "auto" and settings.h_rule == "paper" and not state.after_rejection:
            state.h = self._paper_step_size(start, eps)
        return self.step_size.end_time(start), eps

    def accepts(self, result: StagedResult[P]) -> bool:
        settings = self.settings
        if not math.isfinite(result.curvature + result.time_error):
            raise Breakdown("the solution is not finite")
        target = self._target_defect(result.start)
        if settings.eps == "auto":
            self.regularization.move_floor(result, self._mean_step_defect(target))
        if settings.h == "auto":
            return self._adapt_step_size(result, target)
        if settings.eps == "auto" and not self.regularization.accepts(result, target):
            return False
        self._refuse_gross_error(result)
        return True

    def commit(self, result: StagedResult[P]) -> None:
        state = self.step_size.state
        state.defect_integral += abs(result.h) * result.delta
        state.steps += 1

    def recover(self, start: Point[P], failure: Breakdown) -> None:
        settings = self.settings
        if settings.h == "auto":
            self.step_size.back_off()
        elif settings.eps != "auto" or not self.regularization.back_off(start.problem.hints):
            raise diverged(start, failure) from failure.__cause__

    def _target_defect(self, start: Point) -> float:
        """Return tol / (2 T g), for an interval of length T over which errors grow by g.

        It is 0 for a given ε without a tolerance.
        """
        settings = self.settings
        problem = start.problem
        fraction = self.allowances.defect_fraction
        initial_norm = self._scale.initial_norm
        weighted_span = (settings.span or 1.0) * problem.hints.amplification
        targets = []
        if settings.tol is not None:
            targets.append(fraction * settings.tol / (problem.unit * weighted_span))
        if settings.rtol is not None:
            norm = max(problem.norm(start.linear.value), MIN_NORM_FRACTION * initial_norm)
            size = problem.size_for_rtol(start.linear.value, min(initial_norm, norm))
            targets.append(fraction * settings.rtol * size / weighted_span)
        if targets:
            return min(targets)
        if settings.eps != "auto":
            return 0.0
        for_the_order = self.allowances.accuracy_by_order.get(settings.tableau.order, 0.0)
        return max(problem.hints.accuracy, for_the_order) * initial_norm / weighted_span

    def _mean_step_defect(self, target: float) -> float:
        state = self.step_size.state
        prior = self.allowances.prior_fraction * target * self.settings.span
        return (state.defect_integral + prior) / (state.steps + self.allowances.prior_steps)

    def _adapt_step_size(self, result: StagedResult, target: float) -> bool:
        allowances = self.allowances
        h = abs(result.h)
        allowed = self._allowed_error(result, target)
        if self.settings.h_rule == "paper":
            error_ratio = result.time_error / (allowances.paper_rule_slack * allowed)
            return self.step_size.adapt(h, error_ratio, grow=False)
        unconverged_defect = max(
            stage.velocity.delta - allowances.max_unconverged_factor * stage.converged_delta
            for stage in result.stages
        )
        error = result.undamped_fraction * (result.curvature + result.time_error)
        error += max(0.0, h * unconverged_defect)
        return self.step_size.adapt(h, error / allowed)

    def _allowed_error(self, result: StagedResult, target: float) -> float:
        """Return the allowance for κ + τ, which is never 0."""
        allowances = self.allowances
        problem = result.start.problem
        state = self.step_size.state
        least_delta = min(stage.converged_delta for stage in result.stages)
        step_defect = abs(result.h) * max(least_delta, target)

        if self.settings.tableau.implicit:
            steps = state.steps + allowances.implicit_transient_steps
        else:
            steps = state.steps + allowances.transient_steps
        part_of_run = max(state.defect_integral, target * self.settings.span) / steps

        norm = problem.norm(result.start.linear.value)
        rounding = allowances.norm_ulps * problem.precision * norm
        rounding += error_from_rounding(result.start, result.h)
        allowed = allowances.local_error_fraction * max(step_defect, part_of_run) + rounding
        return allowed or math.ulp(0)

    def _refuse_gross_error(self, result: StagedResult) -> None:
        start = result.start
        norm = max(start.problem.norm(start.linear.value), self._scale.initial_norm)
        norm += abs(result.h) * result.stages[0].converged_delta
        if result.curvature + result.time_error > self.allowances.max_error_over_norm * norm:
            raise Breakdown("the error of one step is many times the size of the solution")

    def _paper_step_size(self, start: Point, eps: float) -> float:
        """Return the h at which ‖Φ''[hv, hv]‖ ≈ hδ, as printed in the paper's Section 6.2."""
        problem = start.problem
        h = self.step_size.state.h
        velocity = start.free_velocity(eps)
        ahead = problem.linearize(start.t, start.theta + self.settings.direction * h * velocity.v)
        slope_change = problem.norm(problem.tangent(ahead, velocity.v) - velocity.slope)
        factor = velocity.delta / slope_change if slope_change else math.inf
        return h * min(factor, self.allowances.paper_rule_max_factor)
