"""One link of a flow map's chain: a residual network x ↦ x + s · N(A(x − c)).

x is a *chain state* (see `description/coordinates.py`), of whose entries the link changes the first
d. It comes from the link before, or for a *direct* link from the map's inputs. The frame (A, c, s)
brings the k entries that the link reads to about [-1, 1]^k, and scales the outputs. In the paper's
scheme N is any given network, and θ holds all its parameters. In the adaptive scheme

    N(z) = V a(z) + Uz + u,

where a is a fixed stack of tanh layers, and θ holds the last layer (V, U, u). There is either one
such network for all d outputs, or one for each output.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from neuralflow.flowmap.description.operations import Array
from neuralflow.linalg.arrays import host_array, numpy_if_possible
from neuralflow.parametrizations.layouts import restore_network
from neuralflow.parametrizations.network import Network
from neuralflow.stepping.path import Layout
from neuralflow.stored import from_stored, required, stored_as, to_stored

#: The most applications of one link. It also keeps a damaged file from asking for endless work.
MAX_REPEATS = 4096

#: Points are evaluated in chunks with about so many activations, which stay in the cache.
_CHUNK_ACTIVATIONS = 2**16
_MIN_CHUNK_POINTS = 256


@dataclass(frozen=True)
class FrameLimits:
    """What keeps a frame regular where the points are thin, or all the same."""

    #: Neither the whitening nor the scaling after it stretches an axis more than so many times
    #: another.
    max_aspect_ratio: float = 8.0
    min_variance: float = 1e-20
    min_half_width: float = 1e-10


FRAME_LIMITS = FrameLimits()


@dataclass(frozen=True)
class AffineFrame:
    """The coordinates z = A(x − c) of each of a link's networks, and the scale s of the outputs."""

    inputs: Array = stored_as("link.inputs")  # (networks, k): the components that each reads
    center: Array = stored_as("link.center")  # (networks, k, 1): c
    axes: Array = stored_as("link.axes")  # (networks, k, k): A
    scale: Array = stored_as("link.scale")  # (d, 1): s

    @classmethod
    def around(
        cls,
        x: Tensor,
        inputs: Tensor,
        unit: Tensor,
        scale: Tensor,
        limits: FrameLimits = FRAME_LIMITS,
    ) -> "AffineFrame":
        """Return the frame in which the points x (n, d) just about fill [-1, 1]^k.

        The points are taken in the `unit` (d,), and whitened by the inverse square root of
        their scatter matrix. Of all whitenings this symmetric one rotates the least, so a link can
        start from the weights of the one before. Their bounding box is then mapped to the cube.
        `scale` (d,) is that of the outputs.
        """
        points = (x / unit)[:, inputs].transpose(0, 1)  # (networks, n, k)
        mean = points.mean(1, keepdim=True)
        centered = points - mean
        variances, eigenvectors = torch.linalg.eigh(centered.mT @ centered)
        floor = variances[:, -1:] / limits.max_aspect_ratio**2 + limits.min_variance
        whitening = eigenvectors * (variances + floor).rsqrt()[:, None] @ eigenvectors.mT

        low, high = torch.aminmax(centered @ whitening, dim=1, keepdim=True)
        center = mean + torch.linalg.solve(whitening, (low + high) / 2, left=False)
        widths = high - low
        narrowest = widths.amax(2, keepdim=True) / (2 * limits.max_aspect_ratio)
        half_widths = (widths / 2).maximum(narrowest) + limits.min_half_width

        units = unit[inputs]
        return cls(
            inputs=inputs,
            center=(center * units[:, None]).mT.contiguous(),
            axes=(whitening / half_widths / units[:, :, None]).mT.contiguous(),
            scale=scale[:, None].clone(),
        )

    @classmethod
    def of(cls, layout: Layout) -> "AffineFrame":
        return from_stored(cls, layout)

    def entries(self) -> Layout:
        """Return what a layout stores of this frame."""
        return to_stored(self)

    def inward(self, x: Array) -> Array:
        """Return z (networks, k, n) for states x (n, d).

        With the points on the last axis, all that follows is faster.
        """
        return self.axes @ (x.t()[self.inputs] - self.center)

    def add_outputs(self, x: Array, outputs: Array, carried: int) -> Array:
        """Return x + s · N for x (n, d + carried) and outputs N (networks, d / networks, n)."""
        changes = outputs.flatten(0, 1) * self.scale
        if carried:
            changes = nn.functional.pad(changes, (0, 0, 0, carried))
        return (changes + x.t()).t()


