"""How a function depends on time: where it has short pulses, and where jumps or kinks.

Step size control sees only the times that a step samples, so a long step can pass over a pulse
unseen. `scan` therefore samples the function on a fine grid beforehand, and finds the longest safe
step for each part of the interval. The method is our own.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from typing import NamedTuple, NoReturn

import numpy as np
import torch
from scipy.ndimage import convolve1d, maximum_filter1d
from torch import Tensor

from neuralflow.errors import UserError
from neuralflow.intake.probes import pseudo_random_like, real_pairs, zero_nonfinite

#: The grid of a scan cuts the interval into so many cells.
CELLS = 4096
#: The rounding of t is negligible below this fraction of the interval.
_NEGLIGIBLE_ULP = 1e-11
#: The fourth difference at the spacing of one cell, and of two. It has five samples.
_FINE_STENCIL = (1, -4, 6, -4, 1)
_COARSE_STENCIL = (1, 0, -4, 0, 6, 0, -4, 0, 1)
_SAMPLES = len(_FINE_STENCIL)


@dataclass(frozen=True)
class ScanRule:
    """What a scan counts as a pulse, or as a corner, which is a jump or a kink."""

    projections: int = 4  # all values at one time are reduced to so many numbers
    #: The spacings of samples that are tried, in cells. A step's samples are half its length apart,
    #: so the longest step, a fraction of the interval, sees whatever shows at the widest spacing.
    strides: tuple[int, ...] = (2, 4, 8, 16, 32, 64, 128, 256)
    max_step: float = 0.1
    #: A feature is a pulse if some samples show this many times more of it than others.
    pulse_contrast: float = 8.0
    #: At twice the spacing, the fourth difference of a smooth function grows 16 times, and that at
    #: a kink only twice. Growth by less than this factor marks a corner.
    max_corner_growth: float = 6
    #: Pulses and corners below these fractions of the function's size do not matter.
    min_pulse: float = 1e-7
    min_corner: float = 1e-5
    #: The rounding of t changes a value by up to its slope times ulp(t) / 2. The slope is this
    #: quantile of those over so many cells, so that a jump does not count.
    slope_quantile: float = 0.9
    slope_cells: int = 16
    #: In a fourth difference, so many times the root mean square of that change is no feature.
    rounding_margin: float = 100.0
    min_noise: float = 1e-10
    #: The errors at different times are independent, so this fraction is left in a solution.
    averaged_fraction: float = 0.05
    #: A column is rounding noise if it has a corner at more than this fraction of the times, and is
    #: also this small beside another.
    noise_corner_fraction: float = 0.05
    noise_size_ratio: float = 1e-10


_SCAN_RULE = ScanRule()


class Piece(NamedTuple):
    """A part of the interval, and the longest step that cannot pass over a pulse in it."""

    start: float
    end: float
    max_step: float


@dataclass(frozen=True)
class TimeFeatures:
    """The result of a scan.

    Attributes:
        pieces: they cover the interval, in its direction. A function that does not depend on time
            has one, with an infinite step.
        atypical_times: when the function, or each of its columns, is furthest from its median.
        projections: (times of the grid, a few), fixed linear projections of the function's values.
            They also serve to tell one function from another.
        corners: the times of the grid that are next to a jump or a kink, in increasing order.
        noise: the relative error that the rounding of t leaves in an integral, or 0 if negligible.
    """

    pieces: list[Piece]
    atypical_times: Sequence[float]
    projections: np.ndarray
    corners: Sequence[float] = ()
    noise: float = 0.0

    @property
    def varies(self) -> bool:
        return math.isfinite(self.pieces[0].max_step)

    @property
    def feels_rounding(self) -> bool:
        """Whether the function depends on t, at times so large that their rounding can matter."""
        ulp = math.ulp(max(abs(self.pieces[0].start), abs(self.pieces[-1].end)))
        return self.varies and (self.noise > 0 or ulp > _NEGLIGIBLE_ULP * abs(self._span))

    @property
    def _span(self) -> float:
        return self.pieces[-1].end - self.pieces[0].start

    def longest_step(self, t: float) -> float:
        """Return the longest step from t that cannot pass over a pulse unseen."""
        sign = math.copysign(1.0, self._span)
        # A step may go as far as the start of a piece, whatever that piece's own limit.
        limits = (
            max(max_step, sign * (start - t))
            for start, end, max_step in self.pieces
            if sign * (end - t) > 0
        )
        return min(limits, default=math.inf)

    def has_corner(self, first: float, last: float) -> bool:
        """Return whether a corner lies between two times, or within one cell of them."""
        cell = abs(self._span) / CELLS
        low = min(first, last) - cell
        high = max(first, last) + cell
        return bisect_left(self.corners, low) < bisect_left(self.corners, high)

    def between(self, first: float, last: float) -> list[Piece]:
        """Return the pieces that lead from one time to another, in either direction.

        Beyond the interval, the longest step of its nearest piece holds.
        """
        sign = math.copysign(1.0, last - first)
        ahead = self.pieces
        if sign * self._span < 0:
            ahead = [Piece(end, start, max_step) for start, end, max_step in reversed(ahead)]
        pieces = []
        start = first
        for piece in ahead:
            if piece is ahead[-1] or sign * (last - piece.end) <= 0:
                break
            if sign * (piece.end - start) > 0:
                pieces.append(Piece(start, piece.end, piece.max_step))
                start = piece.end
        return [*pieces, Piece(start, last, piece.max_step)]


#: The features of a problem that does not depend on time.
STEADY = TimeFeatures([Piece(0.0, 0.0, math.inf)], [0.0], np.zeros(0))


def merge_time_features(features: Sequence[TimeFeatures]) -> TimeFeatures:
    """Merge the features of functions on one interval: the shortest steps, and all corners."""
    varying = [each for each in features if each.varies] or features[:1]
    first = varying[0]
    if len(varying) == 1:
        return first
    t_start = first.pieces[0].start
    sign = math.copysign(1.0, first.pieces[-1].end - t_start)

    def max_step_until(end: float) -> float:
        return min(
            each.pieces[bisect_left(each.pieces, sign * end, key=lambda p: sign * p.end)].max_step
            for each in varying
        )

    ends = sorted({piece.end for each in varying for piece in each.pieces}, reverse=sign < 0)
    pieces = [Piece(a, b, max_step_until(b)) for a, b in pairwise([t_start, *ends])]
    corners = sorted(corner for each in varying for corner in each.corners)
    noise = max(each.noise for each in varying)
    atypical_times = sorted({t for each in varying for t in each.atypical_times})
    return TimeFeatures(pieces, atypical_times, first.projections, corners, noise)


def scan(
    function: Callable[[float], Tensor],
    t_start: float,
    t_end: float,
    steady: bool = False,
    by_column: bool = False,
    rule: ScanRule = _SCAN_RULE,
) -> TimeFeatures:
    """Find a function's features from its values on a grid. A `steady` one needs only the start.

    With `by_column`, each column of values (n, m) is examined alone, since a pulse in a small
    component would go unseen beside a large one. A column that is only rounding noise is left out.
    """
    count = 1 if steady or t_end == t_start else CELLS + 1
    times = np.linspace(t_start, t_end, count).tolist()
    samples = _sample(function, times, by_column, rule.projections)
    sizes = np.abs(samples).max((1, 2))
    features = []
    for column, size in zip(samples, sizes):
        found = _features_of(column, times, t_end, rule)
        is_rough = len(found.corners) > rule.noise_corner_fraction * count
        if not (is_rough and size < rule.noise_size_ratio * sizes.max()):
            features.append(found)
    return replace(merge_time_features(features), projections=np.hstack(list(samples)))


def _features_of(
    samples: np.ndarray, times: list[float], t_end: float, rule: ScanRule
) -> TimeFeatures:
    """Return the features that the samples (times, projections) of one column show."""
    t_start = times[0]
    deviations = np.abs(samples - np.median(samples, 0)).sum(1)
    if not deviations.any():
        return TimeFeatures([Piece(t_start, t_end, math.inf)], [t_start], samples)

    rounding = rounding_error(samples, t_start, t_end, rule)
    pieces = pieces_of(max_step_fractions(samples, rounding, rule), times, t_end)
    corners = sorted(times[index] for index in _corner_indices(samples, rounding, rule))
    noise = rule.averaged_fraction * rounding / float(np.abs(samples).max())
    return TimeFeatures(pieces, [times[deviations.argmax()]], samples, corners, noise)


def pieces_of(fractions: np.ndarray, times: list[float], t_end: float) -> list[Piece]:
    """Join neighbouring cells whose longest steps are the same fraction of the interval."""
    pieces = []
    start = 0
    for fraction, cells in groupby(fractions.tolist()):
        end = start + len(list(cells))
        pieces.append(Piece(times[start], times[end], fraction * abs(t_end - times[0])))
        start = end
    return pieces


def rounding_error(samples: np.ndarray, t_start: float, t_end: float, rule: ScanRule) -> float:
    """Return the root mean square error of a sample from the rounding of t, or 0 if negligible."""
    changes = np.abs(np.diff(samples[:: rule.slope_cells], axis=0)).max(1)
    slope = float(np.quantile(changes, rule.slope_quantile)) * len(changes) / abs(t_end - t_start)
    error = slope * math.ulp(max(abs(t_start), abs(t_end))) / math.sqrt(12)
    return error if error > rule.min_noise * np.abs(samples).max() else 0.0


def _sample(
    function: Callable[[float], Tensor], times: Sequence[float], by_column: bool, projections: int
) -> np.ndarray:
    """Return (columns, times, projections): fixed pseudo-random projections of the values."""

    def columns(values: Tensor) -> Tensor:
        values = values.detach()
        rows = values.movedim(-1, 0) if by_column and values.ndim > 1 else values[None]
        return zero_nonfinite(real_pairs(rows).reshape(len(rows), -1))

    first = function(times[0])
    sizes = columns(first).abs()
    typical_sizes = [float(each.median()) or float(each.max()) or 1.0 for each in sizes]
    directions = pseudo_random_like(sizes.new_empty(projections, sizes.shape[1]))
    # Large entries are scaled down, so that they do not drown the others.
    weights = 1 / (1 + sizes / sizes.new_tensor(typical_sizes)[:, None])

    def projected(values: Tensor) -> np.ndarray:
        return ((columns(values) * weights) @ directions.T).cpu().numpy()

    samples = np.repeat(projected(first)[:, None], len(times), 1)
    for index, t in enumerate(times):
        try:
            values = function(t)
        except UserError:  # the run will meet and report this, if it gets there
            samples[:, index] = samples[:, index - 1]
            continue
        if not torch.equal(values, first):
            samples[:, index] = projected(values)
    return samples


def max_step_fractions(samples: np.ndarray, rounding: float, rule: ScanRule) -> np.ndarray:
    """Return the longest safe step in each cell, as a fraction of the interval.

    A step's error estimate sees a fourth difference of its samples. A jump, a kink or a wave shows
    in that wherever the samples fall, and needs no help. A pulse shows only if a sample hits it. So
    for each stride, the differences are compared over all offsets of the samples.
    """
    fractions = np.full(CELLS, rule.max_step)
    negligible = rule.min_pulse * np.abs(samples).max() + rule.rounding_margin * rounding
    for stride in reversed(rule.strides):
        blocks = samples[:-1].reshape(-1, stride, samples.shape[1])
        differences = np.abs(np.diff(blocks, _SAMPLES - 1, 0)).sum(2)  # (blocks, offsets)
        at_best_offset = differences.max(1)
        at_worst_offset = maximum_filter1d(differences, _SAMPLES, 0).min(1)
        missed = at_best_offset > rule.pulse_contrast * at_worst_offset + negligible
        for block in np.flatnonzero(missed):
            # A pulse that half this stride does not miss is wider than that, less one cell.
            fractions[block * stride : (block + _SAMPLES) * stride] = max(stride - 2, 1) / CELLS
    return fractions


def _corner_indices(samples: np.ndarray, rounding: float, rule: ScanRule) -> np.ndarray:
    """Return the indices of the grid's times that are next to a jump or a kink."""
    fine = np.abs(convolve1d(samples, _FINE_STENCIL, 0)).sum(1)
    coarse = np.abs(convolve1d(samples, _COARSE_STENCIL, 0)).sum(1)
    negligible = rule.min_corner * np.abs(samples).max() + rule.rounding_margin * rounding
    is_corner = fine > maximum_filter1d(coarse, _SAMPLES) / rule.max_corner_growth + negligible
    margin = len(_COARSE_STENCIL) // 2  # where the stencil reaches beyond the interval
    return np.flatnonzero(is_corner[margin:-margin]) + margin


class TimeSentinel:
    """A stand-in for t that notes any use of it, even if the function catches the error.

    A function that does not use it, and returns its usual values, needs no scan.
    """

    used = False

    def _use(self, *_: object) -> NoReturn:
        self.used = True
        raise TypeError("t is used")


for _operation in (
    *("getattr", "float", "int", "bool", "neg", "abs", "lt", "le", "gt", "ge", "mod", "floordiv"),
    *("add", "radd", "sub", "rsub", "mul", "rmul", "truediv", "rtruediv", "pow", "rpow"),
):
    setattr(TimeSentinel, f"__{_operation}__", TimeSentinel._use)
