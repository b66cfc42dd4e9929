"""Built-in equations. Each has `rhs`, `initial` and a `reference` that uses no network."""

import cmath
import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import jnp_zeros, jv
from torch import Tensor

from neuralflow.pde.derivatives import Derivatives
from neuralflow.pde.spectral import spectral


def mass(x: Tensor, u: Tensor, d: Derivatives) -> Tensor:
    return u


def kdv_energy(x: Tensor, u: Tensor, d: Derivatives) -> Tensor:
    return d(0) ** 2 / 2 - u**3


@dataclass(frozen=True)
class AllenCahn:
    """u_t = diffusion · u_xx + u − u³, periodic on [0, 2π)."""

    diffusion: float = 0.005

    def rhs(self, t: Tensor, x: Tensor, u: Tensor, d: Derivatives) -> Tensor:
        return self.diffusion * d.laplacian() + u - u**3

    def initial(self, x: Tensor) -> Tensor:
        return x[:, 0].sin() / 2 + (2 * x[:, 0]).cos() / 4

    def reference(self, t: float, x: Tensor, size: int = 512) -> Tensor:
        return spectral(self, 2 * math.pi, size, t, x)


@dataclass(frozen=True)
class AllenCahn2D(AllenCahn):
    """The same on [0, 2π)², from stripes of either sign that sharpen into fronts."""

    def initial(self, x: Tensor) -> Tensor:
        return x[:, 1].sin().sinh() * (3 * x[:, 0].sin()).cosh() / 25

    def reference(self, t: float, x: Tensor, size: int = 192) -> Tensor:
        return spectral(self, 2 * math.pi, size, t, x)


@dataclass(frozen=True)
class KuramotoSivashinsky:
    """u_t = −u u_x − u_xx − u_xxxx, periodic on [0, 8π)."""

    def rhs(self, t: Tensor, x: Tensor, u: Tensor, d: Derivatives) -> Tensor:
        return -u * d(0) - d(0, 0) - d(0, 0, 0, 0)

    def initial(self, x: Tensor) -> Tensor:
        return (x[:, 0] / 4).cos() * (1 + (x[:, 0] / 4).sin())

    def reference(self, t: float, x: Tensor, size: int = 64) -> Tensor:
        return spectral(self, 8 * math.pi, size, t, x)


@dataclass(frozen=True)
class Burgers:
    """u_t = viscosity · u_xx − u u_x, periodic on [−1, 1). A shock forms at 0."""

    viscosity: float = 0.01 / math.pi

    def rhs(self, t: Tensor, x: Tensor, u: Tensor, d: Derivatives) -> Tensor:
        return self.viscosity * d(0, 0) - u * d(0)

    def initial(self, x: Tensor) -> Tensor:
        return -(math.pi * x[:, 0]).sin()

    def reference(self, t: float, x: Tensor) -> Tensor:
        """Cole and Hopf's formula: a weighted mean of the initial values around x."""
        if not t:
            return self.initial(x)
        width = math.sqrt(2 * self.viscosity * t)
        reach, step = t + 10 * width, min(width, math.sqrt(self.viscosity)) / 4
        shifts = torch.arange(-reach, reach, step, dtype=x.dtype, device=x.device)
        angles = math.pi * (x - shifts)
        exponents = -angles.cos() / (2 * math.pi * self.viscosity) - (shifts / width) ** 2 / 2
        return -(exponents.softmax(1) * angles.sin()).sum(1)


@dataclass(frozen=True)
class CubicSchroedinger:
    """u_t = i (u_xx / 2 + |u|² u): two bound solitons, which focus and part again after π/2."""

    def rhs(self, t: Tensor, x: Tensor, u: Tensor, d: Derivatives) -> Tensor:
        return 1j * (d(0, 0) / 2 + u.abs() ** 2 * u)

    def initial(self, x: Tensor) -> Tensor:
        return self.reference(0.0, x)

    def reference(self, t: float, x: Tensor) -> Tensor:
        """Satsuma and Yajima's breather."""
        s, turn = x[:, 0], cmath.exp(0.5j * t)
        below = (4 * s).cosh() + 4 * (2 * s).cosh() + 3 * math.cos(4 * t)
        return 4 * turn * ((3 * s).cosh() + 3 * turn**8 * s.cosh()) / below


@dataclass(frozen=True)
class PluckedString:
    """u_tt = u_xx on [0, 1] with fixed ends, released from a triangle with a rounded tip."""

    place: float = 0.3
    rounding: float = 0.04

    def rhs(self, t: Tensor, x: Tensor, u: Tensor, d: Derivatives) -> Tensor:
        return d(0, 0)

    def initial(self, x: Tensor) -> Tensor:
        return self.reference(0.0, x)

    def reference(self, t: float, x: Tensor) -> Tensor:
        """The triangle's sine series, smoothed by a Gaussian."""
        k = math.pi * torch.arange(1, 3 / self.rounding + 2, dtype=x.dtype, device=x.device)
        sizes = 2 * (k * self.place).sin() / (k * k * self.place * (1 - self.place))
        return (k * x).sin() @ (sizes * (-((k * self.rounding) ** 2) / 2).exp() * (k * t).cos())


@dataclass(frozen=True)
class HeatOnDisc:
    """u_t = diffusion · Δu on the unit disc, with no flux through its rim."""

    diffusion: float = 0.05

    def level(self, x: Tensor) -> Tensor:
        return x.square().sum(1) - 1

    def rhs(self, t: Tensor, x: Tensor, u: Tensor, d: Derivatives) -> Tensor:
        return self.diffusion * d.laplacian()

    def initial(self, x: Tensor) -> Tensor:
        return self.reference(0.0, x)

    def reference(self, t: float, x: Tensor) -> Tensor:
        """A constant and three Bessel modes."""
        z = (x[:, 0] + 1j * x[:, 1]).numpy(force=True)
        found = np.ones(len(z))
        for order, count, size in ((0, 1, 0.8), (1, 2, 1.0), (3, 1, 0.7)):
            k = jnp_zeros(order, count)[-1]
            mode = jv(order, k * np.abs(z)) * np.cos(order * np.angle(z))
            found += size * math.exp(-self.diffusion * k * k * t) * mode
        return x.new_tensor(found)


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
