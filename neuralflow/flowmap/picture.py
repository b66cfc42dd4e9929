"""The pictures of a flow map."""

import math
from typing import Any

import numpy as np

from neuralflow.runs.drawing import Panels, array, central_slice, heat
from neuralflow.stepping.stages import Point


def draw(subject: Any, flow: Any, panels: Panels) -> str:
    box, t, (left, right) = subject.box, flow.t_end, panels(2)
    z, x = central_slice(box, 201 if box.dimension == 1 else 73)
    image, exact = array(flow(x)), subject.exact(t, z)
    gap = None if exact is None else np.linalg.norm(image - array(exact).reshape(x.shape), axis=-1)
    if box.dimension == 1:
        left.plot(x, image)
        left.set(xlabel="initial value", ylabel="state", title=f"Flow map at t = {t:.4g}")
        if gap is not None:
            right.plot(x, gap)
        right.set(xlabel="initial value", title="Pointwise error")
        return "flow"
    for grid, color, label in ((x, "0.75", "start"), (image, "C0", f"t = {t:.4g}")):
        for lines in (grid[::6].transpose(1, 0, 2), grid[:, ::6]):
            drawn = left.plot(lines[..., 0], lines[..., 1], color=color, linewidth=0.8)
        drawn[0].set_label(label)
    left.legend(loc="upper right")
    where = " (slice through the centre)" * (box.dimension > 2)
    left.set(xlabel="$y_0$", ylabel="$y_1$", title=f"Deformed domain{where}")
    if gap is not None:
        labels = {"xlabel": "initial $y_0$", "ylabel": "initial $y_1$", "title": "Pointwise error"}
        heat(right, x[..., 0], x[..., 1], gap, **labels)
    return "flow"


def sketch(subject: Any, point: Point) -> tuple[str, np.ndarray] | None:
    """The image of the test grid, beside log₁₀ of its error from 1e-8 (dark) to 1e-2 (bright)."""
    from matplotlib import colormaps
    from PIL import Image, ImageDraw

    if subject.box.dimension != 2:
        return None
    t, theta, size = point.t, point.theta, 256
    side = math.isqrt(len(subject.problem.test.points))
    z = array(subject.problem.test.values(theta).T).reshape(side, side, 2)
    low, high = z.min((0, 1)), z.max((0, 1))
    places = ((z - low) / (high - low + 1e-300) * [1, -1] + [0, 1]) * (size - 16) + 8
    image = Image.new("RGB", (2 * size, size), "white")
    pen, chosen = ImageDraw.Draw(image), np.linspace(0, side - 1, 12).round().astype(int)
    for line in (*places[chosen], *places[:, chosen].transpose(1, 0, 2)):
        pen.line(line.ravel().tolist(), "#1f77b4")
    if (exact := subject.exact_on_test(t)) is not None:
        gap = np.linalg.norm(z - array(subject.box.to_reference(exact)).reshape(z.shape), axis=-1)
        colors = colormaps["viridis"]((np.log10(gap.T[::-1] + 1e-300) + 8) / 6, bytes=True)
        image.paste(
            Image.fromarray(colors).resize((size, size), Image.Resampling.NEAREST), (size, 0)
        )
    return "flow_and_error", np.asarray(image)
