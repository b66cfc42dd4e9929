"""The pictures of a flow map: a figure of a result, and a quick sketch of a run in progress."""

from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from torch import Tensor

from neuralflow.errors import time_text
from neuralflow.flowmap.cloud import EmpiricalDomain
from neuralflow.flowmap.flow_map import FlowMap
from neuralflow.linalg.arrays import to_numpy
from neuralflow.quadrature import Box
from neuralflow.reference.dense_reference import ReferenceFailure
from neuralflow.runs.drawing import Panels, central_slice, error_line, heat
from neuralflow.stepping.stages import Point

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from neuralflow.flowmap.base import FlowSubject

#: The points of a map's graph in one dimension, and on each axis of its grid in two.
_GRAPH_POINTS = 201
_GRID_POINTS = 73
_SLOW_FIELD_GRID_POINTS = 25
_GRID_LINES = 13

#: So many states are drawn as dots. The first of them are followed through so many times.
_STATES = 1024
_STATES_SEED = 6
_TRAJECTORIES = 32
_TIMES = 161
_TRUTH_DOT_EVERY = 8
_TRUTH_TOLERANCE = 1e-11
_MAX_COMPONENTS_SHOWN = 4
#: The time axis is logarithmic if the first step is shorter than this share of the interval.
_FAST_START = 1e-4
#: A component is magnified if the largest is more than so many times its size.
_MAX_SIZE_RATIO = 100

#: The sketch has two squares of so many pixels. The first shows so many grid lines on each axis.
_SKETCH_PIXELS = 256
_SKETCH_MARGIN = 8
_SKETCH_LINES = 12
#: log₁₀ of the errors that get the darkest and the brightest colour.
_DARKEST = -8
_BRIGHTEST = -2

#: It keeps zeros out of divisions and logarithms.
_TINY = 1e-300


class _Slice(NamedTuple):
    """A map at its last time, on a grid over its box."""

    x: np.ndarray  # (n, 1) or (n, n, 2)
    images: np.ndarray  # of the same shape
    errors: np.ndarray | None  # (n,) or (n, n); None if there is no reference


def draw(subject: "FlowSubject", flow: FlowMap, panels: Panels) -> str:
    """Draw the map of a box in one or two dimensions as a whole, and any other by trajectories."""
    box = subject.box
    if box.dimension > 2 or isinstance(box, EmpiricalDomain):
        _draw_trajectories(subject, flow, panels)
    elif box.dimension == 1:
        _draw_graph(_slice(flow, box, subject.true_flow, _GRAPH_POINTS), flow.t_end, panels)
    else:
        size = _SLOW_FIELD_GRID_POINTS if subject.field.slow else _GRID_POINTS
        _draw_grid(_slice(flow, box, subject.true_flow, size), flow.t_end, panels)
    return "flow"


def _slice(
    flow: FlowMap, box: Box, true_flow: Callable[[float, Tensor], Tensor | None], size: int
) -> _Slice:
    z, x = central_slice(box, size)
    images = to_numpy(flow(x))
    truth = true_flow(flow.t_end, box.from_reference(z))
    if truth is None:
        return _Slice(x, images, None)
    return _Slice(x, images, np.linalg.norm(images - to_numpy(truth).reshape(x.shape), axis=-1))


def _draw_graph(line: _Slice, t: float, panels: Panels) -> None:
    graph_panel, error_panel = panels(2)
    graph_panel.plot(line.x, line.images)
    graph_panel.set(
        xlabel="initial value", ylabel="state", title=f"Flow map at t = {time_text(t, 4)}"
    )
    if line.errors is not None:
        error_line(error_panel, line.x, line.errors)
    error_panel.set(xlabel="initial value", title="Pointwise error")


def _draw_grid(grid: _Slice, t: float, panels: Panels) -> None:
    grid_panel, error_panel = panels(2)
    for points, color, label in (
        (grid.x, "0.75", "start"),
        (grid.images, "C0", f"t = {time_text(t, 4)}"),
    ):
        every = (len(points) - 1) // (_GRID_LINES - 1)
        rows = points[::every].transpose(1, 0, 2)
        columns = points[:, ::every]
        for lines in (rows, columns):
            drawn = grid_panel.plot(lines[..., 0], lines[..., 1], color=color, linewidth=0.8)
        drawn[0].set_label(label)
    grid_panel.legend()
    grid_panel.set(xlabel="$y_0$", ylabel="$y_1$", title="Deformed domain")
    if grid.errors is not None:
        labels = {"xlabel": "initial $y_0$", "ylabel": "initial $y_1$", "title": "Pointwise error"}
        heat(error_panel, grid.x[..., 0], grid.x[..., 1], grid.errors, log=True, **labels)


class _Trajectories(NamedTuple):
    """Some solutions over time, by the map and by a classical solver."""

    times: np.ndarray
    states: np.ndarray  # (times, trajectories, d)
    truth: np.ndarray | None  # of the same shape; None if the solver failed


