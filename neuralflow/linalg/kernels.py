"""The dense kernels that a stage spends its time in.

On the CPU they call BLAS and LAPACK through NumPy and SciPy. Those have routines that torch lacks
(the symmetric product, recursive QR, QR of two stacked triangles), and cost less for small sizes.
"""

import math
import weakref

import numpy as np
import torch
from scipy.linalg import blas, lapack
from torch import Tensor

from neuralflow.threads import has_small_matrix_kernels

_STRIP, _SMALL_COLUMNS, _SMALL_PRODUCT = 12, 100, 10**6
_SPARE_ENTRIES = 2**24
_spare: dict[int, np.ndarray] = {}


def scratch(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """An uninitialized tensor, in memory that an earlier one has given back if there is any.

    Fresh memory of a Jacobian's size costs more in page faults than filling it does.
    """
    size = math.prod(shape)
    if not like.is_cpu or like.is_complex() or not 2**14 <= size <= _SPARE_ENTRIES:
        return like.new_empty(shape)
    try:
        memory = _spare.pop(next(key for key, array in list(_spare.items()) if len(array) == size))
    except (StopIteration, KeyError):
        memory = like.new_empty(size).numpy()
    view = memory.reshape(shape)
    # The tensor and all its views keep `view` alive.
    weakref.finalize(view, _give_back, memory)
    return torch.from_numpy(view)


def _give_back(memory: np.ndarray) -> None:
    if sum(map(len, list(_spare.values()))) + len(memory) > _SPARE_ENTRIES:
        _spare.clear()
    _spare[id(memory)] = memory


def gram(matrix: Tensor) -> Tensor:
    """The upper triangle of A*A. Fastest when A is stored column by column."""
    if not matrix.is_cpu:
        return (matrix.mH @ matrix).triu()
    if matrix.is_complex():
        return torch.from_numpy(blas.zherk(1.0, matrix.numpy(), trans=2))
    if matrix.shape[1] <= _SMALL_COLUMNS and has_small_matrix_kernels():
        return torch.from_numpy(_gram_in_strips(matrix.numpy().T)).triu()
    return torch.from_numpy(blas.dsyrk(1.0, matrix.numpy(), trans=1))


def _gram_in_strips(columns: np.ndarray) -> np.ndarray:
    """Products so small that OpenBLAS skips copying its operands, a third of the symmetric one."""
    count, length = columns.shape
    pieces = -(-length * count * _STRIP // _SMALL_PRODUCT)
    width = length // pieces
    stacked = columns[:, : pieces * width].reshape(count, pieces, width).transpose(1, 0, 2)
    parts, flipped = np.zeros((pieces, count, count)), stacked.transpose(0, 2, 1)
    with np.errstate(all="ignore"):
        for start in range(0, count, _STRIP):
            strip = slice(start, start + _STRIP)
            np.matmul(stacked[:, strip], flipped[..., start:], out=parts[:, strip, start:])
        rest = columns[:, pieces * width :]
        return parts.sum(0) + rest @ rest.T if rest.size else parts.sum(0)


def product(left: Tensor, right: Tensor) -> Tensor:
    """left @ right, without gradients."""
    if not left.is_cpu or left.is_complex():
        return left @ right
    with np.errstate(all="ignore"):
        return torch.from_numpy(left.numpy() @ right.numpy())


def squared_norm(tensor: Tensor) -> float:
    if not tensor.is_cpu:
        return float(torch.linalg.vector_norm(tensor)) ** 2
    array = tensor.numpy(force=True)
    return float(np.vdot(array, array).real)


def triangle(matrix: Tensor) -> Tensor:
    """The square factor R of A = QR, padded with zero rows if A is wide."""
    rows, columns = matrix.shape
    if rows < columns:
        matrix = torch.cat([matrix, matrix.new_zeros(columns - rows, columns)])
    if not matrix.is_cpu:
        return torch.linalg.qr(matrix, mode="r").R
    geqrt = lapack.zgeqrt if matrix.is_complex() else lapack.dgeqrt
    copy = scratch(matrix.T.shape, matrix).copy_(matrix.T).numpy().T
    packed = geqrt(min(columns, 32 if columns < 400 else 96), copy, overwrite_a=True)[0]
    return torch.from_numpy(packed[:columns]).triu()


def merge_triangles(upper: Tensor, lower: Tensor) -> Tensor:
    """The factor R of two upper triangles of one size, stacked."""
    if not upper.is_cpu:
        return triangle(torch.cat([upper, lower]))
    tpqrt = lapack.ztpqrt if upper.is_complex() else lapack.dtpqrt
    size = len(upper)
    return torch.from_numpy(tpqrt(size, min(size, 16), upper.numpy(), lower.numpy())[0])


def solve_upper(upper: Tensor, columns: Tensor, normal: bool = False) -> Tensor:
    """R⁻¹ times a vector or columns, or with `normal` (R*R)⁻¹ times them."""
    if not upper.is_cpu:
        flat = columns.reshape(len(columns), -1)
        if normal:
            flat = torch.linalg.solve_triangular(upper.mH, flat, upper=False)
        return torch.linalg.solve_triangular(upper, flat, upper=True).reshape(columns.shape)
    routine = getattr(lapack, "dz"[upper.is_complex()] + ("potrs" if normal else "trtrs"))
    return torch.from_numpy(routine(upper.numpy(), columns.numpy(force=True))[0]).clone()


def cholesky(gram: Tensor, shift: float) -> Tensor | None:
    """R with R*R = gram + shift · I, from the upper triangle; None if there is none."""
    if not gram.is_cpu:
        eye = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
        upper, failed = torch.linalg.cholesky_ex(gram + shift * eye, upper=True)
        return None if failed else upper
    shifted = gram.numpy(force=True).copy("F")
    shifted.ravel("K")[:: len(gram) + 1] += shift
    potrf = lapack.zpotrf if gram.is_complex() else lapack.dpotrf
    array, failed = potrf(shifted, overwrite_a=True)
    return None if failed else torch.from_numpy(array)


def largest_eigenvalues(matrices: Tensor) -> Tensor:
    """Of symmetric matrices (n, d, d); NaN or infinity where they are not finite."""
    if matrices.shape[1] == 2:
        a, b, _, c = matrices.flatten(1).unbind(1)
        return (a + c) / 2 + torch.hypot((a - c) / 2, b)
    found = torch.linalg.eigvalsh(matrices.nan_to_num(0.0, 0.0, 0.0))[:, -1]
    return found + 0 * matrices.sum((1, 2))
