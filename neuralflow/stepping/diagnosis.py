"""Why a run cannot go on, in words. The tests here are heuristics, and choose only the message."""

import math
from dataclasses import dataclass

from torch import Tensor

from neuralflow.errors import Breakdown, DivergenceError, UserError, time_text
from neuralflow.stepping.problem import Hints
from neuralflow.stepping.stages import Point
from neuralflow.stepping.step_result import StagedResult, StepResult

USERS_FUNCTION_REMEDY = (
    "Mend that function, or choose an interval and a domain on which it is defined."
)


@dataclass(frozen=True)
class _Thresholds:
    #: A solution has grown if it has this many times its first norm.
    min_growth: float = 30.0
    #: It may be blowing up only if its local errors add up to less than this fraction of it,
    max_error_fraction: float = 0.1
    #: and if it now grows this many times faster than at its mean exponential rate.
    min_acceleration: float = 10.0
    #: That rate is a difference quotient, over which u changes by this fraction.
    difference_fraction: float = 1e-3
    #: A step is limited by stability if h times the Lipschitz constant of f is above this.
    min_stiffness: float = 0.5
    #: The problem is then stiff if the cosine between Δf and −Δu is above this, so that errors
    #: decay rather than oscillate or grow, and if that rate is this many times the solution's own.
    min_decay_cosine: float = 0.5
    min_rate_ratio: float = 10.0
    #: A computed state has overflowed beyond this size, at which its cube is no float64.
    max_state: float = 1e100


_THRESHOLDS = _Thresholds()


class Stalled(Breakdown):
    """A controller has found that the end is out of reach. The message is the symptom."""


class Undefined(Breakdown):
    """The equation's function is NaN or infinite at a state of an ordinary size."""


def not_finite(name: str, t: float, state: Tensor, values: Tensor) -> Breakdown:
    """Return the failure of a stage whose norm is not finite. It blames `name` only if checked.

    `values` are those of the function `name` at `state`, in any units.
    """
    when = f"at t = {time_text(t)}"
    if not state.abs().max() < _THRESHOLDS.max_state:
        return Breakdown(f"the computed solution has overflowed {when}")
    if values.isfinite().all():
        return Breakdown(f"the rate of change is too large for float64 to square {when}")
    return Undefined(f"{name} is NaN or infinite {when}, at a state that the run has computed")


def diverged(start: Point, failure: Breakdown, remedy: str | None = None) -> DivergenceError:
    """Return the error for a failed step that cannot be tried again with a smaller h."""
    if _is_in_users_function(failure):
        return DivergenceError(
            f"The run stopped at t = {time_text(start.t)}. {failure}. {USERS_FUNCTION_REMEDY}"
        )
    hints = start.problem.hints
    remedy = remedy or f"Use a smaller h or a larger eps, or leave both on auto.{_if_fast(hints)}"
    return DivergenceError(
        f"The run diverged after t = {time_text(start.t)}: {failure}. {remedy}{hints.note}"
    )


def stalled(
    start: Point,
    symptom: str,
    last: StepResult | Breakdown,
    t_start: float,
    initial_norm: float,
    local_error_sum: float,
    evident_cause: str = "",
) -> DivergenceError:
    """Return the error for a run whose steps have become too short, with the likely cause."""
    if isinstance(last, Breakdown) and _is_in_users_function(last):
        return diverged(start, last)
    hints = start.problem.hints
    norm = start.problem.norm(start.linear.value)
    growth = norm / initial_norm
    has_grown = growth > _THRESHOLDS.min_growth
    is_accurate = local_error_sum < _THRESHOLDS.max_error_fraction * norm
    if has_grown and is_accurate and _blows_up(start, t_start, growth):
        cause = "The solution seems to blow up; choose an earlier t_end."
    elif evident_cause:
        cause = evident_cause
    elif hints.stall_cause and isinstance(last, StepResult | Stalled):
        cause = hints.stall_cause
    elif not isinstance(last, StepResult):
        cause = f"The last attempt failed: {last}."
        if isinstance(last, Undefined):
            cause += " Check that the equation is defined there."
    elif has_grown:
        cause = (
            f"The computed solution has grown {growth:.2g} times, and the model can no longer "
            "follow it; use a larger model or a shorter interval."
        )
    elif _is_stiff(last):
        cause = f"The problem seems stiff; {hints.stiff_remedy}."
    elif last.curvature > last.time_error:
        cause = (
            "The curvature of the parametrization limits the step; use a larger eps or tol, a "
            "larger model, or a larger max_steps."
        )
    else:
        cause = (
            "The time error limits the step; use a larger eps, tol or max_steps, or a shorter "
            f"interval.{_if_fast(hints)}"
        )
    return DivergenceError(
        f"The run stopped at t = {time_text(start.t)}: {symptom}. {cause}{hints.note}"
    )


def _if_fast(hints: Hints) -> str:
    return f" If fast components limit the step, {hints.stiff_remedy}."


def _is_in_users_function(failure: Breakdown) -> bool:
    """An overflow does not count: it is how the `math` module returns infinity."""
    return isinstance(failure, UserError) and not isinstance(failure.__cause__, OverflowError)


def _blows_up(point: Point, t_start: float, growth: float) -> bool:
    """Return whether d log ‖u‖ / dt is far above its mean over the run so far."""
    problem = point.problem
    linear = point.linear
    elapsed = point.t - t_start
    bounded_until = problem.hints.bounded_until
    if bounded_until is not None and (bounded_until - point.t) * elapsed >= 0:
        return False
    norm = problem.norm(linear.value)
    dt = _THRESHOLDS.difference_fraction * norm / (problem.norm(linear.rhs) or 1.0)
    dt = math.copysign(dt, elapsed)
    rate = math.log(problem.norm(linear.value + linear.rhs * dt) / norm) / dt
    return rate * elapsed > _THRESHOLDS.min_acceleration * math.log(growth)


def _is_stiff(result: StepResult) -> bool:
    """Return whether stability limits the step, for errors that decay much faster than u changes.

    The test takes Δf for a small Δu along the step's own error.
    """
    if not isinstance(result, StagedResult) or len(result.stages) < 2:
        return False
    problem = result.start.problem
    end = result.end
    # The last stage and the end share a time, or nearly, so their velocities differ by the error.
    velocity_change = end.free_velocity(result.eps).v - result.stages[-1].velocity.v
    value, rhs = problem.evaluate(end.t, end.theta + result.h * velocity_change)
    value_change = value - end.linear.value
    rhs_change = rhs - end.linear.rhs
    distance = problem.norm(value_change)
    rate = problem.norm(rhs_change) / distance if distance else 0.0
    if not abs(result.h) * rate > _THRESHOLDS.min_stiffness:
        return False
    # Both terms have the same norm, so the norm of their sum gives the cosine between them.
    gap = problem.norm(value_change + rhs_change * math.copysign(1 / rate, result.h)) / distance
    decay_cosine = 1 - gap * gap / 2
    own_change = problem.norm(end.linear.rhs) / (problem.norm(end.linear.value) or 1.0)
    is_fast = rate > _THRESHOLDS.min_rate_ratio * own_change
    return is_fast and decay_cosine > _THRESHOLDS.min_decay_cosine
