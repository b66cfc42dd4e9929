"""A flow map at points and times of any shapes, in chunks that stay in the processor's cache."""

import math
from dataclasses import dataclass

import numpy as np

from neuralflow.flowmap.description.operations import Array
from neuralflow.flowmap.description.whole import AnyLink, Description


@dataclass(frozen=True)
class ChunkSizes:
    activations: int = 2**15  # of one layer; larger blocks are often paged in anew for each chunk
    coefficients: int = 2**18  # that are gathered for the times
    min_points: int = 128
    min_times: int = 16


CHUNKS = ChunkSizes()


def at_one_time(
    description: Description[AnyLink], x: Array, t: float, chunks: ChunkSizes = CHUNKS
) -> Array:
    """Return the states (n, d) for the inputs (n, m)."""
    size = max(chunks.min_points, chunks.activations // description.width)
    if x.shape[0] <= size:
        return description.at_time(x, t)
    parts = [description.at_time(x[first : first + size], t) for first in range(0, len(x), size)]
    return description.ops.concatenate(parts, 0)


def at_many_times(
    description: Description[AnyLink],
    x: Array,
    t: Array,
    times: np.ndarray,
    chunks: ChunkSizes = CHUNKS,
) -> Array:
    """Return the states (..., d) for inputs (..., m), and times that broadcast against their batch.

    `times` has the values of t. Shapes that do not broadcast raise NumPy's `ValueError`.
    """
    ops = description.ops
    m = x.shape[-1]
    d = description.coordinates.state_count
    batch = times.shape if x.ndim == 1 else np.broadcast_shapes(x.shape[:-1], times.shape)
    if 0 in batch:  # this sum is empty, has the right shape, and keeps the derivatives
        return x[..., :1] + t[..., None] + ops.array(np.zeros(d))

    # The axes along which t varies go to the front, and become one.
    rank = len(batch)
    varying = [axis for axis, size in enumerate(times.shape, rank - times.ndim) if size > 1]
    order = varying + [axis for axis in range(rank) if axis not in varying]
    is_in_order = order == sorted(order)
    x_batch = (1,) * (rank + 1 - x.ndim) + tuple(x.shape[:-1])
    if all(x_batch[axis] == 1 for axis in varying):
        x = x.reshape(-1, m)
    else:
        if x_batch != batch:
            x = x + ops.array(np.zeros((*batch, 1)))  # a copy for each pair of point and time
        x = ops.transpose(x.reshape(*batch, m), [*order, rank]).reshape(times.size, -1, m)

    states = _in_any_order(description, x, t.reshape(-1), times.reshape(-1), chunks)
    states = states.reshape(*[batch[axis] for axis in order], d)
    return states if is_in_order else ops.transpose(states, [*map(order.index, range(rank)), rank])


def _in_any_order(
    description: Description[AnyLink], x: Array, t: Array, times: np.ndarray, chunks: ChunkSizes
) -> Array:
    """Return (k, n, d) for k times, and x (n, m) or (k, n, m)."""
    ops = description.ops
    schedule = description.schedule
    if schedule.direction < 0:
        t = -t
        times = -times
    indices = schedule.locate_all(times)
    if not np.count_nonzero(indices[1:] < indices[:-1]):
        return _in_chunks(description, x, t, indices, chunks)
    order = times.argsort()
    rows = ops.array(order)
    states = _in_chunks(description, x if x.ndim == 2 else x[rows], t[rows], indices[order], chunks)
    return states[ops.array(order.argsort())]


def _in_chunks(
    description: Description[AnyLink], x: Array, tau: Array, indices: np.ndarray, chunks: ChunkSizes
) -> Array:
    concatenate = description.ops.concatenate
    time_count = len(indices)
    point_count = x.shape[-2]
    max_pairs = chunks.activations // description.width
    max_times = min(
        chunks.coefficients // description.coefficients_per_step, max_pairs // point_count
    )
    max_times = min(time_count, max(chunks.min_times, max_times))
    max_points = max(chunks.min_points, math.ceil(max_pairs / max_times))
    if time_count <= max_times and point_count <= max_points:
        return description.at_times(x, tau, indices)
    blocks = []
    for first_time in range(0, time_count, max_times):
        rows = slice(first_time, first_time + max_times)
        points = x if x.ndim == 2 else x[rows]
        parts = [
            description.at_times(
                points[..., first : first + max_points, :], tau[rows], indices[rows]
            )
            for first in range(0, point_count, max_points)
        ]
        blocks.append(concatenate(parts, 1))
    return concatenate(blocks, 0)
