"""The step size h: where the next step ends, and how h follows the local error.

Every scheme with a PI controller uses this. Each has its own *error ratio*: a step's local error
over what the scheme allows for it.
"""

import math
from dataclasses import dataclass

from neuralflow.errors import Breakdown
from neuralflow.stepping.diagnosis import diverged
from neuralflow.stepping.settings import Settings
from neuralflow.stepping.stages import Point
from neuralflow.stepping.time_rounding import shortest_step
from neuralflow.stored import stored_as

#: An automatic h starts as the interval over this, which is cheap to outgrow.
FIRST_STEP_DIVISOR = 1000
#: It is at most the interval over this, so that there is a path to interpolate.
MIN_STEPS = 10

#: The last step is stretched rather than leave a sliver: an automatic one by up to this factor,
#: and a given one by this fraction of h, and by so many units in the last place of t.
_MAX_STRETCH = 1.05
_GIVEN_STEP_SLACK = 1e-9
_TIME_ULPS = 8
#: Those units count as at most this fraction of h.
_MAX_ROUNDING_SLACK = 0.25


@dataclass(frozen=True)
class PIGains:
    """hₙ₊₁ = hₙ · safety · eₙ^(−α/k) · eₙ₋₁^(β/k), where the error ratio e is O(hᵏ).

    The proportional term calms h at a stability limit. The gains are those of the controller
    PI.4.2; see Söderlind, Digital filters in adaptive time-stepping, ACM TOMS 29 (2003).
    """

    alpha: float = 0.6
    beta: float = 0.2
    safety: float = 0.9
    min_factor: float = 0.5
    max_factor: float = 3.0
    reject_safety: float = 0.85
    reject_min_factor: float = 0.2
    breakdown_factor: float = 0.25  # a breakdown leaves no error to go by
    min_error_ratio: float = 1e-10  # a smaller e is luck, and says nothing about h
    min_previous_error_ratio: float = 1e-3


@dataclass
class StepSizeState:
    h: float = stored_as("control.h")
    previous_error_ratio: float = stored_as("control.last_excess", 1.0)
    after_rejection: bool = stored_as("control.retried", False)
    #: The steps so far and their summed defects, for the controllers that keep count.
    steps: int = stored_as("control.steps", 0)
    defect_integral: float = stored_as("control.spent", 0.0)


@dataclass(frozen=True)
class StepSize:
    """A PI controller for a method whose local error is O(h^error_order)."""

    state: StepSizeState
    settings: Settings
    error_order: int
    gains: PIGains = PIGains()

    def end_time(self, start: Point) -> float:
        """Return where the next attempt ends. An automatic h never steps over a known pulse."""
        settings = self.settings
        state = self.state
        if settings.h != "auto":
            return self._next_multiple(start.t)
        longest_step = start.problem.time_features.longest_step(start.t)
        state.h = min(state.h, settings.span / MIN_STEPS, longest_step)
        if not state.after_rejection:
            state.h = max(state.h, shortest_step(start.t))
        if abs(settings.t_end - start.t) <= _MAX_STRETCH * state.h:
            return settings.t_end
        return start.t + settings.direction * max(state.h, math.ulp(start.t))

    def adapt(self, h: float, error_ratio: float, grow: bool = True) -> bool:
        """Accept the step if error_ratio ≤ 1. Set the next h, or without `grow` only a retry's."""
        state = self.state
        gains = self.gains
        exponent = 1 / max(self.error_order - 1, 1)  # the allowance is itself proportional to h
        error = max(error_ratio, gains.min_error_ratio)
        if error > 1:
            state.h = h * max(gains.reject_min_factor, gains.reject_safety * error**-exponent)
            state.after_rejection = True
            return False
        if grow:
            factor = gains.safety * error ** (-gains.alpha * exponent)
            factor *= state.previous_error_ratio ** (gains.beta * exponent)
            max_factor = 1.0 if state.after_rejection else gains.max_factor
            state.h = h * min(max(factor, gains.min_factor), max_factor)
        state.previous_error_ratio = max(error, gains.min_previous_error_ratio)
        state.after_rejection = False
        return True

    def back_off(self) -> None:
        """Shorten h after a breakdown."""
        self.state.h *= self.gains.breakdown_factor
        self.state.after_rejection = True

    def recover(self, start: Point, failure: Breakdown) -> None:
        """Do for a controller that has only h to change what `Controller.recover` asks."""
        if self.settings.h != "auto":
            raise diverged(start, failure) from failure.__cause__
        self.back_off()

    def _next_multiple(self, t: float) -> float:
        """A given h is counted in multiples from the start, so that rounding does not pile up."""
        settings = self.settings
        h = self.state.h
        slack = _GIVEN_STEP_SLACK + min(_TIME_ULPS * math.ulp(t) / h, _MAX_ROUNDING_SLACK)
        steps = math.floor(abs(t - settings.t_start) / h + slack) + 1
        if steps >= settings.span / h - slack:
            return settings.t_end
        return settings.t_start + settings.direction * steps * h
