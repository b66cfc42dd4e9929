"""LU factorizations of many small matrices σ I − J, which share one pattern of nonzero entries.

For a large batch each operation of a sparse elimination is done on all matrices at once. Its order
is fixed beforehand by Markowitz's rule, with pivots on the diagonal. A poor pivot only spoils one
step, whose error estimate then has it shortened, which raises σ. A small batch, or a large full
matrix, goes to LAPACK.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

#: It overwrites right-hand sides (d, n) with the solutions.
Solve = Callable[[np.ndarray], None]


@dataclass(frozen=True)
class LUCosts:
    """The seconds that one factorization and a step's nine solves take, to choose the quicker."""

    solves: int = 9
    operation: float = 8e-7  # one multiplication and subtraction of arrays,
    operation_per_matrix: float = 5e-10  # and each of their entries
    lapack: float = 2e-4
    lapack_per_matrix: float = 1e-6
    lapack_per_entry: float = 2e-8
    max_sparse_entries: int = 4000  # of a pattern whose elimination is worked out at all


@dataclass(frozen=True)
class _Elimination:
    """The operations of a sparse LU factorization, on entries that are numbered in one list."""

    entry_count: int  # with those that fill in
    #: For each pivot in order: its component, and the (component, entry) below it and to its right.
    pivots: list[tuple[int, list[tuple[int, int]], list[tuple[int, int]]]]
    updates: list[list[tuple[int, int, int]]]  # for each pivot: target −= lower · upper


class BatchedLU:
    """The factorizations for a pattern (d, d) of booleans, which includes the diagonal."""

    def __init__(self, pattern: np.ndarray, costs: LUCosts = LUCosts()) -> None:
        self.pattern = pattern
        self.costs = costs
        #: (d,): the places of the diagonal's entries among the nonzero ones.
        self.diagonal = np.flatnonzero(np.equal(*pattern.nonzero()))

    def factor(self, shift: np.ndarray, entries: np.ndarray, sizes: np.ndarray) -> Solve:
        """Factor shift · I − J.

        Args:
            shift: (n,).
            entries: (nonzeros, n), those of J in the order of `pattern.nonzero()`.
            sizes: (d, n), typical sizes of the unknowns, by which LAPACK's pivots are chosen.
        """
        if self._sparse_is_quicker(len(shift)):
            return self._factor_sparse(shift, entries)
        return self._factor_dense(shift, entries, sizes)

    def _sparse_is_quicker(self, count: int) -> bool:
        costs = self.costs
        per_operation = costs.operation + count * costs.operation_per_matrix
        per_matrix = costs.lapack_per_matrix + self.pattern.size * costs.lapack_per_entry
        affordable = (costs.lapack + count * per_matrix) / per_operation
        nonzeros = np.count_nonzero(self.pattern)
        if nonzeros > costs.max_sparse_entries or costs.solves * nonzeros > affordable:
            return False
        plan = self._elimination
        return sum(map(len, plan.updates)) + costs.solves * plan.entry_count < affordable

    def _factor_dense(self, shift: np.ndarray, entries: np.ndarray, sizes: np.ndarray) -> Solve:
        d = len(self.pattern)
        rows, columns = self.pattern.nonzero()
        matrices = np.zeros((len(shift), d, d))
        matrices[:, rows, columns] = (entries * (-sizes[columns] / sizes[rows])).T
        matrices.reshape(len(shift), -1)[:, :: d + 1] += shift[:, None]
        factors, pivots, _ = torch.linalg.lu_factor_ex(torch.from_numpy(matrices))

        def solve(b: np.ndarray) -> None:
            scaled = torch.from_numpy((b / sizes).T[:, :, None])
            solution = torch.linalg.lu_solve(factors, pivots, scaled)
            np.multiply(solution.numpy()[:, :, 0].T, sizes, out=b)

        return solve

    def _factor_sparse(self, shift: np.ndarray, entries: np.ndarray) -> Solve:
        plan = self._elimination
        table = np.empty((plan.entry_count, len(shift)))
        np.negative(entries, out=table[: len(entries)])
        table[len(entries) :] = 0
        values = list(table)
        diagonal = self.diagonal.tolist()
        product = np.empty_like(shift)
        for (k, below, _), updates in zip(plan.pivots, plan.updates):
            pivot = values[diagonal[k]]
            pivot += shift
            np.reciprocal(pivot, pivot)
            for _, entry in below:
                values[entry] *= pivot
            for target, lower, upper in updates:
                values[target] -= np.multiply(values[lower], values[upper], product)

        def solve(b: np.ndarray) -> None:
            x = list(b)
            for k, below, _ in plan.pivots:
                for i, entry in below:
                    x[i] -= np.multiply(values[entry], x[k], product)
            for k, _, right in reversed(plan.pivots):
                for j, entry in right:
                    x[k] -= np.multiply(values[entry], x[j], product)
                x[k] *= values[diagonal[k]]

        return solve

    @cached_property
    def _elimination(self) -> _Elimination:
        d = len(self.pattern)
        numbers = {(i, j): n for n, (i, j) in enumerate(np.argwhere(self.pattern).tolist())}
        left = self.pattern & ~np.eye(d, dtype=bool)  # what remains to be eliminated
        done = np.zeros(d, bool)
        pivots = []
        updates = []
        for _ in range(d):
            k = int(np.where(done, d * d, left.sum(0) * left.sum(1)).argmin())
            done[k] = True
            below = [(i, numbers[i, k]) for i in np.flatnonzero(left[:, k]).tolist()]
            right = [(j, numbers[k, j]) for j in np.flatnonzero(left[k]).tolist()]
            left |= np.outer(left[:, k], left[k])
            left[k] = False
            left[:, k] = False
            np.fill_diagonal(left, False)
            pivots.append((k, below, right))
            updates.append(
                [
                    (numbers.setdefault((i, j), len(numbers)), lower, upper)
                    for i, lower in below
                    for j, upper in right
                ]
            )
        return _Elimination(len(numbers), pivots, updates)
