"""A link that a description cannot hold as layers, and that torch evaluates from the run's record.

It is a module of the user's own, or a network whose polynomials would take too much memory.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from neuralflow.flowmap.description.layers import LayeredLink
from neuralflow.parametrizations.subset_path import SubsetPath
from neuralflow.runs.arguments import at_each, in_chunks
from neuralflow.stepping.path import Segment

#: How wide a user's module is, is not known. Its points are chunked as if it had this width.
_NOMINAL_WIDTH = 16


@dataclass(frozen=True)
class RecordedLink:
    """Its methods are those of `LayeredLink`, on tensors."""

    values: Callable[[Tensor, Tensor], Tensor]  # u (n, d), from θ and chain states (n, entries)
    path: Segment | SubsetPath
    final_theta: Tensor
    direction: float
    #: It gives the link of one θ as layers, if the network is built in.
    layered: Callable[[Tensor], LayeredLink]

    width = _NOMINAL_WIDTH

    @property
    def coefficients_per_step(self) -> int:
        return len(self.final_theta)

    def at_end(self, x: Tensor) -> Tensor:
        return in_chunks(self.values, self.final_theta, x.mT).mT

    def at_time(self, x: Tensor, tau: float) -> Tensor:
        return in_chunks(self.values, self._theta(tau), x.mT).mT

    def at_times(self, x: Tensor, tau: Tensor, rows: Tensor | None = None) -> Tensor:
        x, tau = torch.broadcast_tensors(x if rows is None else x[rows], tau[..., None, None])
        thetas = self.path.at(self.direction * tau[..., 0, 0].reshape(-1))
        points = x.reshape(-1, *x.shape[-2:]).mT
        u = at_each(self.values, thetas, points).mT
        return u.reshape(x.shape[:-2] + u.shape[-2:])

    def frozen(self, tau: float | None) -> LayeredLink:
        return self.layered(self.final_theta if tau is None else self._theta(tau))

    def _theta(self, tau: float) -> Tensor:
        return self.path.at(self.final_theta.new_tensor([self.direction * tau]))[0]
