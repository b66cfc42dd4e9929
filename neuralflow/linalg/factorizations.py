"""Three ways to factor min ‖A v − b‖² + ε² ‖v‖².

Each gives `first`, the solution for the system's own b, and `inverse`, which applies
(A*A + ε²I)⁻¹ to a vector or to columns and so serves further right-hand sides.
"""

import torch
from torch import Tensor

from neuralflow.errors import Breakdown
from neuralflow.linalg import kernels
from neuralflow.linalg.systems import Gram, Rows


class Cholesky:
    """The normal equations: fastest, but rounding grows with ‖A‖²/ε²."""

    name = "cholesky"

    def __init__(self, system: Rows | Gram, eps: float) -> None:
        if (upper := kernels.cholesky(system.gram[:-1, :-1], eps * eps)) is None:
            raise Breakdown(f"Cholesky failed at eps={eps:.3g}; solver=auto or qr avoids that")
        self.upper = upper
        self.first = self.inverse(system.gram[:-1, -1])

    def inverse(self, columns: Tensor) -> Tensor:
        return kernels.solve_upper(self.upper, columns, normal=True)


class QR:
    """QR of the stacked matrix [A; εI]: rounding grows only with ‖A‖/ε."""

    name = "qr"

    def __init__(self, system: Rows | Gram, eps: float) -> None:
        damping = torch.zeros_like(system.triangle).fill_diagonal_(eps)
        merged = kernels.merge_triangles(system.triangle, damping)
        self.upper = merged[:-1, :-1]
        self.first = kernels.solve_upper(self.upper, merged[:-1, -1])

    def inverse(self, columns: Tensor) -> Tensor:
        return kernels.solve_upper(self.upper, columns, normal=True)


class TruncatedSVD:
    """Singular values below ε are dropped, and the others are not damped."""

    name = "svd"

    def __init__(self, system: Rows | Gram, eps: float) -> None:
        if not system.triangle.isfinite().all():
            raise Breakdown("the Jacobian or the right-hand side is not finite")
        left, values, right = torch.linalg.svd(system.triangle[:-1, :-1])
        kept = values >= eps
        self.scaled = right[kept].mH / values[kept]
        self.first = self.scaled @ (left[:, kept].mH @ system.triangle[:-1, -1])

    def inverse(self, columns: Tensor) -> Tensor:
        return self.scaled @ (self.scaled.mH @ columns)


Factorization = Cholesky | QR | TruncatedSVD
FACTORIZATIONS: dict[str, type[Factorization]] = {
    "cholesky": Cholesky,
    "qr": QR,
    "svd": TruncatedSVD,
}
