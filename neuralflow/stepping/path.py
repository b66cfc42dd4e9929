"""A run's *path*: the parameters as a function of time, as a list of segments.

A *segment* is a sequence of steps with one Φ and one set of nodes. A new one starts whenever a
scheme adapts either. Its *layout* says what they are. The stepper stores it and never looks inside.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from neuralflow.stepping.dense_output import interpolate, monomial_coefficients
from neuralflow.stored import RetiredClass

#: Tensors and JSON values from which a subject can build a segment's problem, and its Φ.
Layout = dict[str, Any]

#: When a segment's memory is full, it is doubled, with room for so many steps more.
_SPARE_STEPS = 16


def host_tensor(numbers: Any) -> Tensor:
    """Return Python numbers as a tensor, whatever torch's default dtype and device are."""
    return torch.tensor(numbers, dtype=torch.float64, device="cpu")


class Segment:
    """n steps: times (n + 1), thetas (n + 1, P) and dense coefficients (n, 3, P).

    Each lies in one block of memory with room to grow, so a snapshot or a file needs no copy. If
    the steps do not start from the θ before them, a fourth row of coefficients is their own start.
    """

    def __init__(
        self, layout: Layout, times: Tensor, thetas: Tensor, dense_coefficients: Tensor
    ) -> None:
        self.layout = layout
        self.steps = len(dense_coefficients)
        self._times = times
        self._thetas = thetas
        self._dense_coefficients = dense_coefficients

    @classmethod
    def starting(cls, layout: Layout, t: float, theta: Tensor) -> "Segment":
        """Return a segment that has no steps yet."""
        times = theta.real.new_tensor([t])
        return cls(layout, times, theta.detach()[None].clone(), theta.new_zeros(0, 3, len(theta)))

    def snapshot(self) -> "Segment":
        """Return a segment that keeps these steps, whatever is appended to either later."""
        return Segment(self.layout, self.times, self.thetas, self.dense_coefficients)

    def head(self, steps: int) -> "Segment":
        """Return a view of the first so many steps."""
        ends = slice(steps + 1)
        coefficients = self.dense_coefficients[:steps]
        return Segment(self.layout, self.times[ends], self.thetas[ends], coefficients)

    @property
    def times(self) -> Tensor:
        return self._times[: self.steps + 1]

    @property
    def thetas(self) -> Tensor:
        return self._thetas[: self.steps + 1]

    @property
    def dense_coefficients(self) -> Tensor:
        return self._dense_coefficients[: self.steps]

    @property
    def last(self) -> Tensor:
        """θ at the end."""
        return self.thetas[-1]

    def append(self, t: float, theta: Tensor, dense_coefficients: Tensor) -> None:
        n = self.steps
        if n == 0:  # the first step settles whether there is a fourth row
            self._dense_coefficients = dense_coefficients.new_empty(0, *dense_coefficients.shape)
        if n == len(self._dense_coefficients):
            self._times = _enlarged(self._times, n + _SPARE_STEPS)
            self._thetas = _enlarged(self._thetas, n + _SPARE_STEPS)
            self._dense_coefficients = _enlarged(self._dense_coefficients, n + _SPARE_STEPS)
        self._times[n + 1] = t
        self._thetas[n + 1] = theta
        self._dense_coefficients[n] = dense_coefficients
        self.steps += 1

    def step_at(self, t: Tensor) -> Tensor:
        """Return the number, from 1, of the step that holds each time or ends with it."""
        sign = (self.times[-1] - self.times[0]).sign()
        return torch.searchsorted(sign * self.times, sign * t.detach()).clamp(1, self.steps or 1)

    def at(self, t: Tensor) -> Tensor:
        """Return θ at k times, shape (k, P), differentiably. At a step's end it has its bits."""
        times = self.times
        thetas = self.thetas
        if not self.steps:
            return thetas.expand(len(t), -1)
        n = self.step_at(t)
        t_before = times[n - 1]
        s = ((t - t_before) / (times[n] - t_before))[:, None]
        s = s + (s.clamp(0, 1) - s).detach()  # a time of another segment gets the nearer end
        coefficients = self.dense_coefficients[n - 1].transpose(0, 1)
        first = coefficients[3] if len(coefficients) > 3 else thetas[n - 1]
        last = thetas[n]
        theta = interpolate(first, last, coefficients, s)
        return torch.where(s == 1, last + (theta - theta.detach()), theta)

    def monomial_coefficients(self) -> Tensor:
        """Return (steps, 5, P): θ as Σ cₚ sᵖ in each step. Without steps it is (1, 1, P)."""
        if not self.steps:
            return self.thetas[None]
        coefficients = self.dense_coefficients
        first = coefficients[:, 3] if coefficients.shape[1] > 3 else self.thetas[:-1]
        return monomial_coefficients(first, self.thetas[1:], coefficients[:, :3])


def _enlarged(block: Tensor, further_rows: int) -> Tensor:
    larger = block.new_empty(len(block) + further_rows, *block.shape[1:])
    larger[: len(block)] = block
    return larger


Path = RetiredClass  # the pickles of release 1 name it


def step_ends(path: Sequence[Segment]) -> list[float]:
    """Return the path's first time, and the end of each step in all its segments."""
    later = [segment.times[1:] for segment in path]
    return torch.cat([path[0].times[:1], *later]).tolist()
