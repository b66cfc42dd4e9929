"""The Jacobians of many trajectories, from differences in several columns at once.

Columns that share no row of the pattern of nonzero entries form a group, which is differenced as
one. The pattern is learnt as the solve goes: every so often each column is examined alone.

Only the rounding error of the differences keeps a Rosenbrock step from preserving the field's
linear invariants, so their steps are long. They are therefore central, except in the columns in
which the field is linear, as mass action is in most.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from neuralflow.reference.batched_lu import BatchedLU
from neuralflow.reference.ensemble import Dependence, Rates


@dataclass(frozen=True)
class PatternRule:
    """When the pattern is examined, and how the field is called."""

    negligible_change: float = 1e-14  # of the terms of a rate; it may come from rounding alone
    max_examination_gap: int = 32  # in steps; the gap doubles while no new entry is found
    max_learning_gap: int = 4  # the same in a trial solve, from which later ones learn
    max_call_entries: int = 2**13  # several differences go into one call, up to this size


class _Structure(NamedTuple):
    rows: np.ndarray  # of each nonzero entry
    columns: np.ndarray
    ahead: np.ndarray  # (d,), for each column the displaced state in which it is raised
    behind: np.ndarray  # (d,), and that in which it is lowered, or −1
    lu: BatchedLU


def _groups(pattern: np.ndarray) -> np.ndarray:
    """Return the group of each column. They are chosen greedily, for the fullest columns first."""
    groups = np.zeros(pattern.shape[1], int)
    taken = np.zeros(pattern.shape[::-1], bool)  # by group, the rows that its columns reach
    for j in np.argsort(-pattern.sum(0), kind="stable"):
        groups[j] = taken[:, pattern[:, j]].any(1).argmin()
        taken[groups[j]] |= pattern[:, j]
    return groups


def _structure_of(pattern: np.ndarray, curved: np.ndarray) -> _Structure:
    ahead = _groups(pattern)
    behind = np.full_like(ahead, -1)
    behind[curved] = ahead.max() + 1 + _groups(pattern[:, curved])
    rows, columns = pattern.nonzero()
    return _Structure(rows, columns, ahead, behind, BatchedLU(pattern))


class SparseJacobian:
    """∂f/∂y along one solve, in the components that move."""

    def __init__(
        self, known: Dependence, moving: np.ndarray, rule: PatternRule = PatternRule()
    ) -> None:
        self.rule = rule
        self._known = known
        self._moving = moving
        self._pattern = known.pattern[np.ix_(moving, moving)]
        self._curved = known.curved[moving]
        self._structure = _structure_of(self._pattern, self._curved)
        is_new = known.learns or self._pattern.sum() == len(moving)
        self._gap = 1 if is_new else rule.max_examination_gap // 2
        self._steps_to_examination = self._gap - 1

    def __call__(
        self, rates: Rates, tau: np.ndarray, y: np.ndarray, rate: np.ndarray, steps: np.ndarray
    ) -> tuple[np.ndarray, BatchedLU]:
        """Return the entries (nonzeros, n), and the factorization for their pattern.

        `rate` is f at y, and `steps` (d, n) are those of the differences.
        """
        steps = (y + steps) - y
        if self._steps_to_examination:
            _, _, ahead, behind, _ = self._structure
            values = self._displaced(rates, tau, y, rate, steps, ahead, behind)
        else:
            ahead, behind = np.arange(2 * len(y)).reshape(2, -1)
            values = self._displaced(rates, tau, y, rate, steps, ahead, behind)
            self._examine(values, np.abs(y) / steps)
        self._steps_to_examination -= 1

        rows, columns, _, _, lu = self._structure
        raised = values[ahead[columns], rows]
        lowered = values[behind[columns], rows]
        entries = raised - lowered
        if not np.isfinite(entries.sum()):  # where f is defined on one side only, that one serves
            middle = rate[rows]
            one_sided = 2 * np.where(np.isfinite(raised), raised - middle, middle - lowered)
            entries = np.where(np.isfinite(entries), entries, one_sided)
            entries[~np.isfinite(entries)] = 0
        entries *= (np.where(behind < 0, 1.0, 0.5)[:, None] / steps)[columns]
        return entries, lu

    def _examine(self, values: np.ndarray, y_over_steps: np.ndarray) -> None:
        """Add to the pattern and to the curved columns, from differences in each column alone."""
        rule = self.rule
        d = len(y_over_steps)
        rate = values[-1]
        changes = [np.abs(values[j] - values[d + j]) for j in range(d)]
        terms = np.abs(rate) + sum(change * size for change, size in zip(changes, y_over_steps))
        rounding = rule.negligible_change * np.nan_to_num(terms)
        pattern = self._pattern.copy()
        curved = self._curved.copy()
        is_defined = np.isfinite(rate).all(0)
        for j, change in enumerate(changes):
            pattern[:, j] |= (change > rounding).any(1)
            if not curved[j]:
                is_linear = np.abs(values[j] + values[d + j] - 2 * rate) <= rounding
                curved[j] = (is_defined & ~is_linear.all(0)).any()
        known = self._known
        if (pattern == self._pattern).all() and (curved == self._curved).all():
            max_gap = rule.max_learning_gap if known.learns else rule.max_examination_gap
            self._gap = min(2 * self._gap, max_gap)
        else:
            self._gap = max(1, self._gap // 2)
            self._pattern = pattern
            self._curved = curved
            self._structure = _structure_of(pattern, curved)
            if known.learns:
                known.pattern[np.ix_(self._moving, self._moving)] |= pattern
                known.curved[self._moving] |= curved
        self._steps_to_examination = self._gap

    def _displaced(
        self,
        rates: Rates,
        tau: np.ndarray,
        y: np.ndarray,
        rate: np.ndarray,
        steps: np.ndarray,
        ahead: np.ndarray,
        behind: np.ndarray,
    ) -> np.ndarray:
        """Return (count + 1, d, n): f at each of the displaced states, and last at y itself."""
        d, n = y.shape
        count = int(max(ahead.max(), behind.max())) + 1
        values = np.empty((count + 1, d, n))
        values[count] = rate
        per_call = max(1, self.rule.max_call_entries // y.size)
        for first in range(0, count, per_call):
            blocks = min(per_call, count - first)
            states = np.repeat(y[:, None], blocks, 1)
            for sign, places in ((1, ahead - first), (-1, behind - first)):
                moved = np.flatnonzero((places >= 0) & (places < blocks))
                states[moved, places[moved]] += sign * steps[moved]
            if blocks == 1:
                values[first] = rates(tau, states[:, 0])
            else:
                columns = np.arange(blocks * n) % n
                found = rates.of(columns)(tau[columns], states.reshape(d, -1))
                values[first : first + blocks] = found.reshape(d, blocks, n).swapaxes(0, 1)
        return values
