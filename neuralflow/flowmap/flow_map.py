"""The trained flow map, which takes inputs x and a time t to the state at that time.

The inputs are the initial state, or the parameters from which `initial` has made it.

The map has one of two forms. A single network acts on the reference box [-1, 1]^k, with parameters
θ(t) that the run's path holds; `refine` may add a better θ for the last time alone. Or else the map
is a chain of links, each a residual network for a part of the interval.
"""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.forward_ad import unpack_dual

from neuralflow import checks
from neuralflow.errors import InputError, NeuralFlowWarning
from neuralflow.flowmap.chain import Application, Chain
from neuralflow.flowmap.cloud import Landmarks
from neuralflow.flowmap.constraints import Constraints
from neuralflow.flowmap.coordinates import Coordinates, axes_and_outputs
from neuralflow.flowmap.link import Link
from neuralflow.flowmap.standalone import standalone, standalone_chain, standalone_framed
from neuralflow.flowmap.state_frame import StateFrame
from neuralflow.parametrizations.layouts import restore_network
from neuralflow.parametrizations.network import Network
from neuralflow.quadrature import Box
from neuralflow.runs.arguments import is_single, points_of, slack, warn_if_outside
from neuralflow.runs.record import Record
from neuralflow.runs.solution import Solution
from neuralflow.stepping.path import Layout
from neuralflow.stored import required
from neuralflow.threads import threads


