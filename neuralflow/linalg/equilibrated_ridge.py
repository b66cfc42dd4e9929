"""Ridge regression in which each column is damped in proportion to its norm.

The adaptive PDE scheme factors one such system, and solves it for many right-hand sides.
"""

from contextlib import suppress

import torch
from torch import Tensor

from neuralflow.errors import Breakdown
from neuralflow.linalg.factorizations import FACTORIZATIONS, QR, Cholesky, Factorization
from neuralflow.linalg.systems import Rows

#: The smallest ε at which Cholesky is accurate enough for columns of norm 1.
MIN_CHOLESKY_EPS = 2e-7


class EquilibratedRidge:
    """The problem min ‖A v − b‖² + ε² ‖S v‖², where S is the diagonal of A's column norms.

    In the unknown w = S v this is plain ridge regression with the equilibrated matrix A S⁻¹.
    The attributes `rows` and `factors` belong to that matrix.

    Args:
        rows: the matrix A. If it is held whole, it is overwritten with A S⁻¹.
        floor: the least value of an entry of S. With None, S is the identity.
        solver: "auto", or the name of a factorization.
    """

    def __init__(self, rows: Rows, eps: float, floor: float | None, solver: str = "auto") -> None:
        self.eps = eps
        if floor is None:
            self.column_norms = rows.b.new_ones(1, 1)
            self.rows = rows
        else:
            self.column_norms = _column_norms(rows).clamp_min(floor)[:, None]
            self.rows = divide_columns(rows, self.column_norms)
        self.factors = _factor(self.rows, eps, solver, equilibrated=floor is not None)

    def solve(self, b: Tensor) -> Tensor:
        """Return the minimizer v for a right-hand side in the shape of `rows.b`."""
        rows = self.rows
        w = self.factors.inverse(rows.adjoint(b))
        if not isinstance(self.factors, Cholesky):
            # At so small an ε one solve leaves too much rounding error, so refine it once.
            normal_residual = rows.adjoint(b - rows.apply(w)) - self.eps**2 * w
            w = w + self.factors.inverse(normal_residual)
        return w / self.column_norms[:, 0]

    def inverse(self, columns: Tensor) -> Tensor:
        """Return (A*A + ε² S²)⁻¹ times columns of shape (P, k)."""
        return self.factors.inverse(columns / self.column_norms) / self.column_norms


def _column_norms(rows: Rows) -> Tensor:
    squares = [block[:-1].flatten(1).norm(dim=1).square() for block in rows.blocks()]
    return rows.ranks.sum(torch.stack(squares).sum(0)).sqrt()


def divide_columns(rows: Rows, divisors: Tensor) -> Rows:
    """Divide the columns of A by divisors of shape (P, 1), in place if A is held whole."""
    if rows.whole is None:
        return rows.transformed(lambda columns: columns / divisors)
    rows.whole[:-1].flatten(1).div_(divisors)
    return rows


def _factor(rows: Rows, eps: float, solver: str, equilibrated: bool) -> Factorization:
    if solver != "auto":
        return FACTORIZATIONS[solver](rows, eps)
    if equilibrated and eps >= MIN_CHOLESKY_EPS:
        with suppress(Breakdown):
            return Cholesky(rows, eps)
    return QR(rows, eps)
