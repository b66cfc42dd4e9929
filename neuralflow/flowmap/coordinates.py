"""The coordinates in which a flow map's networks work, and the way into and out of them.

The links pass on a *chain state* (u, ξ). Its first d entries are the state y, as

    u = asinh(y / floor),    floor = atol / rtol,

or as u = y without `atol`. An error of e in u is one of about e · (|y| + floor) in y, so a fit in u
is one of relative errors. The m entries ξ are the inputs, or their logarithms, and no link changes
them. They are left out where the inputs are the initial state and no axis is logarithmic.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from neuralflow.flowmap.axes import Axes
from neuralflow.stepping.path import Layout
from neuralflow.stored import from_stored, required, stored_as

#: A tensor, or the proxy by which torch.fx records what is done with one.
Traceable = Any

_LEAST_FRACTION = 0.1  # of the low end of a logarithmic axis


@dataclass(frozen=True)
class Outputs:
    """What a layout stores of the d states. Each entry is None if the call gave no cause for it."""

    names: list[str] | None = stored_as("names")
    matrix: list[list[float]] | None = stored_as("matrix")  # A and b of y = A x + b at the start
    offset: list[float] | None = stored_as("offset")
    floor: list[float] | None = stored_as("floor")


def axes_and_outputs(layout: Layout) -> tuple[Axes, Outputs]:
    axes = from_stored(Axes, required(layout, "axes"))
    return axes, from_stored(Outputs, required(layout, "outputs"))


@dataclass(frozen=True)
class Coordinates:
    """Inputs x are (..., m), states y and u (..., d), and chain states (..., d + carried)."""

    state_count: int
    carried: int  # the entries ξ: m, or 0
    is_log: Traceable  # (m,)
    matrix: Traceable | None
    offset: Traceable | None
    floor: Traceable | None
    #: (m,): far below a logarithmic axis, as at zero, the logarithm is that of this value.
    least: Traceable = None

    @classmethod
    def of(cls, axes: Axes, outputs: Outputs, device: torch.device) -> "Coordinates":
        def tensor(values: Any) -> Tensor | None:
            if values is None:
                return None
            return torch.tensor(values, dtype=torch.float64, device=device)

        least = [
            _LEAST_FRACTION * low if log else 1.0 for (low, _), log in zip(axes.ranges, axes.is_log)
        ]
        carries_inputs = outputs.matrix is not None or any(axes.is_log)
        return cls(
            state_count=len(outputs.offset or axes.ranges),
            carried=len(axes.ranges) if carries_inputs else 0,
            is_log=torch.tensor(axes.is_log, device=device),
            matrix=tensor(outputs.matrix),
            offset=tensor(outputs.offset),
            floor=tensor(outputs.floor),
            least=tensor(least),
        )

    @property
    def are_plain(self) -> bool:
        """Whether the chain state is the state itself, which starts as the inputs."""
        return not self.carried and self.floor is None

    def start(self, x: Traceable) -> Traceable:
        """Return the initial states, as far as they are affine in the inputs."""
        return x if self.matrix is None else x @ self.matrix.t() + self.offset

    def inward(self, y: Traceable) -> Traceable:
        """Return u."""
        return y if self.floor is None else torch.asinh(y / self.floor)

    def entering(self, x: Traceable) -> Traceable:
        """Return the chain states at the start."""
        u = self.inward(self.start(x))
        if not self.carried:
            return u
        logarithms = torch.maximum(x, self.least).log()
        return torch.cat([u, torch.where(self.is_log, logarithms, x)], -1)

    def states(self, chain_states: Traceable) -> Traceable:
        """Return y."""
        u = chain_states[..., : self.state_count] if self.carried else chain_states
        return u if self.floor is None else self.floor * torch.sinh(u)

    def inputs(self, chain_states: Tensor) -> Tensor:
        """Return x, from chain states that carry it."""
        xi = chain_states[..., self.state_count :]
        return torch.where(self.is_log, xi.exp(), xi)
