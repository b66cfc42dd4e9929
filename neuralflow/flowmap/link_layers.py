"""A trained link or network as the `LayeredLink` of a description.

The affine frames are multiplied into the outer layers. Only the centre is still subtracted, so that
an offset in the states costs no digits. And tanh a = 2σ(2a) − 1 turns tanh layers into logistic
ones, which are cheaper. All this is affine in θ, so it applies to the polynomials' coefficients.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from neuralflow.flowmap.description.layers import LayeredLink, split_layers
from neuralflow.flowmap.description.operations import NUMPY
from neuralflow.flowmap.link import AffineFrame, Link, logistic_layers, tanh_network
from neuralflow.linalg.arrays import to_numpy
from neuralflow.parametrizations.network import Network
from neuralflow.parametrizations.subset_path import SubsetPath
from neuralflow.stepping.path import Segment

#: W (..., networks, outputs, inputs) and b (..., networks, outputs, 1).
_Layer = tuple[Tensor, Tensor]


@dataclass(frozen=True)
class LinkFormula:
    """All of a link but θ: u = base + s · N(A(x − c)), in the terms of `link.py`.

    The base is the first d entries of x, unless `offset` (d, 1) is given.
    """

    frame: AffineFrame
    tanh_layers: Sequence[Tensor]
    network: Network | None
    offset: Tensor | None = None

    @classmethod
    def of_link(cls, link: Link) -> "LinkFormula":
        return cls(link.frame, link.layers, link.network)

    @property
    def is_built_in(self) -> bool:
        return self.network is None or self.network.description is not None

    def values(self, theta: Tensor, x: Tensor) -> Tensor:
        """Return u (n, d) for chain states (n, entries), by the `network`."""
        assert self.network is not None
        changes = self.frame.scale * self.network.values(theta, self.frame.inward(x)[0].T)
        return changes.T + (x[:, : len(changes)] if self.offset is None else self.offset.T)

    def layered(
        self, path: Segment | SubsetPath, final_theta: Tensor, direction: float, entries: int
    ) -> LayeredLink:
        """Return the link whose θ follows this path, for chain states of so many entries."""
        frame = self.frame
        fixed, moving = self._layers(path.monomial_coefficients())
        final = self._layers(final_theta)[1]
        if self.offset is not None:
            _, bias_coefficients = moving[-1]
            _, final_bias = final[-1]
            bias_coefficients[:, 0] += self.offset  # the constant term of each step
            final_bias += self.offset

        def plain(tensor: Tensor) -> np.ndarray:
            """Leave out the first axis, of the networks, if there is only one."""
            return np.ascontiguousarray(to_numpy(tensor.squeeze(0)))

        shapes = tuple(plain(weight).shape for weight, _ in final)
        coefficients = _joined(moving)
        reads = plain(frame.inputs)
        d = len(frame.scale)
        ends = (direction * path.times).tolist()
        if len(ends) == 1:  # a path without steps has one constant polynomial
            ends.append(ends[0] + max(1.0, abs(ends[0])))
        return LayeredLink(
            state_count=d,
            reads=None if entries == d and reads.tolist() == list(range(d)) else reads,
            center=plain(frame.center),
            activation=self._activation,
            has_bypass=bool(fixed),
            is_residual=self.offset is None,
            fixed=tuple((plain(weight), plain(bias)) for weight, bias in fixed),
            moving_shapes=shapes,
            final=split_layers(_joined(final), shapes, (), NUMPY),
            terms=coefficients.shape[1],
            coefficients=coefficients,
            starts=np.array(ends[:-1]),
            lengths=np.diff(ends),
            step_ends=ends,
        )

    @property
    def _activation(self) -> str:
        name = self._trained_activation
        return "sigmoid" if name == "tanh" else name

    @property
    def _trained_activation(self) -> str:
        if self.network is None:
            return "tanh"
        assert self.network.description is not None
        return self.network.description["activation"]

    def _layers(self, theta: Tensor) -> tuple[list[_Layer], list[_Layer]]:
        """Return the fixed and the moving layers, for θ (..., P). They are linear in θ."""
        frame = self.frame
        bypass = None
        if self.network is None:
            layers, bypass = tanh_network(self.tanh_layers, theta)
        else:
            layers = _layers_of_network(self.network, theta)
        if self._trained_activation == "tanh":
            layers = logistic_layers(layers)
        layers[0] = (layers[0][0] @ frame.axes, layers[0][1])

        weight, bias = layers.pop()
        if bypass is not None:
            weight = torch.cat([weight, bypass @ frame.axes], -1)
        scale = frame.scale.view(len(frame.inputs), -1, 1)
        last_layer = (scale * weight, scale * bias)
        if self.network is not None:
            return [], [*layers, last_layer]
        if self.tanh_layers[-1].numel() == 0:  # the link of a run without steps has no neurons
            return [], [last_layer]
        return layers, [last_layer]


def _layers_of_network(network: Network, theta: Tensor) -> list[_Layer]:
    """θ holds each linear layer's W, row by row, and then its b."""
    shapes = tuple((1, *shape) for shape in network.shapes[::2])
    return list(split_layers(theta, shapes, tuple(theta.shape[:-1]), NUMPY))


def _joined(layers: list[_Layer]) -> np.ndarray:
    return to_numpy(torch.cat([tensor.flatten(-3) for layer in layers for tensor in layer], -1))
