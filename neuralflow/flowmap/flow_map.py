"""The trained flow map."""

import warnings
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.forward_ad import unpack_dual

from neuralflow import checks
from neuralflow.errors import InputError, NeuralFlowWarning
from neuralflow.flowmap.chain import Chain
from neuralflow.flowmap.cloud import is_far
from neuralflow.flowmap.link import Link
from neuralflow.flowmap.standalone import standalone, standalone_chain
from neuralflow.parametrizations.layouts import restored
from neuralflow.parametrizations.network import Network
from neuralflow.quadrature import Box
from neuralflow.runs.arguments import points_of, slack, warn_if_outside
from neuralflow.runs.record import Record
from neuralflow.runs.solution import Solution
from neuralflow.stepping.path import Layout
from neuralflow.threads import threads


class FlowMap(Solution):
    """`flow(x, t)` is the state at time t, by default the end, of the solution from x."""

    kind = "flow_map"

    @property
    def domain(self) -> list[tuple[float, float]]:
        return [(low, high) for low, high in self._box.pairs]

    def forward(self, x: Any, t: Any = None) -> Tensor:
        """x has shape (..., d), and t broadcasts against its batch shape."""
        given = checks.real_tensor("x", x, self._device)
        points = points_of(given, self._box.dimension, self._device)
        self._warn_if_far(points, x)
        states = self._states(points, t)
        return states if points.ndim == given.ndim else states[..., 0]

    def rollout(self, x: Any, n: int) -> Tensor:
        """x and its images under 1 to n applications of the map, with shape (n + 1, ..., d)."""
        if (autonomous := self._record.path[-1].layout.get("autonomous")) is None:
            message = "This map's field may depend on t. If it does, a rollout is wrong."
            warnings.warn(message, NeuralFlowWarning, stacklevel=2)
        elif not autonomous:
            raise InputError(
                "rollout needs a field that does not depend on t. Train with a later t_end, or "
                "make t a further state."
            )
        given = checks.real_tensor("x", x, self._device)
        states = [points_of(given, self._box.dimension, self._device)]
        for _ in range(checks.whole("n", n, 0)):
            states.append(self._states(states[-1], None))
        orbit = torch.stack(states)
        self._warn_if_far(orbit[:-1], x)
        return orbit if states[0].ndim == given.ndim else orbit[..., 0]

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
            if chain := self._chain:
                index, moment = chain.place(times := self._times(t))
                last = chain.applications[-1] if times == self.t_end else self._at_one(moment)
                return standalone_chain([*chain.applications[: int(index)], last])
            if "refined" in self._record.state and self._at_end(t):
                theta = self._record.state["refined"]
            return standalone(network, theta, self._box)

    def _at_end(self, t: Any) -> Tensor:
        return (self._times(t) - self.t_end).abs() <= slack(t, *sorted(self._ends))

    def _states(self, points: Tensor, t: Any) -> Tensor:
        if chain := self._chain:
            index, moments = chain.place(self._times(t))
            own = None if t is None else float(moments) if isinstance(t, int | float) else moments
            return self._evaluate(chain.before(points, index), own)
        refined = self._record.state.get("refined")
        states = self._evaluate(points, t, refined)
        if refined is None or t is None:
            return states
        # The refined θ lies off the path, so the derivative in t stays the path's.
        better = self._evaluate(points, None, refined) + (states - self._evaluate(points, None))
        return torch.where(self._at_end(t)[..., None], better, states)

    def _warn_if_far(self, points: Tensor, given: Any) -> None:
        if "cloud.reach" not in (layout := self._record.path[0].layout):
            warn_if_outside(points, self._box, given, depth=1)
            return
        z = self._box.to_reference(points.detach()).reshape(-1, self._box.dimension)
        with suppress(RuntimeError):  # under vmap the values cannot be looked at
            if len(z) and not torch.compiler.is_compiling() and is_far(z, layout):
                warnings.warn(
                    "Some points lie far from the cloud that this map was trained on. Their values "
                    "are extrapolated, and the error bound does not cover them.",
                    NeuralFlowWarning,
                    stacklevel=5,
                )

    def _take(self, record: Record, model: Any) -> None:
        super()._take(record, model)
        first = record.path[0].layout
        with threads(1):
            self._box = Box(first["domain"], self._device)
            self._chain = Chain(self._forms, record.path) if "link" in first else None

    def _form(self, layout: Layout, model: Any) -> Network | Link:
        return Link.of(layout, model) if "link" in layout else restored(layout, model)

    def _networks(self) -> list[Any]:
        return [form.network for form in self._forms] if self._chain else self._forms

    def _values(self, form: Network | Link, theta: Tensor, points: Tensor) -> Tensor:
        if isinstance(form, Link):
            return form.values(theta, points)
        center, half = self._box.center[:, None], self._box.half[:, None]
        z = (points.T.contiguous() - center) / half
        return torch.addcmul(center, form.values(theta, z.T), half).T
