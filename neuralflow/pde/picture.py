"""The picture of a PDE's solution."""

from typing import Any

import numpy as np
from torch import Tensor

from neuralflow.runs.drawing import Panels, array, central_slice, heat


def draw(subject: Any, u: Any, panels: Panels) -> str:
    box, t, (left, right) = subject.box, u.t_end, panels(2)
    z, x = central_slice(box, 401 if box.dimension == 1 else 61)
    points, shape = box.from_reference(z), x.shape[:-1]

    def first_component(values: Tensor) -> np.ndarray:
        return array(values.reshape(len(z), -1)[:, 0]).reshape(shape)

    last, exact = first_component(u(points)), subject.exact(t, points)
    gap = None if exact is None else last - first_component(exact)
    if box.dimension == 1:
        times = np.linspace(u.t_start, t, 121)
        values = np.array([first_component(u(points, moment)) for moment in times])
        heat(left, x[:, 0], times, values, xlabel="x", ylabel="t", title="u")
        right.plot(x[:, 0], last if gap is None else gap)
        right.set(xlabel="x", title=f"{'u' if gap is None else 'Error'} at t = {t:.4g}")
        return "solution"
    labels, where = {"xlabel": "$x_0$", "ylabel": "$x_1$"}, " (slice)" * (box.dimension > 2)
    heat(left, x[..., 0], x[..., 1], last, title=f"u at t = {t:.4g}{where}", **labels)
    if gap is None:
        gap, title = first_component(u(points, u.t_start)), "u at the start"
    else:
        title = "Error"
    heat(right, x[..., 0], x[..., 1], gap, title=title, **labels)
    return "solution"
