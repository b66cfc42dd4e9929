"""Built-in vector fields f(t, y), for y of shape (..., d), and clouds on their attractors."""

from collections.abc import Callable
from functools import lru_cache
from itertools import islice

import torch
from torch import Tensor

from neuralflow.flowmap.cloud import Cloud
from neuralflow.quadrature import sobol
from neuralflow.reference.scaled_ivp import FIRST_STEP, ScaledIVP
from neuralflow.threads import threads

#: A cloud on an attractor has so many states, and a rough solve is enough to get them there.
_ATTRACTOR_POINTS = 8192
_ATTRACTOR_SEED = 7
_ATTRACTOR_RESTART_STEPS = 32
_ATTRACTOR_TOLERANCE = 1e-3


def lotka_volterra(
    t: Tensor,
    y: Tensor,
    alpha: float = 1.0,
    beta: float = 1.0,
    gamma: float = 1.0,
    delta: float = 1.0,
) -> Tensor:
    """The predator–prey model of the paper's section 10.1."""
    prey, predators = y.unbind(-1)
    return torch.stack([prey * (alpha - beta * predators), predators * (delta * prey - gamma)], -1)


def lotka_volterra_invariant(
    y: Tensor, alpha: float = 1.0, beta: float = 1.0, gamma: float = 1.0, delta: float = 1.0
) -> Tensor:
    """The quantity that `lotka_volterra` conserves along each trajectory."""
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


def robertson(t: Tensor, y: Tensor, k1: float = 0.04, k2: float = 3e7, k3: float = 1e4) -> Tensor:
    """Three reactions whose rates lie nine orders of magnitude apart."""
    a, b, c = y.unbind(-1)
    slow = k1 * a
    fastest = k2 * b * b
    fast = k3 * b * c
    return torch.stack([fast - slow, slow - fast - fastest, fastest], -1)


def epidemic(t: Tensor, y: Tensor) -> Tensor:
    """The SIR model. y holds the susceptible and infected shares, and the two rates."""
    susceptible, infected, infection, recovery = y.unbind(-1)
    new_cases = infection * susceptible * infected
    zero = torch.zeros_like(infection)  # the rates do not change
    return torch.stack([-new_cases, new_cases - recovery * infected, zero, zero], -1)


def lorenz96(t: Tensor, y: Tensor, forcing: float = 8.0) -> Tensor:
    """yᵢ' = (yᵢ₊₁ − yᵢ₋₂) yᵢ₋₁ − yᵢ + forcing, on a ring of any size."""
    return (y.roll(-1, -1) - y.roll(2, -1)) * y.roll(1, -1) - y + forcing


def lorenz_attractor(sigma: float = 10.0, rho: float = 28.0, beta: float = 8 / 3) -> Cloud:
    return _attractor(lorenz, (sigma, rho, beta), d=3, half_width=rho, t_end=30.0)


def lorenz96_attractor(dimension: int = 40, forcing: float = 8.0) -> Cloud:
    return _attractor(lorenz96, (forcing,), d=dimension, half_width=forcing, t_end=3.0)


@lru_cache(1)
def _attractor(
    field: Callable[..., Tensor], args: tuple[float, ...], d: int, half_width: float, t_end: float
) -> Cloud:
    """Return the states at `t_end` of solutions that start all over a cube around zero."""
    x = half_width * sobol(d, _ATTRACTOR_POINTS, _ATTRACTOR_SEED).points
    ivp = ScaledIVP(lambda t, y: field(t, y, *args), x, x.new_tensor(half_width), (0.0, t_end))
    with threads(1):
        return Cloud(_end_states(ivp))


def _end_states(ivp: ScaledIVP) -> Tensor:
    """Solve by SciPy's DOP853, which is started anew after every few steps.

    The flow is chaotic, so other steps would give another cloud than the one in stored runs.
    """
    tau = 0.0
    w = None
    step = FIRST_STEP
    while True:
        solvers = ivp.integrate(_ATTRACTOR_TOLERANCE, False, tau, w, step)
        *_, solver = islice(solvers, _ATTRACTOR_RESTART_STEPS)
        if solver.t == 1:
            return ivp.states(solver.dense_output()(1.0), stiff=False)
        tau = solver.t
        w = solver.y
        step = solver.t - solver.t_old
