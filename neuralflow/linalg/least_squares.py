"""The stage problem δ² = min ‖A v − b‖² + ε² v*Qv, for any ε and further right-hand sides."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from neuralflow.checks import number_tensor
from neuralflow.errors import Breakdown, InputError
from neuralflow.linalg.factorizations import FACTORIZATIONS, QR, Cholesky, Factorization
from neuralflow.linalg.kernels import balanced_inverse_norm, squared_norm
from neuralflow.linalg.systems import ROUNDING, Gram, Rows, gram_trace

SOLVERS = ("auto", *FACTORIZATIONS)

# Cholesky errs by at most η δ in the norm that is minimized, with η = ROUNDING ‖A‖² / ε².
# One step of refinement squares η.
_REFINE_ABOVE = 1e-5
_CHOLESKY_BELOW = 1e-2
#: From this ε on, Cholesky is worth a try.
_LIKELY = 1e-5


class Metric:
    """The parameter norm ‖v‖² = v*Qv, for a positive definite Q or its diagonal."""

    def __init__(self, matrix: Tensor) -> None:
        self.diagonal = matrix.ndim == 1
        if self.diagonal:
            self.root, failed = matrix.sqrt()[:, None], not (matrix > 0).all()
        else:
            self.root, info = torch.linalg.cholesky_ex(matrix)
            failed = bool(info) or not torch.allclose(matrix, matrix.mH)
        if failed:
            raise InputError("The parameter metric must be Hermitian and positive definite.")

    @classmethod
    def of(cls, given: Any, theta: Tensor) -> "Metric":
        matrix = number_tensor("metric", given).detach()
        if matrix.shape not in (theta.shape, theta.shape * 2):
            raise InputError(f"metric must be a matrix, or its diagonal, of size {len(theta)}.")
        return cls(matrix.to(theta.device))

    def norm(self, v: Tensor) -> float:
        scaled = self.root[:, 0] * v if self.diagonal else self.root.mH.to(v.dtype) @ v
        return float(torch.linalg.vector_norm(scaled))

    def divide(self, columns: Tensor, adjoint: bool = False) -> Tensor:
        """L⁻¹ or L⁻* times a vector or columns, where Q = LL*."""
        flat = columns.reshape(len(columns), -1)
        if self.diagonal:
            return (flat / self.root).reshape(columns.shape)
        root = (self.root.mH if adjoint else self.root).to(columns.dtype)
        return torch.linalg.solve_triangular(root, flat, upper=adjoint).reshape(columns.shape)


def speed_of(v: Tensor, metric: Metric | None) -> float:
    """The norm that ε weights."""
    return metric.norm(v) if metric else float(torch.linalg.vector_norm(v))


@dataclass(frozen=True)
class Minimizer:
    v: Tensor
    delta: float
    speed: float  # ‖v‖ in the metric
    image: Tensor | None  # A v, where rows exist


class LeastSquares:
    """One system, in coordinates where Q is the identity and A has no more columns than rows."""

    def __init__(self, system: Rows | Gram, solver: str = "auto", metric: Metric | None = None):
        if metric is not None:
            system = system.transformed(lambda columns: metric.divide(columns.conj()).conj())
        self.solver, self.metric = solver, metric
        self.basis: Tensor | None = None
        whole = system.whole if isinstance(system, Rows) and system.ranks.count == 1 else None
        if isinstance(system, Rows) and whole is not None and system.b.numel() < whole.shape[0] - 1:
            # The dual system: v lies in the span of A's rows, so solve for its coordinates there.
            self.basis, reduced = torch.linalg.qr(whole[:-1].flatten(1).conj())
            system = system.transformed(lambda _: reduced.conj())
        self.system = system
        self._factored: tuple[float, Factorization] | None = None

    def solve(self, eps: float, b: Tensor | None = None) -> Minimizer:
        """The minimizer for the system's b, or for another one: rows, or A*b for a Gram system."""
        system, factors = self.system, self._factor(eps)
        image = None
        if isinstance(system, Gram):
            w = factors.first if b is None else factors.inverse(self._inward(b))
            residual = system.squared_residual(w) if b is None else math.nan
        else:
            w = factors.first if b is None else factors.inverse(system.adjoint(b))
            refine = b is not None or (
                isinstance(factors, Cholesky) and self._rounding(eps) > _REFINE_ABOVE
            )
            b = system.b if b is None else b
            if refine:
                damping = 0.0 if factors.name == "svd" else eps * eps
                gradient = system.adjoint(b - system.apply(w)) - damping * w
                w = w + factors.inverse(gradient)
            image = system.apply(w)
            residual = system.squared_norm(image - b)
        speed = math.sqrt(squared_norm(w))
        if not math.isfinite(speed):
            raise Breakdown("the Jacobian or the right-hand side is not finite")
        delta = math.hypot(math.sqrt(residual), eps * speed)
        return Minimizer(self._outward(w), delta, speed, image)

    def inverse(self, eps: float, columns: Tensor) -> Tensor:
        """(A*A + ε²Q)⁻¹ times columns from the range of A*."""
        return self._outward(self._factor(eps).inverse(self._inward(columns)))

    def solver_for(self, eps: float) -> str:
        """The factorization that serves this ε."""
        return self._factor(eps).name

    @cached_property
    def singular_values(self) -> Tensor:
        return torch.linalg.svdvals(self.system.triangle[:-1, :-1])

    def _rounding(self, eps: float) -> float:
        # Where Cholesky is likely, its Gram matrix gives the trace and spares a pass over A.
        return ROUNDING * (self._gram_trace if eps >= _LIKELY else self.system.trace) / eps / eps

    @cached_property
    def _gram_trace(self) -> float:
        return gram_trace(self.system.gram)

    def _factor(self, eps: float) -> Factorization:
        # The choice depends on the system and ε alone, so that a resumed run repeats it.
        if self._factored is None or self._factored[0] != eps:
            self._factored = eps, self._choose(eps)
        return self._factored[1]

    def _choose(self, eps: float) -> Factorization:
        if self.solver != "auto":
            return FACTORIZATIONS[self.solver](self.system, eps)
        safe = isinstance(self.system, Gram) or self._rounding(eps) < _CHOLESKY_BELOW
        with suppress(Breakdown):
            if safe or eps >= _LIKELY:
                factors = Cholesky(self.system, eps)
                if safe or self._by_column(factors) < _CHOLESKY_BELOW:
                    return factors
        return QR(self.system, eps)

    def _by_column(self, factors: Cholesky) -> float:
        """η, given that each entry of A*A rounds with its own two columns, and not the longest."""
        return ROUNDING * balanced_inverse_norm(factors.upper, self.system.gram)

    def _inward(self, columns: Tensor) -> Tensor:
        if self.metric is not None:
            columns = self.metric.divide(columns)
        return columns if self.basis is None else self.basis.mH @ columns

    def _outward(self, w: Tensor) -> Tensor:
        if self.basis is not None:
            w = self.basis @ w
        return w if self.metric is None else self.metric.divide(w, adjoint=True)
