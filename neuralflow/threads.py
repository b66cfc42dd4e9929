"""A thread count for the length of a computation, and no longer."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
import torch
from threadpoolctl import ThreadpoolController


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def has_small_matrix_kernels() -> bool:
    """Whether BLAS is OpenBLAS with its AVX-512 kernels."""
    names = {library.get("architecture") for library in _blas().info()}
    return bool(names) and names <= {"SkylakeX", "Cooperlake", "SapphireRapids"}


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Run torch and BLAS on `count` threads, and restore the caller's setting afterwards."""
    before, libraries = torch.get_num_threads(), _blas().lib_controllers
    changed = [(library, old) for library in libraries if (old := library.num_threads) != count]
    try:
        for library, _ in changed:
            library.set_num_threads(count)
        if before != count:
            torch.set_num_threads(count)
        yield
    finally:
        for library, old in changed:
            library.set_num_threads(old)
        if before != count:
            torch.set_num_threads(before)