class FlowMap(Solution):
    """`flow(x, t)` is the state at time t, by default the end, of the solution from x."""

    kind = "flow_map"

    @property
    def domain(self) -> list[tuple[float, float]]:
        """The ends of each input's range. Those of a fixed one are equal."""
        return [(low, high) for low, high in self._axes.ranges]

    @property
    def inputs(self) -> list[str]:
        """The names of the inputs. Without given ones, they are y0, y1, … or p0, p1, …."""
        symbol = "y" if self._outputs.matrix is None else "p"
        return list(self._axes.names or _numbered(symbol, len(self._axes.ranges)))

    @property
    def outputs(self) -> list[str]:
        """The names of the state's components. Without given ones, they are y0, y1, …."""
        return list(self._outputs.names or _numbered("y", self._coordinates.state_count))

    def forward(self, x: Any, t: Any = None) -> Tensor:
        """x has shape (..., m), or is a dict by name. t broadcasts against its batch shape."""
        points, has_last_axis = self._points(x)
        self._warn_if_far(points, x)
        states = self._states(points, t)
        return states if has_last_axis else states[..., 0]

    def rollout(self, x: Any, n: int) -> Tensor:
        """Return x and its images under 1 to n applications of the map, as (n + 1, ..., d)."""
        if self._outputs.matrix is not None:
            raise InputError(
                "rollout needs a map from states to states, and this one starts from `initial`. "
                "Train with a later t_end."
            )
        autonomous = required(self._record.path[-1].layout, "autonomous")  # None if unknown
        if autonomous is None:
            message = "This map's field may depend on t. If it does, a rollout is wrong."
            warnings.warn(message, NeuralFlowWarning, stacklevel=2)
        elif not autonomous:
            raise InputError(
                "rollout needs a field that does not depend on t. Train with a later t_end, or "
                "make t a further state."
            )
        points, has_last_axis = self._points(x)
        states = [points]
        for _ in range(checks.whole("n", n, 0)):
            states.append(self._states(states[-1], None))
        orbit = torch.stack(states)
        self._warn_if_far(orbit[:-1], x)
        return orbit if has_last_axis else orbit[..., 0]

    def trajectory(self, x: Any, times: Any) -> Tensor:
        """Return the states at each of the times, with shape (len(times), ..., d)."""
        t = self._times(times)
        if t.ndim != 1:
            raise InputError("times must be a list of times, such as torch.linspace(0, 1, 11).")
        batch_axes = self._points(x)[0].ndim - 1
        return self(x, t.reshape(len(t), *[1] * batch_axes))

    def at(self, t: Any) -> nn.Module:
        """Return a float64 module with time t's weights, of torch's and the model's classes."""
        if isinstance(t, Tensor) and (t.requires_grad or unpack_dual(t).tangent is not None):
            message = "flow.at(t) has no derivative in t. For that, call flow(x, t)."
            warnings.warn(message, NeuralFlowWarning, stacklevel=2)
        with threads(1):
            network, theta = self._at_one(t)  # raises unless t is one time
            if self._chain:
                applications = self._applications_until(self._chain, self._times(t))
                return standalone_chain(applications, self._coordinates, self._constraints)
            if "refined" in self._record.state and self._is_end(t):
                theta = self._record.state["refined"]
            if self._frame is None:
                return standalone(network, theta, self._box)
            module = network.module_at(theta)
            return standalone_framed(module, self._axes, self._box, self._coordinates, self._frame)

    def _applications_until(self, chain: Chain, t: Tensor) -> list[Application]:
        """Return the links whose composition is the map at one time."""
        index, link_time = chain.locate(t)
        last = chain.applications[-1] if t == self.t_end else Application(*self._at_one(link_time))
        return [*chain.applications[chain.origins[int(index)] : int(index)], last]

    def _points(self, x: Any) -> tuple[Tensor, bool]:
        """Return the user's x as (..., m), and whether the result is to have its last axis.

        A map of one state leaves it out if x does.
        """
        if isinstance(x, Mapping):
            return self._axes.stacked(x, self.inputs, self._device), True
        given = checks.real_tensor("x", x, self._device)
        points = points_of(given, len(self._axes.ranges), self._device)
        return points, points.ndim == given.ndim or self._outputs.matrix is not None

    def _is_end(self, t: Any) -> Tensor:
        """Whether each time is `t_end`, up to rounding."""
        return (self._times(t) - self.t_end).abs() <= slack(t, *sorted(self._ends))

    def _states(self, points: Tensor, t: Any) -> Tensor:
        """Evaluate the map at points (..., d), and at times as the user gave them."""
        if self._chain:
            return self._chain_states(self._chain, points, t)
        refined_theta = self._record.state.get("refined")
        states = self._evaluate(points, t, refined_theta)
        if refined_theta is None or t is None:
            return states
        # The refined θ lies off the path, so the derivative in t stays the path's. The bracket
        # carries that derivative, and is zero at the end.
        refined = self._evaluate(points, None, refined_theta)
        refined = refined + (states - self._evaluate(points, None))
        return torch.where(self._is_end(t)[..., None], refined, states)

    def _chain_states(self, chain: Chain, points: Tensor, t: Any) -> Tensor:
        coordinates = self._coordinates
        index, link_time = chain.locate(self._times(t))
        entering = chain.entering(coordinates.entering(points), index)
        if t is None:
            chain_states = self._evaluate(entering, None)
        elif isinstance(t, int | float):  # a number is evaluated more quickly than a tensor
            chain_states = self._evaluate(entering, float(link_time))
        else:
            chain_states = self._evaluate(entering, link_time)
        states = coordinates.states(chain_states)
        if self._constraints is None:
            return states
        return self._constraints.enforce(states, coordinates.start(points))

    def _warn_if_far(self, points: Tensor, given: Any) -> None:
        """Warn of points beyond the trained box or cloud. `given` is x in the user's own dtype."""
        if self._landmarks is None:
            if isinstance(given, Mapping):  # the coarsest of its values sets the slack
                given = next(filter(is_single, given.values()), None)
            warn_if_outside(points, self._axes.ranges, given, depth=1, is_log=self._axes.is_log)
            return
        xi = self._axes.in_box(points.detach())
        z = self._box.to_reference(xi).reshape(-1, self._box.dimension)
        with suppress(RuntimeError):  # under vmap the values cannot be looked at
            if len(z) and not torch.compiler.is_compiling() and self._landmarks.any_far(z):
                warnings.warn(
                    "Some points lie far from the cloud that this map was trained on. Their values "
                    "are extrapolated, and the error bound does not cover them.",
                    NeuralFlowWarning,
                    stacklevel=5,
                )

    def _take(self, record: Record, model: Any) -> None:
        super()._take(record, model)
        layout = record.path[0].layout
        with threads(1):
            self._box = Box(required(layout, "domain"), self._device)
            self._landmarks = Landmarks.of(layout)
            # An extended run may have found other constraints, so the last layout counts.
            self._axes, self._outputs = axes_and_outputs(record.path[-1].layout)
            self._coordinates = Coordinates.of(self._axes, self._outputs, self._device)
            self._frame = None
            if "model" in layout:  # the paper's scheme, in which `atol` changes no coordinate
                self._coordinates = replace(self._coordinates, floor=None)
                if required(layout, "states") is not None:
                    self._frame = StateFrame.of(layout, self._box)
            self._constraints = Constraints.of(record.path[-1].layout, self._device)
            self._chain = Chain(self._forms, record.path) if "link" in layout else None

    def _form(self, layout: Layout, model: Any) -> Network | Link:
        return Link.of(layout, model) if "link" in layout else restore_network(layout, model)

    def _networks(self) -> list[Any]:
        return [link.network for link in self._forms] if self._chain else self._forms

    def _values(self, form: Network | Link, theta: Tensor, points: Tensor) -> Tensor:
        if isinstance(form, Link):
            return form.values(theta, points)
        if self._frame is not None:
            outputs = form.values(theta, self._box.to_reference(self._axes.in_box(points)))
            return self._frame.states(outputs.T, self._coordinates.start(points))
        center = self._box.center[:, None]
        half = self._box.half[:, None]
        z = (points.T.contiguous() - center) / half
        return torch.addcmul(center, form.values(theta, z.T), half).T


def _numbered(symbol: str, count: int) -> list[str]:
    return [f"{symbol}{index}" for index in range(count)]
