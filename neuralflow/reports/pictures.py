"""The figures of one run: its subject's own, and its history."""

import io
import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from neuralflow.optimize.descent import Descent
from neuralflow.reports import baselines
from neuralflow.reports.ticks import plain_powers
from neuralflow.runs.drawing import Panels
from neuralflow.runs.solution import Solution
from neuralflow.runs.subject import Subject

#: So many letters fit under a panel.
_LETTERS = 56
_BELOW: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.16), "frameon": False}
_BELOW |= {"columnspacing": 1.0, "handlelength": 1.4}


def final(subject: Subject, solution: Solution, measured: list[Any]) -> Iterator[tuple[str, bytes]]:
    """`measured` holds the times and errors of the measurements along the way."""
    if isinstance(subject, Descent) and subject.options.compare and solution.status != "diverged":
        yield render(partial(baselines.draw, subject))
    else:
        yield render(partial(subject.draw, solution))
    if subject.timed and len(solution.history["t"]):
        yield from (render(partial(each, subject, solution)) for each in subject.more_pictures)
        yield render(partial(_history, solution, measured))


def render(draw: Callable[[Panels], str]) -> tuple[str, bytes]:
    """A picture's name, and its PNG file."""
    name, figure = composed(draw)
    (canvas := FigureCanvasAgg(figure)).draw()
    return name, as_png(np.asarray(canvas.buffer_rgba()))


def as_png(pixels: np.ndarray) -> bytes:
    """Harder compression would take three times as long, for a tenth of the size."""
    Image.fromarray(pixels).convert("RGB").save(file := io.BytesIO(), "png", compress_level=3)
    return file.getvalue()


def composed(draw: Callable[[Panels], str]) -> tuple[str, Figure]:
    """Each legend moves below its panel, where it can cover nothing."""
    figure = Figure(dpi=120, layout="constrained")

    def panels(count: int) -> list[Axes]:
        figure.set_size_inches(5.0 * count, 4.1)
        return list(figure.subplots(1, count, squeeze=False)[0])

    name, rows = draw(panels), 0
    for axes in (axes for axes in figure.axes if axes.get_legend()):
        handles, labels = axes.get_legend_handles_labels()
        widest = max((len(re.sub(r"[$_{}]", "", label)) for label in labels), default=0)
        columns = max(1, min(len(labels), _LETTERS // (widest + 6)))
        axes.legend(handles, labels, ncols=columns, **_BELOW)
        rows = max(rows, -(-len(labels) // columns))
    figure.set_figheight(4.1 + 0.25 * rows)
    plain_powers(figure)
    return name, figure


def _history(solution: Solution, measured: list[Any], panels: Panels) -> str:
    history, both, report = solution.history, panels(2), solution.report
    ends = (solution.t_start, report["initial_error"]), (solution.t_end, solution.error)
    marks = {"measured error": [*ends, *measured]}
    marks["estimated error"] = [(solution.t_end, report.get("error_estimate"))]
    groups = {
        "Control": {"h": "h", "eps": "ε", "delta": "δ"},
        "Errors": {
            "error_bound": "bound",
            "defect_integral": "∫δ dt",
            "energy_error": "energy error",
            "norm_error": "norm error",
            "mass_error": "mass error",
            "moment_gap": "moments: nodes against density",
        },
    }
    for axes, (title, names) in zip(both, groups.items()):
        for name, label in names.items():
            if name in history and (shown := (history[name] > 0) & (history[name] < 1e200)).any():
                axes.semilogy(history["t"][shown], history[name][shown], label=label)
        for label, points in marks.items() if title == "Errors" else ():
            if points := [(t, error) for t, error in points if error]:
                axes.semilogy(*zip(*points), "k*" if "measured" in label else "kd", label=label)
        axes.set(xlabel="t", title=title)
        if axes.lines:
            axes.legend()
    return "history"
