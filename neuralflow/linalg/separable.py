"""Least squares for the linear last layer of a network whose outputs all share their features.

For given features F of shape (nodes, p), the last layer W of shape (p, outputs) solves

    min ‖F W − B‖² + ε² ‖D W‖².

D is the identity with a zero as its last entry: the last feature is a constant, and its weight is
not penalized. One factorization serves any number of outputs. `variable_projection.py` fits the
hidden layers that make the features.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache

import numpy as np
import torch
from scipy.linalg import blas, lapack
from torch import Tensor

from neuralflow.linalg import kernels
from neuralflow.linalg.least_squares import LeastSquares, Minimizer
from neuralflow.linalg.ranks import SINGLE_RANK, Ranks
from neuralflow.linalg.tanh_stack import activations_of


def features_of(layers: Sequence[np.ndarray], z: np.ndarray) -> np.ndarray:
    """Return Fᵀ, of shape (m + k, nodes): the m last neurons of a tanh stack, and then z itself.

    Each layer is (width, inputs + 1), with the biases last. z is (k, nodes), with a last row of 1.
    """
    return activations_of(layers, z)[-1]


class Ridge:
    """The thin factorization [F; εD] = QR, from `features` = Fᵀ at this rank's nodes.

    Several ranks use tall-skinny QR: each factors its own rows, and all factor the stack of the
    triangles. The rows εD belong to the first rank, and are zero on the others.

    Attributes:
        r: (p, p).
        stacked_q: (nodes + p, p), this rank's rows of Q.
        q: (nodes, p), those of them that belong to nodes.
    """

    def __init__(self, features: np.ndarray, eps: float, ranks: Ranks = SINGLE_RANK) -> None:
        self.ranks = ranks
        p, nodes = features.shape
        transposed = np.zeros((p, nodes + p))
        transposed[:, :nodes] = features
        if ranks.index == 0:
            np.fill_diagonal(transposed[:-1, nodes:], eps)
        q, self.r = _thin_qr(transposed.T)
        if ranks.count > 1:
            triangles = ranks.gather(torch.from_numpy(self.r).to(ranks.device))
            joint_q, self.r = _thin_qr(torch.cat(triangles).cpu().numpy())
            q = q @ joint_q[ranks.index * p : (ranks.index + 1) * p]
        self.stacked_q = q
        self.q = np.asfortranarray(q[:nodes])

    def solve(self, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return W and the residual B − F W, for B of shape (nodes, outputs)."""
        projected = self.sum_over_ranks(blas_product(self.q.T, b))
        last_layer = blas.dtrsm(1.0, self.r, projected)
        return last_layer, b - blas_product(self.q, projected)

    def sum_over_ranks(self, part: np.ndarray) -> np.ndarray:
        if self.ranks.count == 1:
            return part
        return self.ranks.sum(torch.from_numpy(part).to(self.ranks.device)).cpu().numpy()


def _thin_qr(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Q (rows, p) and R (p, p) by Householder reflections. The matrix may be overwritten.

    LAPACK's recursive routine factors it as one block, which for narrow matrices is twice as fast
    as the usual routine. It gives the reflectors V and a triangle T, of which Q is the first p
    columns of I − V T Vᵀ.
    """
    p = matrix.shape[1]
    reflectors, t, _ = lapack.dgeqrt(p, matrix, overwrite_a=True)
    upper, eye = _upper_mask_and_identity(p)
    # R is stored where V has its implicit ones and zeros.
    r = np.where(upper, reflectors[:p], 0.0)
    np.copyto(reflectors[:p], eye, where=upper)
    q = blas.dgemm(-1.0, reflectors, blas.dtrmm(1.0, t, reflectors[:p].T))
    q[:p] += eye
    return q, r


@lru_cache(8)
def _upper_mask_and_identity(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Both are column-major, as LAPACK's results are."""
    return np.tri(size, dtype=bool).T, np.eye(size).T


def blas_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return left @ right by SciPy's BLAS, which has the run's threads, and copy neither factor."""
    transpose_left = left.flags.c_contiguous
    transpose_right = right.flags.c_contiguous
    a = left.T if transpose_left else left
    b = right.T if transpose_right else right
    return blas.dgemm(1.0, a, b, trans_a=transpose_left, trans_b=transpose_right)


class LastLayers(LeastSquares):
    """The last layers of several networks side by side, as one block-diagonal problem.

    It stands in for a stage's `LeastSquares`. The unknown v is the layers W, of shape
    (networks, p, outputs), flattened. A right-hand side b is (nodes, networks · outputs).
    Each `Ridge` has its ε built in, so the `eps` that a method is given must be that one.

    Args:
        ridges: a function that factors the networks' features. It is called when first needed.
    """

    def __init__(self, ridges: Callable[[], list[Ridge]]) -> None:
        self._factor_all = ridges

    @cached_property
    def ridges(self) -> list[Ridge]:
        return self._factor_all()

    def solve(self, eps: float, b: Tensor | None = None) -> Minimizer:
        assert b is not None, "the features belong to no right-hand side"
        parts = np.split(b.cpu().numpy(), len(self.ridges), 1)
        layers, residuals = zip(*(ridge.solve(part) for ridge, part in zip(self.ridges, parts)))
        v = torch.from_numpy(np.stack(layers)).to(b.device)
        residual = torch.from_numpy(np.hstack(residuals)).to(b.device)
        speed = float(v[:, :-1].norm())  # ‖D W‖
        delta = float(np.hypot(float(residual.norm()), eps * speed))
        return Minimizer(v.flatten(), delta, speed, b - residual)

    def minimizer(self, b: Tensor) -> Tensor:
        """Return the minimizer v alone, which spares the work for the residual."""
        parts = np.split(b.cpu().numpy(), len(self.ridges), 1)
        layers = [
            blas.dtrsm(1.0, ridge.r, ridge.q.T @ part) for ridge, part in zip(self.ridges, parts)
        ]
        return torch.from_numpy(np.stack(layers).ravel()).to(b.device)

    def inverse(self, eps: float, columns: Tensor) -> Tensor:
        """Return (FᵀF + ε² D)⁻¹ times columns, network by network."""
        blocks = columns.cpu().reshape(len(self.ridges), len(self.ridges[0].r), -1)
        solved = [
            kernels.solve_upper(torch.from_numpy(ridge.r), block, normal=True)
            for ridge, block in zip(self.ridges, blocks)
        ]
        return torch.stack(solved).reshape(columns.shape).to(columns.device)

    def norms(self, v: Tensor) -> Tensor:
        """Return √(‖F w‖² + ε² ‖D w‖²), which is ‖R w‖, for the weights w of each output."""
        layers = v.cpu().numpy().reshape(len(self.ridges), len(self.ridges[0].r), -1)
        images = np.hstack([ridge.r @ w for ridge, w in zip(self.ridges, layers)])
        return torch.from_numpy(np.linalg.norm(images, axis=0)).to(v.device)

    def solver_for(self, eps: float) -> str:
        return "qr"

    @cached_property
    def singular_values(self) -> Tensor:
        """The singular values of all the matrices [F; εD], from the largest down."""
        values = [np.linalg.svd(ridge.r, compute_uv=False) for ridge in self.ridges]
        return torch.from_numpy(np.concatenate(values)).sort(descending=True).values
