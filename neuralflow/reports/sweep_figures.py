"""A sweep's convergence plots: each error against each swept key, beside the defect term ∫δ dt.

A *series* holds the runs that differ in the plotted key alone, and took the same scheme. Where the
theory predicts an order p, so that error ≈ C keyᵖ, a slope is fitted to each series where it
converges. Squares mark those runs, and a dashed line shows the slope p.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from neuralflow.reports.convergence import Convergence
from neuralflow.reports.slopes import fitted_slope, predicted_order
from neuralflow.reports.sweep_table import SweepRun, runs_by_scheme
from neuralflow.reports.ticks import simplify_log_ticks

#: The errors that get figures, in order, and the labels of all that is plotted.
_ERROR_LABELS = {
    "error": "L² error",
    "energy_error": "energy error",
    "norm_error": "norm error",
    "relative_error": "relative error",
    "relative_error_estimate": "relative error (estimated)",
    "mass_error": "mass error",
    "error_before_refine": "L² error before refining",
}
_LABELS = _ERROR_LABELS | {"defect_integral": "defect term ∫δ dt"}
_KEY_SYMBOLS = {"eps": "ε"}

_FIGURE_INCHES = (11.5, 4.4)
_MAX_LEGEND_ENTRIES = 20
_RING_SIZE = 11
_SQUARE_SIZE = 7
#: The crosses of different series stand in rows above the panel, this share of its height apart.
_CROSS_ROWS = 6
_CROSS_ROW_SPACING = 0.022

#: A series' fitted slope, or the words for why it has none.
_Fit = Convergence | str


class SweepFigure(NamedTuple):
    name: str  # of its files
    figure: Figure
    slopes: list[str]  # in words, for each series that has a predicted order


class _KeyAxis:
    """The horizontal axis for a swept key: logarithmic, linear, or with a place for each value."""

    def __init__(self, runs: Sequence[SweepRun], key: str) -> None:
        values = [run.settings.get(key) for run in runs]
        numbers = [
            value
            for value in values
            if isinstance(value, int | float) and not isinstance(value, bool)
        ]
        self.key = key
        self.numeric = len(numbers) == len(values)
        self.continuous = self.numeric and key != "seed"
        self.logarithmic = self.continuous and all(number > 0 for number in numbers)
        self.categories = list(dict.fromkeys(map(str, values)))

    def position(self, run: SweepRun) -> float:
        if self.numeric:
            return run.settings[self.key]
        return self.categories.index(str(run.settings.get(self.key)))


def figures(runs: Sequence[SweepRun], swept_keys: Sequence[str]) -> Iterator[SweepFigure]:
    for key in swept_keys:
        series = _series(runs, key, swept_keys)
        for error in _plotted_errors(runs, key):
            figure = Figure(figsize=_FIGURE_INCHES, layout="constrained")
            left, right = figure.subplots(1, 2)
            fits = _fits(series, key, error)
            slopes = [_slope_text(series[name], key, error, name, fits[name]) for name in fits]
            _draw_panel(left, series, key, error, fits)
            _draw_panel(right, series, key, "defect_integral", {})
            _draw_legend(figure, left, runs, fits.values())
            simplify_log_ticks(figure)
            yield SweepFigure(re.sub(r"[^\w.-]", "_", f"{error}_vs_{key}"), figure, slopes)


def _series(
    runs: Sequence[SweepRun], key: str, swept_keys: Sequence[str]
) -> dict[str, list[SweepRun]]:
    """Group the runs by their values of the other swept keys, and by their scheme if they differ.

    Those make up each group's label.
    """
    other_keys = [other for other in swept_keys if other != key]
    by_scheme = key not in ("scheme", "method", "name") and len(runs_by_scheme(runs)) > 1
    series: dict[str, list[SweepRun]] = {}
    for run in runs:
        parts = [_setting_text(run, other) for other in other_keys]
        if by_scheme:
            if run.scheme is None:
                continue  # it has no result to draw
            if "scheme" not in other_keys or run.settings.get("scheme") != run.scheme:
                parts.append(f"{run.scheme} scheme")
        series.setdefault(", ".join(parts), []).append(run)
    return series


def _setting_text(run: SweepRun, key: str) -> str:
    value = run.settings.get(key)
    text = f"{value:.2e}" if isinstance(value, float) else str(value)
    return f"{_KEY_SYMBOLS.get(key, key)} = {text}"


def _plotted_errors(runs: Sequence[SweepRun], key: str) -> list[str]:
    present = [name for name in _ERROR_LABELS if _any_positive(runs, name)] or ["error"]
    redundant = set()
    if key != "rtol":
        redundant.add("relative_error")  # its figure looks like that of the absolute error
    if "error" in present:
        redundant.add("relative_error_estimate")  # an estimate is second best to a measurement
    return [name for name in present if name not in redundant]


def _any_positive(runs: Sequence[SweepRun], quantity: str) -> bool:
    return any(run.positive_result(quantity) > 0 for run in runs)


def _fits(series: Mapping[str, Sequence[SweepRun]], key: str, quantity: str) -> dict[str, _Fit]:
    """Return the fits by their series' labels, for those that have a predicted order."""
    if not _KeyAxis([run for runs in series.values() for run in runs], key).logarithmic:
        return {}
    fits = {label: fitted_slope(runs, key, quantity) for label, runs in series.items()}
    return {label: fit for label, fit in fits.items() if fit is not None}


