"""The reference behind the reported error of a non-stiff flow map: torchdiffeq's Dormand–Prince.

It shares no code with the ensemble solver, to whose solutions a map may have been fitted, so it
shows that one's error too. It runs on the device of the states, and is imported when first used.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from neuralflow.errors import Breakdown
from neuralflow.reference.scaled_ivp import FIRST_STEP, ScaledIVP
from neuralflow.stepping.clock import check_time

#: No smaller relative tolerance can be met in float64.
_MIN_RTOL = 1e-14
#: Down to this tolerance the method of order 5 is the quicker one.
_MIN_ORDER_5_TOLERANCE = 1e-9
#: The error ratio of a step in which f was NaN, so that it is tried again with a shorter one.
_FAILED_STEP_RATIO = 1e30


class _Stopped(Exception):
    """The solver has used up its calls, or its steps have shrunk to nothing."""


def independent_states(
    ivp: ScaledIVP,
    times: Sequence[float],
    tol: float,
    max_calls: float = math.inf,
    relative: bool = False,
) -> Tensor | None:
    """Return the states (times, n, d), or None if the solver does not get to the last time.

    The method is `dopri8` for a small tolerance, unless f has jumps or kinks in t, and else
    `dopri5`. Each time ends a step, since torchdiffeq's dense output has only order 4.

    Args:
        times: within the problem's interval, in its direction.
        tol: for the root mean square of each component's local error, in units of `ivp.scale`.
        max_calls: of f.
        relative: whether errors refer to |y| + `ivp.scale` instead, however small y gets.
    """
    rate = _ScaledRate(ivp, max_calls, relative)
    w = (ivp.x.T.contiguous() - rate.origin) / rate.scale
    tau = 0.0
    states = []
    for t in times:
        end = min(1.0, (t - ivp.t_start) / (ivp.span or 1.0))
        for piece in ivp.pieces:
            piece_end = min(piece.end, end)
            if piece_end <= tau:
                continue
            try:
                w = _advance(rate, w, tau, piece_end, piece.solver_step, tol)
            except _Stopped:
                return None
            tau = piece_end
        states.append(rate.states(w))
    return torch.stack(states)


class _ScaledRate:
    """dw/dτ for w = (y − origin) / scale, (d, n), with a callback for the start of each step."""

    def __init__(self, ivp: ScaledIVP, max_calls: float, relative: bool) -> None:
        self.ivp = ivp
        self.max_calls = max_calls
        self.relative = relative
        x = ivp.x.T.contiguous()  # fields are faster with the states on the last axis
        self.origin = torch.zeros_like(x) if relative else x
        self.scale = ivp.scale[:, None]
        #: The step in τ that the solver last wanted to take.
        self.step = FIRST_STEP

    def states(self, w: Tensor) -> Tensor:
        return torch.addcmul(self.origin, self.scale, w).T

    def __call__(self, tau: Tensor, w: Tensor) -> Tensor:
        ivp = self.ivp
        check_time()
        ivp.calls += 1
        try:
            return ivp.rate_at(float(tau), self.states(w)).T * (ivp.span / self.scale)
        except Breakdown:
            return torch.full_like(w, math.nan)

    def callback_step(self, tau: Tensor, w: Tensor, step: Tensor) -> None:
        self.step = float(step)
        if self.ivp.calls > self.max_calls or not tau + step > tau or not w.isfinite().all():
            raise _Stopped


def _advance(
    rate: _ScaledRate, w: Tensor, start: float, end: float, max_step: float, tol: float
) -> Tensor:
    """Return w at τ = `end`, from w at `start`."""
    with torch.device("cpu"):  # it makes its tableaux as it is imported, on the default device
        import torchdiffeq

    ivp = rate.ivp
    rtol, atol = ivp.tolerances(tol, _MIN_RTOL)
    if rate.relative:
        rtol = max(tol, ivp.noise, _MIN_RTOL)
        atol = rtol
    needs_order_8 = max(tol, ivp.noise) < _MIN_ORDER_5_TOLERANCE and not ivp.has_corners
    taus = w.new_tensor([start, end])
    with torch.no_grad():
        solution = torchdiffeq.odeint(
            rate,
            w,
            taus,
            rtol=rtol,
            atol=atol,
            method="dopri8" if needs_order_8 else "dopri5",
            options={
                "first_step": min(rate.step, max_step),
                "max_step": max_step,
                "step_t": taus[1:],
                "norm": _largest_row_norm,
            },
        )
    return solution[-1]


def _largest_row_norm(error_ratios: Tensor) -> Tensor:
    """Return the largest root mean square of any row. torchdiffeq's own norm would mix the rows."""
    ratio = error_ratios.square().mean(1).amax().sqrt()
    return ratio.nan_to_num(_FAILED_STEP_RATIO, _FAILED_STEP_RATIO)
