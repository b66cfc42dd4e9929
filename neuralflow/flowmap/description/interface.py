"""A flow map that is called with NumPy arrays: the checks of its arguments, and its warning."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from neuralflow.flowmap.description.batches import at_many_times, at_one_time
from neuralflow.flowmap.description.whole import AnyLink, Description


class NumPyMap:
    """`map(x, t)` is the state at the time t, by default the end, for the inputs x.

    x is (..., m), or a dict by name, and t broadcasts against its batch shape.

    `domain` has the ends of each input's range. Those of a fixed one are equal.
    """

    error: type[Exception] = ValueError
    warning: type[Warning] = RuntimeWarning

    def __init__(
        self,
        description: Description[AnyLink],
        inputs: list[str],
        outputs: list[str],
        domain: list[list[float]],
    ) -> None:
        self.inputs = inputs
        self.outputs = outputs
        self.domain = [(low, high) for low, high in domain]
        self.t_end = description.schedule.direction * description.schedule.end
        self._description = description

    def __call__(self, x: Any, t: Any = None) -> np.ndarray:
        points, has_last_axis = self._points(x)
        states, all_covered = self._states(points, self._times(t, points))
        if not all_covered:
            self._warn()
        return states if has_last_axis else states[..., 0]

    def trajectory(self, x: Any, times: Any) -> np.ndarray:
        """Return the states at each of the times, with shape (len(times), ..., d)."""
        t = self._numbers("times", times)
        if t.ndim != 1:
            raise self.error("times must be a list of times, such as numpy.linspace(0, 1, 11).")
        return self(x, t.reshape(len(t), *[1] * (self._points(x)[0].ndim - 1)))

    def covers(self, x: Any, t: Any = None) -> np.ndarray:
        """Return whether the map was trained and checked at each point, and time if given."""
        points = self._points(x)[0]
        if t is None:
            return self._covers(points)
        times = self._unchecked_times(t, points)
        return self._covers(points) & self._description.coverage.covers_times(times)

    def _states(self, points: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, bool]:
        """Return the states, and whether all points are covered."""
        description = self._description
        x = description.ops.array(points)
        with np.errstate(all="ignore"):
            if times.ndim:
                states = at_many_times(description, x, description.ops.array(times), times)
            else:
                states = at_one_time(description, x.reshape(-1, x.shape[-1]), float(times))
                states = states.reshape(*x.shape[:-1], len(self.outputs))
        return np.ascontiguousarray(states), bool(self._covers(points).all())

    def _covers(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            covered = self._description.covers(points.reshape(-1, len(self.inputs)))
        return covered.reshape(points.shape[:-1])

    def _points(self, x: Any) -> tuple[np.ndarray, bool]:
        """Return x as (..., m), and whether the result is to have its last axis.

        A map of one state leaves it out if x does.
        """
        m = len(self.inputs)
        points = self._stacked(x) if isinstance(x, Mapping) else self._numbers("x", x)
        if points.shape[-1:] == (m,):
            return points, True
        if m > 1:
            raise self.error(
                f"x must have shape (..., {m}), not {points.shape}. Put the inputs "
                f"{', '.join(self.inputs)} on the last axis."
            )
        return points[..., None], self._description.coordinates.matrix is not None

    def _stacked(self, values: Mapping[str, Any]) -> np.ndarray:
        """Fixed inputs may be left out."""
        listed = ", ".join(self.inputs)
        for name in values:
            if name not in self.inputs:
                raise self.error(f"The map has no input {name!r}. Its inputs are {listed}.")
        columns = []
        for name, (low, high) in zip(self.inputs, self.domain):
            if name not in values and low < high:
                raise self.error(f"The input {name!r} is missing. Give {listed}.")
            columns.append(self._numbers(f"The input {name!r}", values.get(name, low)))
        if not any(column.ndim for column in columns):
            return np.array(columns)
        try:
            return np.stack(np.broadcast_arrays(*columns), -1)
        except ValueError:
            shapes = ", ".join(f"{name} {c.shape}" for name, c in zip(self.inputs, columns))
            raise self.error(f"The inputs' shapes do not broadcast: {shapes}.") from None

    def _times(self, t: Any, points: np.ndarray) -> np.ndarray:
        """Return the user's t within the interval. None is the end."""
        if t is None:
            return np.array(self.t_end)
        times = self._unchecked_times(t, points)
        low, high = self._description.schedule.interval
        covered = self._description.coverage.covers_times(times)
        if not covered.all():
            raise self.error(
                f"t = {times[~covered].flat[0]:.15g} is outside the interval [{low:.15g}, "
                f"{high:.15g}] that this map covers."
            )
        return np.asarray(times.clip(low, high))

    def _unchecked_times(self, t: Any, points: np.ndarray) -> np.ndarray:
        """Return t as an array that broadcasts against the points."""
        times = self._numbers("t", t)
        try:
            np.broadcast(points[..., 0], times)
        except ValueError:
            raise self.error(
                f"t of shape {times.shape} does not broadcast against points of batch shape "
                f"{points.shape[:-1]}. For each time at each point, use trajectory."
            ) from None
        return times

    def _numbers(self, name: str, value: Any) -> np.ndarray:
        try:
            return np.asarray(value).astype(float, casting="same_kind", copy=False)
        except (TypeError, ValueError, RuntimeError) as error:
            message = f"{name} must be real numbers, in an array or a list: {error}"
            raise self.error(message) from None

    def _warn(self) -> None:
        message = (
            "Some points lie outside what this map was trained and checked on. Their values are "
            "extrapolated, and `covers` tells which they are."
        )
        warnings.warn(message, self.warning, stacklevel=3)
