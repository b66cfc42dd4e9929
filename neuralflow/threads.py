"""A thread count for the length of a computation, and no longer."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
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


@cache
def _counts(count: int) -> list[int]:
    """Wheels bring NumPy a BLAS of its own. Idle pools spin, so two would starve each other."""
    paths = (Path(library.filepath).parts[-3:-1] for library in _blas().lib_controllers)
    return [1 if {"numpy", "numpy.libs"} & {*parts} else count for parts in paths]


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Compute without gradients, whatever the caller's modes, and factor on `count` threads."""
    outer = getattr(_Pools.mine, "count", None)
    with _Pools.lock:
        if not _Pools.users:
            _Pools.torch_count = torch.get_num_threads()
            _Pools.blas_counts = [library.num_threads for library in _blas().lib_controllers]
        _Pools.users, _Pools.mine.count = _Pools.users + 1, count
        _set(1, _counts(count))
    buffer = np.setbufsize(_BUFFER)
    try:
        with torch.inference_mode(False), torch.no_grad():
            yield
    finally:
        np.setbufsize(buffer)
        with _Pools.lock:
            _Pools.users, _Pools.mine.count = _Pools.users - 1, outer
            if outer:
                _set(1, _counts(outer))
            else:
                _set(_Pools.torch_count, [] if _Pools.users else _Pools.blas_counts)


@contextmanager
def for_a_module() -> Iterator[None]:
    """A user's module may be large, so torch gets the computation's threads while it runs."""
    before, count = torch.get_num_threads(), getattr(_Pools.mine, "count", None)
    _set(count or before, [])
    try:
        yield
    finally:
        _set(before, [])
