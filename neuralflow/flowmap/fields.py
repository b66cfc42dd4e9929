"""Built-in vector fields f(t, y), for y of shape (..., d)."""

import torch
from torch import Tensor


def lotka_volterra(
    t: Tensor,
    y: Tensor,
    alpha: float = 1.0,
    beta: float = 1.0,
    gamma: float = 1.0,
    delta: float = 1.0,
) -> Tensor:
    prey, predators = y.unbind(-1)
    return torch.stack([prey * (alpha - beta * predators), predators * (delta * prey - gamma)], -1)


def lotka_volterra_invariant(
    y: Tensor, alpha: float = 1.0, beta: float = 1.0, gamma: float = 1.0, delta: float = 1.0
) -> Tensor:
    prey, predators = y.unbind(-1)
    return delta * prey - gamma * prey.log() + beta * predators - alpha * predators.log()


def pendulum(t: Tensor, y: Tensor, frequency: float = 1.0) -> Tensor:
    angle, speed = y.unbind(-1)
    return torch.stack([speed, -(frequency**2) * angle.sin()], -1)


def van_der_pol(t: Tensor, y: Tensor, mu: float = 1.0) -> Tensor:
    x, speed = y.unbind(-1)
    return torch.stack([speed, mu * (1 - x * x) * speed - x], -1)


def lorenz(
    t: Tensor, y: Tensor, sigma: float = 10.0, rho: float = 28.0, beta: float = 8 / 3
) -> Tensor:
    a, b, c = y.unbind(-1)
    return torch.stack([sigma * (b - a), a * (rho - c) - b, a * b - beta * c], -1)


def pendulum_chain(t: Tensor, y: Tensor, coupling: float = 0.5) -> Tensor:
    """Pendulums on a ring, joined by springs. y holds all angles, then all speeds."""
    angles, speeds = y.chunk(2, -1)
    springs = angles.roll(1, -1) - 2 * angles + angles.roll(-1, -1)
    return torch.cat([speeds, coupling * springs - angles.sin()], -1)
