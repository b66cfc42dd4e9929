"""The choice of ε: as large as a given defect allows."""

import math
from collections.abc import Callable

from neuralflow.stepping.problem import Velocity

Trial = Callable[[float], Velocity]


def newton(trial: Trial, target: float, eps: float, low: float, high: float) -> float:
    """An ε in [low, high] with δ(ε) a little under the target, or the nearer end.

    δ² is increasing and concave in ε², with derivative ‖v‖². Newton's method can therefore jump
    below zero from above, and creeps from below. It runs here on log δ against log ε, which is
    nearly a line, and inside a bracket.
    """
    below, above = 0.0, math.inf
    for _ in range(40):
        eps = min(max(eps, low), high)
        found = trial(eps)
        if found.delta > target:
            above = eps
        else:
            below = eps
        if 0.8 * target <= found.delta <= target or below == high or above == low:
            return eps
        if above <= 1.01 * below:  # δ jumps across the window, as a truncated SVD's can
            break
        if found.delta == 0:
            return high
        slope = max((eps * found.speed / found.delta) ** 2, 0.05)
        eps *= math.exp(min(max(math.log(0.9 * target / found.delta) / slope, -5.0), 5.0))
        if not below < eps < above:
            eps = math.sqrt(max(below, low) * min(above, high))
    return max(below, low)


def factor_three(trial: Trial, target: float, eps: float, low: float, high: float) -> float:
    """The largest ε · 3ᵏ in [low, high] whose defect is within the target."""
    eps = min(max(eps, low), high)
    if trial(eps).delta <= target:
        while 3 * eps <= high and trial(3 * eps).delta <= target:
            eps *= 3
        return eps
    while eps > low and trial(eps).delta > target:
        eps = max(eps / 3, low)
    return eps


EPS_RULES = {"newton": newton, "factor3": factor_three}
