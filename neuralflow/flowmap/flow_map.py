"""The trained flow map."""

from typing import Any

import torch
from torch import Tensor, nn

from neuralflow import checks
from neuralflow.errors import InputError
from neuralflow.flowmap.standalone import standalone
from neuralflow.parametrizations.network import Network
from neuralflow.quadrature import Box
from neuralflow.runs.arguments import in_chunks, points_of, slack, warn_if_outside
from neuralflow.runs.solution import Record, Solution
from neuralflow.threads import threads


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
        """x has shape (..., d), and t broadcasts against its batch shape."""
        given = checks.real_tensor("x", x, self._device)
        points = points_of(given, self._box.dimension, self._device)
        warn_if_outside(points, self._box, x)
        if self._refined is None:
            states = self._evaluate(self._values, points, t)
        elif t is None:
            states = in_chunks(self._values, self._refined, points)
        else:
            # The refined θ lies off the path, so the derivative in t stays the path's.
            states, last = (self._evaluate(self._values, points, when) for when in (t, None))
            refined = in_chunks(self._values, self._refined, points) + (states - last)
            states = torch.where(self._at_end(t)[..., None], refined, states)
        return states if points.ndim == given.ndim else states[..., 0]

    def trajectory(self, x: Any, times: Any) -> Tensor:
        """The states at each of the times, with shape (len(times), ..., d)."""
        if (moments := self._times(times)).ndim != 1:
            raise InputError("times must be a list of times, such as torch.linspace(0, 1, 11).")
        axes = points_of(x, self._box.dimension, self._device).ndim - 1
        return self(x, moments.reshape(len(moments), *[1] * axes))

    def at(self, t: Any) -> nn.Module:
        """A float64 module with the weights of time t, made of torch's and the model's classes."""
        with threads(1):
            if (theta := self._theta(t)).numel() != theta.shape[-1]:
                raise InputError("flow.at takes one time. For several, use flow.trajectory.")
            if self._refined is not None and self._at_end(t):
                theta = self._refined
            return standalone(self._network, theta.flatten(), self._box)

    def _at_end(self, t: Any) -> Tensor:
        return (self._times(t) - self.t_end).abs() <= slack(t, *sorted(self._ends))

    def _values(self, theta: Tensor, points: Tensor) -> Tensor:
        center, half = self._box.center[:, None], self._box.half[:, None]
        z = (points.T.contiguous() - center) / half
        return torch.addcmul(center, self._network.values(theta, z.T), half).T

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
