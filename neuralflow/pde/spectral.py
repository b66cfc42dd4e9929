"""A reference solution for real scalar PDEs that are periodic in one or two dimensions.

It is the Fourier pseudospectral method of lines: derivatives are taken by the FFT on a uniform
grid, and a classical ODE solver moves the grid values in time. Between the grid points, the
solution is their trigonometric interpolant.
"""

import math
from collections.abc import Hashable
from functools import lru_cache
from typing import Any, Protocol

import torch
from torch import Tensor

from neuralflow.errors import InputError
from neuralflow.parametrizations.series import Axes
from neuralflow.pde.derivatives import Derivatives
from neuralflow.pde.form import Form
from neuralflow.reference.scaled_ivp import ScaledIVP

#: Solves start from snapshots at multiples of this time, so no result depends on earlier calls.
_SNAPSHOT_INTERVAL = 0.5
#: Each is one solve with its own limit on the work, so this limits the work of all.
_MAX_SNAPSHOTS = 2000
#: A grid up to this size goes straight to LSODA, which is cheap for it whether it is stiff or not.
_MAX_LSODA_POINTS = 128
_LSODA_TOLERANCE = 1e-11
_MAX_LSODA_STEPS = 20_000


class PeriodicEquation(Hashable, Protocol):
    """An equation u_t = rhs with its initial values. Its solver is cached by its hash."""

    def rhs(self, t: Any, x: Tensor, u: Tensor, d: Derivatives) -> Tensor: ...

    def initial(self, x: Tensor) -> Tensor: ...


def spectral_solution(
    equation: PeriodicEquation, period: float, size: int, t: float, x: Tensor
) -> Tensor:
    """Return u(t, x) on [0, period)^d for x of shape (n, d), from `size` points on each axis."""
    return _cached_solver(equation, period, size, x.shape[1], x.device).values(t, x)


class _SpectralSolver:
    def __init__(
        self, equation: PeriodicEquation, period: float, size: int, d: int, device: torch.device
    ) -> None:
        self._equation = equation
        self._shape = [size] * d
        indices = torch.arange(size, dtype=torch.float64, device=device)
        self._grid = torch.cartesian_prod(*[indices * (period / size)] * d).reshape(-1, d)
        modes = torch.where(indices > size / 2, indices - size, indices)
        modes[indices == size / 2] = 0  # the Nyquist mode has no real derivative
        self._ik = 2j * math.pi / period * modes
        self._ik_by_axis = torch.meshgrid(*[self._ik] * d, indexing="ij")
        # `Derivatives` needs a form. This one says that u is one real component, unscaled.
        self._form = Form([True] * d, self._grid.new_zeros(1, 1), scale=1.0, scalar=True)
        self._snapshots = {0: equation.initial(self._grid)[None]}

    def values(self, t: float, x: Tensor) -> Tensor:
        latest = max(0, math.floor(t / _SNAPSHOT_INTERVAL))
        if latest > _MAX_SNAPSHOTS:
            raise InputError(
                f"the spectral solver starts at t = 0, and goes no further than "
                f"t = {_MAX_SNAPSHOTS * _SNAPSHOT_INTERVAL:g}"
            )
        for k in range(len(self._snapshots) - 1, latest):
            self._snapshots[k + 1] = self._advance(k, (k + 1) * _SNAPSHOT_INTERVAL)
        on_grid = self._advance(latest, t).view(self._shape)
        coefficients = torch.fft.fftn(on_grid, norm="forward")
        # Sum the Fourier series over the modes of the first axis, and then over the second's.
        terms = (x[:, :1] * self._ik).exp() @ coefficients.reshape(len(coefficients), -1)
        if x.shape[1] == 2:
            terms = terms * (x[:, 1:] * self._ik).exp()
        return terms.sum(1).real

    def _advance(self, k: int, t: float) -> Tensor:
        """Return the grid values at time t, (1, points), starting from snapshot k."""
        start = self._snapshots[k]
        ivp = ScaledIVP(self._rate, start, torch.ones_like(start[0]), (k * _SNAPSHOT_INTERVAL, t))
        if ivp.span and start.numel() <= _MAX_LSODA_POINTS:
            *_, (fraction_done, change) = ivp.steps(_LSODA_TOLERANCE, _MAX_LSODA_STEPS)
            end = start + change if fraction_done == 1 else None
        else:
            end = ivp.end()
        if end is None:
            raise InputError("the spectral solver did not reach this time")
        return end

    def _rate(self, t: float, u: Tensor) -> Tensor:
        coefficients = torch.fft.fftn(u.view(self._shape))

        def differentiate(axes: Axes) -> Tensor:
            product = math.prod((self._ik_by_axis[axis] for axis in axes), start=coefficients)
            return torch.fft.ifftn(product).real.reshape(1, -1)

        d = Derivatives(self._form, differentiate)
        return self._equation.rhs(t, self._grid, u[0], d)[None]


_cached_solver = lru_cache(maxsize=2)(_SpectralSolver)
