"""The Jacobians of many trajectories, from central differences of several columns at once.

Columns that share no row of the pattern of nonzero entries form a group, which costs two values of
the field. The pattern is learnt as the solve goes: every so often each column is differenced alone.

The differences are central so that their steps can be long. Their rounding error is then small,
and it alone keeps a Rosenbrock step from preserving the field's linear invariants.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from neuralflow.reference.batched_lu import BatchedLU
from neuralflow.reference.ensemble import Rates


@dataclass(frozen=True)
class DifferenceRule:
    """The steps of the differences, and when the pattern is examined."""

    #: A step is √tol of a component's size, within these limits, or ∛noise if that is more.
    min_step: float = 1e-5
    max_step: float = 1e-3
    min_step_of_value: float = 1e-13  # so that it is not lost in the rounding of y
    negligible_change: float = 1e-14  # of a rate; it may come from rounding alone
    max_examination_gap: int = 32  # in steps; the gap doubles while no new entry is found
    max_call_entries: int = 2**15  # several differences go into one call, up to this size


class _Structure(NamedTuple):
    rows: np.ndarray  # of each nonzero entry
    columns: np.ndarray
    groups: np.ndarray  # (d,), the group of each column
    lu: BatchedLU


@lru_cache(16)
def _structure_of(pattern_bytes: bytes, d: int) -> _Structure:
    """Group the columns greedily, the fullest first."""
    pattern = np.frombuffer(pattern_bytes, bool).reshape(d, d)
    groups = np.zeros(d, int)
    taken = np.zeros((d, d), bool)  # by group, the rows that its columns reach
    for j in np.argsort(-pattern.sum(0), kind="stable"):
        groups[j] = taken[:, pattern[:, j]].any(1).argmin()
        taken[groups[j]] |= pattern[:, j]
    rows, columns = pattern.nonzero()
    return _Structure(rows, columns, groups, BatchedLU(pattern))


class SparseJacobian:
    """∂f/∂y along one solve of d components."""

    def __init__(self, d: int, rule: DifferenceRule = DifferenceRule()) -> None:
        self.rule = rule
        self._pattern = np.eye(d, dtype=bool)
        self._gap = 1
        self._steps_to_examination = 0

    def __call__(
        self, rates: Rates, tau: np.ndarray, y: np.ndarray, sizes: np.ndarray
    ) -> tuple[np.ndarray, BatchedLU]:
        """Return the entries (nonzeros, n), and the factorization for their pattern.

        `sizes` (d, n) are the distances over which f may change much.
        """
        rule = self.rule
        d = len(y)
        fraction = min(max(rates.tol**0.5, rule.min_step), rule.max_step)
        fraction = max(fraction, rates.ensemble.noise ** (1 / 3))
        steps = np.maximum(fraction * sizes, rule.min_step_of_value * np.abs(y))
        steps = (y + steps) - y

        examines = self._steps_to_examination == 0
        groups = np.arange(d) if examines else self._structure().groups
        changes, size = self._differences(rates, tau, y, steps, groups)
        if examines:
            found = (np.abs(changes) > rule.negligible_change * size).any(2).T
            grows = (found & ~self._pattern).any()
            self._pattern |= found
            self._gap = 1 if grows else min(2 * self._gap, rule.max_examination_gap)
            self._steps_to_examination = self._gap
        self._steps_to_examination -= 1

        rows, columns, _, lu = self._structure()
        entries = changes[groups[columns], rows]
        entries *= (0.5 / steps)[columns]
        return entries, lu

    def _structure(self) -> _Structure:
        return _structure_of(self._pattern.tobytes(), len(self._pattern))

    def _differences(
        self, rates: Rates, tau: np.ndarray, y: np.ndarray, steps: np.ndarray, groups: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return f(y + step) − f(y − step) for each group, (groups, d, n), and the size of f.

        Where f is defined on one side only, it is twice the difference on that side.
        """
        d, n = y.shape
        count = int(groups.max()) + 1
        values = np.empty((2 * count, d, n))
        per_call = min(max(1, self.rule.max_call_entries // y.size), 2 * count)
        for first in range(0, 2 * count, per_call):
            blocks = range(first, min(first + per_call, 2 * count))
            states = np.repeat(y[:, None], len(blocks), 1)
            for sign, offset in ((1, 0), (-1, count)):
                places = groups + offset - first
                moved = np.flatnonzero((places >= 0) & (places < len(blocks)))
                states[moved, places[moved]] += sign * steps[moved]
            repeated = rates.of(np.tile(np.arange(n), len(blocks))) if len(blocks) > 1 else rates
            found = repeated(np.tile(tau, len(blocks)), states.reshape(d, -1))
            values[blocks.start : blocks.stop] = found.reshape(d, -1, n).swapaxes(0, 1)
        ahead = values[:count]
        behind = values[count:]
        changes = ahead - behind
        if not np.isfinite(changes.sum()):
            middle = rates(tau, y)
            one_sided = 2 * np.where(np.isfinite(ahead), ahead - middle, middle - behind)
            changes = np.where(np.isfinite(changes), changes, one_sided)
            changes[~np.isfinite(changes)] = 0
        return changes, np.abs(ahead[0])
