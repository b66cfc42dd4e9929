"""Reads a report's `component_errors`, which may be absent, null, or of any length."""

import math
from collections.abc import Mapping
from typing import Any

from neuralflow.runs.components import worst_component


def errors_of(report: Mapping[str, Any]) -> list[float]:
    """Return each component's relative error. What JSON has turned into null is NaN."""
    return [math.nan if error is None else error for error in report.get("component_errors") or ()]


def worst_of(report: Mapping[str, Any]) -> int | None:
    """Return the index of the worst component, or None unless several have been measured."""
    errors = errors_of(report)
    return worst_component(errors) if len(errors) > 1 else None


def label_of(report: Mapping[str, Any], index: int | None) -> str | int | None:
    """Return a component's name, or its index if the report has no `outputs`."""
    names = report.get("outputs")
    return names[index] if names and index is not None else index
