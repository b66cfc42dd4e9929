"""Ends a run with an automatic h when it would only grind on."""

import math
from dataclasses import dataclass

from neuralflow.stepping.settings import Settings
from neuralflow.stepping.stall import StallTest
from neuralflow.stepping.time_rounding import rounding_message, shortest_step
from neuralflow.stored import not_stored, stored_as


@dataclass(frozen=True)
class ProgressLimits:
    """A run's stall test. Its cost is the attempts at a step, and `max_steps` are allowed."""

    window_attempts: int = 150
    patience: int = 3
    hopeless_factor: float = 10
    #: If ‖f‖ has fallen to this fraction of its least value so far, a fast transient is dying
    #: down, and the steps will grow.
    transient_decay: float = 0.9
    #: h has collapsed below this fraction of the interval, or if the shortest step at t fails.
    min_step_fraction: float = 1e-14
    #: The rounding of t is to blame if that step is more than this fraction.
    min_rounding_fraction: float = 1e-11
    #: A run that lacks at most so many steps has only been given too few.
    few_steps: int = 1000


@dataclass
class Progress:
    """The time that successive windows of attempts have covered."""

    window_start: float = stored_as("progress.mark")
    previous_window_length: float = stored_as("progress.covered", 0.0)
    least_rhs_norm: float = stored_as("progress.speed", math.inf)  # at the end of any window
    attempts: int = stored_as("progress.attempts", 0)
    poor_windows: int = stored_as("progress.strikes", 0)
    limits: ProgressLimits = not_stored(ProgressLimits())

    def evident_cause(self, settings: Settings, t: float, h: float, steps: int) -> str:
        """Return why a run has ended at a step h from t, if that is no fault of its problem."""
        limits = self.limits
        if max(h, limits.min_rounding_fraction * settings.span) < shortest_step(t):
            return rounding_message(t)
        if steps >= settings.max_steps and abs(settings.t_end - t) <= limits.few_steps * h:
            return "Use a larger max_steps."
        return ""

    def check(
        self,
        settings: Settings,
        t: float,
        h: float,
        rhs_norm: float,
        steps: int,
        rejected: bool = False,
    ) -> str | None:
        """Count an attempt of length h > 0 from t. Return what is wrong, if the run must end."""
        limits = self.limits
        if h < limits.min_step_fraction * settings.span or (rejected and h < shortest_step(t)):
            return f"the step size collapsed to {h:.2g}"
        if steps >= settings.max_steps:
            return f"max_steps={settings.max_steps} is used up"
        self.attempts += 1
        if self.attempts % limits.window_attempts:
            return None

        remaining = abs(settings.t_end - t)
        window_length = abs(t - self.window_start)
        rate = window_length / limits.window_attempts
        previous_rate = self.previous_window_length / limits.window_attempts
        test = StallTest(settings.max_steps, limits.patience, limits.hopeless_factor)
        window = test.judge(remaining, rate, previous_rate, self.poor_windows)
        in_transient = rhs_norm < limits.transient_decay * self.least_rhs_norm

        self.window_start = t
        self.previous_window_length = window_length
        self.least_rhs_norm = min(rhs_norm, self.least_rhs_norm)
        self.poor_windows = 0 if in_transient else window.poor_windows
        if in_transient or not window.stalled:
            return None
        return (
            f"at h = {h:.2g} the rest needs about {remaining / max(rate, 1e-300):.2g} steps, more "
            f"than max_steps={settings.max_steps}"
        )
