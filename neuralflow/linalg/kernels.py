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

from neuralflow.linalg.arrays import host_array, tensor_of
from neuralflow.threads import has_avx512

#: A matrix with at most so many columns, and at least so many rows, is multiplied in strips.
_NARROW, _TALL = 100, 512
_STRIP, _SMALL_PRODUCT = 12, 10**6
#: The numbers in a line of the cache. Pieces that start within one are slower.
_LINE = 8
#: A complex matrix of so many entries is factored faster column by column than in blocks.
_IN_CACHE = 2**15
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
    """A*A on and above the diagonal. Fastest when A is stored column by column."""
    if not matrix.is_cpu:
        return matrix.mH @ matrix
    if (array := matrix.numpy()).dtype.kind == "c":
        return torch.from_numpy(blas.zherk(1.0, array, trans=2))
    if array.shape[1] <= _NARROW and len(array) >= _TALL and has_avx512():
        return torch.from_numpy(_gram_in_strips(array.T))
    return torch.from_numpy(blas.dsyrk(1.0, array, trans=1))


@np.errstate(all="ignore")
def _gram_in_strips(columns: np.ndarray) -> np.ndarray:
    """Products so small that OpenBLAS skips copying its operands, a third of the symmetric one."""
    count, length = columns.shape
    pieces = 2 ** (length * count * _STRIP // _SMALL_PRODUCT).bit_length()
    width = length // pieces // _LINE * _LINE
    stacked = columns[:, : pieces * width].reshape(count, pieces, width).transpose(1, 0, 2)
    parts, flipped = np.zeros((pieces, count, count)), stacked.transpose(0, 2, 1)
    for start in range(0, count, _STRIP):
        strip = slice(start, start + _STRIP)
        np.matmul(stacked[:, strip], flipped[..., start:], out=parts[:, strip, start:])
    rest = columns[:, pieces * width :]
    return parts.sum(0) + rest @ rest.T if rest.size else parts.sum(0)


@np.errstate(all="ignore")
def product(left: Tensor, right: Tensor) -> Tensor:
    """left @ right, without gradients."""
    return tensor_of(host_array(left) @ host_array(right))


def squared_norm(tensor: Tensor) -> float:
    if not tensor.is_cpu:
        return float(torch.linalg.vector_norm(tensor)) ** 2
    array = host_array(tensor)
    return float(np.vdot(array, array).real)


def triangle(matrix: Tensor) -> Tensor:
    """The square factor R of A = QR, padded with zero rows if A is wide."""
    rows, columns = matrix.shape
    if rows < columns:
        matrix = torch.cat([matrix, matrix.new_zeros(columns - rows, columns)])
    if not matrix.is_cpu:
        return torch.linalg.qr(matrix, mode="r").R
    copy = scratch(matrix.T.shape, matrix).copy_(matrix.T).numpy().T
    if matrix.is_complex() and matrix.numel() <= _IN_CACHE:
        packed = lapack.zgeqrf(copy, overwrite_a=True)[0]
    else:
        geqrt = lapack.zgeqrt if matrix.is_complex() else lapack.dgeqrt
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
    factor, right = upper.numpy(), host_array(columns)
    kind = "z" if factor.dtype.kind == "c" else "d"
    if right.ndim > 1:
        solved = getattr(lapack, kind + ("potrs" if normal else "trtrs"))(factor, right)[0]
    else:  # LAPACK would first pack the factor, which takes longer than the solve
        solve, factor = getattr(blas, kind + "trsv"), np.asfortranarray(factor)
        solved = solve(factor, solve(factor, right, trans=2) if normal else right)
    return torch.from_numpy(solved).clone()


def cholesky(gram: Tensor, shift: float) -> Tensor | None:
    """R with R*R = gram + shift · I, from the upper triangle; None if there is none."""
    if not gram.is_cpu:
        eye = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
        upper, failed = torch.linalg.cholesky_ex(gram + shift * eye, upper=True)
        return None if failed else upper
    shifted = host_array(gram).copy("F")
    shifted.ravel("K")[:: len(shifted) + 1] += shift
    potrf = lapack.zpotrf if shifted.dtype.kind == "c" else lapack.dpotrf
    array, failed = potrf(shifted, overwrite_a=True)
    return None if failed else torch.from_numpy(array)


def balanced_inverse_norm(upper: Tensor, gram: Tensor) -> float:
    """‖S (R*R)⁻¹ S‖₁, where S² is the diagonal of `gram`. LAPACK estimates it."""
    sizes = host_array(gram).diagonal().real[: upper.shape[0]] ** 0.5 + 1e-100
    if not upper.is_cpu:
        return float(torch.linalg.matrix_norm(torch.cholesky_inverse(upper / sizes, True), 1))
    pocon = lapack.zpocon if upper.is_complex() else lapack.dpocon
    return 1 / (pocon(upper.numpy() * (1 / sizes), 1.0)[0] or 1e-300)


def largest_eigenvalues(matrices: Tensor) -> Tensor:
    """Of symmetric matrices (n, d, d); NaN or infinity where they are not finite."""
    if matrices.shape[1] == 2:
        a, b, _, c = matrices.flatten(1).unbind(1)
        return (a + c) / 2 + torch.hypot((a - c) / 2, b)
    found = torch.linalg.eigvalsh(matrices.nan_to_num(0.0, 0.0, 0.0))[:, -1]
    return found + 0 * matrices.sum((1, 2))
