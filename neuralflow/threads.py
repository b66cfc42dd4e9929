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


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Run torch and BLAS on `count` threads, and restore the caller's setting afterwards."""
    before = torch.get_num_threads()
    with _blas().limit(limits=count):
        torch.set_num_threads(count)
        try:
            yield
        finally:
            torch.set_num_threads(before)
