"""A watch that ends an automatic run when it would only grind on."""

import math
from dataclasses import dataclass

from neuralflow.stepping.settings import Settings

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
