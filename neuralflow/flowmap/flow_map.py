"""The trained flow map, which takes inputs x and a time t to the state at that time.

The inputs are the initial state, or the parameters from which `initial` has made it.

Calls read the map's *description*, which `describing.py` makes from the run's record.
"""

import os
import warnings
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.forward_ad import unpack_dual

from neuralflow import checks
from neuralflow.errors import InputError, NeuralFlowWarning
from neuralflow.flowmap.call_arguments import CallArguments
from neuralflow.flowmap.coordinates import axes_and_outputs
from neuralflow.flowmap.describing import coverage_of, describe
from neuralflow.flowmap.evaluator import Evaluator
from neuralflow.flowmap.export.compiled import CompiledMap
from neuralflow.flowmap.export.exporting import export, in_layers
from neuralflow.flowmap.export.summary import Summary
from neuralflow.flowmap.link import Link
from neuralflow.flowmap.standalone import (
    FixedLink,
    standalone,
    standalone_chain,
    standalone_framed,
)
from neuralflow.flowmap.state_frame import StateFrame
from neuralflow.parametrizations.layouts import restore_network
from neuralflow.parametrizations.network import Network
from neuralflow.quadrature import Box
from neuralflow.runs.arguments import is_single, slack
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
        count = self._description.coordinates.state_count
        return list(self._outputs.names or _numbered("y", count))

    def forward(self, x: Any, t: Any = None) -> Tensor:
        """x has shape (..., m), or is a dict by name. t broadcasts against its batch shape."""
        points, has_last_axis = self._arguments.points(x)
        self._arguments.warn_unless_covered(points, x)
        states = self._states(points, t)
        return states if has_last_axis else states[..., 0]

    def covers(self, x: Any, t: Any = None) -> Tensor:
        """Return whether the map was trained and checked at each point, and time if given."""
        return self._arguments.covers(x, t)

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
        points, has_last_axis = self._arguments.points(x)
        states = [points]
        for _ in range(checks.whole("n", n, 0)):
            states.append(self._states(states[-1], None))
        orbit = torch.stack(states)
        self._arguments.warn_unless_covered(orbit[:-1], x)
        return orbit if has_last_axis else orbit[..., 0]

    def trajectory(self, x: Any, times: Any) -> Tensor:
        """Return the states at each of the times, with shape (len(times), ..., d)."""
        if is_single(times):  # their slack is known only while they are in float32
            times = self._times(self._snapped_to_refined_end(times))
        t = self._arguments.unchecked_times(times)
        if t.ndim != 1:
            raise InputError("times must be a list of times, such as torch.linspace(0, 1, 11).")
        batch_axes = self._arguments.points(x)[0].ndim - 1
        return self(x, t.reshape(-1, *[1] * batch_axes) if batch_axes else t)

    def at(self, t: Any) -> nn.Module:
        """Return a float64 module with time t's weights, of torch's and the model's classes."""
        if isinstance(t, Tensor) and (t.requires_grad or unpack_dual(t).tangent is not None):
            message = "flow.at(t) has no derivative in t. For that, call flow(x, t)."
            warnings.warn(message, NeuralFlowWarning, stacklevel=2)
        coordinates = self._evaluator.in_torch.coordinates
        with threads(1):
            time = self._one_time(t)
            if isinstance(self._forms[0], Link):
                applications = self._applications_until(time)
                constraints = self._evaluator.in_torch.constraints
                return standalone_chain(applications, coordinates, constraints)
            network, theta = self._at_one(time)
            if self._is_refined and abs(time - self.t_end) <= slack(None, *self._interval):
                theta = self._record.state["refined"]
            layout = self._record.path[0].layout
            box = Box(required(layout, "domain"), self._device)
            if required(layout, "states") is None:
                return standalone(network, theta, box)
            frame = StateFrame.of(layout, box)
            return standalone_framed(network.module_at(theta), self._axes, box, coordinates, frame)

    def export(
        self, path: str | os.PathLike[str], t: Any = None, dtype: torch.dtype = torch.float64
    ) -> None:
        """Write the map as C with its header, as ONNX or as NumPy code, by the path's ending.

        The time stays an input, unless it is given here.
        """
        with threads(1):
            summary = self._summary(None if t is None else self._one_time(t))
            export(self._record, self._description, self._evaluator, summary, path, dtype)

    def compiled(self) -> CompiledMap:
        """Return the map as loaded C code, for NumPy arrays. It needs a C compiler."""
        with threads(1):
            return CompiledMap(
                in_layers(self._record, self._description, None), self._summary(None)
            )

    def _summary(self, fixed_time: float | None) -> Summary:
        return Summary(
            inputs=self.inputs,
            outputs=self.outputs,
            axes=self._axes,
            t_start=self.t_start,
            t_end=self.t_end,
            report=self.report,
            is_cloud=self._description.coverage.cloud is not None,
            fixed_time=fixed_time,
        )

    def _one_time(self, t: Any) -> float:
        return float(self._only_time(self._snapped_to_refined_end(t)).detach())

    def _applications_until(self, t: float) -> list[FixedLink]:
        """Return the links whose composition is the map at one time."""
        schedule = self._description.schedule
        index = schedule.locate(schedule.direction * t)
        link, shift, origin = schedule.applications[index]
        finished = [FixedLink(form, path.last) for form, path in zip(self._forms, self._path)]
        last = finished[link]
        if t != self.t_end:
            path = self._path[link]
            link_time = path.times.new_tensor([t - schedule.direction * shift])
            last = FixedLink(last.link, path.at(link_time)[0])
        return [*(finished[each.link] for each in schedule.applications[origin:index]), last]

    def _snapped_to_refined_end(self, t: Any) -> Any:
        """Return the user's t. In float32, one that was rounded from a refined end becomes it."""
        if not (self._is_refined and is_single(t)):
            return t
        times = self._times(t)
        is_end = (times - self.t_end).abs() <= slack(t, *self._interval)
        return torch.where(is_end, self.t_end + (times - times.detach()), times)

    def _states(self, points: Tensor, t: Any) -> Tensor:
        """Evaluate the map at points (..., m), and at times as the user gave them."""
        if t is None:
            return self._evaluator.at_one_time(points, self.t_end)
        if isinstance(t, float | int) and self._interval[0] <= t <= self._interval[1]:
            return self._evaluator.at_one_time(points, float(t))
        times, values = self._arguments.times(self._snapped_to_refined_end(t))
        return self._evaluator.at_times(points, times, values)

    def _take(self, record: Record, model: Any) -> None:
        super()._take(record, model)
        self._axes, self._outputs = axes_and_outputs(record.path[-1].layout)
        self._interval = (min(self._ends), max(self._ends))
        self._is_refined = "refined" in record.state
        with threads(1):
            description = describe(record, self._path, self._forms)
            self._description = description
            self._evaluator = Evaluator(description, self._device, self._is_refined)
            self._arguments = CallArguments(
                self._axes,
                self.inputs,
                self._interval,
                description.coordinates,
                (description.coverage, coverage_of(record, self._interval, is_single=True)),
                self._device,
            )

    def _form(self, layout: Layout, model: Any) -> Network | Link:
        return Link.of(layout, model) if "link" in layout else restore_network(layout, model)

    def _networks(self) -> list[Any]:
        return [form.network if isinstance(form, Link) else form for form in self._forms]


def _numbered(symbol: str, count: int) -> list[str]:
    return [f"{symbol}{index}" for index in range(count)]
