"""One link of a finished flow map: a stack of layers, of which the later ones move in time.

The link reads w = x[reads] − center from a chain state x, and gives its first d entries anew:

    a₀ = w,    aₖ₊₁ = σ(Wₖ aₖ + bₖ),    u = x[:d] + W (a, w) + b.

The last layer reads w only if the link has a *bypass*, and x[:d] is added only if the link is
*residual*. The parameters θ of the moving layers are a polynomial on each step of the run,

    θ = Σₚ cₚ sᵖ,    s = (τ − start) / length,

where τ is the time, or its negative in a run that goes backward. States are (..., entries, n), with
the n points on the last axis, which makes the products faster. A link may have one network for each
output. Its arrays then have a further first axis.
"""

import math
from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from neuralflow.flowmap.description.operations import NUMPY, Array, Operations

#: W ([networks,] outputs, inputs) and b ([networks,] outputs, 1).
Layer = tuple[Array, Array]


@dataclass(frozen=True)
class LayeredLink:
    state_count: int  # d
    reads: Array | None  # ([networks,] k), or None for all entries in their order
    center: Array  # ([networks,] k, 1)
    activation: str
    has_bypass: bool
    is_residual: bool
    fixed: tuple[Layer, ...]
    #: The shapes of the moving layers' W. θ holds the first W, then its b, and so on.
    moving_shapes: tuple[tuple[int, ...], ...]
    final: tuple[Layer, ...]  # the moving layers at the link's end
    terms: int  # of each polynomial; with 1, nothing moves
    coefficients: Array  # (steps, terms, len(θ)): the cₚ
    starts: Array  # (steps,)
    lengths: Array  # (steps,)
    step_ends: list[float]  # (steps + 1), from the first start on
    ops: Operations = NUMPY

    @property
    def width(self) -> int:
        """The most numbers that a layer gives for one point."""
        return max(math.prod(weight.shape[:-1]) for weight, _ in self.fixed + self.final)

    @property
    def coefficients_per_step(self) -> int:
        return math.prod(self.coefficients.shape[1:])

    def at_end(self, x: Array) -> Array:
        """Return u (..., d, n)."""
        return self.applied(self.final, x)

    def at_time(self, x: Array, tau: float) -> Array:
        """Return u (..., d, n)."""
        return self.applied(self.layers_of(self._theta(tau), ()), x)

    def at_times(self, x: Array, tau: Array, rows: Array | None = None) -> Array:
        """Return u (..., d, n), for times (...) that broadcast against the first axes of x.

        With `rows`, the times have the states x[rows]. The hidden layers are then evaluated once
        for each entry of x. They must be fixed, as those of a repeated link are.
        """
        step = self.ops.searchsorted(self.starts[1:], tau)  # a step's end belongs to it
        s = ((tau - self.starts[step]) / self.lengths[step])[..., None, None]
        powers = [0 * s + 1, s]
        while len(powers) < self.terms:
            powers.append(powers[-1] * s)
        row = self.ops.concatenate(powers[: self.terms], -1)
        theta = row @ self.coefficients[step]
        return self.applied(self.layers_of(theta, tau.shape), x, rows)

    def frozen(self, tau: float | None) -> "LayeredLink":
        """Return the link that stays as this one is at a time, or with None at its end."""
        if tau is None:
            theta = np.concatenate([array.ravel() for layer in self.final for array in layer])
        else:
            theta = self._theta(tau)
        return replace(
            self,
            final=self.layers_of(theta, ()),
            terms=1,
            coefficients=theta[None, None],
            starts=np.zeros(1),
            lengths=np.ones(1),
            step_ends=[0.0, 1.0],
        )

    def layers_of(self, theta: Array, batch: tuple[int, ...]) -> tuple[Layer, ...]:
        """Return the moving layers, with these first axes, from θ (..., len(θ))."""
        return split_layers(theta, self.moving_shapes, batch, self.ops)

    def applied(self, moving: tuple[Layer, ...], x: Array, rows: Array | None = None) -> Array:
        """Return u (..., d, n), with these moving layers."""
        ops = self.ops
        affine = ops.affine
        activation = ops.activations[self.activation]
        *hidden, (last_weight, last_bias) = self.fixed + moving
        w = (x if self.reads is None else x[..., self.reads, :]) - self.center
        a = w
        for weight, bias in hidden:
            a = activation(affine(weight, a, bias))
        if self.has_bypass:
            a = ops.concatenate([a, w], -2)
        if rows is not None:
            a = a[rows]
            x = x[rows]
        u = affine(last_weight, a, last_bias)
        if len(self.moving_shapes[-1]) == 3:  # there is a network for each output
            u = ops.merged(u, self.state_count)
        if not self.is_residual:
            return u
        return u + (x if self.reads is None else x[..., : self.state_count, :])

    def _theta(self, tau: float) -> Array:
        ends = self.step_ends
        step = bisect_left(ends, tau, 1, len(ends) - 1) - 1
        s = (tau - ends[step]) / (ends[step + 1] - ends[step])
        powers = np.array([s**p for p in range(self.terms)])
        return self.ops.array(powers) @ self.coefficients[step]


def split_layers(
    theta: Array, shapes: tuple[tuple[int, ...], ...], batch: tuple[int, ...], ops: Operations
) -> tuple[Layer, ...]:
    """Return views of θ as layers, whose W have these shapes after the axes `batch`."""
    all_shapes, sizes = _parts_of(shapes)
    parts = [
        part.reshape(batch + shape) for part, shape in zip(ops.split(theta, sizes), all_shapes)
    ]
    return tuple(zip(parts[::2], parts[1::2]))


@cache
def _parts_of(shapes: tuple[tuple[int, ...], ...]) -> tuple[list[tuple[int, ...]], list[int]]:
    """Return the shapes and the sizes of each W and b in turn."""
    all_shapes = [each for shape in shapes for each in (shape, (*shape[:-1], 1))]
    return all_shapes, [math.prod(shape) for shape in all_shapes]
