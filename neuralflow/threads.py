"""The thread counts of torch and BLAS, set for the length of a computation and then restored.

During a computation SciPy's BLAS, which does the factorizations, has the requested threads. Torch
and NumPy's own BLAS have one each: idle thread pools spin, so two would starve each other.
On macOS their BLAS is mostly Apple's Accelerate, which has either one thread or all that it likes.
"""

import ctypes
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
import torch
from threadpoolctl import ThreadpoolController

#: NumPy copies the operands of a broadcast into buffers unless their rows are this long. With its
#: default of 8,192, products over a few thousand nodes take twice the time.
_NUMPY_BUFFER_SIZE = 128

_ACCELERATE_PATH = "/System/Library/Frameworks/Accelerate.framework/Accelerate"
#: The values of its enum BLAS_THREADING.
_ACCELERATE_MULTI_THREADED = 0
_ACCELERATE_SINGLE_THREADED = 1


@dataclass
class _ProcessState:
    """BLAS has one thread count for the whole process, so the last computation restores it."""

    computations: int = 0  # that are running, in all Python threads
    saved_torch_count: int = 1
    saved_blas_counts: Sequence[int] = ()


class _ThreadState(threading.local):
    count: int | None = None  # that this Python thread's innermost computation has asked for


_lock = threading.Lock()
_process = _ProcessState()
_this_thread = _ThreadState()


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Factor matrices on `count` threads, and compute without gradients whatever the caller's mode.

    Blocks may be nested, and may run in several Python threads at once.
    """
    outer_count = _this_thread.count
    with _lock:
        if not _process.computations:
            _process.saved_torch_count = torch.get_num_threads()
            _process.saved_blas_counts = [each.num_threads for each in _blas().lib_controllers]
        _process.computations += 1
        _this_thread.count = count
        _set_counts(1, _blas_counts(count))
    saved_buffer_size = np.setbufsize(_NUMPY_BUFFER_SIZE)
    try:
        with torch.inference_mode(False), torch.no_grad(), _accelerate_threads(count):
            yield
    finally:
        np.setbufsize(saved_buffer_size)
        with _lock:
            _process.computations -= 1
            _this_thread.count = outer_count
            if outer_count:
                _set_counts(1, _blas_counts(outer_count))
            elif _process.computations:  # other Python threads are still using BLAS
                _set_counts(_process.saved_torch_count)
            else:
                _set_counts(_process.saved_torch_count, _process.saved_blas_counts)


@contextmanager
def module_threads() -> Iterator[None]:
    """Give torch the computation's threads while a user's module runs, since that may be large."""
    saved_count = torch.get_num_threads()
    _set_counts(_this_thread.count or saved_count)
    try:
        yield
    finally:
        _set_counts(saved_count)


@cache
def has_avx512() -> bool:
    """Whether BLAS is OpenBLAS with its AVX-512 kernels, which are fast for small matrices."""
    architectures = {library.get("architecture") for library in _blas().info()}
    return bool(architectures) and architectures <= {"SkylakeX", "Cooperlake", "SapphireRapids"}


@contextmanager
def _accelerate_threads(count: int) -> Iterator[None]:
    """threadpoolctl does not know Accelerate. Its setting belongs to the calling thread."""
    library = _accelerate()
    if library is None:
        yield
        return
    saved = library.BLASGetThreading()
    wanted = _ACCELERATE_SINGLE_THREADED if count == 1 else _ACCELERATE_MULTI_THREADED
    library.BLASSetThreading(wanted)
    try:
        yield
    finally:
        library.BLASSetThreading(saved)


@cache
def _accelerate() -> ctypes.CDLL | None:
    """Return Accelerate if its threads can be set while it runs, which needs macOS 15."""
    if sys.platform == "darwin":
        with suppress(OSError):
            library = ctypes.CDLL(_ACCELERATE_PATH)
            if hasattr(library, "BLASSetThreading"):
                return library
    return None


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def _blas_counts(count: int) -> list[int]:
    """Return a count for each BLAS library: 1 for the one in NumPy's wheel, and else `count`."""
    counts = []
    for library in _blas().lib_controllers:
        folders = Path(library.filepath).parts[-3:-1]
        belongs_to_numpy = "numpy" in folders or "numpy.libs" in folders
        counts.append(1 if belongs_to_numpy else count)
    return counts


def _set_counts(torch_count: int, blas_counts: Sequence[int] = ()) -> None:
    """Without `blas_counts`, the BLAS libraries are left as they are."""
    for library, count in zip(_blas().lib_controllers, blas_counts):
        if library.num_threads != count:
            library.set_num_threads(count)
    if torch.get_num_threads() != torch_count:
        torch.set_num_threads(torch_count)
