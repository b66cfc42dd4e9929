"""SciPy's solvers, step by step. Each generator yields its solver after each step that succeeds.

It ends at the end of the interval, or where no step gives finite states.
"""

import threading
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from neuralflow.errors import Breakdown

if TYPE_CHECKING:
    from scipy.integrate import OdeSolver

Steps = Generator["OdeSolver", None, None]

#: Before SciPy 1.17 LSODA keeps its state in globals, so only one thread may use it at a time.
_LSODA_LOCK = (
    threading.RLock() if np.lib.NumpyVersion(scipy.__version__) < "1.17.0" else nullcontext()
)


@dataclass(frozen=True)
class SolverArguments:
    """The arguments of `scipy.integrate.OdeSolver`'s subclasses, under their names."""

    fun: Callable[[float, np.ndarray], np.ndarray]
    t0: float
    y0: np.ndarray
    t_bound: float
    rtol: float
    atol: float
    max_step: float
    first_step: float | None


class _LsodaFailure(Exception):
    """LSODA has given up, though the rate has raised no error."""


def explicit_steps(arguments: SolverArguments, smooth: bool) -> Steps:
    """Step by Dormand–Prince. `smooth` says that the rate has no jump or kink in time."""
    from scipy.integrate import DOP853, RK45

    # DOP853 squares its estimate of the error, and so lets some steps across a jump pass.
    method = DOP853 if smooth else RK45
    with np.errstate(all="ignore"):
        solver = method(**vars(arguments))
    yield from _steps(solver)


def stiff_steps(arguments: SolverArguments, block_size: int) -> Steps:
    """Step by LSODA, and from where that gives up by BDF. The Jacobian is block diagonal.

    LSODA starts with a method that is not stiff, and so may fail to start amid very high rates. It
    also fails if the rate itself calls `odeint`. SciPy's BDF is slower, but has neither fault.
    """
    with suppress(Breakdown):  # of the rate
        with _lsoda(arguments, block_size) as lsoda, suppress(_LsodaFailure):
            yield from _steps(lsoda)
            return
        first_step = arguments.first_step or None  # LSODA's steps may be lost in rounding
        if lsoda.step_size:
            first_step = min(lsoda.step_size, arguments.t_bound - lsoda.t)
        rest = replace(arguments, t0=lsoda.t, y0=lsoda.y, first_step=first_step)
        yield from _bdf_steps(rest, block_size)


@contextmanager
def _lsoda(arguments: SolverArguments, block_size: int) -> Iterator["OdeSolver"]:
    """Lend an LSODA that raises `_LsodaFailure` where SciPy's would warn."""
    from scipy.integrate import LSODA

    arguments = replace(arguments, first_step=None)  # its own choice is better
    with _LSODA_LOCK:
        solver = LSODA(**vars(arguments), lband=block_size - 1, uband=block_size - 1)
        integrator = solver._lsoda_solver._integrator
        run = integrator.runner

        def checked_run(*run_arguments: Any) -> tuple[np.ndarray, float, int]:
            y, t, state = run(*run_arguments)
            if state < 0:
                raise _LsodaFailure
            return y, t, state

        integrator.runner = checked_run
        try:
            yield solver
        finally:
            # SciPy 1.17 leaks a reference to each work array in each step, so they are emptied.
            integrator.rwork.resize(0, refcheck=False)
            integrator.iwork.resize(0, refcheck=False)


def _bdf_steps(arguments: SolverArguments, block_size: int) -> Steps:
    from scipy import sparse
    from scipy.integrate import BDF

    blocks = sparse.identity(len(arguments.y0) // block_size)
    sparsity = sparse.kron(blocks, np.ones((block_size, block_size)))
    with np.errstate(all="ignore"):
        solver = BDF(**vars(arguments), jac_sparsity=sparsity)
    with suppress(RuntimeError):  # SuperLU's word for a Jacobian that is not finite
        yield from _steps(solver)


def _steps(solver: "OdeSolver") -> Steps:
    while solver.status == "running":
        with np.errstate(all="ignore"):
            solver.step()
        if solver.status == "failed" or not np.isfinite(solver.y).all():
            return
        yield solver