class SigmoidLayers(NamedTuple):
    """The networks N(z) = outer a(z) + linear z + shift, whose stack a has σ in place of tanh."""

    weights: Sequence[Array]  # for each layer (networks, width, inputs)
    biases: Sequence[Array]  # for each layer (networks, width, 1)
    outer: Array  # (networks, d / networks, last width)
    linear: Array  # (networks, d / networks, k)
    shift: Array  # (networks, d / networks, 1)

    def outputs(self, z: Array) -> Array:
        """Return N (networks, d / networks, n) for z (networks, k, n)."""
        neurons = z
        for weight, bias in zip(self.weights, self.biases):
            neurons = torch.sigmoid(torch.baddbmm(bias, weight, neurons))
        return self.outer @ neurons + torch.baddbmm(self.shift, self.linear, z)


def tanh_network(
    tanh_layers: Sequence[Tensor], theta: Tensor
) -> tuple[list[tuple[Tensor, Tensor]], Tensor]:
    """Return the layers (W, b) of N, of which (V, u) is the last, and U, for θ (..., P)."""
    networks, _, affine_size = tanh_layers[0].shape
    width = tanh_layers[-1].shape[1]
    last_layer = theta.unflatten(-1, (networks, width + affine_size, -1)).mT
    outer, linear, shift = last_layer.split([width, affine_size - 1, 1], -1)
    hidden = [(layer[..., :-1], layer[..., -1:]) for layer in tanh_layers]
    return [*hidden, (outer, shift)], linear


def logistic_layers(layers: list[tuple[Tensor, Tensor]]) -> list[tuple[Tensor, Tensor]]:
    """Rewrite the layers (W, b) of a tanh network for the logistic σ, by tanh a = 2σ(2a) − 1.

    The last layer is linear. Each b has a last axis of the length 1.
    """
    rewritten = []
    for index, (weight, bias) in enumerate(layers):
        if index > 0:
            bias = bias - weight.sum(-1, keepdim=True)
            weight = 2 * weight
        is_hidden = index < len(layers) - 1
        rewritten.append((2 * weight, 2 * bias) if is_hidden else (weight, bias))
    return rewritten


def layer_key(index: int) -> str:
    """Return the key under which a layout stores a tanh layer."""
    return f"link.hidden.{index}" if index else "link.hidden"


