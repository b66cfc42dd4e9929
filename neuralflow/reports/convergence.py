"""Fits the order of convergence to those runs of a sweep whose error still converges.

An error follows C xᵖ only within a range of x. Below it lies a plateau, where another error or
rounding takes over, and above it the error saturates or the steps are unstable. So the slope of
log(error) against log(x) is fitted by least squares in a *window* of neighbouring runs. The rule is
our own:

1. A window *converges* if its points lie near a rising line, and neither of its end intervals is
   much flatter or steeper than the rest. An end that lies on a plateau must be on that line too.
   The window over which the error falls most is taken.
2. Its ends are dropped for as long as they bend away from its median slope, and do so more than any
   interval between them.

The predicted order only sets the least slope that counts, so a lower order is reported as it is.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True)
class WindowRule:
    """What counts as convergence. A *fall* is a difference of log(error)."""

    min_points: int = 3
    #: Runs whose log x are closer than about this share of the whole range count as one point.
    resolution: float = 1 / 32
    #: A plateau has a smaller slope than this, or than this share of the predicted order.
    min_slope: float = 0.25
    min_order_share: float = 0.2
    min_fall: float = math.log(1.5)
    #: No point is further from the line than this share of the window's fall.
    max_residual_share: float = 0.2
    #: The slope of an end interval, over that of the window's other points, lies between these.
    min_end_ratio: float = 0.5
    max_end_ratio: float = 3.0
    #: An end lies on a plateau if the slope beyond it is below this share of the window's. It then
    #: counts only as the very corner, with a ratio within the next factor of 1.
    flat_share: float = 0.1
    corner_factor: float = 1.1
    #: An end interval bends away if its slope is more than this factor from the median one.
    bend_factor: float = 1.25


class Convergence(NamedTuple):
    slope: float
    fitted: np.ndarray  # for each run, whether it is in the fit


def convergence(
    x: Sequence[float], errors: Sequence[float], order: float, rule: WindowRule = WindowRule()
) -> Convergence | str:
    """Return the fit for positive x, or the words for why there is none.

    A run whose error is NaN, infinite or zero is left out.
    """
    usable = np.array([0 < error < math.inf for error in errors], dtype=bool)
    log_x = np.log(np.asarray(x, dtype=float)[usable])
    log_errors = np.log(np.asarray(errors, dtype=float)[usable])
    if len(set(log_x)) < rule.min_points:
        return f"fewer than {rule.min_points} values have an error"

    bins = np.round((log_x - log_x.min()) / (rule.resolution * np.ptp(log_x)))
    _, point_of_run, counts = np.unique(bins, return_inverse=True, return_counts=True)
    means = [np.bincount(point_of_run, values) / counts for values in (log_x, log_errors)]
    window = _best_window(np.stack(means), max(rule.min_slope, rule.min_order_share * order), rule)
    if window is None:
        return f"the error does not converge steadily over {rule.min_points} values"

    inside = (window.start <= point_of_run) & (point_of_run < window.stop)
    fitted = usable.copy()
    fitted[usable] = inside
    return Convergence(_slope(np.stack([log_x, log_errors])[:, inside]), fitted)


def _best_window(points: np.ndarray, min_slope: float, rule: WindowRule) -> slice | None:
    """`points` is (2, n): log x in ascending order, and log(error)."""
    ends = combinations(range(points.shape[1] + 1), 2)
    windows = [slice(*pair) for pair in ends]
    converging = [window for window in windows if _converges(points, window, min_slope, rule)]
    if not converging:
        return None
    best = max(converging, key=lambda window: _fall(points[:, window]))
    while True:
        shorter = [each for each in _without_a_bend(points, best, rule) if each in converging]
        if not shorter:
            return best
        best = shorter[0]


def _converges(points: np.ndarray, window: slice, min_slope: float, rule: WindowRule) -> bool:
    inside = points[:, window]
    if inside.shape[1] < rule.min_points or _fall(inside) < rule.min_fall:
        return False
    slope = _slope(inside)
    log_x, log_errors = inside
    offsets = log_errors - slope * log_x
    residual = np.abs(offsets - offsets.mean()).max()
    if slope < min_slope or residual > rule.max_residual_share * _fall(inside):
        return False
    lower = points[:, : window.start + 1][:, -2:]
    upper = points[:, window.stop - 1 :][:, :2]
    return _end_fits(inside, lower, rule) and _end_fits(inside[:, ::-1], upper, rule)


def _end_fits(inside: np.ndarray, beyond: np.ndarray, rule: WindowRule) -> bool:
    """Judge the first point of a window. `beyond` holds it, and its outer neighbour if any."""
    end = _slope(inside[:, :2])
    rest = _slope(inside[:, 1:])
    if beyond.shape[1] > 1 and abs(_slope(beyond)) < rule.flat_share * rest:
        return rest / rule.corner_factor <= end <= rest * rule.corner_factor
    return rule.min_end_ratio * rest <= end <= rule.max_end_ratio * rest


def _without_a_bend(points: np.ndarray, window: slice, rule: WindowRule) -> list[slice]:
    """Return the window less one end, for each end that bends away. The worse one comes first."""
    run, rise = np.diff(points[:, window])
    slopes = rise / run
    median = np.median(slopes)
    if median <= 0:
        return []
    bends = [max(slope / median, median / slope) if slope > 0 else math.inf for slope in slopes]
    scatter = max([rule.bend_factor, *bends[1:-1]])
    trimmed = [
        (bends[0], slice(window.start + 1, window.stop)),
        (bends[-1], slice(window.start, window.stop - 1)),
    ]
    trimmed.sort(key=lambda each: -each[0])
    return [shorter for bend, shorter in trimmed if bend > scatter]


def _fall(points: np.ndarray) -> float:
    return float(points[1, -1] - points[1, 0])


def _slope(points: np.ndarray) -> float:
    log_x, log_errors = points - points.mean(1, keepdims=True)
    return float(log_x @ log_errors / (log_x @ log_x))
