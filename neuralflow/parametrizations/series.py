"""Truncated Taylor series in several variables, at many points at once.

A series is a tensor or a NumPy array with one *channel* for each kept derivative on its first axis.
The leading channels of a series are a series too.
"""

import math
from collections.abc import Iterable
from itertools import combinations
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from neuralflow.parametrizations.layered import activated

#: A derivative, by its sorted axes: (0, 0, 1) is ∂₀²∂₁.
Axes = tuple[int, ...]
Series = Any

#: σ' = a + bσ − σ² for these activations, as (a, b).
_QUADRATIC: dict[type, tuple[float, float]] = {nn.Tanh: (1.0, 0.0), nn.Sigmoid: (0.0, 1.0)}


class Orders:
    """The wanted derivatives and all below them, by rising order."""

    def __init__(self, wanted: Iterable[Axes]) -> None:
        below = {part for axes in (*wanted, ()) for part in _parts(axes)}
        self.axes = sorted(below, key=lambda axes: (len(axes), axes))
        self.index = {axes: channel for channel, axes in enumerate(self.axes)}
        #: A derivative is its Taylor coefficient times this.
        self.factorials = [
            math.prod(math.factorial(axes.count(axis)) for axis in set(axes)) for axes in self.axes
        ]
        #: For each channel, the pairs whose product falls into it. The first is (0, itself).
        self.pairs = [
            [(self.index[part], self.index[_without(axes, part)]) for part in _parts(axes)]
            for axes in self.axes
        ]
        self._joined: dict[int, list[tuple[int, slice, slice]]] = {}
        #: The chain rule along a channel's first axis: σ(z) has Σ weight · z[a] · σ'(z)[b] there.
        self.chain = [
            [
                (times / axes.count(axes[0]), a, b)
                for a, b in pairs
                if (times := self._times(a, axes))
            ]
            for axes, pairs in zip(self.axes, self.pairs)
        ]

    def product(self, left: Series, right: Series) -> Series:
        """With as many channels as `right` has."""
        return _summed(left, right, self._runs(len(right)))

    def pull_back(self, left: Series, weights: Series) -> Series:
        """The transpose of `product` with this left factor."""
        return _summed(left, weights, [(a, b, c) for a, c, b in self._runs(len(weights))])

    def _runs(self, count: int) -> list[tuple[int, slice, slice]]:
        """The pairs of so many channels, but for the first of each, with neighbours joined."""
        if count not in self._joined:
            runs: list[list[int]] = []  # a, the first c and b, and the length
            pairs = [(a, c, b) for c in range(count) for a, b in self.pairs[c][1:]]
            for a, c, b in sorted(pairs):
                length = runs[-1][3] if runs else 0
                if runs and runs[-1][:3] == [a, c - length, b - length]:
                    runs[-1][3] += 1
                else:
                    runs.append([a, c, b, 1])
            self._joined[count] = [(a, slice(c, c + n), slice(b, b + n)) for a, c, b, n in runs]
        return self._joined[count]

    def compose(self, activation: nn.Module, z: Series) -> tuple[Series, Series]:
        """The series of σ(z) and of σ'(z)."""
        if type(activation) not in _QUADRATIC:
            return self._compose_any(activation, z)
        constant, linear = _QUADRATIC[type(activation)]
        value, slope = _empty_like(z), _empty_like(z)
        value[0] = activated(activation, z[0])
        slope[0] = constant + value[0] * (linear - value[0])
        bend = linear - 2 * value[0]
        for channel in range(1, len(z)):
            value[channel] = self._chained(channel, z, slope)
            slope[channel] = bend * value[channel]
            for a, b in self.pairs[channel][1:-1]:
                slope[channel] -= value[a] * value[b]
        return value, slope

    def _compose_any(self, activation: nn.Module, z: Series) -> tuple[Series, Series]:
        top = len(self.axes[len(z) - 1]) + 1
        levels = [_empty_like(z) for _ in range(top + 1)]  # the series of σ, σ', σ'', ...
        with torch.enable_grad():
            leaf = (z[0] if isinstance(z, Tensor) else torch.from_numpy(z[0])).requires_grad_()
            found = activation(leaf)
            for level in levels:
                level[0] = found.detach() if isinstance(z, Tensor) else found.detach().numpy()
                found = gradient(found, leaf)
        for channel in range(1, len(z)):
            for depth in range(top + 1 - len(self.axes[channel])):
                levels[depth][channel] = self._chained(channel, z, levels[depth + 1])
        return levels[0], levels[1]

    def _chained(self, channel: int, z: Series, slope: Series) -> Series:
        total = z[channel] * slope[0]
        for weight, a, b in self.chain[channel][:-1]:
            total += weight * z[a] * slope[b]
        return total

    def _times(self, channel: int, axes: Axes) -> int:
        return self.axes[channel].count(axes[0]) if axes else 0


def gradient(values: Tensor, leaf: Tensor) -> Tensor:
    """Of values that each depend on their own row of `leaf` alone. It can be repeated."""
    if not values.requires_grad:
        return torch.zeros_like(leaf)
    return torch.autograd.grad(values.sum(), leaf, create_graph=True, materialize_grads=True)[0]


def _summed(left: Series, right: Series, runs: list[tuple[int, slice, slice]]) -> Series:
    result = left[0] * right
    for a, channels, others in runs:
        part = result[channels]
        part += left[a] * right[others]
    return result


def _parts(axes: Axes) -> list[Axes]:
    found = {part for count in range(len(axes) + 1) for part in combinations(axes, count)}
    return sorted(found, key=lambda part: (len(part), part))


def _without(axes: Axes, part: Axes) -> Axes:
    left = list(axes)
    for axis in part:
        left.remove(axis)
    return tuple(left)


def _empty_like(z: Series) -> Series:
    return torch.empty_like(z) if isinstance(z, Tensor) else np.empty_like(z)
