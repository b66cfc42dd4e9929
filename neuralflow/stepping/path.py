"""The parameters as a function of time: segments of steps, and a polynomial within each step."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

#: Tensors and JSON values from which a subject can build a segment's problem, and its Φ.
Layout = dict[str, Any]

#: The inner Lobatto points of a step. With its ends they fix the quartic.
INNER = (0.5 - (3 / 28) ** 0.5, 0.5, 0.5 + (3 / 28) ** 0.5)
_TO_BULGE = np.linalg.inv([[s * (1 - s) * s**k for k in range(3)] for s in INNER])


def host_tensor(numbers: Any) -> Tensor:
    """Python floats as a tensor, whatever torch's default dtype and device are."""
    return torch.tensor(numbers, dtype=torch.float64, device="cpu")


def interpolate(first: Tensor, last: Tensor, bulge: Tensor, tau: float | Tensor) -> Tensor:
    """θ at the fraction τ of a step: the chord, plus τ(1 − τ) Σₖ bulgeₖ τᵏ."""
    inner = bulge[0] + tau * (bulge[1] + tau * bulge[2])
    return first + tau * (last - first + (1 - tau) * inner)


def hermite_bulge(chord: Tensor, first: Tensor, last: Tensor, half: Tensor | None = None) -> Tensor:
    """The (3, P) bulge with end slopes h·v = `first` and `last`, through θₙ + `half` if given."""
    left, right = first - chord, chord - last
    quartic = (
        torch.zeros_like(chord) if half is None else 16 * half - 8 * chord - 2 * (left + right)
    )
    return torch.stack([left, right - left + quartic, -quartic])


def bulge_through(first: Tensor, inner: Sequence[Tensor], last: Tensor) -> Tensor:
    """From the values at a step's ends and at its `INNER` points."""
    sags = torch.stack([each - torch.lerp(first, last, s) for s, each in zip(INNER, inner)])
    return sags.new_tensor(_TO_BULGE) @ sags


class Segment:
    """A stretch of a run with one Φ and one set of nodes, which only `layout` knows about.

    times (n + 1), thetas (n + 1, P) and bulges (n, 3, P) each lie in one block of memory with room
    to grow, so a snapshot or a file needs no copy. If steps do not start from the θ before them,
    their own start is a fourth row of the bulge.
    """

    def __init__(self, layout: Layout, times: Tensor, thetas: Tensor, bulges: Tensor) -> None:
        self.layout, self.steps, self._blocks = layout, len(bulges), [times, thetas, bulges]

    @classmethod
    def starting(cls, layout: Layout, t: float, theta: Tensor) -> "Segment":
        times, bulges = theta.real.new_tensor([t]), theta.new_zeros(0, 3, len(theta))
        return cls(layout, times, theta.detach()[None].clone(), bulges)

    def snapshot(self) -> "Segment":
        """It keeps these steps, whatever either of the two is given later."""
        return Segment(self.layout, **self.tensors())

    @property
    def times(self) -> Tensor:
        return self._blocks[0][: self.steps + 1]

    @property
    def thetas(self) -> Tensor:
        return self._blocks[1][: self.steps + 1]

    @property
    def bulges(self) -> Tensor:
        return self._blocks[2][: self.steps]

    @property
    def last(self) -> Tensor:
        return self.thetas[-1]

    def tensors(self) -> dict[str, Tensor]:
        return {"times": self.times, "thetas": self.thetas, "bulges": self.bulges}

    def append(self, t: float, theta: Tensor, bulge: Tensor) -> None:
        if not self.steps:
            self._blocks[2] = bulge.new_empty(0, *bulge.shape)
        if self.steps == len(self._blocks[2]):
            for index, old in enumerate(self._blocks):
                self._blocks[index] = old.new_empty(len(old) + self.steps + 16, *old.shape[1:])
                self._blocks[index][: len(old)] = old
        (times, thetas, bulges), n = self._blocks, self.steps
        times[n + 1], thetas[n + 1], bulges[n] = t, theta, bulge
        self.steps += 1

    def step_at(self, t: Tensor) -> Tensor:
        """The number, from 1, of the step that holds each time or ends with it."""
        sign = (self.times[-1] - self.times[0]).sign()
        return torch.searchsorted(sign * self.times, sign * t.detach()).clamp(1, self.steps or 1)

    def at(self, t: Tensor) -> Tensor:
        """(k, P): θ at k times of the interval, differentiably. Steps keep their own bits."""
        times, thetas = self.times, self.thetas
        if not self.steps:
            return thetas.expand(len(t), -1)
        n = self.step_at(t)
        before, last = times[n - 1], thetas[n]
        tau = ((t - before) / (times[n] - before))[:, None]
        tau = tau + (tau.clamp(0, 1) - tau).detach()  # a time of another segment gets an end
        bulge = self.bulges[n - 1].transpose(0, 1)
        theta = interpolate(bulge[3] if len(bulge) > 3 else thetas[n - 1], last, bulge, tau)
        return torch.where(tau == 1, last + (theta - theta.detach()), theta)
