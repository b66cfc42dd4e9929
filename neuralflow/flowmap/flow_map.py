"""The trained flow map."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.forward_ad import unpack_dual

from neuralflow import checks
from neuralflow.errors import InputError, NeuralFlowWarning
from neuralflow.flowmap.standalone import standalone
from neuralflow.parametrizations.layouts import restored
from neuralflow.parametrizations.network import Network
from neuralflow.quadrature import Box
from neuralflow.runs.arguments import points_of, slack, warn_if_outside
from neuralflow.runs.solution import Solution
from neuralflow.stepping.path import Layout
from neuralflow.threads import threads


class FlowMap(Solution):
    """`flow(x, t)` is the state at time t, by default the end, of the solution from x."""

    kind = "flow_map"

    @property
    def domain(self) -> list[tuple[float, float]]:
        return [(low, high) for low, high in self._box.bounds.tolist()]

    def forward(self, x: Any, t: Any = None) -> Tensor:
        """x has shape (..., d), and t broadcasts against its batch shape."""
        given, refined = checks.real_tensor("x", x, self._device), self._record.state.get("refined")
        points = points_of(given, self._box.dimension, self._device)
        warn_if_outside(points, self._box, x)
        states = self._evaluate(points, t, refined)
        if refined is not None and t is not None:
            # The refined θ lies off the path, so the derivative in t stays the path's.
            better = self._evaluate(points, None, refined) + (states - self._evaluate(points, None))
            states = torch.where(self._at_end(t)[..., None], better, states)
        return states if points.ndim == given.ndim else states[..., 0]

    def trajectory(self, x: Any, times: Any) -> Tensor:
        """The states at each of the times, with shape (len(times), ..., d)."""
        if (moments := self._times(times)).ndim != 1:
            raise InputError("times must be a list of times, such as torch.linspace(0, 1, 11).")
        axes = points_of(x, self._box.dimension, self._device).ndim - 1
        return self(x, moments.reshape(len(moments), *[1] * axes))

    def at(self, t: Any) -> nn.Module:
        """A float64 module with the weights of time t, made of torch's and the model's classes."""
        if isinstance(t, Tensor) and (t.requires_grad or unpack_dual(t).tangent is not None):
            message = "flow.at(t) has no derivative in t. For that, call flow(x, t)."
            warnings.warn(message, NeuralFlowWarning, stacklevel=2)
        with threads(1):
            network, theta = self._at_one(t)
            if "refined" in self._record.state and self._at_end(t):
                theta = self._record.state["refined"]
            return standalone(network, theta, self._box)

    def _at_end(self, t: Any) -> Tensor:
        return (self._times(t) - self.t_end).abs() <= slack(t, *sorted(self._ends))

    def _form(self, layout: Layout, model: Any) -> Network:
        network = restored(layout, model)
        self._box = Box(layout["domain"], network.theta0.device)
        return network

    def _values(self, form: Network, theta: Tensor, points: Tensor) -> Tensor:
        center, half = self._box.center[:, None], self._box.half[:, None]
        z = (points.T.contiguous() - center) / half
        return torch.addcmul(center, form.values(theta, z.T), half).T
