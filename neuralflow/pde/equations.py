"""Built-in equations. Each has `rhs`, `initial` and a `reference` that uses no network."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from neuralflow.errors import InputError
from neuralflow.pde.derivatives import Derivatives
from neuralflow.runs.reference import Motion


def mass(x: Tensor, u: Tensor, d: Derivatives) -> Tensor:
    return u


def kdv_energy(x: Tensor, u: Tensor, d: Derivatives) -> Tensor:
    return d(0) ** 2 / 2 - u**3


@dataclass(frozen=True)
class AllenCahn:
    """u_t = diffusion · u_xx + u − u³, periodic on [0, 2π)."""

    diffusion: float = 0.005

    def rhs(self, t: Tensor, x: Tensor, u: Tensor, d: Derivatives) -> Tensor:
        return self.diffusion * d(0, 0) + u - u**3

    def initial(self, x: Tensor) -> Tensor:
        return x[:, 0].sin() / 2 + (2 * x[:, 0]).cos() / 4

    def reference(self, t: float, x: Tensor, size: int = 512) -> Tensor:
        """Fourier collocation in space, and a classical ODE solver in time."""
        grid = torch.arange(size, dtype=x.dtype, device=x.device)
        waves = grid[: size // 2 + 1]

        def rate(t: float, u: Tensor) -> Tensor:
            return u - u**3 - self.diffusion * torch.fft.irfft(waves**2 * torch.fft.rfft(u))

        first = self.initial(grid[:, None] * (2 * math.pi / size))[None]
        if (last := Motion(rate, first, torch.ones_like(grid), (0.0, t)).end()) is None:
            raise InputError("the spectral solver did not reach this time")
        modes = torch.fft.rfft(last[0], norm="forward")[:-1]
        return 2 * (torch.exp(1j * x * waves[:-1]) @ modes).real - modes[0].real


@dataclass(frozen=True)
class KdV:
    """u_t = −6 u u_x − u_xxx: a fast soliton overtakes a slow one. Their speeds are k²."""

    k: tuple[float, float] = (1.0, 2.0)
    positions: tuple[float, float] = (-2.0, -6.0)

    def rhs(self, t: Tensor, x: Tensor, u: Tensor, d: Derivatives) -> Tensor:
        return -6 * u * d(0) - d(0, 0, 0)

    def initial(self, x: Tensor) -> Tensor:
        return self.reference(0.0, x)

    def reference(self, t: float, x: Tensor) -> Tensor:
        """Hirota's form: u = 2 (log τ)_xx, where τ is a sum of four exponentials."""
        (a, b), place = self.k, x[:, 0]
        first, second = (k * (place - at) - k**3 * t for k, at in zip(self.k, self.positions))
        both = first + second + 2 * math.log(abs(a - b) / (a + b))
        shares = torch.stack([0 * place, first, second, both], 1).softmax(1)
        rates = x.new_tensor([0, a, b, a + b])
        return 2 * (shares * (rates - (shares @ rates)[:, None]) ** 2).sum(1)


@dataclass(frozen=True)
class Heat:
    """u_t = diffusion · Δu on the unit square, with u = 0 on its boundary."""

    diffusion: float = 0.05

    def rhs(self, t: Tensor, x: Tensor, u: Tensor, d: Derivatives) -> Tensor:
        return self.diffusion * d.laplacian()

    def initial(self, x: Tensor) -> Tensor:
        return self.reference(0.0, x)

    def reference(self, t: float, x: Tensor) -> Tensor:
        modes = math.pi * x.new_tensor([[1, 1], [2, 1], [2, 3]])
        sizes = x.new_tensor([1.0, 0.5, 0.3]) * (-self.diffusion * t * modes.square().sum(1)).exp()
        return (x[:, None] * modes).sin().prod(2) @ sizes


@dataclass(frozen=True)
class AdvectionDiffusion:
    """u_t = diffusion · Δu − velocity·∇u on [−π, π)^d, from a periodic Gaussian bump."""

    velocity: tuple[float, ...] = (1.0, -0.8, 0.6, -0.4, 0.2)
    diffusion: float = 0.1
    variance: float = 1.2

    def rhs(self, t: Tensor, x: Tensor, u: Tensor, d: Derivatives) -> Tensor:
        transport = sum(speed * d(axis) for axis, speed in enumerate(self.velocity))
        return self.diffusion * d.laplacian() - transport

    def initial(self, x: Tensor) -> Tensor:
        return self.reference(0.0, x)

    def reference(self, t: float, x: Tensor) -> Tensor:
        variance = self.variance + 2 * self.diffusion * t
        moved = (x - t * x.new_tensor(self.velocity) + math.pi) % (2 * math.pi) - math.pi
        images = moved[..., None] + 2 * math.pi * x.new_tensor(range(-6, 7))
        profile = (-images.square() / (2 * variance)).exp().sum(2)
        return (profile * math.sqrt(self.variance / variance)).prod(1)
