"""Classical ODE solvers, which give the references that errors are measured against."""

import warnings
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from neuralflow.errors import Breakdown

_EVALUATIONS = 20_000
ESCAPED = 1e12

#: f(t, y) for a batch y of shape (n, d), whose rows are independent. It may have the attribute
#: `longest_step`, which no solver then exceeds.
Field = Callable[[float, Tensor], Tensor]


class Motion:
    """The ODE for (y − x)/scale over the unit interval, which has no units."""

    def __init__(self, field: Field, x: Tensor, scale: Tensor, t_start: float, t_end: float):
        self.field, self.x, self.scale, self.t_start = field, x, scale, t_start
        self.span, self.calls = t_end - t_start, 0
        self.longest = min(1.0, getattr(field, "longest_step", np.inf) / (abs(self.span) or 1.0))
        self.noise = 1e-15 * float((x.abs() / scale).max())

    def __call__(self, tau: Tensor | float, w: Tensor) -> Tensor:
        self.calls += 1
        t = self.t_start + self.span * min(float(tau), 1.0)
        return self.field(t, self.x + self.scale * w) * (self.span / self.scale)

    def explicit(self, tol: float) -> Tensor:
        from torchdiffeq import odeint

        def counted(tau: Tensor, w: Tensor) -> Tensor:
            if self.calls > 600 + _EVALUATIONS * float(tau):  # too slow to get there: stiff
                raise Breakdown("too many evaluations")
            return self(tau, w)

        times = self.x.new_tensor([0.0, 1.0])
        # By default the end is interpolated, and the norm averages a hard point away.
        options = {
            "step_t": times[1:],
            "max_step": self.longest,
            "norm": lambda error: error.abs().max(),
        }
        start, atol = torch.zeros_like(self.x), max(tol, self.noise)
        return odeint(counted, start, times, rtol=tol, atol=atol, options=options)[1]

    def any_stiffness(self, tol: float, steps: int, keep: bool) -> tuple[list[float], list[Tensor]]:
        """LSODA's times and states, as far as it gets."""
        from scipy.integrate import LSODA

        def shaped(flat: np.ndarray) -> Tensor:
            return torch.from_numpy(flat.copy()).to(self.x.device).view_as(self.x)

        band = self.x.shape[1] - 1
        solver = LSODA(
            lambda tau, flat: self(tau, shaped(flat)).cpu().numpy().ravel(),
            0.0,
            np.zeros(self.x.numel()),
            1.0,
            rtol=tol,
            atol=max(tol, self.noise),
            max_step=self.longest,
            lband=band,
            uband=band,
        )
        times, states = [0.0], [shaped(solver.y)]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            while solver.status == "running" and len(times) <= steps:
                try:
                    solver.step()
                except Breakdown:
                    break
                if not np.isfinite(solver.y).all():
                    break
                times.append(solver.t)
                states = [*(states if keep else []), shaped(solver.y)]
                if np.abs(solver.y).max() > ESCAPED:
                    break
        return times, states


def solve_ode(field: Field, x: Tensor, scale: Tensor, t_start: float, t: float) -> Tensor | None:
    """The states at t from x, to about 1e-10 of `scale`, or None if no solver gets there."""
    if t == t_start:
        return x
    motion = Motion(field, x, scale, t_start, t)
    try:
        return x + scale * motion.explicit(1e-11)
    except (AssertionError, Breakdown):  # torchdiffeq asserts when its step underflows
        times, states = motion.any_stiffness(1e-11, _EVALUATIONS, keep=False)
        return x + scale * states[-1] if times[-1] == 1.0 else None