def _draw_trajectories(subject: "FlowSubject", flow: FlowMap, panels: Panels) -> None:
    plane_panel, component_panel, error_panel = panels(3)
    x = subject.box.from_reference(subject.family.reference_points(_STATES, _STATES_SEED))
    times, time_scale = _time_axis(flow)
    states = to_numpy(flow.trajectory(x[:_TRAJECTORIES], times))
    truth = None
    with suppress(ReferenceFailure):
        family = subject.family
        rows = family.rows_of(x[:_TRAJECTORIES])
        reference = family.solver().solve(rows, _TRUTH_TOLERANCE, flow.t_start, flow.t_end)
        truth = np.stack([to_numpy(family.states_of(reference.at(t))) for t in times.tolist()])
    trajectories = _Trajectories(times, states, truth)

    # The components that move the most are shown. Rounding lets the first of similar ones win.
    movement = np.ptp(states, axis=0).mean(0) / to_numpy(subject.box.half)
    ranking = np.argsort(-movement.round(1), kind="stable")
    plane = np.sort(np.resize(ranking, 2))  # in one dimension, the same component twice
    _draw_plane(plane_panel, to_numpy(x), to_numpy(flow(x)), trajectories, plane)
    _draw_components(component_panel, trajectories, np.sort(ranking[:_MAX_COMPONENTS_SHOWN]))
    _draw_errors(error_panel, trajectories)
    component_panel.set(xlabel="t", xscale=time_scale, title="One trajectory")
    error_panel.set(xlabel="t", xscale=time_scale, title=f"Error of {_TRAJECTORIES} trajectories")


def _time_axis(flow: FlowMap) -> tuple[np.ndarray, str]:
    """Return the times to draw, and matplotlib's name for their scale."""
    span = flow.t_end - flow.t_start
    step_ends = to_numpy(flow.history["t"])
    first_share = (step_ends[0] - flow.t_start) / span if len(step_ends) else 1.0
    if first_share < _FAST_START and flow.t_start == 0 and span > 0:
        shares = np.geomspace(first_share / 10, 1, _TIMES)
        scale = "log"
    else:
        shares = np.linspace(0, 1, _TIMES)
        scale = "linear"
    return np.append(flow.t_start + span * shares[:-1], flow.t_end), scale


def _draw_plane(
    axes: "Axes", x: np.ndarray, images: np.ndarray, trajectories: _Trajectories, plane: np.ndarray
) -> None:
    """Draw the states x, their images and three trajectories, in the plane of two components."""
    i, j = plane
    times, states, truth = trajectories
    end = f"t = {time_text(times[-1], 4)}"
    for points, color, label in ((x, "0.75", "start"), (images, "C0", end)):
        axes.plot(points[:, i], points[:, j], ".", color=color, markersize=2, label=label)
    lines = axes.plot(states[:, :3, i], states[:, :3, j], color="C1", linewidth=1)
    lines[0].set_label("map")
    if truth is not None:
        dots = truth[::_TRUTH_DOT_EVERY, :3]
        axes.plot(dots[..., i].ravel(), dots[..., j].ravel(), "k.", markersize=4, label="truth")
    axes.set(xlabel=f"$y_{{{i}}}$", ylabel=f"$y_{{{j}}}$", title="States, and three trajectories")
    axes.legend()


def _draw_components(axes: "Axes", trajectories: _Trajectories, shown: np.ndarray) -> None:
    """Draw components of the first trajectory. Small ones are divided by a power of ten."""
    times, states, truth = trajectories
    sizes = np.abs(states[:, 0]).max(0) + _TINY
    is_small = sizes < sizes.max() / _MAX_SIZE_RATIO
    units = np.where(is_small, 10 ** np.floor(np.log10(sizes / sizes.max())), 1.0)
    for k in shown:
        label = f"$y_{{{k}}}$" if units[k] == 1 else f"$y_{{{k}}}$ / {units[k]:g}"
        axes.plot(times, states[:, 0, k] / units[k], label=label)
    if truth is not None:
        values = (truth[::_TRUTH_DOT_EVERY, 0] / units)[:, shown]
        dots = axes.plot(times[::_TRUTH_DOT_EVERY], values, "k.", markersize=4)
        dots[0].set_label("truth")
    axes.legend()


def _draw_errors(axes: "Axes", trajectories: _Trajectories) -> None:
    times, states, truth = trajectories
    if truth is None:
        return
    errors = np.linalg.norm(states - truth, axis=2)[1:] + 1e-17  # the axis cannot show a zero
    axes.semilogy(times[1:], errors.max(1), label="largest")
    axes.semilogy(times[1:], np.sqrt((errors**2).mean(1)), label="root mean square")
    axes.legend()


def sketch(subject: "FlowSubject", point: Point) -> tuple[str, np.ndarray] | None:
    """Return a name and RGB pixels: the image of the test grid, beside its error in colours.

    This takes milliseconds. It needs two dimensions, and test points that form a grid.
    """
    from matplotlib import colormaps
    from PIL import Image, ImageDraw

    box = subject.box
    if box.dimension != 2:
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
        errors = np.linalg.norm(z - to_numpy(box.to_reference(truth)).reshape(z.shape), axis=-1)
        brightness = (np.log10(errors.T[::-1] + _TINY) - _DARKEST) / (_BRIGHTEST - _DARKEST)
        colors = Image.fromarray(colormaps["viridis"](brightness, bytes=True))
        picture.paste(colors.resize((size, size), Image.Resampling.NEAREST), (size, 0))
    return "flow_and_error", np.asarray(picture)
