"""The limit that the rounding of t sets to the steps. At t = 1.7e9 floats are 2.4e-7 apart.

A step's length is the exact difference of its two ends, so rounding costs an equation without t no
accuracy. One with t gets its stages' times rounded, which `TimeFeatures.noise` allows for.
"""

import math

from neuralflow.errors import time_text
from neuralflow.stepping.stages import Point

#: A step is at least so many units in the last place of t.
_MIN_STEP_ULPS = 4
#: ∂f/∂t is a difference over so many of them.
_DIFFERENCE_ULPS = 64


def shortest_step(t: float) -> float:
    return _MIN_STEP_ULPS * math.ulp(t)


def error_from_rounding(start: Point, h: float) -> float:
    """Return h ‖∂f/∂t‖ ulp(t) / 2, the most by which rounded times move a step, or 0 if slight."""
    problem = start.problem
    if not problem.time_features.feels_rounding:
        return 0.0
    ulp = math.ulp(start.t)
    shift = min(_DIFFERENCE_ULPS * ulp, abs(h))
    _, rhs = problem.evaluate(start.t + math.copysign(shift, h), start.theta)
    return abs(h) * problem.norm(rhs - start.linear.rhs) / shift * ulp / 2


def cannot_be_shortened(start: Point, t: float) -> bool:
    """Return whether a step to t meets a jump or a kink of f as closely as rounding allows.

    Such a step is taken whatever its error, which is recorded as any other's.
    """
    features = start.problem.time_features
    is_shortest = abs(t - start.t) < shortest_step(start.t)
    return is_shortest and features.feels_rounding and features.has_corner(start.t, t)


def rounding_message(t: float) -> str:
    """Return the cause and the remedy, for whatever the rounding of t prevents."""
    return (
        f"Near t = {time_text(t)}, float64 rounds times to multiples of {math.ulp(t):.2g}. Shift "
        "time so that it starts from 0, also within your functions."
    )
