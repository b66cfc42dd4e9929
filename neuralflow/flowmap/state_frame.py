"""The coordinates v in which the paper's scheme holds a flow map's states: y = c + r · v.

Where the inputs are the initial state, on a box with no fixed or logarithmic axis, c and r are the
box's centre and half widths, as in the paper. Any other map stores a frame of its own.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from neuralflow.flowmap.description.operations import Array
from neuralflow.quadrature import Box
from neuralflow.stepping.path import Layout
from neuralflow.stored import required


@dataclass(frozen=True)
class StateFrame:
    """All tensors have the shape (d,)."""

    center: Array  # c
    half: Array  # r
    #: The constants that the map copies from its inputs, whatever the network gives for them.
    is_copied: Array

    @classmethod
    def of_box(cls, box: Box) -> "StateFrame":
        return cls(box.center, box.half, torch.zeros_like(box.half, dtype=torch.bool))

    @classmethod
    def of(cls, layout: Layout, box: Box) -> "StateFrame":
        entries = required(layout, "states")
        if entries is None:
            return cls.of_box(box)
        return cls(
            center=box.half.new_tensor(required(entries, "center")),
            half=box.half.new_tensor(required(entries, "half")),
            is_copied=box.half.new_tensor(required(entries, "copied")).bool(),
        )

    def entries(self) -> Layout:
        """Return what a layout stores of this frame, under the key `states`."""
        return {
            "center": self.center.tolist(),
            "half": self.half.tolist(),
            "copied": self.is_copied.tolist(),
        }

    def to_reference(self, y: Tensor) -> Tensor:
        return (y - self.center) / self.half

    def from_reference(self, v: Array) -> Array:
        return torch.addcmul(self.center, v, self.half)

    def states(self, outputs: Array, start: Array) -> Array:
        """Return y (n, d) from the network's outputs. `start` holds the constants' values."""
        return torch.where(self.is_copied, start, self.from_reference(outputs))
