"""What the subjects' pictures share. They draw on axes that the reports hand to them."""

from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from neuralflow.linalg.arrays import to_numpy
from neuralflow.quadrature import Box

#: Errors are drawn down to this fraction of the largest.
_MIN_ERROR_FRACTION = 1e-3
_MAX_LABEL_LETTERS = 24


class Panels(Protocol):
    def __call__(self, count: int, small_count: int = 0, /) -> list[Any]:
        """Make a figure, and return matplotlib's axes: a row of large ones, then small ones."""


def as_label(name: str) -> str:
    """Return a user's name as a label that matplotlib draws as it is, or with its middle left out.

    A letter that the font lacks is written by its code.
    """
    from matplotlib.font_manager import FontProperties, findfont, get_font

    font = get_font(findfont(FontProperties()))
    text = "".join(
        letter if font.get_char_index(ord(letter)) else letter.encode("unicode_escape").decode()
        for letter in name
    )
    if len(text) > _MAX_LABEL_LETTERS:
        kept = (_MAX_LABEL_LETTERS - 1) // 2
        text = f"{text[:kept]}…{text[-kept:]}"
    text = text.replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text  # a legend would leave that out


def central_slice(box: Box, size: int) -> tuple[Tensor, np.ndarray]:
    """Return a grid on the first two axes through the centre: in [-1, 1]^d, and in the box."""
    axes = [torch.linspace(-1, 1, size, dtype=torch.float64)] * min(box.dimension, 2)
    z = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).to(box.half.device)
    z = torch.nn.functional.pad(z, (0, box.dimension - len(axes)))
    return z.flatten(0, -2), to_numpy(box.from_reference(z))


def heat(
    axes: Any, x: np.ndarray, y: np.ndarray, values: np.ndarray, log: bool = False, **labels: Any
) -> None:
    """Draw a heat map with its colour bar. With `log` it shows errors, by their size."""
    scale = {}
    if log:
        values = _sizes(values)
        largest = np.nanmax(values)
        scale = {"norm": "log", "vmin": largest * _MIN_ERROR_FRACTION, "vmax": largest}
    mesh = axes.pcolormesh(x, y, values, shading="nearest", **scale)
    axes.figure.colorbar(mesh, ax=axes)
    axes.set(**labels)


def error_line(axes: Any, x: np.ndarray, errors: np.ndarray) -> None:
    axes.semilogy(x, _sizes(errors))


def _sizes(errors: np.ndarray) -> np.ndarray:
    """Where an error changes its sign, it is drawn at the foot of the scale."""
    return np.maximum(abs(errors), _MIN_ERROR_FRACTION * (np.nanmax(abs(errors)) or 1e-16))
