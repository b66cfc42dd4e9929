"""Classical solvers in C with a compiled field, called through ctypes."""

import importlib.util
import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from ctypes import CDLL, c_char_p, c_double, c_int, c_size_t, c_void_p
from pathlib import Path

import numpy as np

from benchmarks.c_builds import build, has_header
from benchmarks.c_fields import Model
from benchmarks.turns import ROUNDS

#: A stiff solver is tuned over these rtol, and over atol = rtol · share · size with these shares.
#: The likeliest shares come first, which ends the later searches sooner.
_RTOLS = [10 ** (-k / 4) for k in range(4, 41)]
_ATOL_SHARES = [10.0**-k for k in (3, 2, 4, 1, 5, 0, 6, -1, 7, -2)]
#: A search along rtol ends where a setting misses the goal at this multiple of the best time.
_HOPELESS = 2.0
#: The settings that meet the goal are timed in turns, on so many inputs.
_TUNING_INPUTS = 64
_STDERR = 2


class RK4:
    """The classical Runge–Kutta method with even steps, vectorized over the batch."""

    def __init__(self, model: Model) -> None:
        self._library = build("rk4.c", model.header)
        self._library.solve.argtypes = [c_size_t, c_void_p, c_double, c_int, c_void_p]
        self._block_size = self._library.block_size()
        self._state_count = model.state_count

    def solve(self, p: np.ndarray, t_end: float, steps: int) -> np.ndarray:
        """Return the states (n, d) for inputs (n, m)."""
        if len(p) % self._block_size:
            raise ValueError(f"The number of points must be a multiple of {self._block_size}.")
        p = np.ascontiguousarray(p, float)
        states = np.empty((len(p), self._state_count))
        self._library.solve(len(p), p.ctypes.data, t_end, steps, states.ctypes.data)
        return states


class StiffSolver:
    """The library of cvode.c or lsoda.c, which solves for one input after the other."""

    def __init__(self, name: str, library: CDLL, state_count: int) -> None:
        library.solve.argtypes = [c_size_t, c_void_p, c_size_t, c_void_p, c_void_p]
        library.set_tolerances.argtypes = [c_double, c_void_p]
        self.name = name
        self._library = library
        self._state_count = state_count

    def solve(self, p: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return the states (times, ..., d) for inputs (..., m), or all NaN if a solve fails."""
        p = np.ascontiguousarray(p, float)
        times = np.ascontiguousarray(times, float)
        states = np.empty((len(times), *p.shape[:-1], self._state_count))
        count = p.size // p.shape[-1]
        arguments = (count, p.ctypes.data, len(times), times.ctypes.data, states.ctypes.data)
        if self._library.solve(*arguments):
            states.fill(np.nan)
        return states

    @np.errstate(all="ignore")  # a loose solve may overflow
    def tune(
        self,
        p: np.ndarray,
        times: np.ndarray,
        error: Callable[[np.ndarray], float],
        goal: float,
        sizes: np.ndarray,
    ) -> str:
        """Take the quickest tolerances whose states have an `error` within the goal, and name them.

        Each state's atol is a share of rtol times its entry in `sizes`. For each share the loosest
        rtol that meets the goal is found, and the quickest of these pairs wins.
        """

        def timed(rtol: float, share: float, inputs: np.ndarray) -> tuple[np.ndarray, float]:
            self._set_tolerances(rtol, rtol * share * sizes)
            with _without_stderr():
                began = time.process_time()
                return self.solve(inputs, times), time.process_time() - began

        adequate = []
        best_seconds = math.inf
        for share in _ATOL_SHARES:
            for rtol in _RTOLS:
                states, seconds = timed(rtol, share, p)
                if error(states) <= goal:
                    adequate.append((rtol, share))
                    best_seconds = min(best_seconds, seconds)
                    break
                if seconds > _HOPELESS * best_seconds and np.isfinite(states).all():
                    break
        if not adequate:
            raise RuntimeError(f"No setting of {self.name} reaches an error of {goal:.1e}.")

        few = p[:_TUNING_INPUTS]
        rounds = [[timed(*pair, few)[1] for pair in adequate] for _ in range(ROUNDS)]
        rtol, share = adequate[np.min(rounds, 0).argmin()]
        self._set_tolerances(rtol, rtol * share * sizes)
        return f"rtol {rtol:.1e}, atol {rtol * share:.1e} · size"

    def _set_tolerances(self, rtol: float, atol: np.ndarray) -> None:
        atol = np.ascontiguousarray(atol, float)
        if self._library.set_tolerances(rtol, atol.ctypes.data):
            raise ValueError(f"{self.name} refuses rtol = {rtol} with atol = {atol}.")


def stiff_solvers(model: Model) -> Iterator[StiffSolver]:
    """Yield those of CVODE and LSODA that are installed."""
    if _has_sundials():
        library = build("cvode.c", model.header, [*_sundials_flags(), "-lsundials_cvode"])
        if library.create():
            raise RuntimeError("CVODE could not be set up.")
        library.version.restype = c_char_p
        yield StiffSolver(f"CVODE {library.version().decode()}", library, model.state_count)
    folder = _lsoda_folder()
    if folder:
        library = build("lsoda.c", model.header, [*_link_flags(folder), "-llsoda"])
        yield StiffSolver("LSODA, numbalsoda", library, model.state_count)


def notes_on_stiff_solvers() -> Iterator[str]:
    """Say which SUNDIALS runs, and what to install for a solver that is left out."""
    remedy = "Install `sundials` from conda-forge, and set SUNDIALS_ROOT to its prefix."
    if not _has_sundials():
        yield f"(SUNDIALS is not installed, and CVODE is left out. {remedy})"
    elif _sundials_flags():
        yield f"SUNDIALS is the one in {os.environ['SUNDIALS_ROOT']}."
    else:
        yield (
            "SUNDIALS is the system's. Debian 12's is built without optimization, and takes two to "
            f"three times as long as it should. {remedy}"
        )
    if not _lsoda_folder():
        yield (
            "(numbalsoda is not installed, and LSODA is left out. Run `pip install --no-deps "
            "numbalsoda`, which needs compilers for C++ and Fortran.)"
        )


def _link_flags(folder: Path) -> list[str]:
    return [f"-L{folder}", f"-Wl,-rpath,{folder}"]


def _sundials_flags() -> list[str]:
    if not os.environ.get("SUNDIALS_ROOT"):
        return []
    root = Path(os.environ["SUNDIALS_ROOT"]).resolve()
    if not (root / "include" / "cvode").is_dir():
        raise SystemExit(
            f"SUNDIALS_ROOT is {root}, which has no include/cvode. Correct or unset it."
        )
    return [f"-I{root / 'include'}", *_link_flags(root / "lib")]


def _has_sundials() -> bool:
    return has_header("cvode/cvode.h", _sundials_flags())


def _lsoda_folder() -> Path | None:
    """Return where numbalsoda has its library. The package is not imported, as it needs Numba."""
    package = importlib.util.find_spec("numbalsoda")
    return Path(package.origin).parent if package and package.origin else None


@contextmanager
def _without_stderr() -> Iterator[None]:
    """Hide the solvers' complaints about tolerances that are too loose."""
    saved = os.dup(_STDERR)
    try:
        with open(os.devnull, "wb") as null:
            os.dup2(null.fileno(), _STDERR)
        yield
    finally:
        os.dup2(saved, _STDERR)
        os.close(saved)
