"""Reference solutions of iψ' = Hψ, with H = −Σᵢ kineticᵢ ∂ᵢ² + V, for measuring a run's error.

One is a Fourier pseudospectral solver for any potential. The other is the closed form for a
Gaussian in a quadratic potential, in any dimension.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy import fft, linalg, special
from torch import Tensor

from neuralflow.gaussians import monomials
from neuralflow.gaussians.grid import Grid, GridSpace
from neuralflow.gaussians.packets import Packets
from neuralflow.linalg.arrays import to_numpy
from neuralflow.stepping.clock import check_time


@dataclass(frozen=True)
class ChebyshevLimits:
    """The length of the Chebyshev series, and its work: its terms times the grid's points."""

    max_work: float = 2e9
    min_work_per_term: int = 1000  # a term costs at least as much as for so many points
    #: Jₙ(x) falls rapidly beyond n = x, on a scale of ∛x. The series has x + 12 ∛x + 20 terms.
    decay_lengths: int = 12
    extra_terms: int = 20
    #: V is cut off at so many times the grid's largest kinetic energy above its top on the wave.
    #: A barrier far above any energy that the grid can hold would only lengthen the series.
    potential_headroom: int = 3
    negligible_value: float = 1e-12  # where the wave is smaller, it counts as absent


_CHEBYSHEV = ChebyshevLimits()
#: The outermost cells at each end of an axis, one in so many, count as its edge.
_CELLS_PER_EDGE_CELL = 16
#: A reference can measure an error that is so many times its leakage, or any at the lesser leakage.
_MIN_ERROR_PER_LEAKAGE = 5
_NEGLIGIBLE_LEAKAGE = 1e-9


def grid_solution(
    space: GridSpace, kinetic: Tensor, wave: Tensor, t: float, limits: ChebyshevLimits = _CHEBYSHEV
) -> Tensor | None:
    """Return exp(−itH) times an element of the space, or None if that is too much work.

    This is the Chebyshev propagator. If H's spectrum lies in [m − r, m + r], then

        exp(−itH) = exp(−itm) (J₀(tr) + 2 Σₙ (−i)ⁿ Jₙ(tr) Tₙ((H − m) / r)),

    with Bessel functions Jₙ, and Chebyshev polynomials Tₙ from their three-term recurrence.
    The kinetic term is applied by FFT, so the grid is periodic.
    """
    symbol = _kinetic_symbol(space.grid, kinetic)
    initial = to_numpy(wave).reshape(space.grid.shape)
    potential = to_numpy(space.potential).reshape(space.grid.shape)
    top_on_wave = potential[abs(initial) > limits.negligible_value].max()
    potential = np.minimum(potential, top_on_wave + limits.potential_headroom * symbol.max())

    lowest = potential.min()
    highest = potential.max() + symbol.max()
    middle = (highest + lowest) / 2
    radius = (highest - lowest) / 2
    x = abs(t) * radius
    terms = int(x + limits.decay_lengths * x ** (1 / 3)) + limits.extra_terms
    if terms * max(initial.size, limits.min_work_per_term) > limits.max_work:
        return None

    scaled_symbol = symbol / radius
    scaled_potential = (potential - middle) / radius

    def scaled_hamiltonian(psi: np.ndarray) -> np.ndarray:
        return fft.ifftn(scaled_symbol * fft.fftn(psi)) + scaled_potential * psi

    n = np.arange(terms)
    weights = special.jv(n, t * radius) * np.array([2, -2j, -2, 2j])[n % 4]
    total = weights[0] / 2 * initial
    previous = initial
    current = scaled_hamiltonian(initial)
    for weight in weights[1:]:
        check_time()
        total += weight * current
        following = 2 * scaled_hamiltonian(current) - previous
        previous = current
        current = following
    return torch.from_numpy(total * np.exp(-1j * t * middle)).flatten().to(wave.device)


def _kinetic_symbol(grid: Grid, kinetic: Tensor) -> np.ndarray:
    """Return Σᵢ kineticᵢ kᵢ² for the wave vectors k of the grid's FFT."""
    axes = [2 * np.pi * np.fft.fftfreq(grid.size, spacing) for spacing in grid.spacing.tolist()]
    wave_numbers = np.meshgrid(*axes, indexing="ij")
    return np.sum([factor * k**2 for factor, k in zip(kinetic.tolist(), wave_numbers)], 0)


