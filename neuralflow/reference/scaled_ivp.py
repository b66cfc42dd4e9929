"""A batch of initial value problems in dimensionless form, and SciPy's solvers for it.

The solutions are the references against which errors are measured. The batch is solved as one
system: by Dormand–Prince (DOP853 or RK45) if it is not stiff, and else by LSODA.
`max_seconds` can stop a solve at any call of f, which then raises `OutOfTime`.
"""

import math
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from neuralflow.errors import Breakdown, UserError, time_text, warn
from neuralflow.intake.time_features import TimeFeatures
from neuralflow.reference.scipy_steps import SolverArguments, explicit_steps, stiff_steps
from neuralflow.stepping.clock import check_time

if TYPE_CHECKING:
    from scipy.integrate import OdeSolver

#: The first step in τ, where nothing better is known.
FIRST_STEP = 0.25
#: A solve ends once an entry of w exceeds this.
ESCAPE_SIZE = 1e12
#: SciPy warns of a smaller relative tolerance.
_MIN_RTOL = 3e-14
#: A few units of float64's rounding.
STATE_ROUNDING = 1e-15

#: f(t, y) for a batch y of shape (n, d), whose rows are independent.
Rate = Callable[[float, Tensor], Tensor]


@dataclass(frozen=True)
class EndStateLimits:
    """The accuracy and the effort of `ScaledIVP.end`.

    Our own test for stiffness is that, on reaching τ, the explicit solver has called f more than
    initial_calls + calls_per_forced_step · (the steps that f's pulses force) + explicit_calls · τ
    times.
    """

    tolerance: float = 1e-11
    explicit_calls: int = 20_000
    initial_calls: int = 600
    calls_per_forced_step: int = 40
    max_stiff_steps: int = 20_000
    max_stiff_dimension: int = 512  # LSODA's Jacobian has a dense block for each state


_END_STATE_LIMITS = EndStateLimits()


class UnitPiece(NamedTuple):
    """A part of the unit interval. It starts where the one before it ends."""

    end: float
    max_step: float

    @property
    def solver_step(self) -> float:
        """The longest step of a solver. LSODA samples f only at its steps' ends, so it is half."""
        return self.max_step / 2 if self.max_step < 1 else 1.0


def unit_pieces(features: TimeFeatures | None, t_start: float, t_end: float) -> list[UnitPiece]:
    """Return the parts of 0 ≤ τ ≤ 1 in order, each with its end and its longest step in τ."""
    span = t_end - t_start
    if not span:
        return []
    if features is None:
        return [UnitPiece(1.0, 1.0)]
    return [
        UnitPiece((end - t_start) / span, min(1.0, max_step / abs(span)))
        for _, end, max_step in features.between(t_start, t_end)
    ]


def state_rounding(x: Tensor, scale: Tensor) -> float:
    """Return the rounding error of the states x (n, d), in units of `scale` (d,)."""
    return STATE_ROUNDING * float((x.abs() / scale).max())


class _Flattened(NamedTuple):
    """x and the scale, in the order in which a solver holds the entries of w."""

    x: np.ndarray
    scale: np.ndarray
    order: Literal["C", "F"]


