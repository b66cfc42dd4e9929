"""The computed solution of a PDE."""

from typing import Any

import torch
from torch import Tensor

from neuralflow.parametrizations.layouts import restored
from neuralflow.parametrizations.network import Network
from neuralflow.pde.boundary import Boundary
from neuralflow.quadrature import Box
from neuralflow.runs.arguments import points_of, warn_if_outside
from neuralflow.runs.solution import Solution
from neuralflow.stepping.path import Layout


class PDESolution(Solution):
    """`u(x, t)` for x of shape (..., d). A system adds a last axis. t defaults to the end."""

    kind = "pde"

    def forward(self, x: Any, t: Any = None) -> Tensor:
        box, points = self._box, points_of(x, self._box.dimension, self._device)
        wraps = torch.tensor(self._boundary.periodic, device=self._device)
        warn_if_outside(torch.where(wraps, box.center, points), box, x)
        return self._evaluate(points, t)

    def _form(self, layout: Layout, model: Any) -> Network:
        network = restored(layout, model)
        self._box, self._scalar = Box(layout["domain"], network.theta0.device), layout["scalar"]
        self._boundary = Boundary.stored(layout)
        return network

    def _values(self, form: Network, theta: Tensor, points: Tensor) -> Tensor:
        inputs, mask, lift = self._boundary(self._box.to_reference(points))
        u = self._boundary.scale * (lift + mask * form.values(theta, inputs))
        return u[0] if self._scalar else u.T
