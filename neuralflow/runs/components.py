"""The measure of errors: each component is judged alone, in a unit that is its own.

A component's error eᵢ is a root mean square over the domain. It meets a relative tolerance r if

    eᵢ ≤ r · spreadᵢ    and    eᵢ ≤ max(r, 1%) · changeᵢ.

The *spread* is a standard deviation over the domain, so neither a unit nor an offset enters. The
*change* is how far the component moves from its initial values. It matters only for a result that
hardly moves, where the first condition would pass the initial values themselves. Both conditions
together read eᵢ / scaleᵢ ≤ r, and that quotient is the component's *relative error*.
"""

from dataclasses import dataclass, field

import torch
from torch import Tensor

#: An error may be this fraction of a component's change, however small the tolerance is.
CHANGE_FRACTION = 0.01
#: The scale refers to this tolerance where the user has given no `rtol`.
DEFAULT_RTOL = 1e-4
#: A change below this fraction of a component's magnitude is too close to rounding to resolve.
_MIN_RELATIVE_CHANGE = 1e-12


@dataclass(frozen=True)
class ComponentSizes:
    """What the errors of d components are compared with. All tensors have the shape (..., d)."""

    spread: Tensor  # positive
    change: Tensor  # the root mean square of y(t) − y(t_start), at the time at which it is largest
    magnitude: Tensor  # about the largest |y|, which tells the rounding
    #: The part of the scale that an absolute tolerance grants, however small the change is.
    granted: Tensor | float = field(default=0.0, kw_only=True)

    @property
    def moves(self) -> Tensor:
        """Which components move. The others, such as parameters, have only their spread."""
        return self.change > _MIN_RELATIVE_CHANGE * self.magnitude

    def scale(self, rtol: float | None) -> Tensor:
        """Return what each component's error is divided by, to be compared with `rtol`."""
        change_factor = max(1.0, CHANGE_FRACTION / (rtol or DEFAULT_RTOL))
        by_change = change_factor * self.change + self.granted
        return torch.where(self.moves, self.spread.minimum(by_change), self.spread)

    def doubt_about_change(
        self, errors: Tensor, max_fraction: float, is_measured: bool = True
    ) -> list[str]:
        """Name the component whose error (d,) most exceeds this fraction of its change, if any.

        It serves a run without `rtol`. For its scale, an error of the whole change counts as 1%.
        """
        least_spread = self.spread.reshape(-1, len(errors)).amin(0)
        hardly_moves = self.moves & (self.change < least_spread)
        hardly_moves &= errors > DEFAULT_RTOL * self.granted
        fractions = torch.where(hardly_moves, errors / self.change, 0.0)
        worst = int(fractions.argmax())
        if not fractions[worst] > max_fraction:
            return []
        which = "The solution" if len(errors) == 1 else f"Component {worst}"
        verb = "is" if is_measured else "may be"
        return [
            f"{which} moves by only {float(self.change[worst]):.2g}, and {verb} off by "
            f"{float(errors[worst]):.2g}."
        ]


def mean_squares(values: Tensor, weights: Tensor) -> Tensor:
    """Return (..., d) for values (..., n, d) at n points, whose weights sum to one."""
    return weights @ values.square()


def standard_deviations(values: Tensor, weights: Tensor) -> Tensor:
    """Return (..., d) for values (..., n, d) at n points, whose weights sum to one."""
    mean = (weights @ values).unsqueeze(-2)
    return mean_squares(values - mean, weights).sqrt()


def worst_component(component_errors: list[float]) -> int:
    """Return the index of the largest error. NaN counts as larger than any number."""
    return int(torch.tensor(component_errors, dtype=torch.float64).argmax())
