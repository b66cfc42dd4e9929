"""The computed solution of a PDE."""

from typing import Any

import torch
from torch import Tensor, nn

from neuralflow.parametrizations.network import Network
from neuralflow.pde.boundary import Boundary
from neuralflow.quadrature import Box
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
        box, boundary = self._box, self._boundary
        wraps = torch.tensor(boundary.periodic, device=box.half.device)
        points, batch = self._points(x, box.dimension)
        self._warn_if_outside(torch.where(wraps, box.center, points), box, x)
        inputs, mask, lift = boundary(box.to_reference(points))
        u = boundary.scale * (lift + mask * self._network.values(self._theta(t), inputs))
        return u[0].reshape(batch) if self._scalar else u.T.reshape(*batch, len(u))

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