class ScaledIVP:
    """The problem y' = f(t, y), y(t_start) = x, without units.

    With w = (y − x) / scale and τ = (t − t_start) / span, it reads

        dw/dτ = span · f(t, x + scale · w) / scale,    w(0) = 0,    0 ≤ τ ≤ 1.

    Args:
        x: (n, d), the initial states.
        scale: (d,), a typical distance for each component.
        time_features: those of f. No solver steps over one of its pulses.
        noise: f's relative rounding error. No solver is asked for a smaller tolerance.

    Attributes:
        pieces: the parts of 0 ≤ τ ≤ 1 in order, each with its end and its longest step in τ.
        calls: how often f has been called.
        rounding: the rounding error of x, in the units of w.
        rtol_factor: the relative tolerance, as a multiple of the absolute one. A caller may lower
            it, where the states travel far together.
        failure: the error that f has raised since the last successful step, if any.
    """

    def __init__(
        self,
        rate: Rate,
        x: Tensor,
        scale: Tensor,
        interval: tuple[float, float],
        time_features: TimeFeatures | None = None,
        noise: float = 0.0,
    ) -> None:
        self.rate = rate
        self.x = x
        self.scale = scale
        self.noise = noise
        self.t_start, self.t_end = interval
        self.span = self.t_end - self.t_start
        self.rounding = state_rounding(x, scale)
        self.rtol_factor = 1.0
        self.calls = 0
        self.failure: Breakdown | None = None
        self.pieces = unit_pieces(time_features, self.t_start, self.t_end)
        self.has_corners = bool(time_features and time_features.corners)
        self._feels_rounding = bool(time_features and time_features.feels_rounding)
        self._flattened_by_solver: dict[bool, _Flattened] = {}

    @property
    def noise_floor(self) -> float:
        """The relative error that no solver gets below: f's noise, or the rounding of x."""
        return max(self.noise, self.rounding)

    def tolerances(self, tol: float, min_rtol: float = _MIN_RTOL) -> tuple[float, float]:
        """Return a solver's rtol and atol for w. Neither asks for more than rounding allows."""
        tol = max(tol, self.noise)
        return max(tol * self.rtol_factor, self.noise, min_rtol), max(tol, self.rounding)

    def end(
        self, max_calls: float = math.inf, limits: EndStateLimits = _END_STATE_LIMITS
    ) -> Tensor | None:
        """Return the states at t_end, to about 1e-10 of `scale`, or None if no solver gets there.

        The explicit solver is tried first, and then LSODA.
        """
        if not self.span:
            return self.x
        states = self._explicit_end(max_calls, limits)
        if states is None and self.x.shape[1] <= limits.max_stiff_dimension:
            states = self._stiff_end(max_calls, limits)
        if states is None and isinstance(self.failure, UserError):
            warn(f"No error is measured at t = {time_text(self.t_end)}. {self.failure}.")
        return states

    def _explicit_end(self, max_calls: float, limits: EndStateLimits) -> Tensor | None:
        tol = limits.tolerance
        if not self.has_corners:
            # SciPy's norm is a root mean square, in which one hard state counts little.
            tol /= self.x.numel() ** 0.5
        starts = [0.0, *(piece.end for piece in self.pieces)]
        forced_steps = sum(
            (piece.end - start) / piece.max_step for start, piece in zip(starts, self.pieces)
        )
        free_calls = limits.initial_calls + limits.calls_per_forced_step * forced_steps
        calls_per_tau = min(max_calls, limits.explicit_calls)
        for solver in self.integrate(max(tol, _MIN_RTOL), stiff=False):
            if solver.t == 1.0:
                return self.states(solver.y, stiff=False)
            if self.calls > free_calls + calls_per_tau * solver.t:
                break
        return None

    def _stiff_end(self, max_calls: float, limits: EndStateLimits) -> Tensor | None:
        for tau, w in self.steps(limits.tolerance, limits.max_stiff_steps):
            if tau == 1.0:
                return self.x + self.scale * w
            if self.calls > max_calls:
                break
        return None

    def steps(self, tol: float, count: int) -> Iterator[tuple[float, Tensor]]:
        """Yield τ and w, of shape (n, d), at the start and after at most `count` steps of LSODA."""
        yield 0.0, torch.zeros_like(self.x)
        for solver in islice(self.integrate(tol, stiff=True), count):
            yield solver.t, self.x.new_tensor(solver.y).view(self.x.shape)

    def rate_at(self, tau: float, y: Tensor) -> Tensor:
        """Return f at the time τ, in the user's units.

        Where t is so large that its rounding would make f a staircase, f is interpolated between
        the two nearest times.
        """
        if tau >= 1:
            return self.rate(self.t_end, y)
        elapsed = self.span * tau
        t = self.t_start + elapsed
        rest = elapsed - (t - self.t_start)
        if not (self._feels_rounding and rest):
            return self.rate(t, y)
        neighbour = math.nextafter(t, math.copysign(math.inf, rest))
        return torch.lerp(self.rate(t, y), self.rate(neighbour, y), rest / (neighbour - t))

    def states(self, w: np.ndarray, stiff: bool) -> Tensor:
        """Return y = x + scale · w, of shape (n, d), for the flat w of this kind of solver."""
        x, scale, order = self._flattened(stiff)
        y = scale * w
        y += x
        return torch.from_numpy(y.reshape(self.x.shape, order=order)).to(self.x.device)

    def _flattened(self, stiff: bool) -> _Flattened:
        if stiff not in self._flattened_by_solver:
            # LSODA's banded Jacobian needs w state by state. Fields are faster with it component
            # by component.
            order: Literal["C", "F"] = "C" if stiff else "F"
            x = self.x.cpu().numpy().ravel(order)
            scale = self.scale.expand_as(self.x).cpu().numpy().ravel(order)
            self._flattened_by_solver[stiff] = _Flattened(x, scale, order)
        return self._flattened_by_solver[stiff]

    def integrate(
        self,
        tol: float,
        stiff: bool,
        tau: float = 0.0,
        w: np.ndarray | None = None,
        step: float = FIRST_STEP,
    ) -> Generator["OdeSolver", None, None]:
        """Yield SciPy's solver after each step, until τ = 1, a failure, or the escape of a state.

        It starts at `tau` from the flat `w`, which by default is zero. A solver but LSODA tries
        `step` first. Each piece of the interval gets a new solver, with that piece's longest step.
        """
        if w is None:
            w = np.zeros(self.x.numel())
        rtol, atol = self.tolerances(tol)
        rate = self._scaled_rate(stiff)
        for piece in self.pieces:
            if piece.end <= tau:
                continue
            max_step = piece.solver_step
            # Left to itself, DOP853 spends its first steps on growing from next to nothing.
            first_step = min(step, max_step, piece.end - tau)
            arguments = SolverArguments(rate, tau, w, piece.end, rtol, atol, max_step, first_step)
            if stiff:
                solvers = stiff_steps(arguments, block_size=self.x.shape[1])
            else:
                solvers = explicit_steps(arguments, smooth=not self.has_corners)
            with closing(solvers):
                for solver in solvers:
                    tau = solver.t
                    w = solver.y
                    step = solver.step_size
                    self.failure = None
                    yield solver
                    if np.abs(solver.y).max() > ESCAPE_SIZE:
                        return
            if tau < piece.end:
                return

    def _scaled_rate(self, stiff: bool) -> Callable[[float, np.ndarray], np.ndarray]:
        """Return dw/dτ as a function of τ and the flat w. It notes where f fails."""
        _, scale, order = self._flattened(stiff)
        factor = (self.span / torch.from_numpy(scale)).numpy()

        def scaled_rate(tau: float, w: np.ndarray) -> np.ndarray:
            check_time()
            self.calls += 1
            try:
                rate = self.rate_at(float(tau), self.states(w, stiff))
            except Breakdown as failure:
                self.failure = failure
                if stiff:
                    raise
                return np.full_like(w, np.nan)  # an explicit solver then tries a shorter step
            return rate.cpu().numpy().ravel(order) * factor

        return scaled_rate
