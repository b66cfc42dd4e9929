"""The computed solution of a PDE."""

from typing import Any

import torch
from torch import Tensor, nn

from neuralflow.parametrizations.network import Network
from neuralflow.pde.boundary import Boundary
from neuralflow.quadrature import Box
from neuralflow.runs.arguments import points_of, warn_if_outside
from neuralflow.runs.solution import Record, Solution


class PDESolution(Solution):
    """`u(x, t)` for x of shape (..., d). A system adds a last axis. t defaults to the end."""

    kind = "pde"

    def __init__(
        self, record: Record, network: Network, box: Box, boundary: Boundary, scalar: bool
    ) -> None:
        super().__init__(record)
        self._network, self._box, self._boundary, self._scalar = network, box, boundary, scalar

    def forward(self, x: Any, t: Any = None) -> Tensor:
        box, points = self._box, points_of(x, self._box.dimension, self._device)
        wraps = torch.tensor(self._boundary.periodic, device=self._device)
        warn_if_outside(torch.where(wraps, box.center, points), box, x)
        return self._evaluate(self._values, points, t)

    def _values(self, theta: Tensor, points: Tensor) -> Tensor:
        inputs, mask, lift = self._boundary(self._box.to_reference(points))
        u = self._boundary.scale * (lift + mask * self._network.values(theta, inputs))
        return u[0] if self._scalar else u.T

    def _export(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        model, tensors = self._network.export(self._theta(None))
        header = {
            "domain": self._box.bounds.tolist(),
            "periodic": list(self._boundary.periodic),
            "scale": self._boundary.scale,
            "scalar": self._scalar,
            "model": model,
        }
        return header, tensors | {"corners": self._boundary.corners}

    @classmethod
    def _restore(
        cls,
        record: Record,
        header: dict[str, Any],
        tensors: dict[str, Tensor],
        model: nn.Module | None,
    ) -> "PDESolution":
        theta = record.path.thetas[-1]
        network = Network.restore(header["model"], tensors, theta, model)
        boundary = Boundary(header["periodic"], tensors["corners"], header["scale"])
        return cls(record, network, Box(header["domain"], theta.device), boundary, header["scalar"])
