"""The figure of a flow map. Its errors are relative ones, by component, as in the report."""

from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from torch import Tensor

from neuralflow.errors import time_text
from neuralflow.flowmap import trajectory_panels
from neuralflow.flowmap.cloud import EmpiricalDomain
from neuralflow.flowmap.family import Family
from neuralflow.flowmap.flow_map import FlowMap
from neuralflow.flowmap.measurement import Errors
from neuralflow.flowmap.trajectory_panels import TimeAxis, Trajectories
from neuralflow.linalg.arrays import to_numpy
from neuralflow.reference.dense_reference import DenseReference, ReferenceFailure
from neuralflow.runs.components import DEFAULT_RTOL
from neuralflow.runs.drawing import Panels, as_label, central_slice, error_line, heat

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from neuralflow.flowmap.base import FlowSubject

#: The points of a map's graph in one dimension, and on each axis of its grid in two.
_GRAPH_POINTS = 201
_GRID_POINTS = 73
_SLOW_FIELD_GRID_POINTS = 25
_GRID_LINES = 13

#: So many states are drawn as dots. The first of them are followed in time.
_STATES = 1024
_STATES_SEED = 6
_TRAJECTORIES = 4
#: The tolerances of the true states that are drawn, and of those that give errors.
_DRAWN_TOLERANCE = 1e-7
_TRUTH_TOLERANCE = 1e-10


class _Slice(NamedTuple):
    """A map at its last time, on a grid over its box. All shapes are (n, 1) or (n, n, 2)."""

    x: np.ndarray
    images: np.ndarray
    errors: np.ndarray | None  # relative ones; None if there is no reference


def draw(subject: "FlowSubject", flow: FlowMap, panels: Panels) -> str:
    """Draw the map of a plain box in one or two dimensions whole, and any other by trajectories.

    A plain one whose states have names gets both.
    """
    family = subject.family
    names = [as_label(name) for name in flow.outputs]
    errors = _measured_errors(subject, flow)
    d = family.state_count
    if not is_plain(family) or family.floor is not None or d > 2:
        _draw_by_trajectories(subject, flow, errors, names, panels)
        return "flow"
    small_count = d if family.outputs.names else 0
    axes = panels(1 + d, small_count)
    if small_count:
        trajectories, shown = _trajectories(family, flow, None)
        trajectory_panels.draw_components(axes[1 + d :], trajectories, shown, names)
    end = f"t = {time_text(flow.t_end, 4)}"
    if d == 1:
        _draw_graph(axes, _slice(subject, flow, errors, _GRAPH_POINTS), names[0], end)
    else:
        size = _SLOW_FIELD_GRID_POINTS if family.field.slow else _GRID_POINTS
        _draw_grid(axes, _slice(subject, flow, errors, size), names, end)
    return "flow"


def is_plain(family: Family) -> bool:
    """Return whether the inputs are the initial states, on a box with linear axes alone."""
    return family.starts_as_identity and not isinstance(family.box, EmpiricalDomain)


def _measured_errors(subject: "FlowSubject", flow: FlowMap) -> Errors | None:
    """Return the report's errors, or those at its points and times if the run is not finished."""
    if subject.final_errors is not None and subject.final_errors.times[-1] == flow.t_end:
        return subject.final_errors
    times = subject.measuring_times()
    truth = subject.test_truth()
    try:
        rows = truth.along(times)
    except ReferenceFailure:
        return None
    images = flow.trajectory(subject.family.inputs_of(truth.x), truth.x.new_tensor(times))
    return subject.errors(subject.test_rule(), times, images, rows)


def _solution(family: Family, flow: FlowMap, inputs: Tensor, tol: float) -> DenseReference:
    """Return the true solutions. Those that the solver loses are NaN."""
    solver = family.solver()
    with suppress(ReferenceFailure):
        solver.calibrate(flow.t_start, flow.t_end)
    solver.max_failed_fraction = 1.0
    return solver.solve(family.rows_of(inputs), tol, flow.t_start, flow.t_end)


def _slice(subject: "FlowSubject", flow: FlowMap, errors: Errors | None, size: int) -> _Slice:
    z, x = central_slice(subject.box, size)
    images = to_numpy(flow(x))
    if errors is not None:
        with suppress(ReferenceFailure):
            inputs = subject.box.from_reference(z)
            truth = _solution(subject.family, flow, inputs, _TRUTH_TOLERANCE).at(flow.t_end)
            scale = to_numpy(errors.sizes.scale(subject.settings.rtol)[-1])
            if truth.isfinite().any():
                return _Slice(x, images, (images - to_numpy(truth).reshape(x.shape)) / scale)
    return _Slice(x, images, None)


