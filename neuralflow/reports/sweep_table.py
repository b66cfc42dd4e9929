"""A sweep's runs as a table: which settings vary, which results are shown, and its CSV and text."""

import csv
import io
import json
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from neuralflow.reports import components

#: The fields of result.json that become columns. The optional ones do if some run has them.
_ERROR_FIELDS = ("error", "error_bound", "defect_integral", "initial_error")
_OPTIONAL_FIELDS = (
    "relative_error",
    "relative_error_estimate",
    "energy_error",
    "norm_error",
    "mass_error",
    "truncation_error",
    "error_before_refine",
)
_COST_FIELDS = ("steps", "rejected_steps", "seconds")
_FACTS = ("equation", "domain", "interval")
#: These name what ran. That takes the place of the settings of the same names, which may be `auto`.
_WHAT_RAN = ("scheme", "method")


@dataclass(frozen=True)
class SweepRun:
    """One run of a sweep, as the report sees it."""

    name: str  # its folder, relative to the report's
    settings: dict[str, Any]  # its config, by dotted keys
    result: dict[str, Any]  # its result.json, of which only the status is sure to be there
    facts: dict[str, str]  # its equation, domain and interval, in words

    @property
    def status(self) -> str:
        return self.result["status"]

    @property
    def scheme(self) -> str | None:
        return self.result.get("scheme")

    @property
    def description(self) -> dict[str, str]:
        """Its facts, and as far as they are known its scheme and its method."""
        return self.facts | {name: self.result[name] for name in _WHAT_RAN if self.result.get(name)}

    @property
    def reasons(self) -> str:
        return " ".join(self.result.get("reasons", []))

    def positive_result(self, name: str) -> float:
        """Return a result, or NaN if it is not positive or the run did not reach its end."""
        value = self.result.get(name)
        reached_end = self.status in ("ok", "unreliable")
        return value if reached_end and isinstance(value, int | float) and value > 0 else math.nan


class SweepTable:
    """One row for each run, of which there is at least one.

    The CSV has every column. The page and the console leave out those that are empty and the
    lists of `component_errors` and `outputs`, and give a fact that all runs share once, above
    the table.
    """

    def __init__(self, runs: Sequence[SweepRun]) -> None:
        self.runs = runs
        self.swept_keys = _swept_keys(runs)
        optional = [
            name
            for name in _OPTIONAL_FIELDS
            if any(run.result.get(name) is not None for run in runs)
        ]
        self._has_components = any(components.worst_of(run.result) is not None for run in runs)
        self._has_names = any(run.result.get("outputs") for run in runs)
        if self._has_components:
            optional.append("worst_component")
        self._result_columns = ["status", "t", *_ERROR_FIELDS, *optional, *_COST_FIELDS]
        self._fact_columns = [
            name
            for name in (*_FACTS, *_WHAT_RAN)
            if name not in self.swept_keys and any(name in run.description for run in runs)
        ]
        self.rows = [self._row(run) for run in runs]

    def _row(self, run: SweepRun) -> dict[str, Any]:
        row: dict[str, Any] = {"run": run.name}
        row |= {key: run.settings.get(key) for key in self.swept_keys}
        row |= {name: run.result.get(name) for name in self._result_columns}
        row["reasons"] = run.reasons
        row |= {name: run.description.get(name) for name in self._fact_columns}
        row |= {name: run.description[name] for name in _WHAT_RAN if name in run.description}
        if self._has_components:
            errors = components.errors_of(run.result)
            row["worst_component"] = components.label_of(
                run.result, components.worst_of(run.result)
            )
            row["component_errors"] = " ".join(f"{error:.3e}" for error in errors)
        if self._has_names:
            row["outputs"] = json.dumps(run.result.get("outputs"), ensure_ascii=False)
        return row

    def shared_facts(self) -> dict[str, str]:
        return {
            name: text
            for name, text in self.runs[0].description.items()
            if all(run.description.get(name) == text for run in self.runs)
        }

    def note_on_schemes(self) -> str | None:
        """Say so if the runs took different schemes."""
        counts = runs_by_scheme(self.runs)
        if len(counts) < 2:
            return None
        shares = " and ".join(f"{scheme} for {count}" for scheme, count in counts.items())
        note = f"This sweep mixes schemes: {shares} of its {len(self.runs)} runs."
        if any(run.settings.get("scheme") == "auto" for run in self.runs):
            note += " Set scheme=paper or scheme=adaptive to compare like with like."
        return note

    def fixed_settings(self) -> dict[str, Any]:
        """Return the settings that have the same value in all runs, unless that is null."""
        return {
            key: value
            for key, value in self.runs[0].settings.items()
            if value is not None and all(run.settings.get(key) == value for run in self.runs)
        }

    def shown_columns(self) -> list[str]:
        shared = self.shared_facts()
        varying_facts = [name for name in self._fact_columns if name not in shared]
        columns = [*self.swept_keys, *varying_facts, *self._result_columns]
        return [name for name in columns if any(row[name] is not None for row in self.rows)]

    def as_csv(self) -> str:
        text = io.StringIO()
        writer = csv.writer(text)
        writer.writerow(map(_escape_formula, self.rows[0]))
        for row in self.rows:
            writer.writerow(map(_escape_formula, row.values()))
        return text.getvalue()

    def as_text(self) -> str:
        """Return the shared facts, and below them the table with its columns aligned."""
        columns = self.shown_columns()
        if not self.swept_keys:  # otherwise the swept values say more than a run's name
            columns = ["run", *columns]
        lines = [columns]
        lines += [[cell_text(row[name]) for name in columns] for row in self.rows]
        widths = [max(map(len, column)) for column in zip(*lines)]
        aligned = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
        facts = "\n".join(
            f"{name}: {cell_text(text)}" for name, text in self.shared_facts().items()
        )
        return "\n".join([facts, *aligned])


def runs_by_scheme(runs: Sequence[SweepRun]) -> Counter[str]:
    """Count the runs of each scheme. One without a result has none."""
    return Counter(run.scheme for run in runs if run.scheme is not None)


def cell_text(cell: object) -> str:
    """Return a value as one line of printable text."""
    if cell is None:
        return "-"
    if isinstance(cell, float):
        return f"{cell:.2e}"
    return "".join(letter if letter.isprintable() else " " for letter in str(cell))


def _swept_keys(runs: Sequence[SweepRun]) -> list[str]:
    """Return the keys whose values differ between the runs, apart from those of the monitor.

    Different experiments differ in nearly every key. So among several experiments a key counts
    only if it varies within one of them, and `name` tells them apart.
    """
    all_keys = dict.fromkeys(key for run in runs for key in run.settings)
    keys = [key for key in all_keys if _varies(runs, key) and not key.startswith("monitor.")]
    experiments: dict[str, list[SweepRun]] = {}
    for run in runs:
        experiments.setdefault(run.settings["name"], []).append(run)
    if len(experiments) == 1:
        return keys
    return [
        key
        for key in keys
        if key == "name" or any(_varies(its_runs, key) for its_runs in experiments.values())
    ]


def _varies(runs: Sequence[SweepRun], key: str) -> bool:
    return len({repr(run.settings.get(key)) for run in runs}) > 1


def _escape_formula(cell: object) -> object:
    """Put a quote before text that starts like a formula, which a spreadsheet would run."""
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{cell}"
    return cell
