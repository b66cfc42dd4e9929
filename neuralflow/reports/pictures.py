"""Renders the figures of one run as PNG files: its subject's own, and the history of its steps."""

import io
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor

from neuralflow.errors import OutOfTime, warn
from neuralflow.optimize.subjects import BoxDescent
from neuralflow.reports import baselines
from neuralflow.reports.ticks import simplify_log_ticks
from neuralflow.runs.drawing import Panels
from neuralflow.runs.solution import Solution
from neuralflow.runs.subject import Subject

#: A function that draws on as many panels as it asks for, and returns the name of the picture.
Drawing = Callable[[Panels], str]
#: Pairs [t, error], of the measurements along a run.
Measurements = Sequence[Sequence[float]]

#: The columns of the history that are drawn on each panel, with their labels.
_CONTROL_COLUMNS = {"h": "h", "eps": "ε", "delta": "δ"}
_ERROR_COLUMNS = {
    "error_bound": "bound",
    "defect_integral": "∫δ dt",
    "energy_error": "energy error",
    "norm_error": "norm error",
    "mass_error": "mass error",
    "moment_gap": "moments: nodes against density",
}
_MAX_DRAWN_VALUE = 1e200
#: Harder compression would take three times as long, to save a tenth of the size.
_PNG_COMPRESSION = 3


@dataclass(frozen=True)
class FigureSizes:
    """The sizes of a run's figures. Widths and heights are in inches."""

    dpi: int = 120
    panel_width: float = 5.0
    panel_height: float = 4.1
    small_panel_width: float = 2.5  # at least
    small_panel_height: float = 2.3
    legend_row_height: float = 0.25
    #: The letters that fit below a panel, and those that a legend's handle and gaps take up.
    letters_per_panel: int = 56
    letters_per_handle: int = 6


_SIZES = FigureSizes()


class Picture(NamedTuple):
    name: str
    png: bytes


def final_pictures(
    subject: Subject, solution: Solution, measurements: Measurements
) -> Iterator[Picture]:
    """Render the pictures that the folder of a finished run holds."""
    if (
        isinstance(subject, BoxDescent)
        and subject.options.compare
        and solution.status != "diverged"
    ):
        yield render(partial(baselines.draw, subject))
    else:
        try:
            yield render(partial(subject.draw, solution))
        except OutOfTime:
            warn("max_seconds is used up before the result is drawn. Resume the run to draw it.")
    if subject.timed and len(solution.history["t"]):
        for draw in subject.more_pictures:
            yield render(partial(draw, subject, solution))
        yield render(partial(draw_history, solution, measurements))


def render(draw: Drawing) -> Picture:
    name, figure = compose(draw)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return Picture(name, as_png(np.asarray(canvas.buffer_rgba())))


def as_png(pixels: np.ndarray) -> bytes:
    file = io.BytesIO()
    Image.fromarray(pixels).convert("RGB").save(file, "png", compress_level=_PNG_COMPRESSION)
    return file.getvalue()


def compose(draw: Drawing) -> tuple[str, Figure]:
    """Return a drawing's name and figure. Each legend is below its panel, and covers nothing."""
    figure = Figure(dpi=_SIZES.dpi, layout="constrained")
    name = draw(partial(_panels, figure))
    legend_rows = [_move_legend_below(axes) for axes in figure.axes if axes.get_legend()]
    legend_height = _SIZES.legend_row_height * max(legend_rows, default=0)
    figure.set_figheight(figure.get_figheight() + legend_height)
    simplify_log_ticks(figure)
    return name, figure


def _panels(figure: Figure, count: int, small_count: int = 0) -> list[Axes]:
    """Return a row of panels, and then the small ones, which stand in rows above it."""
    width = _SIZES.panel_width * count
    if not small_count:
        figure.set_size_inches(width, _SIZES.panel_height)
        return list(figure.subplots(1, count, squeeze=False)[0])
    rows = math.ceil(small_count / (width // _SIZES.small_panel_width))
    columns = math.ceil(small_count / rows)
    heights = [rows * _SIZES.small_panel_height, _SIZES.panel_height]
    figure.set_size_inches(width, sum(heights))
    above, below = figure.subfigures(2, 1, height_ratios=heights, squeeze=False)[:, 0]
    large = below.subplots(1, count, squeeze=False)[0]
    grid = above.add_gridspec(rows, columns)
    return [*large, *(above.add_subplot(grid[k]) for k in range(small_count))]


def _move_legend_below(axes: Axes) -> int:
    """Set the legend below the panel in as many columns as fit, and return its number of rows."""
    handles, labels = axes.get_legend_handles_labels()
    widest = max((len(re.sub(r"[$_{}]", "", label)) for label in labels), default=0)
    fitting_columns = _SIZES.letters_per_panel // (widest + _SIZES.letters_per_handle)
    columns = max(1, min(len(labels), fitting_columns))
    axes.legend(
        handles,
        labels,
        ncols=columns,
        loc="upper center",
        bbox_to_anchor=(0.5, -0.16),
        frameon=False,
        columnspacing=1.0,
        handlelength=1.4,
    )
    return math.ceil(len(labels) / columns)


def draw_history(solution: Solution, measurements: Measurements, panels: Panels) -> str:
    """Draw h, ε and the defect δ against time on one panel, and the errors on another."""
    control, errors = panels(2)
    _plot_columns(control, solution.history, _CONTROL_COLUMNS)
    _plot_columns(errors, solution.history, _ERROR_COLUMNS)
    at_start = (solution.t_start, solution.report["initial_error"])
    at_end = (solution.t_end, solution.error)
    estimate = (solution.t_end, solution.report.get("error_estimate"))
    _mark_errors(errors, [at_start, at_end, *measurements], "k*", "measured error")
    _mark_errors(errors, [estimate], "kd", "estimated error")
    for axes, title in ((control, "Control"), (errors, "Errors")):
        axes.set(xlabel="t", title=title)
        if axes.lines:
            axes.legend()
    return "history"


def _plot_columns(axes: Axes, history: Mapping[str, Tensor], labels: Mapping[str, str]) -> None:
    """Plot those of the labelled columns that the run has, where a logarithmic axis can."""
    for name, label in labels.items():
        if name not in history:
            continue
        column = history[name]
        drawable = (column > 0) & (column < _MAX_DRAWN_VALUE)
        if drawable.any():
            axes.semilogy(history["t"][drawable], column[drawable], label=label)


def _mark_errors(
    axes: Axes, points: Sequence[Sequence[float | None]], style: str, label: str
) -> None:
    """Mark the pairs (t, error), but for those whose error is unknown or zero."""
    known = [(t, error) for t, error in points if error]
    if known:
        times, errors = zip(*known)
        axes.semilogy(times, errors, style, label=label)
