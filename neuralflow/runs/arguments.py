"""The points and times at which a result is asked for: their checks, and their broadcasting."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from neuralflow import checks
from neuralflow.errors import InputError, NeuralFlowWarning
from neuralflow.quadrature import Box

#: Points are evaluated in chunks whose activations stay in the processor's cache.
_CHUNK = 8192
#: With a time for each point, so many sets of parameters exist at once, with so many in all.
_TIMES, _PARAMETERS = 1024, 2**22


def points_of(x: Any, dimension: int, device: torch.device) -> Tensor:
    """x as (..., d). In one dimension the last axis may be left out."""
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
    """t within the interval. Where its values cannot be looked at, those outside become NaN."""
    times, (low, high) = checks.real_tensor("The time t", t, device), sorted((t_start, t_end))
    room, plain = slack(t, low, high), times.detach()
    if isinstance(t, int | float) and low <= t <= high:
        return times
    inside = plain.clamp(low, high)
    extremes = _extremes(plain.reshape(-1, 1))
    if extremes is None:
        inside = torch.where((inside - plain).abs() <= room, inside, torch.nan)
    elif outside := [end for end in extremes[0] if not low - room <= end <= high + room]:
        raise InputError(
            f"t = {outside[0]:.15g} is outside the trained interval [{low:.15g}, {high:.15g}]. "
            "Train with a t_end that covers it."
        )
    return inside + (times - plain)  # clamped, with the derivative of t itself


def warn_if_outside(points: Tensor, box: Box, given: Any, depth: int = 0) -> bool:
    """Returns whether it has warned."""
    for (least, most), (low, high) in zip(_extremes(points.detach()) or [], box.pairs):
        room = slack(given, low, high)
        if not (low - room <= least and most <= high + room):
            warnings.warn(
                f"Some points lie outside the trained domain {box.pairs}. Their values are "
                "extrapolated, and the error bound does not cover them.",
                NeuralFlowWarning,
                stacklevel=5 + depth,
            )
            return True
    return False


def slack(given: Any, low: float, high: float) -> float:
    """How far a number may miss an end of an interval, since either may come from float32."""
    size, single = max(abs(low), abs(high)), str(getattr(given, "dtype", "")).endswith(("32", "f4"))
    return 2e-7 * size if single else min(2e-7 * size, 1e-6 * (high - low)) + 1e-15 * size


def _extremes(values: Tensor) -> list[list[float]] | None:
    """The least and the largest entry on each last index; None under vmap or torch.export."""
    if torch.compiler.is_compiling() or not values.numel():
        return None
    try:
        return [[float(end) for end in torch.aminmax(axis)] for axis in values.unbind(-1)]
    except RuntimeError:
        return None


def in_chunks(values: Callable[[Tensor, Tensor], Tensor], theta: Tensor, points: Tensor) -> Tensor:
    """`values(θ, (n, d))` has shape (n, ...). This gives it for points of any batch shape."""
    flat = points.reshape(-1, points.shape[-1])
    if not len(flat):
        found = values(theta, flat.new_zeros(1, flat.shape[1]))[:0]
    else:
        found = torch.cat([values(theta, chunk) for chunk in flat.split(_CHUNK)])
    return found.reshape(points.shape[:-1] + found.shape[1:])


def at_each(values: Callable[[Tensor, Tensor], Tensor], thetas: Tensor, points: Tensor) -> Tensor:
    """(k, m, ...): the values for each of k thetas, at its own m points."""
    if len(thetas) == 1:
        return in_chunks(values, thetas[0], points)
    return torch.vmap(values)(thetas, points)


def batch_of(points: Tensor, times: Tensor) -> torch.Size:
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
    """The values at each pair of point and time, for θ of this size.

    `at` takes times (k,) and points (k, m, d).
    """
    batch = batch_of(points, times)
    points, flat = points.expand(*batch, points.shape[-1]), times.reshape(-1)
    if not batch.numel():
        found = at(flat.new_zeros(1), points.reshape(1, 0, points.shape[-1]))
        return found.reshape(batch + found.shape[2:])
    # The axes along which t varies go to the front, and become one.
    varying = [i + len(batch) - times.ndim for i, size in enumerate(times.shape) if size > 1]
    front = list(range(len(varying)))
    points = points.movedim(varying, front)
    grouped = points.reshape(len(flat), -1, points.shape[-1])
    count = max(1, min(_TIMES, _PARAMETERS // size, _CHUNK // grouped.shape[1]))
    found = torch.cat([at(t, x) for t, x in zip(flat.split(count), grouped.split(count))])
    return found.reshape(points.shape[:-1] + found.shape[2:]).movedim(front, varying)
