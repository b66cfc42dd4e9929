"""The measured errors of a flow map, in either scheme.

They are taken at the *test points*, which no fit and no choice has seen. Each component is judged
alone, as `runs/components.py` defines. Its *spread* at a time is its standard deviation over the
true states then, or over the initial ones if that is larger.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralflow.quadrature import Box
from neuralflow.runs.components import ComponentSizes, mean_squares, standard_deviations

ERROR_FIELDS = ("error", "relative_error", "rms_error", "max_error", "component_errors")

#: Each measuring time lies this far into its part of the interval, and so not at the end of a step.
_TIME_OFFSET = 0.63
#: The early times are at the powers of this, as fractions of the first step.
_EARLY_RATIO = 0.35
#: An axis of a cloud is flat if its spread is below this fraction of the half width of its box.
_FLAT_SPREAD = 1e-5
#: The spread of a component that starts flat is at least this fraction of its change.
_MIN_SPREAD_OVER_CHANGE = 0.01


@dataclass(frozen=True)
class Errors:
    """The errors of a map at some times."""

    times: list[float]
    rms: Tensor  # (times, d): each component's root mean square
    largest: Tensor  # (times,): the largest distance at any point
    sizes: ComponentSizes  # with a spread for each time
    means: Tensor  # (times, d), of the true states

    @classmethod
    def of(
        cls, box: Box, weights: Tensor, x: Tensor, times: list[float], images: Tensor, truth: Tensor
    ) -> "Errors":
        """Compare images and true states (times, n, d) of points x, whose weights sum to one."""
        spreads = standard_deviations(truth, weights)
        change = mean_squares(truth - x, weights).amax(0).sqrt()
        sizes = component_sizes(box, x, standard_deviations(x, weights), spreads, change)
        differences = images - truth
        rms = mean_squares(differences, weights).sqrt()
        return cls(times, rms, differences.norm(dim=2).amax(1), sizes, weights @ truth)

    def with_change(self, change: Tensor) -> "Errors":
        return replace(self, sizes=replace(self.sizes, change=change))

    def relative(self, rtol: float | None) -> Tensor:
        """Return (times, d): each component's relative error."""
        return self.rms / self.sizes.scale(rtol)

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

        It is the component's scale, enlarged for a state that lies several spreads from the mean.
        """
        distances = (truth - self.means[:, None]).abs() / self.sizes.spread[:, None]
        return self.sizes.scale(rtol)[:, None] * distances.clamp_min(1.0)


def component_sizes(
    box: Box, x: Tensor, initial_spread: Tensor, spreads: Tensor, change: Tensor
) -> ComponentSizes:
    """Return the sizes for solutions from x, whose standard deviations are `spreads` (times, d).

    A component that has one value in all of a cloud has no spread at the start. If it moves, its
    largest spread stands in for that, or a fraction of its change if it stays flat. If it does not,
    the margin that the cloud's box has around it does.
    """
    sizes = ComponentSizes(spreads, change, x.abs().amax(0))
    if_moving = spreads.amax(0).maximum(_MIN_SPREAD_OVER_CHANGE * change)
    if_flat = torch.where(sizes.moves, if_moving, box.half)
    least = torch.where(initial_spread < _FLAT_SPREAD * box.half, if_flat, initial_spread)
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
