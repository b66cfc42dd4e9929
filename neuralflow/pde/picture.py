"""The picture of a PDE's solution: two panels that show its first component, or that one's modulus.

In one dimension the left panel shows it over x and t, and the right one its error at the end. In
more dimensions both show the plane of the first two axes through the centre: the solution at the
end, and its error. Without a reference, the right panel shows the solution itself instead.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from neuralflow.errors import time_text
from neuralflow.linalg.arrays import to_numpy
from neuralflow.pde.region import Domain
from neuralflow.pde.solution import PDESolution
from neuralflow.runs.drawing import Panels, central_slice, error_line, heat

_LINE_POINTS = 801
_PLANE_POINTS_PER_AXIS = 121
_TIMES = 161


class _Grid:
    """A grid on the central slice of the box. `points` are those of its points in the domain."""

    def __init__(self, domain: Domain) -> None:
        size = _LINE_POINTS if domain.dimension == 1 else _PLANE_POINTS_PER_AXIS
        z, self.x = central_slice(domain, size)
        inside = domain.inside(z)
        self.points = domain.at(z[inside])
        self._inside = to_numpy(inside)

    def image(self, values: Tensor) -> np.ndarray:
        """Return the first component of values at `points` on the grid, with NaN outside."""
        first = values.reshape(len(self.points), -1)[:, 0]
        image = np.full(len(self._inside), np.nan)
        image[self._inside] = to_numpy(first.abs() if first.is_complex() else first)
        return image.reshape(self.x.shape[:-1])


def draw(
    u: PDESolution,
    exact: Callable[[float, Tensor], Tensor | None],
    domain: Domain,
    is_complex: bool,
    panels: Panels,
) -> None:
    """Draw u. `exact(t, x)` returns the true solution, or None if that is unknown."""
    left, right = panels(2)
    grid = _Grid(domain)
    if not len(grid.points):
        left.set(title="The central slice misses the Region")
        return
    final = u(grid.points)
    truth = exact(u.t_end, grid.points)
    error = None if truth is None else grid.image(final - truth.reshape(final.shape))
    symbol = "u" if final[0].numel() == 1 else "u[0]"
    name = f"|{symbol}|" if is_complex else symbol
    at_end = f"at t = {time_text(u.t_end, 4)}"

    if domain.dimension == 1:
        x = grid.x[:, 0]
        times = np.linspace(u.t_start, u.t_end, _TIMES)
        history = np.array([grid.image(u(grid.points, t)) for t in times])
        heat(left, x, times, history, xlabel="x", ylabel="t", title=name)
        if error is None:
            right.plot(x, grid.image(final))
            right.set(xlabel="x", title=f"{name} {at_end}")
        else:
            error_line(right, x, error)
            right.set(xlabel="x", title=f"Error {at_end}")
    else:
        suffix = " (slice)" if domain.dimension > 2 else ""
        _draw_plane(left, grid, grid.image(final), f"{name} {at_end}{suffix}")
        if error is None:
            _draw_plane(right, grid, grid.image(u(grid.points, u.t_start)), f"{name} at the start")
        else:
            _draw_plane(right, grid, error, "Error", log=True)


def _draw_plane(axes: Any, grid: _Grid, image: np.ndarray, title: str, log: bool = False) -> None:
    x0 = grid.x[..., 0]
    x1 = grid.x[..., 1]
    heat(axes, x0, x1, image, log, title=title, xlabel="$x_0$", ylabel="$x_1$")
