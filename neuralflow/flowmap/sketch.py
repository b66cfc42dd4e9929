"""A quick sketch of a flow map in the plane, while it is trained."""

from typing import TYPE_CHECKING

import numpy as np

from neuralflow.flowmap.picture import is_plain
from neuralflow.linalg.arrays import to_numpy
from neuralflow.stepping.stages import Point

if TYPE_CHECKING:
    from neuralflow.flowmap.base import FlowSubject

#: The sketch has two squares of so many pixels. The first shows so many grid lines on each axis.
_SKETCH_PIXELS = 256
_SKETCH_MARGIN = 8
_SKETCH_LINES = 12
#: log₁₀ of the errors that get the darkest and the brightest colour.
_DARKEST = -8
_BRIGHTEST = -2

#: It keeps zeros out of divisions and logarithms.
_TINY = 1e-300


def sketch(subject: "FlowSubject", point: Point) -> tuple[str, np.ndarray] | None:
    """Return a name and RGB pixels: the image of the test grid, beside its error in colours.

    This takes milliseconds. It needs a plain box in two dimensions, and test points that form a
    grid. The error is that of the worse component, in half widths of the box.
    """
    from matplotlib import colormaps
    from PIL import Image, ImageDraw

    box = subject.box
    if box.dimension != 2 or not is_plain(subject.family):
        return None
    rule, images, truth = subject.test_states(point.t, point.theta)
    side = len(rule.points[:, 0].unique())
    if side**2 != len(images):
        return None
    z = to_numpy(box.to_reference(images)).reshape(side, side, 2)
    size = _SKETCH_PIXELS
    picture = Image.new("RGB", (2 * size, size), "white")

    low = z.min((0, 1))
    high = z.max((0, 1))
    in_unit_square = (z - low) / (high - low + _TINY) * [1, -1] + [0, 1]  # pixel rows run down
    pixels = in_unit_square * (size - 2 * _SKETCH_MARGIN) + _SKETCH_MARGIN
    chosen = np.linspace(0, side - 1, _SKETCH_LINES).round().astype(int)
    pen = ImageDraw.Draw(picture)
    for line in (*pixels[chosen], *pixels[:, chosen].transpose(1, 0, 2)):
        pen.line(line.ravel().tolist(), "#1f77b4")

    if truth is not None:
        errors = np.abs(z - to_numpy(box.to_reference(truth)).reshape(z.shape)).max(-1)
        brightness = (np.log10(errors.T[::-1] + _TINY) - _DARKEST) / (_BRIGHTEST - _DARKEST)
        colors = Image.fromarray(colormaps["viridis"](brightness, bytes=True))
        picture.paste(colors.resize((size, size), Image.Resampling.NEAREST), (size, 0))
    return "flow_and_error", np.asarray(picture)
