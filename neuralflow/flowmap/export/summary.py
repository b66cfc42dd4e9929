"""What an exported file tells its reader about the map: names, ranges and measured errors."""

import textwrap
from dataclasses import dataclass
from typing import Any

from neuralflow.flowmap.axes import Axes

_LINE_WIDTH = 94


@dataclass(frozen=True)
class Summary:
    inputs: list[str]
    outputs: list[str]
    axes: Axes
    t_start: float
    t_end: float
    report: dict[str, Any]
    is_cloud: bool
    #: The one time that the file serves, if the time is no input.
    fixed_time: float | None = None
    #: For a file in float32, the largest relative error that its rounding adds.
    added_error: float | None = None

    def lines(self) -> list[str]:
        """Return plain text, with the user's names as they are."""
        return [
            f"A flow map, written by neuralflow. Its status is {self.report['status']}.",
            *(line for reason in self.report["reasons"] for line in _wrapped(reason)),
            "",
            *self._input_lines(),
            "",
            *self._output_lines(),
            "",
            *self._error_lines(),
        ]

    @property
    def _serves_the_end(self) -> bool:
        """The errors at the end say nothing about a file for another time."""
        return self.fixed_time in (None, self.t_end)

    def _input_lines(self) -> list[str]:
        rows = []
        for name, (low, high), is_log in zip(self.inputs, self.axes.ranges, self.axes.is_log):
            extent = f"fixed at {low!r}" if low == high else f"from {low!r} to {high!r}"
            rows.append((name, f"{extent}, logarithmic" if is_log else extent))
        if self.fixed_time is None:
            time = f"The time t runs from {self.t_start!r} to {self.t_end!r}."
        else:
            time = f"The map leads from t = {self.t_start!r} to t = {self.fixed_time!r}."
        cloud = [
            "Within these ranges, it covers only points near the cloud that it was trained on."
        ]
        return ["Inputs", *_table("x", rows), *(cloud if self.is_cloud else []), time]

    def _output_lines(self) -> list[str]:
        if not self._serves_the_end:
            return ["Outputs", *_table("y", [(name, "") for name in self.outputs])]
        errors = self.report.get("component_errors") or [None] * len(self.outputs)
        rows = [(name, _number(error)) for name, error in zip(self.outputs, errors)]
        return [f"Outputs, with their relative errors at t = {self.t_end!r}", *_table("y", rows)]

    def _error_lines(self) -> list[str]:
        figures = {"Largest relative error at any time": self.report.get("peak_relative_error")}
        if self._serves_the_end:
            figures["L2 error at the end"] = self.report.get("error")
        for key in ("rtol", "tol"):
            if self.report.get(key) is not None:
                figures[f"Requested {key}"] = self.report[key]
        if self.added_error is not None:
            figures["Relative error that float32 adds"] = self.added_error
        meaning = (
            "A relative error is a root mean square over the domain, divided by the component's "
            "spread, or for a map with atol by |y| + atol/rtol. Single points can be further off."
        )
        return [f"{name}: {_number(value)}" for name, value in figures.items()] + _wrapped(meaning)


def _number(value: float | None) -> str:
    return "not measured" if value is None else f"{value:.2e}"


def _table(symbol: str, rows: list[tuple[str, str]]) -> list[str]:
    width = max(len(name) for name, _ in rows)
    return [
        f"  {f'{symbol}[{index}]':<7}{name:<{width}}  {text}"
        for index, (name, text) in enumerate(rows)
    ]


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(text, _LINE_WIDTH)
