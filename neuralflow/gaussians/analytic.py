"""L² with analytic integrals of polynomials times Gaussians, in any dimension."""

import math
from functools import cache, reduce

import torch
from torch import Tensor

from neuralflow.gaussians import monomials
from neuralflow.gaussians.packets import Packets
from neuralflow.linalg.systems import Gram


@cache
def _recursion(dimension: int, degree: int, device: torch.device) -> tuple[Tensor, ...]:
    """For each monomial yᵢ·y^β of this degree: i, the place of β, and those of β − eⱼ with βⱼ."""
    places, rows = monomials.exponents(dimension, degree), []

    def lowered(powers: tuple[int, ...], axis: int) -> tuple[int, ...]:
        return tuple(p - (j == axis) for j, p in enumerate(powers))

    for powers in places:
        if sum(powers) == degree:
            axis = next(i for i, p in enumerate(powers) if p)
            beta = lowered(powers, axis)
            below = [places.get(lowered(beta, j), 0) for j in range(dimension)]
            rows.append((axis, places[beta], below, beta))
    return tuple(torch.tensor(column, device=device) for column in zip(*rows))


def moments(left: Packets, right: Packets, degree: int) -> Tensor:
    """(monomials, M, N): ∫ y^α conj(gₘ) gₙ dy."""
    d = left.dimension
    linear = left.kappa.T.conj()[:, :, None] + right.kappa.T[:, None]
    widths = [part.widths[: 1 if part.frozen else None].permute(1, 2, 0) for part in (left, right)]
    # Gauss–Jordan in place. Each pivot has a positive real part, which fixes the root's branch.
    inverse = widths[0].conj()[..., None] + widths[1][:, :, None]
    volume = torch.full_like(inverse[0, 0], (2 * math.pi) ** (d / 2))
    for i in range(d):
        pivot, column = inverse[i, i].clone(), inverse[:, i].clone()
        volume /= pivot.sqrt()
        inverse[:, i], inverse[i, i], column[i] = 0, 1, 0
        inverse[i] /= pivot
        inverse -= column[:, None] * inverse[i]
    mean = -(inverse * linear).sum(1)
    found = (volume * (-(mean * linear).sum(0) / 2).exp())[None]
    if d == 1:  # the same recursion, without the index tables
        rows = [found[0], mean[0] * found[0]]
        for level in range(1, degree):
            rows.append(torch.addcmul(mean[0] * rows[-1], inverse[0, 0], rows[-2], value=level))
        return torch.stack(rows[: degree + 1])
    for level in range(1, degree + 1):
        axis, parent, below, counts = _recursion(d, level, found.device)
        spread = (inverse[axis] * counts[:, :, None, None] * found[below]).sum(1)
        found = torch.cat([found, mean[axis] * found[parent] + spread])
    return found


def _pairings(
    left: Packets, length: int, right: Packets, polynomials: Tensor, known: Tensor | None = None
) -> Tensor:
    """(M, length): the inner product of monomial k times gₘ with Σₙ pₙ gₙ.

    `known` holds the moments of these packets, to at least the degree that is needed.
    """
    d = left.dimension
    degrees = [monomials.degree_of(d, n) for n in (length, polynomials.shape[1])]
    found = moments(left, right, sum(degrees)) if known is None else known
    summed = found[: monomials.count(d, sum(degrees))] @ polynomials
    places = monomials.products(d, *degrees, summed.device)
    return summed[places, :, torch.arange(places.shape[1], device=places.device)].sum(1).T


class Terms:
    """An element Σ pₘ gₘ, as polynomials for each of several sets of packets."""

    def __init__(self, parts: dict[Packets, Tensor]) -> None:
        self.parts = parts

    def __add__(self, other: "Terms") -> "Terms":
        parts = dict(self.parts)
        for packets, more in other.parts.items():
            parts[packets] = monomials.add(parts[packets], more) if packets in parts else more
        return Terms(parts)

    def __mul__(self, factor: complex) -> "Terms":
        return Terms({packets: part * factor for packets, part in self.parts.items()})

    def __sub__(self, other: "Terms") -> "Terms":
        return self + other * -1.0

    def joined(self) -> tuple[Packets, Tensor]:
        if len(self.parts) == 1:
            return next(iter(self.parts.items()))
        first, frozen = next(iter(self.parts)), all(part.frozen for part in self.parts)
        tables = [Packets.pack(p.c, p.kappa, None if frozen else p.widths) for p in self.parts]
        longest = reduce(monomials.add, [part[:1] * 0 for part in self.parts.values()])
        polynomials = [monomials.add(part, longest) for part in self.parts.values()]
        return Packets(torch.cat(tables), first.dimension, frozen), torch.cat(polynomials)


class AnalyticSpace:
    """Norms come from squares that cancel, so only half of the digits survive."""

    precision = 1e-8

    def __init__(self, potential: Tensor) -> None:
        self.potential = potential

    def at(self, packets: Packets) -> "AnalyticFrame":
        return AnalyticFrame(self, packets)

    def inner(self, first: Terms, second: Terms) -> Tensor:
        left, polynomials = joined = first.joined()
        right = joined if second is first else second.joined()
        return (polynomials.conj() * _pairings(left, polynomials.shape[1], *right)).sum()


class AnalyticFrame:
    """The space at one set of packets. `GridFrame` documents the methods."""

    def __init__(self, space: AnalyticSpace, packets: Packets) -> None:
        self.space, self.packets = space, packets
        self.wave = Terms({packets: packets.c[:, None]})

    def hamiltonian(self, kinetic: Tensor) -> Terms:
        c = self.packets.c[:, None]
        return self.element(c * self.packets.kinetic(kinetic), c)

    def element(self, polynomials: Tensor, times_potential: Tensor | None = None) -> Terms:
        if times_potential is not None:
            more = monomials.multiply(self.packets.dimension, times_potential, self.space.potential)
            polynomials = monomials.add(polynomials, more)
        return Terms({self.packets: polynomials})

    def adjoint(self, factors: Tensor, element: Terms) -> Tensor:
        pairings = _pairings(self.packets, factors.shape[1], *element.joined())
        return (factors.conj() * pairings).flatten()

    right_side = adjoint

    def system(self, factors: Tensor, element: Terms) -> Gram:
        packets, flat, (others, b) = self.packets, factors.flatten(), element.joined()
        d, (length, longest) = packets.dimension, (factors.shape[1], b.shape[1])
        degree = monomials.degree_of(d, length)
        known = moments(packets, packets, 2 * monomials.degree_of(d, max(length, longest)))
        overlaps = known[monomials.products(d, degree, degree, flat.device)].permute(2, 0, 3, 1)
        normal = flat.conj()[:, None] * overlaps.reshape(len(flat), -1) * flat
        if others is not packets:
            return Gram.of(
                normal, self.adjoint(factors, element), self.space.inner(element, element)
            )
        # In a stage b lies on the same packets, and one table of moments serves all three parts.
        pairings = _pairings(packets, max(length, longest), packets, b, known)
        projected = (factors.conj() * pairings[:, :length]).flatten()
        return Gram.of(normal, projected, (b.conj() * pairings[:, :longest]).sum())
