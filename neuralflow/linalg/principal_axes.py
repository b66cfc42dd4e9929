"""The compression of many outputs to their principal components."""

import numpy as np


def principal_axes(rows: np.ndarray, tail: float) -> np.ndarray:
    """Return the fewest orthonormal columns V with ‖B − B V Vᵀ‖ ≤ `tail`, and at least one.

    B is `rows`, (nodes, outputs), and the norm is that of Frobenius. The leading axis comes first.
    The axes are the right singular vectors of B. Eigenvectors of BᵀB would cost less, but could not
    tell apart what lies below 1e-8 of ‖B‖.
    """
    tall = len(rows) > rows.shape[1]
    factor = np.linalg.qr(rows, mode="r") if tall else rows
    _, singular_values, axes = np.linalg.svd(factor, full_matrices=False)
    squared_tails = np.cumsum(singular_values[::-1] ** 2)
    return axes[: max(1, np.count_nonzero(squared_tails > tail**2))].T
