"""The measured errors of a flow map, in either scheme.

They are taken at the *test points*, which no fit and no choice has seen. Each component is judged
alone, as `runs/components.py` defines. Its *spread* at a time is its standard deviation over the
true states then, or over the initial ones if that is larger. With `atol`, the error at each point
is divided by |y| + floor instead, where floor = atol / rtol.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from neuralflow.flowmap.family import Family
from neuralflow.quadrature import Box
from neuralflow.runs.components import ComponentSizes, mean_squares, standard_deviations

ERROR_FIELDS = ("error", "relative_error", "rms_error", "max_error", "component_errors")

#: Each measuring time lies this far into its part of the interval, and so not at the end of a step.
_TIME_OFFSET = 0.63
#: The early times are at the powers of this, as fractions of the first step.
_EARLY_RATIO = 0.35
#: A component starts flat if its spread is below this fraction of its unit.
_FLAT_SPREAD = 1e-5
#: The spread of a component that starts flat is at least this fraction of its change.
_MIN_SPREAD_OVER_CHANGE = 0.01


@dataclass(frozen=True)
class Errors:
    """The errors of a map at some times."""

    times: list[float]
    rms: Tensor  # (times, d): each component's root mean square, in the user's units
    judged: Tensor  # (times, d): the same, or with `atol` that of the errors over |y| + floor
    largest: Tensor  # (times,): the largest distance at any point
    sizes: ComponentSizes  # of `judged`, with a spread for each time
    means: Tensor  # (times, d), of the true states
    floor: Tensor | None  # (d,): atol / rtol

    @classmethod
    def of(
        cls,
        family: Family,
        weights: Tensor,
        start: Tensor,
        times: list[float],
        images: Tensor,
        truth: Tensor,
    ) -> "Errors":
        """Compare images and true states (times, n, d) of the solutions from `start` (n, d).

        Those that the solver has lost, and whose states are NaN, are left out.
        """
        solved = truth.isfinite().all(2).all(0)
        if not solved.all():
            weights = weights[solved]
            start = start[solved]
            images = images[:, solved]
            truth = truth[:, solved]
        weights = weights / weights.sum()
        floor = family.floor
        differences = images - truth
        rms = mean_squares(differences, weights).sqrt()
        judged = rms
        if floor is not None:
            judged = mean_squares(as_judged(differences, truth, floor), weights).sqrt()
        moments = [Moments.of(weights, start, states, floor) for states in (start, *truth)]
        sizes = component_sizes(floor, family.states_of(family.unit), start, moments)
        sizes = replace(sizes, spread=sizes.spread[1:])
        largest = differences.norm(dim=2).amax(1)
        return cls(times, rms, judged, largest, sizes, weights @ truth, floor)

    def with_change(self, change: Tensor) -> "Errors":
        return replace(self, sizes=replace(self.sizes, change=change))

    def relative(self, rtol: float | None) -> Tensor:
        """Return (times, d): each component's relative error."""
        return self.judged / self.sizes.scale(rtol)

    def report_fields(self, box: Box, rtol: float | None) -> dict[str, Any]:
        """Return the errors at the last time, under the keys of the report."""
        rms_error = float(self.rms[-1].norm())
        component_errors = self.relative(rtol)[-1]
        return {
            "error": rms_error * box.root_measure,
            "relative_error": float(component_errors.max()),
            "rms_error": rms_error,
            "max_error": float(self.largest[-1]),
            "component_errors": component_errors.tolist(),
        }

    def point_sizes(self, truth: Tensor, rtol: float) -> Tensor:
        """Return what the errors of single points are divided by, for states (times, n, d).

        It is the component's scale. Without `atol` that is enlarged for a state that lies several
        spreads from the mean.
        """
        scale = self.sizes.scale(rtol)[:, None]
        if self.floor is not None:
            return scale * (truth.abs() + self.floor)
        distances = (truth - self.means[:, None]).abs() / self.sizes.spread[:, None]
        return scale * distances.clamp_min(1.0)


def as_judged(differences: Tensor, truth: Tensor, floor: Tensor | None) -> Tensor:
    """Return differences from true states as they are, or with `atol` over |y| + floor."""
    return differences if floor is None else differences / (truth.abs() + floor)


class Moments(NamedTuple):
    """Means over the true states at one time. Each has the shape (d,)."""

    deviation: Tensor  # the standard deviation
    change: Tensor  # the root mean square distance from the start, `as_judged`
    granted: Tensor  # the root mean square of floor / (|y| + floor), or 0

    @classmethod
    def of(cls, weights: Tensor, start: Tensor, states: Tensor, floor: Tensor | None) -> "Moments":
        """The states are (n, d), and the weights sum to one."""
        change = mean_squares(as_judged(states - start, states, floor), weights).sqrt()
        granted = torch.zeros_like(change)
        if floor is not None:
            granted = mean_squares(as_judged(floor, states, floor), weights).sqrt()
        return cls(standard_deviations(states, weights), change, granted)


def component_sizes(
    floor: Tensor | None, unit: Tensor, start: Tensor, moments: list[Moments]
) -> ComponentSizes:
    """Return the sizes, with a spread for each time. The first time is that of `start` (n, d).

    A component with one initial value has no spread at the start. If it moves, its largest spread
    stands in for that, or a fraction of its change if it stays flat. If it does not, its `unit`
    does. With `atol` the errors are relative already, and each spread is 1.
    """
    spreads, changes, granted = (torch.stack(each) for each in zip(*moments))
    change = changes.amax(0)
    if floor is not None:
        ones = torch.ones_like(spreads)
        return ComponentSizes(ones, change, ones[0], granted=granted.amin(0))
    sizes = ComponentSizes(spreads, change, start.abs().amax(0))
    if_moving = spreads.amax(0).maximum(_MIN_SPREAD_OVER_CHANGE * change)
    if_flat = torch.where(sizes.moves, if_moving, unit)
    least = torch.where(spreads[0] < _FLAT_SPREAD * unit, if_flat, spreads[0])
    return replace(sizes, spread=spreads.maximum(least))


def measuring_times(step_ends: np.ndarray, count: int) -> list[float]:
    """Return times in the run's order, of which the last is its end.

    `count` of them are spread as the steps are, and as many evenly. Half as many lie ever closer to
    the start, where a component that is about to spread still has a small scale. `step_ends` starts
    with the run's first time.
    """
    t_start = float(step_ends[0])
    t_end = float(step_ends[-1])
    fractions = (np.arange(count) + _TIME_OFFSET) / count
    by_steps = np.interp(fractions, np.linspace(0, 1, len(step_ends)), step_ends)
    evenly = t_start + fractions * (t_end - t_start)
    first_step = step_ends[min(1, len(step_ends) - 1)] - t_start
    early = t_start + first_step * _EARLY_RATIO ** np.arange(1, 1 + count // 2)
    interior = np.unique(np.concatenate([by_steps, evenly, early])).tolist()
    if t_end < t_start:
        interior.reverse()
    return [*interior, t_end]
