"""The points and times at which a result is asked for: their checks, and their broadcasting."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from neuralflow import checks
from neuralflow.errors import InputError, NeuralFlowWarning, warn
from neuralflow.linalg.arrays import is_recording

#: Points are evaluated in chunks of so many, whose activations stay in the processor's cache.
_CHUNK_POINTS = 8192
#: With a time for each point, a chunk has at most so many θ, with so many numbers in all.
_CHUNK_TIMES = 1024
_CHUNK_PARAMETERS = 2**22
#: A number may miss an end of an interval by the rounding of float32, relative to that end. If it
#: is a float64 itself, it may miss it by no more than a small fraction of the interval.
_SINGLE_ROUNDING = 2e-7
_DOUBLE_ROUNDING = 1e-15
_MAX_SLACK_FRACTION = 1e-6
#: Times in float32 bring a warning if their rounding is above this fraction of the interval.
_MAX_TIME_ROUNDING = 1e-3


def points_of(x: Any, dimension: int, device: torch.device) -> Tensor:
    """Return x as (..., d). In one dimension the last axis may be left out."""
    points = checks.real_tensor("x", x, device)
    if dimension == 1 and points.shape[-1:] != (1,):
        points = points[..., None]
    if points.shape[-1:] != (dimension,):
        raise InputError(
            f"x must have shape (..., {dimension}), not {tuple(points.shape)}. Put the "
            "coordinates on the last axis."
        )
    return points


def times_of(t: Any, t_start: float, t_end: float, device: torch.device) -> Tensor:
    """Return t, which must lie in the interval. One outside that cannot be read becomes NaN."""
    times = checks.real_tensor("The time t", t, device)
    low, high = sorted((t_start, t_end))
    if isinstance(t, int | float) and low <= t <= high:
        return times
    room = slack(t, low, high)
    if room > _MAX_TIME_ROUNDING * (high - low) > 0 and is_single(t):
        warn(
            f"t is given in float32, which is too coarse for times between {low:.15g} and "
            f"{high:.15g}. Make it with dtype=torch.float64."
        )
    detached = times.detach()
    # torch's ONNX exporter would round ends that are Python numbers to float32.
    clamped = detached.maximum(times.new_tensor(low)).minimum(times.new_tensor(high))
    extremes = _extremes(detached.reshape(-1, 1))
    if extremes is None:
        clamped = torch.where((clamped - detached).abs() <= room, clamped, torch.nan)
    else:
        for extreme in extremes[0]:
            if not low - room <= extreme <= high + room:
                raise InputError(
                    f"t = {extreme:.15g} is outside the trained interval [{low:.15g}, "
                    f"{high:.15g}]. Train with a t_end that covers it."
                )
    return clamped + (times - detached)  # with the derivative of t itself


def warn_if_outside(
    points: Tensor,
    pairs: list[list[float]],
    given: Any,
    depth: int = 0,
    is_log: Sequence[bool] = (),
) -> bool:
    """Warn if a point lies outside the box with these ends, and return whether one does.

    `given` is the user's own argument, and `depth` the further calls between theirs and this one.
    """
    for axis, (least, most) in enumerate(_extremes(points.detach()) or []):
        low, high = pairs[axis]
        first, last = ends_with_slack(low, high, is_single(given), bool(is_log and is_log[axis]))
        if not (first <= least and most <= last):
            fate = "Their values are extrapolated, and the error bound does not cover them."
            if low == high:
                fate = f"Axis {axis} was fixed at {low:g}, and the map has not learnt its effect."
            warnings.warn(
                f"Some points lie outside the trained domain {pairs}. {fate}",
                NeuralFlowWarning,
                stacklevel=5 + depth,
            )
            return True
    return False


def slack(given: Any, low: float, high: float) -> float:
    """Return how far a number may miss an end of an interval, since either may be from float32."""
    return _slack(low, high, is_single(given))


def ends_with_slack(low: float, high: float, single: bool, is_log: bool) -> tuple[float, float]:
    """Return the least and the largest number that count as lying on an axis.

    `single` says whether the numbers are in float32. The low end of a logarithmic axis has a slack
    of its own.
    """
    room = _slack(low, high, single)
    return low - (_slack(0.0, low, single) if is_log else room), high + room


def _slack(low: float, high: float, single: bool) -> float:
    size = max(abs(low), abs(high))
    if single:
        return _SINGLE_ROUNDING * size
    return (
        min(_SINGLE_ROUNDING * size, _MAX_SLACK_FRACTION * (high - low)) + _DOUBLE_ROUNDING * size
    )


def is_single(given: Any) -> bool:
    return str(getattr(given, "dtype", "")).endswith(("float32", "f4"))


def _extremes(values: Tensor) -> list[list[float]] | None:
    """Return the least and largest entry for each last index; None if they cannot be read."""
    if is_recording() or not values.numel():
        return None
    try:
        return [[float(end) for end in torch.aminmax(axis)] for axis in values.unbind(-1)]
    except RuntimeError:
        return None


def in_chunks(values: Callable[[Tensor, Tensor], Tensor], theta: Tensor, points: Tensor) -> Tensor:
    """Apply `values(θ, (n, d))`, of shape (n, ...), to points of any batch shape."""
    flat = points.reshape(-1, points.shape[-1])
    if not len(flat):
        found = values(theta, flat.new_zeros(1, flat.shape[1]))[:0]
    else:
        found = torch.cat([values(theta, chunk) for chunk in flat.split(_CHUNK_POINTS)])
    return found.reshape(points.shape[:-1] + found.shape[1:])


def at_each(values: Callable[[Tensor, Tensor], Tensor], thetas: Tensor, points: Tensor) -> Tensor:
    """Return the values for each of k thetas at its own m points, shape (k, m, ...)."""
    if len(thetas) == 1:
        return in_chunks(values, thetas[0], points)
    return torch.vmap(values)(thetas, points)


def batch_of(points: Tensor, times: Tensor) -> torch.Size:
    """Return the shape to which the points' batch and the times broadcast."""
    try:
        # torch.broadcast_shapes would import SymPy, which takes a second.
        return torch.broadcast_tensors(points[..., 0], times)[0].shape
    except RuntimeError:
        raise InputError(
            f"t of shape {tuple(times.shape)} does not broadcast against points of batch shape "
            f"{tuple(points.shape[:-1])}. For each time at each point, give t further axes."
        ) from None


def broadcast(
    at: Callable[[Tensor, Tensor], Tensor], points: Tensor, times: Tensor, size: int
) -> Tensor:
    """Return the values at each pair of point and time, for a θ of this size.

    `at` takes times (k,) and points (k, m, d).
    """
    batch = batch_of(points, times)
    points = points.expand(*batch, points.shape[-1])
    flat = times.reshape(-1)
    if not batch.numel():
        found = at(flat.new_zeros(1), points.reshape(1, 0, points.shape[-1]))
        return found.reshape(batch + found.shape[2:])
    # The axes along which t varies go to the front, and become one.
    varying = [i + len(batch) - times.ndim for i, count in enumerate(times.shape) if count > 1]
    front = list(range(len(varying)))
    points = points.movedim(varying, front)
    grouped = points.reshape(len(flat), -1, points.shape[-1])
    chunk = max(1, min(_CHUNK_TIMES, _CHUNK_PARAMETERS // size, _CHUNK_POINTS // grouped.shape[1]))
    found = torch.cat([at(t, x) for t, x in zip(flat.split(chunk), grouped.split(chunk))])
    return found.reshape(points.shape[:-1] + found.shape[2:]).movedim(front, varying)
