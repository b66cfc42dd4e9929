"""Independent solutions: a Fourier grid solver, and the closed form for quadratic potentials."""

import math

import numpy as np
import torch
from scipy import fft, linalg, special
from torch import Tensor

from neuralflow.gaussians import monomials
from neuralflow.gaussians.grid import Grid, GridSpace
from neuralflow.gaussians.packets import Packets
from neuralflow.gaussians.potentials import Potential

_MOST_POINTS = {1: 1024, 2: 96}
_MOST_WORK = 2e9  # terms of the series times points of the grid
_OVERHEAD = 1000  # a term costs at least as much as for so many points
_SEARCH = 2e7  # for each part of the interval on each grid that is tried, before a run starts


def grid_solution(
    space: GridSpace, kinetic: Tensor, wave: Tensor, t: float, budget: float = _MOST_WORK
) -> Tensor | None:
    """exp(−itH) times an element of the space, by a Chebyshev series; None if that takes long."""
    grid = space.grid
    shape = (grid.size,) * len(kinetic)
    axes = [2 * np.pi * np.fft.fftfreq(grid.size, step) for step in grid.spacing.tolist()]
    squares = zip(kinetic.tolist(), np.meshgrid(*axes, indexing="ij"))
    motion = np.sum([factor * k**2 for factor, k in squares], 0)
    potential, first = (part.cpu().numpy().reshape(shape) for part in (space.potential, wave))
    # A wall far above any energy that the grid can hold would only lengthen the series.
    potential = np.minimum(potential, potential[abs(first) > 1e-12].max() + 3 * motion.max())
    low, high = potential.min(), potential.max() + motion.max()
    middle, radius = (high + low) / 2, (high - low) / 2
    terms = int(abs(t) * radius + 12 * abs(t * radius) ** (1 / 3)) + 20
    if terms * max(first.size, _OVERHEAD) > budget:
        return None
    motion, potential = motion / radius, (potential - middle) / radius

    def scaled(psi: np.ndarray) -> np.ndarray:
        return fft.ifftn(motion * fft.fftn(psi)) + potential * psi

    orders = np.arange(terms)
    weights = special.jv(orders, t * radius) * np.array([2, -2j, -2, 2j])[orders % 4]
    older, newer, total = first, scaled(first), weights[0] / 2 * first
    for weight in weights[1:]:
        total += weight * newer
        older, newer = newer, 2 * scaled(newer) - older
    return torch.from_numpy(total * np.exp(-1j * t * middle)).flatten().to(wave.device)


def leaks(grid: Grid, wave: Tensor) -> tuple[float, float]:
    """The norm of a wave near the edges of the box, and near the highest frequencies."""
    values, rim = wave.view((grid.size,) * len(grid.bounds)), max(1, grid.size // 16)

    def outer(values: Tensor) -> float:
        values = values.clone()
        values[(slice(rim, -rim),) * values.ndim] = 0
        return float(torch.linalg.vector_norm(values))

    return outer(values), outer(torch.fft.fftshift(torch.fft.fftn(values, norm="ortho")))


def find_grid(start: Packets, kinetic: Tensor, potential: Potential, span: float) -> Grid:
    """Widen and refine a grid until it holds the wave throughout, or until it is large."""
    d, center = start.dimension, start.centers[0]
    reach, fastest = (12.0, 14.0) if d == 1 else (8.0, 7.0)
    size = 8 * math.ceil(reach * (fastest + float(start.kappa.imag.abs().max())) / math.pi / 4)
    grid = Grid(torch.stack([center - reach, center + reach], 1), size)
    while 1.5 * grid.size <= _MOST_POINTS[d]:
        space, edge, ripple = GridSpace(grid, potential), 0.0, 0.0
        wave: Tensor | None = space.at(start).wave
        for _ in range(16):
            if wave is not None:
                wave = grid_solution(space, kinetic, wave, span / 16, _SEARCH)
            if wave is not None:
                edge, ripple = map(max, zip((edge, ripple), leaks(grid, wave)))
        if max(edge, ripple) < 1e-7:
            break
        grid = grid.enlarged(1.5, 1.0) if edge > ripple else grid.enlarged(1.0, 1.5)
    return grid


def harmonic_solution(start: Packets, kinetic: Tensor, coefficients: Tensor, t: float) -> Packets:
    """The one Gaussian that a coherent state becomes in a quadratic potential."""
    d, v = start.dimension, coefficients.cpu().numpy()
    places = monomials.products(d, 1, 1, torch.device("cpu")).numpy()[1:, 1:]
    force, eye = v[1 : 1 + d], np.eye(d)
    # Hamilton's equations for (q, p), extended by ∫q dt and the constant 1.
    flow = np.zeros((3 * d + 1, 3 * d + 1))
    flow[:d, d : 2 * d] = 2 * np.diag(kinetic.cpu().numpy())
    flow[d : 2 * d, :d], flow[d : 2 * d, -1], flow[2 * d : -1, :d] = (
        -v[places] * (1 + eye),
        -force,
        eye,
    )
    kappa = start.kappa[0].cpu().numpy()
    q0, p0 = -kappa.real, -kappa.imag
    q, p, area = (linalg.expm(t * flow) @ [*q0, *p0, *0 * q0, 1])[:-1].reshape(3, d)
    # The root of det Q follows Q through time, in pieces too short for its phase to wrap.
    linear = flow[: 2 * d, : 2 * d]
    times = np.linspace(0, t, 2 + int(4 * d * abs(t) * np.linalg.norm(linear, 2)))
    frames = linalg.expm(times[:, None, None] * linear) @ np.vstack([eye, 1j * eye])
    determinants = np.linalg.det(frames[:, :d])
    root = abs(determinants[-1]) ** 0.5 * np.exp(0.5j * np.unwrap(np.angle(determinants))[-1])
    widths = -1j * frames[-1, d:] @ np.linalg.inv(frames[-1, :d])
    action = (p @ q - p0 @ q0 - force @ area) / 2 - v[0] * t
    c = np.pi ** (-d / 4) / root * np.exp(1j * (action - p @ q) - q @ widths @ q / 2)
    parts = (torch.from_numpy(np.array([part])) for part in (c, -widths @ q - 1j * p, widths))
    return Packets(Packets.pack(*parts).to(start.c.device), d, frozen=False)
