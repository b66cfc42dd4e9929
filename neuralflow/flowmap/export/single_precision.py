"""The error that float32 adds to a flow map.

The description is evaluated with its inputs, numbers and operations all in float32, at points of
the domain and at the times at which the map was measured. Its distance from the float64 map is
judged as the map's own errors are. An export rounds in another order, so its error has this size,
but not these very digits.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from neuralflow.errors import InputError, warn
from neuralflow.flowmap.coordinates import axes_and_outputs
from neuralflow.flowmap.description.batches import at_many_times
from neuralflow.flowmap.description.layers import LayeredLink
from neuralflow.flowmap.description.operations import NUMPY, converted
from neuralflow.flowmap.description.whole import Description
from neuralflow.flowmap.evaluator import Evaluator
from neuralflow.flowmap.measurement import Moments, as_judged, component_sizes, measuring_times
from neuralflow.linalg.arrays import to_numpy
from neuralflow.quadrature import Box, sobol
from neuralflow.runs.components import DEFAULT_RTOL, mean_squares
from neuralflow.runs.record import Record
from neuralflow.stepping.path import step_ends
from neuralflow.stored import required

_POINTS = 512
_SEED = 3
_TIMES_OF_EACH_KIND = 16
#: A map that is at or above its tolerance already may get worse by this factor without a warning.
_NEGLIGIBLE_GROWTH = 1.01


class AddedError(NamedTuple):
    relative: float  # of the worst component at the worst time
    l2: float  # at the last time


def added_error(
    record: Record, exact: Evaluator, layered: Description[LayeredLink], t: float | None
) -> AddedError:
    """Measure it at all times, or at the time t to which `layered` is frozen."""
    box = Box(required(record.path[0].layout, "domain"), record.path[0].times.device)
    x = _sample(record, box, layered)
    times = measuring_times(np.array(step_ends(record.path)), _TIMES_OF_EACH_KIND)
    times = [float(record.path[0].times[0]), *times, *([] if t is None else [t])]
    states = torch.stack([exact.at_one_time(x, time) for time in times])
    judged = slice(None) if t is None else slice(-1, None)

    floors = axes_and_outputs(record.path[-1].layout)[1].floor
    floor = None if floors is None else x.new_tensor(floors)
    weights = x.new_full((len(x),), 1 / len(x))
    start = exact.in_torch.coordinates.start(x)
    magnitudes = states.abs().amax((0, 1))
    moments = [Moments.of(weights, start, each, floor) for each in (start, *states)]
    sizes = component_sizes(floor, magnitudes.where(magnitudes > 0, 1.0), start, moments)
    scales = sizes.scale(record.report.get("rtol"))[1:][judged]

    rounded = x.new_tensor(_in_single(layered, to_numpy(x), np.array(times[judged])))
    differences = (rounded - states[judged]).nan_to_num(math.inf)
    errors = mean_squares(as_judged(differences, states[judged], floor), weights).sqrt()
    rms = float(mean_squares(differences[-1], weights).sum().sqrt())
    return AddedError(float((errors / scales).max()), rms * box.root_measure)


def warn_if_too_large(added: AddedError, report: dict[str, Any]) -> None:
    """Rounding is independent of the map's own error, so their squares add."""
    rtol = report.get("rtol")
    tol = report.get("tol")
    tests = []
    if rtol is not None or tol is None:
        own = report.get("peak_relative_error") or report.get("relative_error")
        tests.append(("a relative", "rtol", rtol, own or 0.0, added.relative))
    if tol is not None:
        tests.append(("an L²", "tol", tol, report.get("error") or 0.0, added.l2))
    for kind, key, tolerance, own, more in tests:
        if not math.hypot(own, more) <= max(tolerance or DEFAULT_RTOL, _NEGLIGIBLE_GROWTH * own):
            breach = f", which breaks {key}={tolerance:g}" if tolerance else ""
            warn(
                f"float32 adds {kind} error of {more:.1e} to the map's own {own:.1e}{breach}. "
                "Export in float64."
            )
            return


def _sample(record: Record, box: Box, layered: Description[LayeredLink]) -> Tensor:
    """Return inputs that the map covers: Sobol points of a box, or the landmarks of a cloud."""
    axes = axes_and_outputs(record.path[-1].layout)[0]
    cloud = layered.coverage.cloud
    z = (
        sobol(box.dimension, _POINTS, _SEED).points
        if cloud is None
        else torch.tensor(cloud.centers)
    )
    x = axes.inputs_at(box.from_reference(z.to(box.half)))
    return x[layered.covers(to_numpy(x))]


@np.errstate(all="ignore")
def _in_single(layered: Description[LayeredLink], x: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the states (times, n, d), by the least forgiving way that any export takes.

    So the constraints take no short cut, and their sums of squares may underflow.
    """
    if layered.constraints is not None:
        layered = replace(layered, constraints=replace(layered.constraints, first_correction=None))
    ops = replace(NUMPY, array=_rounded, dot=_flushed_dot, is_surely_none=lambda mask: False)
    single = converted(layered, ops)
    t = _rounded(times)
    located = t.astype(float).clip(*layered.schedule.interval)
    return at_many_times(single, _rounded(x), t[:, None], located[:, None])


def _flushed_dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    dot = NUMPY.dot(a, b)
    return np.where(abs(dot) < np.finfo(np.float32).tiny, 0, dot)


def _rounded(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind != "f":
        return values
    rounded = values.astype(np.float32)
    if np.isinf(rounded).any():
        raise InputError(
            f"This map has numbers up to {np.abs(values).max():.1e}, which float32 cannot hold. "
            "Export in float64, or train in other units."
        )
    return rounded
