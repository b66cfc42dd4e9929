"""A thread count for the length of a computation, and no longer."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import ClassVar

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
import torch
from threadpoolctl import ThreadpoolController

#: NumPy copies the operands of a broadcast into buffers unless their rows are this long. With its
#: own 8,192, products over a few thousand nodes take twice the time.
_BUFFER = 128


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def has_avx512() -> bool:
    """Whether BLAS is OpenBLAS with its AVX-512 kernels, which are fast for small matrices."""
    names = {library.get("architecture") for library in _blas().info()}
    return bool(names) and names <= {"SkylakeX", "Cooperlake", "SapphireRapids"}


class _Pools:
    """BLAS has one thread count for the process. The last computation to end restores it."""

    lock, users, torch_count = threading.Lock(), 0, 1
    blas_counts: ClassVar[list[int]] = []
    mine = threading.local()


def _set(torch_count: int, blas_counts: list[int]) -> None:
    for library, count in zip(_blas().lib_controllers, blas_counts):
        if library.num_threads != count:
            library.set_num_threads(count)
    if torch.get_num_threads() != torch_count:
        torch.set_num_threads(torch_count)


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Compute on `count` threads, without gradients, whatever the caller's modes and settings."""
    outer, libraries = getattr(_Pools.mine, "count", None), _blas().lib_controllers
    with _Pools.lock:
        if not _Pools.users:
            _Pools.torch_count = torch.get_num_threads()
            _Pools.blas_counts = [library.num_threads for library in libraries]
        _Pools.users, _Pools.mine.count = _Pools.users + 1, count
        _set(count, [count] * len(libraries))
    buffer = np.setbufsize(_BUFFER)
    try:
        with torch.inference_mode(False), torch.no_grad():
            yield
    finally:
        np.setbufsize(buffer)
        with _Pools.lock:
            _Pools.users, _Pools.mine.count = _Pools.users - 1, outer
            if outer:
                _set(outer, [outer] * len(libraries))
            else:
                _set(_Pools.torch_count, [] if _Pools.users else _Pools.blas_counts)