class Leakage(NamedTuple):
    """The norm of a wave near the limits of a grid, which shows whether the grid holds it."""

    in_space: float  # near the edges of the box
    in_frequency: float  # near the highest frequencies

    def can_measure(self, error: float) -> bool:
        """Tell whether a reference that leaks so much is good enough to measure this error."""
        return max(self) <= _NEGLIGIBLE_LEAKAGE + error / _MIN_ERROR_PER_LEAKAGE

    def improved(self, grid: Grid, factor: float) -> Grid:
        """Return a wider or a finer grid, whichever mends the larger leakage."""
        if self.in_space > self.in_frequency:
            return grid.enlarged(wider=factor)
        return grid.enlarged(finer=factor)


def leakage(grid: Grid, wave: Tensor) -> Leakage:
    edge_cells = max(1, grid.size // _CELLS_PER_EDGE_CELL)
    interior = (slice(edge_cells, -edge_cells),) * len(grid.shape)

    def norm_on_edges(values: Tensor) -> float:
        values = values.clone()
        values[interior] = 0
        return float(torch.linalg.vector_norm(values))

    values = wave.view(grid.shape)
    modes = torch.fft.fftshift(torch.fft.fftn(values, norm="ortho"))
    return Leakage(norm_on_edges(values), norm_on_edges(modes))


def harmonic_solution(start: Packets, kinetic: Tensor, coefficients: Tensor, t: float) -> Packets:
    """Return the one Gaussian that a coherent state becomes in a quadratic potential.

    `start` is one Gaussian with A = I and norm 1, and `coefficients` are those of V. In Hagedorn's
    parametrization the solution is

        π^(−d/4) (det Q)^(−1/2) exp(i (y − q)·PQ⁻¹(y − q) / 2 + i p·(y − q) + iS).

    Here (q, p) follow Hamilton's equations, and the matrices (Q, P) their linearization from
    (I, iI). For V = v₀ + g·y + ½ y·Wy the action is S = (p·q − p₀·q₀ − g·∫q dt) / 2 − v₀t.
    """
    d = start.dimension
    v = to_numpy(coefficients)
    gradient = v[1 : 1 + d]
    quadratic_terms = monomials.product_indices(d, 1, 1, torch.device("cpu")).numpy()[1:, 1:]
    hessian = v[quadratic_terms] * (1 + np.eye(d))

    # Hamilton's equations as one linear system for (q, p, ∫q dt, 1).
    generator = np.zeros((3 * d + 1, 3 * d + 1))
    generator[:d, d : 2 * d] = 2 * np.diag(to_numpy(kinetic))
    generator[d : 2 * d, :d] = -hessian
    generator[d : 2 * d, -1] = -gradient
    generator[2 * d : -1, :d] = np.eye(d)
    kappa = to_numpy(start.kappa[0])
    q0 = -kappa.real
    p0 = -kappa.imag
    final = linalg.expm(t * generator) @ [*q0, *p0, *np.zeros(d), 1]
    q, p, q_integral = final[:-1].reshape(3, d)
    action = (p @ q - p0 @ q0 - gradient @ q_integral) / 2 - v[0] * t

    widths, root_determinant = _linearized_flow(generator[: 2 * d, : 2 * d], t)
    exponent_at_zero = 1j * (action - p @ q) - q @ widths @ q / 2
    c = np.pi ** (-d / 4) / root_determinant * np.exp(exponent_at_zero)
    parts = (torch.from_numpy(np.array([part])) for part in (c, -widths @ q - 1j * p, widths))
    return Packets(Packets.pack(*parts).to(start.c.device), d, frozen=False)


def _linearized_flow(generator: np.ndarray, t: float) -> tuple[np.ndarray, complex]:
    """Return the width matrix A = −iPQ⁻¹ at time t, and the root of det Q that is continuous."""
    d = len(generator) // 2
    # det Q is followed through time, in pieces too short for its phase to wrap.
    times = np.linspace(0, t, 2 + int(4 * d * abs(t) * np.linalg.norm(generator, 2)))
    initial = np.vstack([np.eye(d), 1j * np.eye(d)])
    solutions = linalg.expm(times[:, None, None] * generator) @ initial  # Q above P, at each time
    determinants = np.linalg.det(solutions[:, :d])
    half_phases = np.exp(0.5j * np.unwrap(np.angle(determinants)))
    widths = -1j * solutions[-1, d:] @ np.linalg.inv(solutions[-1, :d])
    return widths, abs(determinants[-1]) ** 0.5 * half_phases[-1]
