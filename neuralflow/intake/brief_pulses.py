"""Pulses in a field that are shorter than a cell of the scan in t, such as an infusion in a week.

Suspect times come from a much finer grid, if the field takes many times in one call, and from the
numbers with which it compares t. A suspect lies in a pulse if the rates there stand out from those
a cell before and after. Steps then end at it, and their error control does the rest. The method is
our own.
"""

import math
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from neuralflow.errors import time_text, warn
from neuralflow.intake.ensemble_field import EnsembleField
from neuralflow.intake.field import Field
from neuralflow.intake.switch_times import switch_times
from neuralflow.intake.time_features import (
    CELLS,
    Piece,
    ScanRule,
    TimeFeatures,
    merge_time_features,
)


@dataclass(frozen=True)
class BriefPulseRule:
    """Where brief pulses are looked for, and what counts as one."""

    scan: ScanRule = ScanRule()
    fine_cells: int = 2**18
    cells_per_call: int = 2**13
    #: A fourth difference is suspect if it is far above this quantile of those of its call.
    usual_quantile: float = 0.9
    min_rate_ratio: float = 1e-14  # a smaller fraction of the largest rate is rounding
    switch_gap: float = 2.0**-24  # a switch is tried on both sides, so far in the interval from it
    min_gap_ulps: int = 4
    max_switches: int = 4096
    #: The neighbours' distances in cells, which no schedule of doses is likely to share.
    near: float = 1.09
    far: float = 2.31
    #: A pulse moves with the row if a smaller fraction of the probe's rows have it.
    min_shared_fraction: float = 1 / 3
    compared_rows: int = 12
    compared_pulses: int = 8


def with_brief_pulses(scanned: Field, rule: BriefPulseRule = BriefPulseRule()) -> TimeFeatures:
    """Return a field's time features, with a piece within each brief pulse."""
    known = scanned.time_features
    assert scanned.interval is not None
    start, end = scanned.interval
    if start == end or scanned.ignores_time([scanned.probe]):
        return known
    field = EnsembleField(scanned)
    span = abs(end - start)
    gap = max(rule.switch_gap * span, rule.min_gap_ulps * math.ulp(max(abs(start), abs(end))))
    row = _inner_row(field)
    at_row = partial(scanned.with_float_time, inputs=[scanned.probe.new_tensor(row.T)])
    switches = np.array(switch_times(at_row, start, end, gap, rule.max_switches))
    suspects = [switches - gap, switches + gap]
    if field.own_times and not scanned.slow:
        suspects += _rough_times(field, row, start, end, rule)
    times = np.unique(np.concatenate(suspects))
    times = times[(times > min(start, end)) & (times < max(start, end) - gap)]
    if not len(times):
        return known
    heights = _heights(field, row, times, rule)
    if not heights.any():
        return known

    peaks = np.unique(times[heights.argmax(1)[heights.any(1)]]).tolist()
    times = times[heights.any(0)]
    _warn_if_moving(field, _groups(times, span / CELLS), rule)
    runs = _groups(times, 2 * (span / rule.fine_cells + gap))
    corners = [float(t) for run in runs for t in (run[0], run[-1] + gap)]
    ends = [start, *(corners if end > start else corners[::-1]), end]
    pieces = [
        Piece(a, b, abs(b - a) if index % 2 else rule.scan.max_step * span)
        for index, (a, b) in enumerate(pairwise(ends))
    ]
    return merge_time_features([known, TimeFeatures(pieces, peaks, known.projections, corners)])


def _groups(times: np.ndarray, max_distance: float) -> list[np.ndarray]:
    return np.split(times, 1 + np.flatnonzero(np.diff(times) > max_distance))


def _inner_row(field: EnsembleField) -> np.ndarray:
    """Return (d + m, 1): an uneven mean of the probe, in which no dose or state is zero."""
    rows = field.generic
    weights = np.sqrt(np.arange(1, rows.shape[1] + 1))
    mean = rows[:, :1] + np.average(rows - rows[:, :1], 1, weights)[:, None]
    return mean if np.isfinite(field.at_rows(field.field.times[0], mean)).all() else rows[:, :1]


def _rates(field: EnsembleField, row: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the rates (d, times) of one row."""
    if field.own_times:
        return field.at_rows(times, row.repeat(len(times), 1))
    return np.hstack([field.at_rows(t, row) for t in times.tolist()])


def _negligible(sizes: np.ndarray, rule: BriefPulseRule) -> np.ndarray:
    """Return the changes (d, n) that do not matter to rates of these sizes."""
    return rule.scan.min_pulse * sizes + rule.min_rate_ratio * np.fmax.reduce(sizes)


@np.errstate(all="ignore")
def _rough_times(
    field: EnsembleField, row: np.ndarray, start: float, end: float, rule: BriefPulseRule
) -> list[np.ndarray]:
    """Return the times of the fine grid at which a rate has an unusual fourth difference."""
    found = []
    for first in range(0, rule.fine_cells, rule.cells_per_call):
        cells = np.arange(max(first - 2, 0), min(first + rule.cells_per_call + 2, rule.fine_cells))
        times = start + (cells + 0.5) * ((end - start) / rule.fine_cells)
        rates = np.ascontiguousarray(_rates(field, row, times))
        roughness = np.abs(np.diff(rates, 4))
        least = _negligible(np.fmax.reduce(np.abs(rates), 1, keepdims=True), rule)
        if (roughness > least).any():
            usual = np.quantile(np.nan_to_num(roughness), rule.usual_quantile, 1, keepdims=True)
            is_rough = roughness > least + rule.scan.pulse_contrast * usual
            found.append(times[2:-2][is_rough.any(0)])
    return found


@np.errstate(all="ignore")
def _heights(
    field: EnsembleField, row: np.ndarray, times: np.ndarray, rule: BriefPulseRule
) -> np.ndarray:
    """Return (d, times): how far each rate stands out from its neighbours, or 0 if it does not."""
    assert field.field.interval is not None
    low, high = sorted(field.field.interval)
    offsets = np.array([-rule.far, -rule.near, 0, rule.near, rule.far]) * (high - low) / CELLS
    rates = np.array([_rates(field, row, (times + offset).clip(low, high)) for offset in offsets])
    before, rise, fall, after = np.diff(rates, axis=0)
    heights = np.minimum(np.abs(rise), np.abs(fall))
    usual = np.maximum(np.abs(before), np.abs(after))
    least = rule.scan.pulse_contrast * usual + _negligible(np.abs(rates).max(0), rule)
    return np.where((np.sign(rise) != np.sign(fall)) & (heights > least), heights, 0.0)


def _warn_if_moving(field: EnsembleField, pulses: list[np.ndarray], rule: BriefPulseRule) -> None:
    """Warn of a pulse that few of the probe's rows have at its first time or at its last."""
    pulses = pulses[:: 1 + len(pulses) // rule.compared_pulses]
    edges = np.array([pulse[[0, -1]] for pulse in pulses]).ravel()
    rows = field.generic.T[: rule.compared_rows, :, None]
    seen = np.array([_heights(field, row, edges, rule).any(0) for row in rows])
    shared = seen.reshape(len(rows), -1, 2).any(2).mean(0)
    if shared.min() < rule.min_shared_fraction:
        warn(
            f"The field has a pulse near t = {time_text(pulses[shared.argmin()][0])} that lasts "
            f"under 1/{CELLS:,} of the interval, and whose time depends on the inputs or the "
            "state. Training and the reported error may both miss it. Make it last longer, or "
            "shorten the interval."
        )