def _slope_text(runs: Sequence[SweepRun], key: str, quantity: str, label: str, fit: _Fit) -> str:
    start = f"{_LABELS[quantity]} against {key}" + (f", {label}" if label else "")
    if isinstance(fit, str):
        return f"{start}: no slope, since {fit}"
    values = [run.settings[key] for run in compress(runs, fit.fitted)]
    return (
        f"{start}: {fit.slope:.2f}, fitted to {len(values)} of {len(runs)} runs, with {key} from "
        f"{min(values):.3g} to {max(values):.3g}"
    )


def _draw_panel(
    axes: Axes,
    series: Mapping[str, Sequence[SweepRun]],
    key: str,
    quantity: str,
    fits: Mapping[str, _Fit],
) -> None:
    """Plot a field of the results against the key."""
    all_runs = [run for runs in series.values() for run in runs]
    key_axis = _KeyAxis(all_runs, key)
    fitted_runs: list[SweepRun] = []
    for index, (label, runs) in enumerate(series.items()):
        fit = fits.get(label)
        entries = [label] if label else []
        if isinstance(fit, Convergence):
            entries.append(f"slope {fit.slope:.2f}")
            fitted = list(compress(runs, fit.fitted))
            _mark_fitted(axes, key_axis, fitted, quantity, index)
            fitted_runs += fitted
        elif fit is not None:
            entries.append("no slope")
        _draw_series(axes, key_axis, runs, quantity, ": ".join(entries), index)
    if _any_positive(all_runs, quantity):
        axes.set_yscale("log")
    if key_axis.logarithmic:
        axes.set_xscale("log")
        _draw_predicted_slope(axes, all_runs, fitted_runs, key, quantity)
    elif not key_axis.numeric:
        labels = [_without_math(category) for category in key_axis.categories]
        axes.set_xticks(range(len(labels)), labels)
    axes.set(xlabel=_without_math(_KEY_SYMBOLS.get(key, key)), ylabel=_LABELS[quantity])
    axes.grid(alpha=0.25)


def _draw_series(
    axes: Axes, key_axis: _KeyAxis, runs: Sequence[SweepRun], quantity: str, label: str, index: int
) -> None:
    """Plot the series with this index."""
    runs = sorted(runs, key=key_axis.position)
    x = np.array([key_axis.position(run) for run in runs])
    y = np.array([run.positive_result(quantity) for run in runs])
    status = np.array([run.status for run in runs])

    color = f"C{index}"
    style = "o-" if key_axis.continuous else "o"
    # Matplotlib would leave a label that starts with an underscore out of the legend.
    entry = _without_math(f" {label}") if label else None
    axes.plot(x, y, style, color=color, markersize=4, label=entry)
    ringed = status == "unreliable"
    axes.plot(x[ringed], y[ringed], "o", color=color, markersize=_RING_SIZE, markerfacecolor="none")

    diverged = status == "diverged"
    zero = np.array([run.result.get(quantity) == 0 for run in runs]) & ~diverged
    cross_height = 1.0 + _CROSS_ROW_SPACING * (index % _CROSS_ROWS)
    _mark_on_edge(axes, x[diverged], cross_height, "x", color)
    _mark_on_edge(axes, x[zero], 0.0, "v", color)


def _mark_fitted(
    axes: Axes, key_axis: _KeyAxis, runs: Sequence[SweepRun], quantity: str, index: int
) -> None:
    x = [key_axis.position(run) for run in runs]
    y = [run.positive_result(quantity) for run in runs]
    axes.plot(x, y, "s", color=f"C{index}", markersize=_SQUARE_SIZE)


def _mark_on_edge(axes: Axes, x: np.ndarray, height: float, marker: str, color: str) -> None:
    """Mark runs that have no place on a logarithmic axis, at this share of the panel's height."""
    if len(x):
        heights = np.full(len(x), height)
        transform = axes.get_xaxis_transform()
        axes.plot(x, heights, marker, color=color, transform=transform, clip_on=False)


def _draw_predicted_slope(
    axes: Axes, runs: Sequence[SweepRun], fitted: Sequence[SweepRun], key: str, quantity: str
) -> None:
    """Draw a line of the predicted slope through the lowest point, of the `fitted` ones if any."""
    plotted = [run for run in runs if run.positive_result(quantity) > 0]
    order = predicted_order(runs, key)
    if not plotted or order is None:
        return
    if key == "h" and quantity == "defect_integral":
        return  # the defect does not vanish with h
    anchors = [(run.positive_result(quantity), run.settings[key]) for run in fitted or plotted]
    y_lowest, x_lowest = min(anchors)
    positions = [run.settings[key] for run in plotted]
    x = np.array([min(positions), max(positions)])
    y = y_lowest * (x / x_lowest) ** order
    limits = axes.get_ylim()
    axes.plot(x, y, "--", color="0.5", linewidth=1, label=f"order {order}")
    axes.set_ylim(limits)


def _draw_legend(
    figure: Figure, axes: Axes, runs: Sequence[SweepRun], fits: Iterable[_Fit]
) -> None:
    handles = axes.get_legend_handles_labels()[0][-_MAX_LEGEND_ENTRIES:]
    if any(isinstance(fit, Convergence) for fit in fits):
        label = "in the fit"
        handles.append(Line2D([], [], ls="", marker="s", ms=_SQUARE_SIZE, color="k", label=label))
    for status, marker, size in (("unreliable", "o", _RING_SIZE), ("diverged", "x", 6)):
        if any(run.status == status for run in runs):
            handles.append(
                Line2D([], [], ls="", marker=marker, ms=size, color="k", mfc="none", label=status)
            )
    if handles:
        figure.legend(handles=handles, loc="outside right center", fontsize=9)


def _without_math(text: str) -> str:
    """Escape dollar signs, between which matplotlib would typeset a user's text as a formula."""
    return text.replace("$", r"\$")
