"""The three dense kernels that a stage spends its time in.

On the CPU they call BLAS and LAPACK routines that torch lacks and that take a half to a quarter
of the time: the symmetric product, recursive QR, and QR of two stacked triangles.
"""

import torch
from scipy.linalg import blas, lapack
from torch import Tensor


def gram(matrix: Tensor) -> Tensor:
    """The upper triangle of A*A. Fastest when A is stored column by column."""
    if not matrix.is_cpu:
        return (matrix.mH @ matrix).triu()
    if matrix.is_complex():
        return torch.from_numpy(blas.zherk(1.0, matrix.numpy(), trans=2)).clone()
    return torch.from_numpy(blas.dsyrk(1.0, matrix.numpy(), trans=1)).clone()


def triangle(matrix: Tensor) -> Tensor:
    """The square factor R of A = QR, padded with zero rows if A is wide."""
    rows, columns = matrix.shape
    if rows < columns:
        matrix = torch.cat([matrix, matrix.new_zeros(columns - rows, columns)])
    if not matrix.is_cpu:
        return torch.linalg.qr(matrix, mode="r").R
    geqrt = lapack.zgeqrt if matrix.is_complex() else lapack.dgeqrt
    packed = geqrt(min(columns, 32 if columns < 400 else 96), matrix.numpy())[0]
    return torch.from_numpy(packed[:columns]).triu()


def merge_triangles(upper: Tensor, lower: Tensor) -> Tensor:
    """The factor R of two upper triangles of one size, stacked."""
    if not upper.is_cpu:
        return triangle(torch.cat([upper, lower]))
    tpqrt = lapack.ztpqrt if upper.is_complex() else lapack.dtpqrt
    size = len(upper)
    return torch.from_numpy(tpqrt(size, min(size, 16), upper.numpy(), lower.numpy())[0]).clone()
