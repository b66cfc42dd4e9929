"""Times that resolve the motion of all solutions together, in the coordinates of the links.

The steps of a typical trajectory do not. They pass over the transients of a few faster ones. And
with `atol`, a component that rises from zero like t takes one step, though its coordinate
asinh(y / floor) bends at the floor and then goes like log t.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from torch import Tensor


@dataclass(frozen=True)
class GridTuning:
    """When an interval is halved."""

    max_deviation: float = 0.05  # of the states at its middle from the chord, on their scale
    max_further_times: int = 400


def resolving_grid(
    steps: np.ndarray,
    states_at: Callable[[float], Tensor],
    scale_at: Callable[[float], Tensor],
    tuning: GridTuning = GridTuning(),
) -> np.ndarray:
    """Return the ends of the steps, with those halved again and again in which the states bend.

    Args:
        steps: they rise from 0 to 1.
        states_at, scale_at: (n, d) and (d,), at such a fraction of the interval.
    """
    further: list[float] = []

    def halve(start: float, end: float, first: Tensor, last: Tensor) -> None:
        middle = (start + end) / 2
        if len(further) >= tuning.max_further_times or not start < middle < end:
            return
        states = states_at(middle)
        deviations = (states - (first + last) / 2).square().mean(0).sqrt() / scale_at(middle)
        if deviations.max() > tuning.max_deviation:
            further.append(middle)
            halve(start, middle, first, states)
            halve(middle, end, states, last)

    first = states_at(0.0)
    for start, end in pairwise(steps.tolist()):
        last = states_at(end)
        halve(start, end, first, last)
        first = last
    return np.union1d(steps, further)
