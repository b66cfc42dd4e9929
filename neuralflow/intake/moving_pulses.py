"""Pulses in time that the scan of a field's probe does not fully show.

One kind has a time that depends on the row, as an infusion has whose start is a parameter. Another
acts only on states that arise later. So some rows from along the solutions are scanned, each alone.
Where only a few of them have a pulse, it moves with the row, and other rows will have it between
and beyond those times. Short steps then cover all that. The method is our own.
"""

from dataclasses import dataclass, replace

import numpy as np

from neuralflow.intake.ensemble_field import EnsembleField
from neuralflow.intake.time_features import (
    CELLS,
    ScanRule,
    TimeFeatures,
    max_step_fractions,
    merge_time_features,
    pieces_of,
    rounding_error,
)


@dataclass(frozen=True)
class MovingPulseRule:
    """When a pulse counts as moving, and how far it is then expected."""

    scan: ScanRule = ScanRule()
    #: A cell holds a moving pulse if under this fraction of the rows need nearly its shortest step.
    max_fixed_fraction: float = 1 / 3
    similar_step: float = 4.0
    margin: float = 1.0  # on each side of all such cells, as a multiple of their extent
    step_safety: float = 0.5  # other rows' pulses may be shorter
    #: If a smaller fraction of the rows shows any pulse, the others' may be anywhere.
    min_seen_fraction: float = 0.25
    max_call_entries: int = 2**16


def may_hide_pulses(field: EnsembleField) -> bool:
    """Return whether a second scan is worth its cost.

    It is not where it takes a call for each time, and the first has found no effect of t on states
    that are spread over a domain.
    """
    known = field.field
    if not field.reads_time:
        return False
    states = known.probe[:, : field.state_count]
    has_fixed_state = bool((states == states[0]).all(0).any())
    return known.time_features.varies or has_fixed_state or (field.own_times and not known.slow)


def features_along(
    field: EnsembleField, rows: np.ndarray, rule: MovingPulseRule = MovingPulseRule()
) -> TimeFeatures:
    """Return the field's time features, with shorter steps where these rows (d + m, k) need them.

    If they need none, it is the field's own object.
    """
    known = field.field.time_features
    assert field.field.interval is not None
    t_start, t_end = field.field.interval
    times = np.linspace(t_start, t_end, CELLS + 1)
    each = [
        _step_fractions(values, times, rule.scan) for values in _sample(field, rows, times, rule)
    ]
    by_row = np.array(each)  # (k, cells)
    fractions = by_row.min(0)
    is_pulse = fractions < rule.scan.max_step
    if not is_pulse.any():
        return known

    agreement = (by_row <= rule.similar_step * fractions).mean(0)
    moving = np.flatnonzero(is_pulse & (agreement < rule.max_fixed_fraction))
    if len(moving):
        margin = int(rule.margin * (moving[-1] - moving[0]))
        if (by_row < rule.scan.max_step).any(1).mean() < rule.min_seen_fraction:
            margin = CELLS
        covered = slice(max(moving[0] - margin, 0), moving[-1] + margin + 1)
        fractions[covered] = np.minimum(
            fractions[covered], rule.step_safety * fractions[moving].min()
        )
    found = replace(known, pieces=pieces_of(fractions, times.tolist(), t_end), corners=())
    return merge_time_features([known, found])


def _sample(
    field: EnsembleField, rows: np.ndarray, times: np.ndarray, rule: MovingPulseRule
) -> np.ndarray:
    """Return the rates (k, times, d)."""
    if field.own_times:
        parts = np.array_split(
            times, min(len(times), 1 + times.size * rows.size // rule.max_call_entries)
        )
        count = rows.shape[1]
        rates = [field.at_rows(part.repeat(count), np.tile(rows, len(part))) for part in parts]
    else:
        rates = [field.at_rows(t, rows) for t in times.tolist()]
    return np.hstack(rates).reshape(field.state_count, len(times), -1).T


def _step_fractions(rates: np.ndarray, times: np.ndarray, rule: ScanRule) -> np.ndarray:
    """Return the longest safe step in each cell, for one row's rates (times, d)."""
    # Where the field fails, which the run will report if it gets there, the value before stands in.
    is_defined = np.isfinite(rates).all(1)
    rates = np.nan_to_num(rates[np.maximum.accumulate(is_defined * np.arange(len(rates)))])
    sizes = np.abs(rates).max(0)
    varies = (np.ptp(rates, axis=0) > 0) & (sizes > rule.noise_size_ratio * sizes.max())
    if not varies.any():
        return np.full(CELLS, rule.max_step)
    samples = rates[:, varies] / sizes[varies]
    if samples.shape[1] > rule.projections:
        directions = np.sin(np.arange(1, samples.shape[1] * rule.projections + 1) ** 2)
        samples = samples @ directions.reshape(-1, rule.projections)
    return max_step_fractions(samples, rounding_error(samples, times[0], times[-1], rule), rule)
