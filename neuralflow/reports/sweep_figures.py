"""A sweep's figures: an error against each swept key, beside the defect term."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from neuralflow.reports.ticks import plain_powers
from neuralflow.stepping.tableaux import TABLEAUX

_ERRORS = {"error": "L² error", "energy_error": "energy error", "norm_error": "norm error"}
_ERRORS |= {
    "relative_error": "relative error",
    "relative_error_estimate": "relative error (estimated)",
}
_ERRORS |= {"mass_error": "mass error", "error_before_refine": "L² error before refining"}
#: A slope is fitted to at least so many values of its key.
_FITTED = 3
_SYMBOLS = {"eps": "ε"}


@dataclass(frozen=True)
class Row:
    name: str
    settings: dict[str, Any]
    result: dict[str, Any]
    facts: dict[str, str]  # its equation, domain and interval

    @property
    def status(self) -> str:
        return self.result["status"]

    @property
    def reasons(self) -> str:
        return " ".join(self.result.get("reasons", []))

    def value(self, name: str) -> float:
        """NaN where a log axis has no place for it, or the run did not reach the end."""
        value = self.result.get(name) if self.status in ("ok", "unreliable") else None
        return value if isinstance(value, int | float) and value > 0 else math.nan


def figures(rows: list[Row], keys: list[str]) -> Iterator[tuple[str, Figure, list[str]]]:
    """Each figure with its file name, and its fitted slopes in words."""
    names = [name for name in _ERRORS if any(row.value(name) > 0 for row in rows)] or ["error"]
    for key in keys:
        series: dict[str, list[Row]] = {}
        for row in rows:
            label = ", ".join(_setting(row, other) for other in keys if other != key)
            series.setdefault(label, []).append(row)
        # The relative error looks like the absolute one, and an estimate is only second best.
        spare = {"relative_error": key != "rtol", "relative_error_estimate": "error" in names}
        for name in (name for name in names if not spare.get(name)):
            figure = Figure(figsize=(11.5, 4.4), layout="constrained")
            left, right = figure.subplots(1, 2)
            slopes = _panel(left, series, key, name, _ERRORS[name])
            _panel(right, series, key, "defect_integral", "defect term ∫δ dt")
            _legend(figure, left, rows)
            plain_powers(figure)
            yield re.sub(r"[^\w.-]", "_", f"{name}_vs_{key}"), figure, slopes


def _setting(row: Row, key: str) -> str:
    value = row.settings.get(key)
    return f"{_SYMBOLS.get(key, key)} = {f'{value:.2e}' if isinstance(value, float) else value}"


def _plain(text: str) -> str:
    return text.replace("$", r"\$")


def _panel(axes: Axes, series: dict[str, list[Row]], key: str, name: str, title: str) -> list[str]:
    values = [row.settings.get(key) for rows in series.values() for row in rows]
    numeric = all(isinstance(v, int | float) and not isinstance(v, bool) for v in values)
    logarithmic = numeric and key != "seed" and all(v is not None and v > 0 for v in values)
    kinds, slopes = list(dict.fromkeys(map(str, values))), []

    def place(row: Row) -> float:
        return row.settings[key] if numeric else kinds.index(str(row.settings.get(key)))

    for index, (label, rows) in enumerate(series.items()):
        rows, color = sorted(rows, key=place), f"C{index}"
        x, y = np.array([place(row) for row in rows]), np.array([row.value(name) for row in rows])
        status = np.array([row.status for row in rows])
        good = (status == "ok") & (y > 0)
        if logarithmic and len(set(x[good])) >= _FITTED and _order(rows, key):
            slope = np.polyfit(np.log(x[good]), np.log(y[good]), 1)[0]
            slopes.append(f"{title} against {key}{label and ', '}{label}: {slope:.2f}")
            label = f"{label}{label and ': '}slope {slope:.2f}"
        style = "o-" if numeric and key != "seed" else "o"
        axes.plot(
            x, y, style, color=color, markersize=4, label=_plain(f" {label}") if label else None
        )
        doubted, lost = status == "unreliable", status == "diverged"
        axes.plot(x[doubted], y[doubted], "o", color=color, markersize=11, markerfacecolor="none")
        nil = np.array([row.result.get(name) == 0 for row in rows]) & ~lost
        for chosen, height, marker in ((lost, 1.0 + 0.022 * (index % 6), "x"), (nil, 0.0, "v")):
            if chosen.any():
                edge = axes.get_xaxis_transform()
                axes.plot(
                    x[chosen],
                    0 * x[chosen] + height,
                    marker,
                    color=color,
                    transform=edge,
                    clip_on=False,
                )
    if any(row.value(name) > 0 for rows in series.values() for row in rows):
        axes.set_yscale("log")
    if logarithmic:
        axes.set_xscale("log")
        _guide(axes, [row for rows in series.values() for row in rows], key, name)
    elif not numeric:
        axes.set_xticks(range(len(kinds)), [_plain(kind) for kind in kinds])
    axes.set(xlabel=_plain(_SYMBOLS.get(key, key)), ylabel=title)
    axes.grid(alpha=0.25)
    return slopes


def _order(rows: list[Row], key: str) -> int | None:
    """The slope that the theory predicts."""
    if key in ("eps", "tol", "rtol"):
        return 1
    methods = {row.settings.get("method") for row in rows}
    if key != "h" or len(methods) > 1:
        return None
    method = methods.pop()
    tableau = TABLEAUX.get("rk4" if method == "auto" else str(method))
    order = tableau.order if tableau else rows[0].settings.get("method.order")
    return order and (min(order, 2) if rows[0].settings.get("variant") == "strang" else order)


def _guide(axes: Axes, rows: list[Row], key: str, name: str) -> None:
    """A line of the predicted slope, through the lowest point, within the data's own range."""
    points = [(row.value(name), row.settings[key]) for row in rows if row.value(name) > 0]
    order = _order(rows, key)
    if not points or order is None or (key == "h" and name == "defect_integral"):
        return
    (lowest, at), limits = min(points), axes.get_ylim()
    x = np.array([min(place for _, place in points), max(place for _, place in points)])
    axes.plot(x, lowest * (x / at) ** order, "--", color="0.5", linewidth=1, label=f"order {order}")
    axes.set_ylim(limits)


def _legend(figure: Figure, axes: Axes, rows: list[Row]) -> None:
    handles = axes.get_legend_handles_labels()[0][-20:]
    marks = {"unreliable": ("o", 11), "diverged": ("x", 6)}
    for status, (marker, size) in marks.items():
        if any(row.status == status for row in rows):
            mark = Line2D(
                [], [], ls="", marker=marker, ms=size, color="k", mfc="none", label=status
            )
            handles.append(mark)
    if handles:
        figure.legend(handles=handles, loc="outside right center", fontsize=9)
