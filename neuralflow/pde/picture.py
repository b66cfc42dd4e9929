"""The picture of a PDE's solution."""

from typing import Any

import numpy as np
from torch import Tensor

from neuralflow.linalg.arrays import array
from neuralflow.runs.drawing import Panels, central_slice, error_line, heat


def draw(subject: Any, u: Any, panels: Panels) -> str:
    box, t, (left, right) = subject.box, u.t_end, panels(2)
    z, x = central_slice(box, 801 if box.dimension == 1 else 121)
    inside = box.inside(z)
    points, name = box.at(z[inside]), "|u|" if subject.equation.form.complex else "u"

    def shown(values: Tensor) -> np.ndarray:
        """The first component, with gaps outside a Region."""
        first, found = values.reshape(len(points), -1)[:, 0], np.full(len(z), np.nan)
        found[array(inside)] = array(first.abs() if first.is_complex() else first)
        return found.reshape(x.shape[:-1])

    if not len(points):
        left.set(title="The central slice misses the Region")
        return "solution"
    last, exact = u(points), subject.exact(t, points)
    gap = None if exact is None else shown(last - exact.reshape(last.shape))
    if box.dimension == 1:
        times = np.linspace(u.t_start, t, 161)
        values = np.array([shown(u(points, moment)) for moment in times])
        heat(left, x[:, 0], times, values, xlabel="x", ylabel="t", title=name)
        if gap is None:
            right.plot(x[:, 0], shown(last))
        else:
            error_line(right, x[:, 0], gap)
        right.set(xlabel="x", title=f"{name if gap is None else 'Error'} at t = {t:.4g}")
        return "solution"
    labels: Any = {"xlabel": "$x_0$", "ylabel": "$x_1$"}
    where = " (slice)" * (box.dimension > 2)
    heat(left, x[..., 0], x[..., 1], shown(last), title=f"{name} at t = {t:.4g}{where}", **labels)
    if gap is None:
        gap, title = shown(u(points, u.t_start)), f"{name} at the start"
    else:
        title = "Error"
    heat(right, x[..., 0], x[..., 1], gap, title == "Error", title=title, **labels)
    return "solution"
