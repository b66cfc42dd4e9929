"""The points and times with which a flow map is called: their conversion, checks and warnings.

A call for one state takes some microseconds, so each method first tries the usual case: float64
tensors on the map's device, within the domain. All else takes the way of `runs/arguments.py`.
"""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralflow import checks
from neuralflow.errors import NeuralFlowWarning
from neuralflow.flowmap.axes import Axes
from neuralflow.flowmap.description.coordinates import Coordinates
from neuralflow.flowmap.description.coverage import Coverage
from neuralflow.flowmap.description.operations import converted
from neuralflow.flowmap.torch_operations import torch_operations
from neuralflow.linalg.arrays import is_recording, readable
from neuralflow.runs.arguments import batch_of, is_single, points_of, times_of, warn_if_outside

#: Up to so many entries, points are tested in NumPy.
_MAX_QUICK_TEST = 2048
#: The frames from a warning up to the user's call of the module.
_STACK_LEVEL = 6


class CallArguments:
    """`coverages` are those for inputs in float64 and in float32, in NumPy."""

    def __init__(
        self,
        axes: Axes,
        names: list[str],
        interval: tuple[float, float],
        coordinates: Coordinates,
        coverages: tuple[Coverage, Coverage],
        device: torch.device,
    ) -> None:
        self._axes = axes
        self._names = names
        self._interval = interval
        self._device = device
        self._coordinates = coordinates
        self._coverage = coverages[0]
        ops = torch_operations(device)
        self._torch_coordinates = converted(coordinates, ops)
        self._torch_coverages = converted(coverages, ops)

    def points(self, x: Any) -> tuple[Tensor, bool]:
        """Return the user's x as (..., m), and whether the result is to have its last axis.

        A map of one state leaves it out if x does.
        """
        count = len(self._names)
        if self._is_ready(x) and x.ndim and x.shape[-1] == count:
            return x, True
        if isinstance(x, Mapping):
            return self._axes.stacked(x, self._names, self._device), True
        given = checks.real_tensor("x", x, self._device)
        points = points_of(given, count, self._device)
        return points, points.ndim == given.ndim or self._coordinates.matrix is not None

    def unchecked_times(self, t: Any) -> Tensor:
        return t if self._is_ready(t) else checks.real_tensor("The time t", t, self._device)

    def times(self, t: Any) -> tuple[Tensor, np.ndarray | None]:
        """Return the user's t within the interval, and its values if those can be read."""
        low, high = self._interval
        if self._is_ready(t) or not is_single(t):  # float32 may deserve a warning
            times = self.unchecked_times(t)
            values = readable(times)
            if values is not None and _all((low <= values) & (values <= high)):
                return times, values
        times = times_of(t, low, high, self._device)
        return times, readable(times)

    def covers(self, x: Any, t: Any) -> Tensor:
        """Return whether each of the user's points is covered, and each time unless t is None."""
        points = self.points(x)[0]
        covered = self._covered(points, x)
        if t is None:
            return covered
        times = self.unchecked_times(t)
        batch_of(points, times)  # raises if they do not broadcast
        return covered & self._coverage_for(t).covers_times(times)

    def warn_unless_covered(self, points: Tensor, given: Any) -> None:
        """`given` is x in the user's own dtype. Points that cannot be read get no warning."""
        if is_recording():
            return
        coverage = self._coverage
        x = readable(points) if points.numel() <= _MAX_QUICK_TEST else None
        if x is not None and coverage.cloud is None and coverage.holes is None:
            if _all((coverage.low <= x) & (x <= coverage.high)):
                return
        elif x is not None:
            with np.errstate(all="ignore"):
                if _all(coverage.covers(x.reshape(-1, len(self._names)), self._coordinates)):
                    return
        self._warn_with_the_cause(points, given)

    def _warn_with_the_cause(self, points: Tensor, given: Any) -> None:
        coverage = self._coverage
        if coverage.cloud is None:
            axes = self._axes
            if warn_if_outside(points, axes.ranges, _coarsest(given), depth=2, is_log=axes.is_log):
                return
            if coverage.holes is None:
                return
        covered = readable(self._covered(points, given).all())
        if covered is None or covered:
            return
        places = ["far from the cloud that this map was trained on"] if coverage.cloud else []
        if coverage.holes is not None:
            places.append("near inputs whose trajectories failed")
        warnings.warn(
            f"Some points lie {', or '.join(places)}. Their values are extrapolated, and the error "
            "bound does not cover them. flow.covers tells which they are.",
            NeuralFlowWarning,
            stacklevel=_STACK_LEVEL,
        )

    def _covered(self, points: Tensor, given: Any) -> Tensor:
        flat = points.detach().reshape(-1, len(self._names))
        covered = self._coverage_for(given).covers(flat, self._torch_coordinates)
        return covered.reshape(points.shape[:-1])

    def _coverage_for(self, given: Any) -> Coverage:
        for_double, for_single = self._torch_coverages
        return for_single if is_single(_coarsest(given)) else for_double

    def _is_ready(self, value: Any) -> bool:
        """Whether it is a tensor that needs no conversion."""
        is_double = isinstance(value, Tensor) and value.dtype is torch.float64
        return is_double and value.device == self._device


def _coarsest(given: Any) -> Any:
    """Return the argument, or of a dict a value in float32 if it has one."""
    return next(filter(is_single, given.values()), None) if isinstance(given, Mapping) else given


def _all(conditions: np.ndarray) -> bool:
    return np.count_nonzero(conditions) == conditions.size  # on few, `all` takes thrice as long