def _draw_graph(axes: list["Axes"], line: _Slice, name: str, end: str) -> None:
    graph_panel, error_panel = axes[:2]
    graph_panel.plot(line.x, line.images)
    graph_panel.set(xlabel=f"initial {name}", ylabel=name, title=f"Flow map at {end}")
    if line.errors is not None:
        error_line(error_panel, line.x, line.errors)
    error_panel.set(xlabel=f"initial {name}", title=f"Relative error of {name}")


def _draw_grid(axes: list["Axes"], grid: _Slice, names: list[str], end: str) -> None:
    grid_panel = axes[0]
    for points, color, label in ((grid.x, "0.75", "start"), (grid.images, "C0", end)):
        every = (len(points) - 1) // (_GRID_LINES - 1)
        rows = points[::every].transpose(1, 0, 2)
        columns = points[:, ::every]
        for lines in (rows, columns):
            drawn = grid_panel.plot(lines[..., 0], lines[..., 1], color=color, linewidth=0.8)
        drawn[0].set_label(label)
    grid_panel.legend()
    grid_panel.set(xlabel=names[0], ylabel=names[1], title="Deformed domain")
    for k, (panel, name) in enumerate(zip(axes[1:], names)):
        if grid.errors is not None:
            heat(panel, grid.x[..., 0], grid.x[..., 1], grid.errors[..., k], log=True)
        panel.set(xlabel=f"initial {names[0]}", ylabel=f"initial {names[1]}")
        panel.set_title(f"Relative error of {name}")


def _some_inputs(family: Family) -> Tensor:
    return family.inputs_at(family.reference_points(_STATES, _STATES_SEED))


def _trajectories(
    family: Family, flow: FlowMap, errors: np.ndarray | None
) -> tuple[Trajectories, list[int]]:
    """Return some solutions and the components to show, on the time axis that suits those."""
    inputs = _some_inputs(family)[:_TRAJECTORIES]
    solution = _solution(family, flow, inputs, _DRAWN_TOLERANCE)

    def by_map(times: np.ndarray) -> np.ndarray:
        return to_numpy(flow.trajectory(inputs, times))

    def by_solver(times: np.ndarray) -> np.ndarray:
        states = np.full((len(times), len(inputs), family.state_count), np.nan)
        with suppress(ReferenceFailure):
            for index, t in enumerate(times.tolist()):
                states[index] = to_numpy(family.states_of(solution.at(t)))
        return states

    def by_either(times: np.ndarray) -> np.ndarray:
        truth = by_solver(times)
        return truth if np.isfinite(truth).all() else by_map(times)

    floor = None if family.floor is None else to_numpy(family.floor)
    axis = TimeAxis.suiting(by_either, flow.t_start, flow.t_end)
    shown = trajectory_panels.components_to_show(by_map(axis.times), floor, errors)
    if len(shown) < family.state_count:
        axis = TimeAxis.suiting(lambda t: by_either(t)[..., shown], flow.t_start, flow.t_end)
    return Trajectories(axis, by_map(axis.times), by_solver(axis.times), floor), shown


def _draw_by_trajectories(
    subject: "FlowSubject", flow: FlowMap, errors: Errors | None, names: list[str], panels: Panels
) -> None:
    family = subject.family
    rtol = subject.settings.rtol
    relative = None if errors is None else to_numpy(errors.relative(rtol))
    trajectories, shown = _trajectories(family, flow, relative)
    # A plane would squeeze states that are thin or cover decades into a corner.
    has_plane = family.coordinates.are_plain and family.box.dimension == family.state_count > 1
    large_count = 3 if has_plane else 2
    axes = panels(large_count, len(shown))
    trajectory_panels.draw_components(axes[large_count:], trajectories, shown, names)
    if has_plane:
        movement = np.ptp(trajectories.states, axis=0).mean(0) / to_numpy(family.box.half)
        # Rounding lets the first of similar components win.
        plane = sorted(np.argsort(-movement.round(1), kind="stable")[:2].tolist())
        inputs = _some_inputs(family)
        ends = to_numpy(inputs), to_numpy(flow(inputs))
        trajectory_panels.draw_plane(axes[0], ends, trajectories, plane, names)

    over_time, at_worst = axes[large_count - 2 : large_count]
    if errors is None or relative is None:
        for panel in (over_time, at_worst):
            panel.set_axis_off()
        over_time.set_title("The errors are unknown, since the reference failed")
        return
    if rtol is None and subject.scheme == "adaptive" and subject.settings.tol is None:
        rtol = DEFAULT_RTOL
    times = np.array(errors.times)
    trajectory_panels.draw_errors(over_time, trajectories.axis, times, relative, names, rtol)
    trajectory_panels.draw_peaks(at_worst, relative, names, rtol)
