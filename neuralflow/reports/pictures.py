"""The figures of one run: its subject's own, and its history."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from neuralflow.optimize.descent import Descent
from neuralflow.reports import baselines
from neuralflow.runs.drawing import Panels
from neuralflow.runs.solution import Solution
from neuralflow.runs.subject import Subject


def final(subject: Subject, solution: Solution) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(subject, Descent) and subject.options.compare and solution.status != "diverged":
        yield render(partial(baselines.draw, subject))
    else:
        yield render(partial(subject.draw, solution))
    if subject.timed and len(solution.history["t"]):
        yield from (render(partial(each, subject, solution)) for each in subject.more_pictures)
        yield render(partial(_history, solution))


def render(draw: Callable[[Panels], str]) -> tuple[str, np.ndarray]:
    """A picture's name and pixels."""
    figure = Figure(dpi=120, layout="constrained")

    def panels(count: int) -> list[Axes]:
        figure.set_size_inches(5.0 * count, 4.1)
        return list(figure.subplots(1, count, squeeze=False)[0])

    name, canvas = draw(panels), FigureCanvasAgg(figure)
    canvas.draw()
    return name, np.asarray(canvas.buffer_rgba())[..., :3]


def _history(solution: Solution, panels: Panels) -> str:
    history, both = solution.history, panels(2)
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
        if title == "Errors" and solution.error:
            axes.semilogy(solution.t_end, solution.error, "k*", label="measured error")
        axes.set(xlabel="t", title=title)
        if axes.lines:
            axes.legend()
    return "history"
