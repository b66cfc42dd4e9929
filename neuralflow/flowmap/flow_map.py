"""The trained flow map, which takes inputs x and a time t to the state at that time.

The inputs are the initial state, or the parameters from which `initial` has made it.

Calls read the map's *description*, which `describing.py` makes from the run's record.
"""

import os
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd.forward_ad import unpack_dual

from neuralflow import checks
from neuralflow.errors import InputError, NeuralFlowWarning
from neuralflow.flowmap.coordinates import axes_and_outputs
from neuralflow.flowmap.describing import coverage_of, describe, without_refined_end
from neuralflow.flowmap.description.operations import converted
from neuralflow.flowmap.evaluator import Evaluator
from neuralflow.flowmap.export.compiled import CompiledMap
from neuralflow.flowmap.export.exporting import export, in_layers
from neuralflow.flowmap.export.summary import Summary
from neuralflow.flowmap.link import Link
from neuralflow.flowmap.standalone import (
    Application,
    standalone,
    standalone_chain,
    standalone_framed,
)
from neuralflow.flowmap.state_frame import StateFrame
from neuralflow.flowmap.torch_operations import torch_operations
from neuralflow.linalg.arrays import is_recording, is_transformed, readable
from neuralflow.parametrizations.layouts import restore_network
from neuralflow.parametrizations.network import Network
from neuralflow.quadrature import Box
from neuralflow.runs.arguments import (
    batch_of,
    ends_with_slack,
    is_single,
    points_of,
    slack,
    warn_if_outside,
)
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
        return list(
            self._outputs.names or _numbered("y", self._description.coordinates.state_count)
        )

    def forward(self, x: Any, t: Any = None) -> Tensor:
        """x has shape (..., m), or is a dict by name. t broadcasts against its batch shape."""
        points, has_last_axis = self._points(x)
        if not self._evaluator.is_surely_covered(points):
            self._warn_unless_covered(points, x)
        states = self._states(points, t)
        return states if has_last_axis else states[..., 0]

    def covers(self, x: Any, t: Any = None) -> Tensor:
        """Return whether the map was trained and checked at each point, and time if given."""
        points = self._points(x)[0]
        covered = self._covered(points, _has_single(x))
        if t is None:
            return covered
        times = checks.real_tensor("The time t", t, self._device)
        batch_of(points, times)  # raises if they do not broadcast
        first, last = ends_with_slack(*self._interval, is_single(t), is_log=False)
        return covered & (first <= times) & (times <= last)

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
        if not self._evaluator.is_surely_covered(orbit[:-1]):
            self._warn_unless_covered(orbit[:-1], x)
        return orbit if has_last_axis else orbit[..., 0]

    def trajectory(self, x: Any, times: Any) -> Tensor:
        """Return the states at each of the times, with shape (len(times), ..., d)."""
        t = self._checked_times(times)[0] if is_single(times) else self._as_tensor(times)
        if t.ndim != 1:
            raise InputError("times must be a list of times, such as torch.linspace(0, 1, 11).")
        batch_axes = self._points(x)[0].ndim - 1
        return self(x, t.reshape(-1, *[1] * batch_axes) if batch_axes else t)

    def at(self, t: Any) -> nn.Module:
        """Return a float64 module with time t's weights, of torch's and the model's classes."""
        if isinstance(t, Tensor) and (t.requires_grad or unpack_dual(t).tangent is not None):
            message = "flow.at(t) has no derivative in t. For that, call flow(x, t)."
            warnings.warn(message, NeuralFlowWarning, stacklevel=2)
        coordinates = self._evaluator.in_torch.coordinates
        with threads(1):
            network, theta = self._at_one(t)  # raises unless t is one time
            if isinstance(network, Link):
                applications = self._applications_until(float(self._times(t)))
                constraints = self._evaluator.in_torch.constraints
                return standalone_chain(applications, coordinates, constraints)
            if "refined" in self._record.state and self._is_end(t):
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
            return CompiledMap(in_layers(self._description, None), self._summary(None))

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
        times = self._checked_times(t)[0]
        if times.numel() != 1:
            raise InputError(f"t must be one time here, and not {times.numel()}.")
        return float(times.detach())

    def _applications_until(self, t: float) -> list[Application]:
        """Return the links whose composition is the map at one time."""
        schedule = self._description.schedule
        index = schedule.locate(schedule.direction * t)
        link, shift, origin = schedule.applications[index]
        finished = [Application(form, path.last) for form, path in zip(self._forms, self._path)]
        last = finished[link]
        if t != self.t_end:
            path = self._path[link]
            link_time = path.times.new_tensor([t - schedule.direction * shift])
            last = Application(last.link, path.at(link_time)[0])
        return [*(finished[each.link] for each in schedule.applications[origin:index]), last]

    def _points(self, x: Any) -> tuple[Tensor, bool]:
        """Return the user's x as (..., m), and whether the result is to have its last axis.

        A map of one state leaves it out if x does.
        """
        count = len(self._axes.ranges)
        if self._is_ready(x) and x.ndim and x.shape[-1] == count:
            return x, True
        if isinstance(x, Mapping):
            return self._axes.stacked(x, self.inputs, self._device), True
        given = checks.real_tensor("x", x, self._device)
        points = points_of(given, count, self._device)
        return points, points.ndim == given.ndim or self._outputs.matrix is not None

    def _is_ready(self, value: Any) -> bool:
        """Whether it is a tensor that needs no conversion."""
        is_double = isinstance(value, Tensor) and value.dtype is torch.float64
        return is_double and value.device == self._device

    def _as_tensor(self, t: Any) -> Tensor:
        return t if self._is_ready(t) else checks.real_tensor("The time t", t, self._device)

    def _is_end(self, t: Any) -> Tensor:
        """Whether each time is `t_end`, up to rounding."""
        return (self._times(t) - self.t_end).abs() <= slack(t, *self._interval)

    def _checked_times(self, t: Any) -> tuple[Tensor, np.ndarray | None]:
        """Return the user's times within the interval, and their values if those can be read."""
        low, high = self._interval
        times = self._as_tensor(t)
        values = readable(times)
        if values is not None and (times is t or not is_single(t)):
            inside = (low <= values) & (values <= high)
            if np.count_nonzero(inside) == inside.size:
                return times, values
        times = self._times(t)
        if self._on_path is not None and is_single(t):  # one rounded from the end is the end
            times = torch.where(self._is_end(t), self.t_end + (times - times.detach()), times)
        return times, readable(times)

    def _states(self, points: Tensor, t: Any) -> Tensor:
        """Evaluate the map at points (..., m), and at times as the user gave them."""
        if t is None:
            return self._evaluator.at_one_time(points, self.t_end)
        if isinstance(t, float | int) and self._interval[0] <= t <= self._interval[1]:
            return self._evaluator.at_one_time(points, float(t))
        times, values = self._checked_times(t)
        has_derivative = times.requires_grad or is_transformed()
        if values is not None and not values.ndim and not has_derivative:
            return self._evaluator.at_one_time(points, float(values))
        states = self._evaluator.at_times(points, times, values)
        if self._on_path is None or not has_derivative:
            return states
        # The refined θ lies off the path, and the derivative in t stays the path's.
        moving = self._on_path.at_times(points, times, values)
        resting = self._on_path.at_times(points, times.detach(), values)
        return states + torch.where(self._is_end(times)[..., None], moving - resting, 0.0)

    def _covered(self, points: Tensor, is_rounded: bool) -> Tensor:
        """`is_rounded` says whether the points come from float32."""
        in_torch = self._evaluator.in_torch
        coverage = self._single_coverage if is_rounded else in_torch.coverage
        flat = points.detach().reshape(-1, points.shape[-1])
        return coverage.covers(flat, in_torch.coordinates).reshape(points.shape[:-1])

    def _warn_unless_covered(self, points: Tensor, given: Any) -> None:
        """`given` is x in the user's own dtype. Points that cannot be read get no warning."""
        coverage = self._description.coverage
        is_rounded = _has_single(given)
        if coverage.cloud is None:
            axes = self._axes
            coarsest = np.float32(0) if is_rounded else None
            if warn_if_outside(points, axes.ranges, coarsest, depth=1, is_log=axes.is_log):
                return
            if coverage.holes is None:
                return
        if is_recording():
            return
        covered = readable(self._covered(points, is_rounded).all())
        if covered is None or covered:
            return
        places = ["far from the cloud that this map was trained on"] if coverage.cloud else []
        if coverage.holes is not None:
            places.append("near inputs whose trajectories failed")
        warnings.warn(
            f"Some points lie {', or '.join(places)}. Their values are extrapolated, and the error "
            "bound does not cover them. flow.covers tells which they are.",
            NeuralFlowWarning,
            stacklevel=5,
        )

    def _take(self, record: Record, model: Any) -> None:
        super()._take(record, model)
        self._axes, self._outputs = axes_and_outputs(record.path[-1].layout)
        self._interval = (min(self._ends), max(self._ends))
        with threads(1):
            self._description = describe(record, self._path, self._forms)
            self._evaluator = Evaluator(self._description, self._device)
            single = coverage_of(record, is_single=True)
            self._single_coverage = converted(single, torch_operations(self._device))
            self._on_path = None
            if "refined" in record.state:
                self._on_path = Evaluator(without_refined_end(self._description), self._device)

    def _form(self, layout: Layout, model: Any) -> Network | Link:
        return Link.of(layout, model) if "link" in layout else restore_network(layout, model)

    def _networks(self) -> list[Any]:
        return [form.network if isinstance(form, Link) else form for form in self._forms]


def _has_single(x: Any) -> bool:
    """Whether any of the user's inputs is in float32."""
    return any(map(is_single, x.values())) if isinstance(x, Mapping) else is_single(x)


def _numbered(symbol: str, count: int) -> list[str]:
    return [f"{symbol}{index}" for index in range(count)]