@dataclass(frozen=True)
class Link:
    """All of a link but its parameters θ, which depend on the time."""

    frame: AffineFrame
    #: The fixed tanh layers, each (networks, width, inputs + 1) with the biases last. θ then has
    #: the shape (networks, last width + k + 1, d / networks), flattened. A `network` has none.
    layers: Sequence[Tensor]
    #: The N of the paper's scheme.
    network: Network | None
    #: The end of the first application. θ follows the flow up to this time, and then stays.
    first_end: float
    #: How often the link is applied in all.
    repeats: int
    #: Whether it reads the map's inputs, and so needs no link before it.
    is_direct: bool = False

    @classmethod
    def of(cls, layout: Layout, model: nn.Module | None = None) -> "Link":
        """Build a segment's link. `model` is the user's own module, if the run had one."""
        frame = AffineFrame.of(layout)
        entries = required(layout, "link")
        first_end = required(entries, "turn")
        repeats = required(entries, "repeats")
        if "model" in layout:
            return cls(frame, [], restore_network(layout, model), first_end, repeats)
        layers = [required(layout, layer_key(k)) for k in range(required(entries, "depth"))]
        return cls(frame, layers, None, first_end, repeats, required(entries, "direct"))

    @property
    def neuron_count(self) -> int:
        return sum(layer.shape[:-1].numel() for layer in self.layers)

    def sigmoid_layers(self, theta: Tensor) -> SigmoidLayers:
        """Return the networks in terms of the logistic σ, which in torch is three times faster."""
        layers, linear = tanh_network(self.layers, theta)
        *hidden, (outer, shift) = logistic_layers(layers)
        weights, biases = zip(*hidden)
        return SigmoidLayers(weights, biases, outer, linear, shift)

    def values(self, theta: Tensor, x: Tensor) -> Tensor:
        """Apply the link once to the chain states x."""
        return self.repeated(theta, x, 1)

    def repeated(self, theta: Tensor, x: Tensor, count: int) -> Tensor:
        """Apply the link `count` times to the chain states x, which have one row each."""
        chunks = x.split(max(_MIN_CHUNK_POINTS, _CHUNK_ACTIVATIONS // max(1, self.neuron_count)))
        if self.network is None and isinstance(numpy_if_possible(theta, x)[0], np.ndarray):
            return self._repeated_in_numpy(theta, chunks, count)
        frame = self.frame
        carried = x.shape[1] - len(frame.scale)
        outputs_at = self._as_function(theta)
        images = []
        for states in chunks:
            for _ in range(count):
                states = frame.add_outputs(states, outputs_at(frame.inward(states)), carried)
            images.append(states.T)
        return torch.cat(images, 1).T

    def _as_function(self, theta: Tensor) -> Callable[[Tensor], Tensor]:
        """Return N, from (networks, k, n) to (networks, d / networks, n)."""
        network = self.network
        if network is None:
            return self.sigmoid_layers(theta).outputs
        return lambda z: network.values(theta, z[0].T)[None]

    @np.errstate(all="ignore")
    def _repeated_in_numpy(self, theta: Tensor, chunks: Sequence[Tensor], count: int) -> Tensor:
        """Do the same in place, which is faster where no derivative is wanted.

        For the last tanh layer it uses tanh a = 2 / (1 + exp(−2a)) − 1. The layer after that
        absorbs the 2, the −1 and s.
        """
        inputs = host_array(self.frame.inputs)
        center = host_array(self.frame.center)
        axes = host_array(self.frame.axes)
        *inner_layers, outer_layer = map(host_array, self.layers)
        outer_layer = -2 * outer_layer
        networks, width, _ = outer_layer.shape
        feature_count = width + inputs.shape[1] + 1
        last_layer = host_array(theta).reshape(networks, feature_count, -1)
        last_layer = last_layer.transpose(0, 2, 1).copy()
        last_layer[..., -1] -= last_layer[..., :width].sum(2)
        last_layer[..., :width] *= 2
        last_layer *= host_array(self.frame.scale).reshape(networks, -1, 1)

        images = []
        for chunk in chunks:
            x = host_array(chunk).T.copy()
            states = x[: len(self.frame.scale)]
            features = np.empty((networks, feature_count, len(chunk)))  # the neurons, z and 1
            features[:, -1] = 1.0
            neurons = features[:, :width]
            z_and_one = features[:, width:]
            inner = [np.ones((networks, layer.shape[1] + 1, len(chunk))) for layer in inner_layers]
            for _ in range(count):
                np.matmul(axes, x[inputs] - center, out=z_and_one[:, :-1])
                below = z_and_one
                for layer, activations in zip(inner_layers, inner):
                    np.tanh(layer @ below, out=activations[:, :-1])
                    below = activations
                np.exp(np.matmul(outer_layer, below, out=neurons), out=neurons)
                np.divide(1.0, np.add(neurons, 1.0, out=neurons), out=neurons)
                states += (last_layer @ features).reshape(states.shape)
            images.append(x)
        return torch.from_numpy(np.hstack(images)).T
