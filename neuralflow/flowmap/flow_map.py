"""The trained flow map."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from neuralflow.parametrizations.mlp import linear
from neuralflow.parametrizations.network import Network
from neuralflow.quadrature import Box
from neuralflow.runs.solution import Record, Solution

#: Points are evaluated in chunks whose activations stay in the processor's cache.
_CHUNK = 8192


class FlowMap(Solution):
    """`flow(x, t)` is the state at time t, by default the end, of the solution from x."""

    kind = "flow_map"

    def __init__(self, record: Record, network: Network, box: Box, scales: Tensor) -> None:
        super().__init__(record)
        self._network, self._box, self._scales = network, box, scales
        self._refined: Tensor | None = None

    @property
    def domain(self) -> list[tuple[float, float]]:
        return [(low, high) for low, high in self._box.bounds.tolist()]

    def forward(self, x: Any, t: Any = None) -> Tensor:
        """x: a tensor, array or list of shape (..., d). Returns a float64 tensor of that shape."""
        box, theta = self._box, self._theta(t)
        points, shape = self._points(x, box.dimension)[0], np.shape(x)
        self._warn_if_outside(points, box, x)
        if not len(points):
            return points.reshape(shape)
        center, half = box.center[:, None], box.half[:, None]
        parts = []
        for chunk in points.split(_CHUNK):
            z = (chunk.T.contiguous() - center) / half
            parts.append(torch.addcmul(center, self._network.values(theta, z.T), half).T)
        return torch.cat(parts).reshape(shape)

    def at(self, t: Any) -> nn.Module:
        """A float64 module with the weights of time t, made of torch's and the model's classes."""
        box, module = self._box, self._network.module_at(self._theta(t))
        ends = [module[0], module[-1]] if type(module) is nn.Sequential else []
        plain = [e for e in ends if isinstance(e, nn.Linear) and e.bias is not None]
        if not (self._network.layers and len(plain) == 2):
            inward = linear(torch.diag(1 / box.half), -box.center / box.half, trainable=False)
            outward = linear(torch.diag(box.half), box.center, trainable=False)
            return nn.Sequential(inward, module, outward).eval()
        first, last = plain
        with torch.no_grad():
            first.weight /= box.half
            first.bias.sub_(first.weight @ box.center)
            last.weight *= box.half[:, None]
            last.bias.copy_(box.from_reference(last.bias))
        return module

    def _theta(self, t: Any) -> Tensor:
        theta = super()._theta(t)
        at_end = theta is self._record.path.thetas[-1]
        return self._refined if at_end and self._refined is not None else theta

    def _export(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        model, tensors = self._network.export(self._record.path.thetas[-1])
        tensors["scales"] = self._scales
        if self._refined is not None:
            tensors["refined"] = self._refined
        return {"domain": self.domain, "model": model}, tensors

    @classmethod
    def _restore(
        cls,
        record: Record,
        header: dict[str, Any],
        tensors: dict[str, Tensor],
        model: nn.Module | None,
    ) -> "FlowMap":
        theta = record.path.thetas[-1]
        network = Network.restore(header["model"], tensors, theta, model)
        flow = cls(record, network, Box(header["domain"], theta.device), tensors["scales"])
        flow._refined = tensors.get("refined")
        return flow
