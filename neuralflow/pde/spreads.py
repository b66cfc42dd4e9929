"""What the error of each component of a PDE's solution is relative to, at each time.

`runs/components.py` defines the measure. A component's *spread* at a time is its standard deviation
over the domain, with these exceptions for the times at which that is too small to refer to.

- One that is uniform in space has its value or its change in place of it, whichever is smaller.
- One that passes through a flat state has the spread of the times nearby.
- One that starts flat has at least a tenth of its largest spread, until it gets there.
- No spread is below a thousandth of the largest one, or of the component's change.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from neuralflow.pde.form import real_columns
from neuralflow.quadrature import Rule
from neuralflow.runs.components import ComponentSizes, mean_squares, standard_deviations
from neuralflow.stepping.controllers.error_control import MIN_NORM_FRACTION

#: The least spread of a component that starts flat, as a fraction of the largest that is to come.
FLAT_START_FRACTION = 0.1


@dataclass(frozen=True)
class SpreadRules:
    """The values are our own heuristics."""

    #: A spread or a change counts as real if it is this many times the noise.
    min_signal_over_noise: float = 2.0
    noise_of_magnitude: float = 1e-13  # the least noise, as a fraction of the values
    #: Nor does a spread count that is below this fraction of the change, or the other way round.
    min_fraction: float = 1e-9
    nearby: float = 0.09  # as a fraction of the interval
    #: A component passes through a flat state if it has less than this fraction of a spread nearby.
    passing_fraction: float = 0.5


_SPREAD_RULES = SpreadRules()


@dataclass(frozen=True)
class Samples:
    """A function's values (n, m) at the points of a rule, for each of T times from t_start on.

    The rules' points and weights are in the user's units.
    """

    times: Sequence[float]
    rules: Sequence[Rule]
    values: Sequence[Tensor]

    def __sub__(self, other: "Samples") -> "Samples":
        return replace(self, values=[a - b for a, b in zip(self.values, other.values)])

    def root_mean_squares(self) -> Tensor:
        """Return (T, m)."""
        return self._by_component(lambda values, weights: mean_squares(values, weights).sqrt())

    def standard_deviations(self) -> Tensor:
        """Return (T, m)."""
        return self._by_component(standard_deviations)

    def l2_norms(self) -> Tensor:
        """Return (T,), over all components."""
        volumes = torch.stack([rule.weights.sum() for rule in self.rules])
        return self.root_mean_squares().norm(dim=1) * volumes.sqrt()

    def _by_component(self, statistic: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """Apply a statistic to real columns, and join the two of a complex component."""
        rows = []
        for values, rule in zip(self.values, self.rules):
            columns = statistic(real_columns(values, False), rule.weights / rule.weights.sum())
            rows.append(columns.view(values.shape[1], -1).norm(dim=1))
        return torch.stack(rows)


@dataclass(frozen=True)
class SolutionSizes(ComponentSizes):
    """Its spreads are (T, m), and all else is (m,)."""

    #: Whether a component is flat and still throughout, as far as the samples can tell.
    constant: Tensor
    #: Whether it gets so flat at some time that its spread is the thousandth.
    vanishes: Tensor


def solution_sizes(
    u: Samples,
    initial: Samples,
    noise: Tensor,
    sure_to_move: Tensor,
    scales: Tensor,
    rules: SpreadRules = _SPREAD_RULES,
) -> SolutionSizes:
    """Return the sizes of a solution u.

    Args:
        initial: The initial values, at the points of each time.
        noise: (2, m): how far u may be off, and how far apart from its mean. A computed u varies
            and moves that much even where the true one does not.
        sure_to_move: (m,): the components that move, even if they do so by less than the noise.
        scales: (m,): the spreads of components that are zero throughout.
    """
    u = replace(u, values=[initial.values[0], *u.values[1:]])
    norms = u.root_mean_squares()
    deviations = u.standard_deviations()
    magnitude = norms.amax(0)
    change = (u - initial).root_mean_squares().amax(0)
    rounding = rules.noise_of_magnitude * magnitude
    least_change, least_deviation = rules.min_signal_over_noise * noise.maximum(rounding)

    least_change = least_change.maximum(rules.min_fraction * deviations.amax(0))
    moves = (change > least_change) | (sure_to_move & (change > 0))
    change = change.where(moves, 0.0)
    is_uniform = deviations[0] <= rules.min_signal_over_noise * rounding
    is_uniform &= deviations.amax(0) <= least_deviation.maximum(rules.min_fraction * change)
    constant = is_uniform & ~moves
    spreads = norms.minimum(change).where(is_uniform, deviations)
    spreads = norms[0].where(norms[0] > 0, scales).where(constant, spreads)

    times = spreads.new_tensor(u.times)
    is_nearby = (times[:, None] - times).abs() <= rules.nearby * (times[-1] - times[0]).abs()
    nearby = (is_nearby[..., None] * spreads).amax(1)
    peak, peak_index = spreads.max(0)
    starts_flat = spreads[0] < MIN_NORM_FRACTION * peak
    spreads = nearby.where(spreads < rules.passing_fraction * nearby, spreads)

    is_early = torch.arange(len(times), device=times.device)[:, None] < peak_index
    spreads = spreads.maximum(FLAT_START_FRACTION * peak * (starts_flat & is_early))
    floor = MIN_NORM_FRACTION * peak.maximum(change)
    vanishes = (spreads < floor).any(0)
    return SolutionSizes(spreads.maximum(floor), change, magnitude, constant, vanishes)
