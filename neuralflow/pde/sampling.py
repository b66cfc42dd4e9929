"""The times and the points at which a PDE's solution is compared with another function."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from neuralflow.pde.spreads import Samples
from neuralflow.quadrature import Rule
from neuralflow.stepping.path import Segment, step_ends

#: v(t, x), or None at a time at which it is not known.
Function = Callable[[float, Tensor], Tensor | None]
#: The part of the interval that counts as an initial layer, for a component that has one.
LAYER_FRACTION = 1 / 8


@dataclass(frozen=True)
class SampleTimes:
    """The times are the start, one in each equal part of the interval, a few more, and the end."""

    parts: int = 12
    offset: float = 0.63  # where in its part each time lies, as a fraction
    #: The further times are those after these fractions of the run's steps. So a transient, in
    #: which the steps are short, is seen too.
    step_fractions: tuple[float, ...] = (0.15, 0.3, 0.6)
    #: A component beside another's initial layer is also seen after the first step, and after
    #: these fractions of the interval.
    early_fractions: tuple[float, ...] = (3e-4, 1e-3, 3e-3, 0.01, 0.025)


_SAMPLE_TIMES = SampleTimes()


def sample_times(
    path: Sequence[Segment], has_layer: Tensor, sampling: SampleTimes = _SAMPLE_TIMES
) -> list[float]:
    """Return the times in the run's direction. `has_layer` marks the rough components."""
    ends = step_ends(path)
    t_start = ends[0]
    span = ends[-1] - t_start
    fractions = (np.arange(sampling.parts) + sampling.offset) / sampling.parts
    even = (t_start + fractions * span).tolist()
    further = [ends[int(fraction * len(ends))] for fraction in sampling.step_fractions]
    if has_layer.all():
        further = [t for t in further if abs(t - t_start) > abs(even[1] - t_start)]
    elif has_layer.any():
        further += ends[1:2] + [t_start + fraction * span for fraction in sampling.early_fractions]
    return sorted({t_start, *even, *further, ends[-1]}, key=lambda t: abs(t - t_start))


def sampled(function: Function, times: Sequence[float], rules: Sequence[Rule]) -> Samples | None:
    """Return the function's values, or None if it is unknown at one of the times."""
    values = []
    for t, rule in zip(times, rules):
        at_time = function(t, rule.points)
        if at_time is None:
            return None
        values.append(at_time.detach().reshape(len(rule.points), -1))
    return Samples(times, rules, values)
