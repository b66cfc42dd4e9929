"""The parameters as a function of time: the steps, and a polynomial within each."""

from bisect import bisect_left

import torch
from torch import Tensor


def host_tensor(numbers: float | list[float]) -> Tensor:
    """Python floats as a tensor, whatever torch's default dtype and device are."""
    return torch.tensor(numbers, dtype=torch.float64, device="cpu")


def interpolate(first: Tensor, last: Tensor, bulge: Tensor, tau: float) -> Tensor:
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


class Path:
    """times (n + 1), thetas (n + 1 of shape (P,)) and bulges (n of shape (3, P))."""

    def __init__(self, times: list[float], thetas: list[Tensor], bulges: list[Tensor]) -> None:
        self.times, self.thetas, self.bulges = times, thetas, bulges

    def append(self, t: float, theta: Tensor, bulge: Tensor) -> None:
        self.times.append(t)
        self.thetas.append(theta)
        self.bulges.append(bulge)

    def at(self, t: float) -> Tensor:
        """θ at a time of the interval. At a step's time these are that step's own bits."""
        sign = 1.0 if self.times[-1] >= self.times[0] else -1.0
        n = min(bisect_left(self.times, sign * t, key=lambda s: sign * s), len(self.times) - 1)
        if n == 0 or sign * t >= sign * self.times[n]:
            return self.thetas[n]
        tau = (t - self.times[n - 1]) / (self.times[n] - self.times[n - 1])
        return interpolate(self.thetas[n - 1], self.thetas[n], self.bulges[n - 1], tau)

    def tensors(self) -> dict[str, Tensor]:
        thetas = torch.stack(self.thetas)
        empty = thetas.new_zeros(0, 3, thetas.shape[1])
        return {
            "times": host_tensor(self.times),
            "thetas": thetas,
            "bulges": torch.stack(self.bulges) if self.bulges else empty,
        }

    @classmethod
    def of(cls, tensors: dict[str, Tensor]) -> "Path":
        return cls(tensors["times"].tolist(), list(tensors["thetas"]), list(tensors["bulges"]))
