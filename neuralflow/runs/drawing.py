"""What the subjects' pictures share. They draw on axes that the reports hand to them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralflow.quadrature import Box

#: Makes a figure with so many of matplotlib's axes in a row.
Panels = Callable[[int], list[Any]]


def array(tensor: Tensor) -> np.ndarray:
    return tensor.numpy(force=True)


def central_slice(box: Box, size: int) -> tuple[Tensor, np.ndarray]:
    """Reference points on the first two axes through the centre, and the same in the box."""
    axes = [torch.linspace(-1, 1, size, dtype=torch.float64)] * min(box.dimension, 2)
    z = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).to(box.half.device)
    z = torch.nn.functional.pad(z, (0, box.dimension - len(axes)))
    return z.flatten(0, -2), array(box.from_reference(z))


def heat(axes: Any, x: np.ndarray, y: np.ndarray, values: np.ndarray, **labels: Any) -> None:
    mesh = axes.pcolormesh(x, y, values, shading="nearest")
    axes.figure.colorbar(mesh, ax=axes)
    axes.set(**labels)
