"""A watch that ends an automatic run when it would only grind on."""

import math
from dataclasses import dataclass

from neuralflow.errors import DivergenceError
from neuralflow.stepping.attempt import Attempt
from neuralflow.stepping.settings import Settings
from neuralflow.stepping.stages import Point

_WINDOW = 150


@dataclass
class Progress:
    """Compares the time covered by successive windows of attempts."""

    mark: float
    covered: float = 0.0
    speed: float = math.inf  # the least ‖f‖ at any mark
    attempts: float = 0.0
    strikes: float = 0.0

    def check(
        self, settings: Settings, t: float, aim: float, speed: float, steps: int
    ) -> str | None:
        """Count one attempt from t to `aim`, and say what is wrong if the end is out of reach."""
        if (h := abs(aim - t)) < max(1e-14 * settings.span, 16 * math.ulp(t)):
            return f"the step size collapsed to {h:.2g}"
        if steps >= settings.max_steps:
            return f"max_steps={settings.max_steps} is used up"
        self.attempts += 1
        if self.attempts % _WINDOW:
            return None
        covered = abs(t - self.mark)
        # Steps are growing, or a fast transient is dying down.
        hopeful = covered > 1.5 * self.covered or speed < 0.9 * self.speed
        self.mark, self.covered, self.speed = t, covered, min(speed, self.speed)
        needed = _WINDOW * abs(settings.t_end - t) / max(covered, 1e-300)
        self.strikes = 0.0 if hopeful or needed <= settings.max_steps else self.strikes + 1
        if self.strikes < (1 if needed > 10 * settings.max_steps else 3):
            return None
        return (
            f"at h = {h:.2g} the rest needs about {needed:.2g} steps, more than "
            f"max_steps={settings.max_steps}"
        )


def stalled(start: Point, symptom: str, last: Attempt | str, size: float) -> DivergenceError:
    """The error for a stalled run, with the cause that its last attempt suggests."""
    problem = start.problem
    if problem.norm(start.linear.value) > 30 * size:
        cause = "The solution seems to blow up; choose an earlier t_end."
    elif not isinstance(last, Attempt):
        cause = f"The last attempt failed: {last}."
    elif _stiffness(last) > 0.5:
        cause = f"The problem seems stiff; {problem.stiff_remedy}."
    elif last.curvature > last.time_error:
        cause = (
            "The curvature of the parametrization limits the step; use a larger eps or tol, a "
            "larger model, or a larger max_steps."
        )
    else:
        cause = (
            "The time error limits the step: the equation may be not smooth, near a blow-up, or "
            f"stiff (then {problem.stiff_remedy}). Else use a larger eps, tol or max_steps."
        )
    return DivergenceError(f"The run stopped at t = {start.t:.6g}: {symptom}. {cause}")


def _stiffness(attempt: Attempt) -> float:
    """h ‖Δf‖ / ‖Δu‖ across a small disturbance along the step's own error."""
    problem, end = attempt.start.problem, attempt.end
    if len(attempt.stages) < 2:
        return 0.0
    # The last stage and the end share a time or nearly, so their velocities differ by the error.
    wobble = end.free_velocity(attempt.eps).v - attempt.stages[-1].velocity.v
    value, rhs = problem.evaluate(end.t, end.theta + attempt.h * wobble)
    moved = problem.norm(value - end.linear.value)
    return abs(attempt.h) * problem.norm(rhs - end.linear.rhs) / max(moved, 1e-300)
