"""A flow map's C code, loaded, and called with NumPy arrays.

One state takes less time in C than its arguments take on their way there. So the usual calls, with
float64 arrays of the plain shapes, go straight to C, which checks the inputs and the times. All
others, and those of which C complains, take the way of `NumPyMap` through all its checks.
"""

import math
import struct
from collections.abc import Callable
from ctypes import c_char, c_double, c_size_t
from typing import Any

import numpy as np

from neuralflow.errors import InputError, NeuralFlowWarning
from neuralflow.flowmap.description.interface import NumPyMap
from neuralflow.flowmap.description.layers import LayeredLink
from neuralflow.flowmap.description.whole import Description
from neuralflow.flowmap.export.c_files import c_source, code_of
from neuralflow.flowmap.export.compiler import load_library
from neuralflow.flowmap.export.summary import Summary

_DOUBLE = np.dtype(np.float64)
#: With at least so many points at each time, whole blocks of points are faster than single ones.
_MIN_BATCH = 16
_MAX_INT = 2**31 - 1

#: The cheapest ways to hand C the address of a new array, and that of one time.
_buffer_of: Callable[[Any], Any] = (c_char * 0).from_buffer
_bytes_of = struct.Struct("d").pack


class CompiledMap(NumPyMap):
    """What `flow.compiled()` returns. Threads may share it, and it can be pickled."""

    error = InputError
    warning = NeuralFlowWarning

    def __init__(self, description: Description[LayeredLink], summary: Summary) -> None:
        super().__init__(description, summary.inputs, summary.outputs, summary.axes.ranges)
        self._source = c_source("flow", description, summary, _DOUBLE) + code_of("from_python.c")
        self._one_point = (len(self.inputs),)
        self._d = len(self.outputs)
        self._library = load_library(self._source)

    def __call__(self, x: Any, t: Any = None) -> np.ndarray:
        time = self.t_end if t is None else t
        if self._is_point(x) and isinstance(time, float):
            y = np.empty(self._d)
            if not self._library.flow_path(x.tobytes(), 1, _bytes_of(time), _buffer_of(y)):
                return y
        return super().__call__(x, t)

    def trajectory(self, x: Any, times: Any) -> np.ndarray:
        """Return the states at each of the times, with shape (len(times), ..., d)."""
        point, has_last_axis = (x, True) if self._is_point(x) else self._points(x)
        t = times if _is_double(times) else self._numbers("times", times)
        if point.ndim == t.ndim == 1 and t.size <= _MAX_INT:
            y = np.empty((t.size, self._d))
            if not self._library.flow_path(point.tobytes(), t.size, t.tobytes(), _buffer_of(y)):
                return y if has_last_axis else y[:, 0]
        return super().trajectory(x, times)

    def jacobian(self, x: Any, t: Any = None) -> np.ndarray:
        """Return the derivatives of the states by the inputs, with shape (..., d, m)."""
        time = self.t_end if t is None else t
        shape = (self._d, len(self.inputs))
        if self._is_point(x) and isinstance(time, float):
            jacobian = np.empty(shape)
            call = self._library.flow_jacobians
            if not call(c_size_t(1), x.tobytes(), _bytes_of(time), _buffer_of(jacobian)):
                return jacobian
        points = self._points(x)[0]
        times = self._times(t, points)
        jacobians, all_covered = self._pairs(self._library.flow_jacobians, points, times, shape)
        if not all_covered:
            self._warn()
        return jacobians

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_library": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._library = load_library(self._source)

    def _is_point(self, x: Any) -> bool:
        return type(x) is np.ndarray and x.dtype == _DOUBLE and x.shape == self._one_point

    def _states(self, points: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, bool]:
        batch = points.shape[:-1]
        count = math.prod(batch)
        own_axes = times.shape[max(0, times.ndim - len(batch)) :]
        if count < _MIN_BATCH or math.prod(own_axes) != 1 or not times.size:
            return self._pairs(self._library.flow_pairs, points, times, (self._d,))
        # Each time has all the points.
        x = _address(points)
        y = np.empty((times.size, count, self._d))
        status = 0
        for t, states in zip(times.flat, y):
            call = self._library.flow_batch
            status |= call(c_size_t(count), x, c_double(t), _buffer_of(states), None)
        return y.reshape(*np.broadcast_shapes(times.shape, batch), self._d), not status

    def _pairs(
        self, function: Any, points: np.ndarray, times: np.ndarray, shape: tuple[int, ...]
    ) -> tuple[np.ndarray, bool]:
        """Call a loop of `c/from_python.c`, whose result has this shape for each point."""
        batch = np.broadcast_shapes(points.shape[:-1], times.shape)
        x = _address(np.broadcast_to(points, batch + points.shape[-1:]))
        t = _address(np.broadcast_to(times, batch))
        results = np.empty(batch + shape)
        return results, not function(c_size_t(math.prod(batch)), x, t, results.ctypes)


def _is_double(value: Any) -> bool:
    return type(value) is np.ndarray and value.dtype == _DOUBLE


def _address(values: np.ndarray) -> Any:
    """Return an argument for C, which keeps the array or its contiguous copy alive."""
    return np.require(values, requirements=["C", "ALIGNED"]).ctypes
