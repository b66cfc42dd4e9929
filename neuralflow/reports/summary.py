"""The text that the command prints when a run ends, made from the run's report (result.json)."""

import math
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from neuralflow.errors import time_text
from neuralflow.reports import components
from neuralflow.reports.shell import command_line
from neuralflow.reports.sweep_table import cell_text
from neuralflow.runs.record import CHECKPOINT

#: The numbers of a report that are printed where it has them, in order, with their labels.
_LABELS = {
    "relative_error": "relative error",
    "peak_relative_error": "  at the worst time",
    "error": "error (measured)",
    "relative_error_estimate": "relative error (est.)",
    "error_estimate": "error (estimated)",
    "error_before_refine": "error before refining",
    "rms_error": "error at a point (rms)",
    "max_error": "error at a point (max)",
    "truncation_error": "best error at this rank",
    "error_bound": "error bound",
    "local_error_sum": "sum of local errors",
    "defect_integral": "integral of the defect",
    "initial_error": "initial error",
    "energy_error": "energy error",
    "norm_error": "norm error",
    "mass_error": "mass error",
    "moment_gap": "moments: nodes, density",
    "gradient_norm": "gradient norm",
    "eps": "eps (median)",
    "h": "h (median)",
}
#: A descent's time is artificial, so what measures the accuracy in time is left out for it.
_OMITTED_FOR_DESCENTS = ("local_error_sum", "defect_integral", "h")
#: What the methods are, for a reader who does not know their names.
_METHODS = {
    "anchored": "networks fitted to classical solves",
    "rosenbrock": "linearly implicit Rosenbrock steps",
    "rk4": "RK4, the classical Runge–Kutta method",
    "dopri5": "the Runge–Kutta pair of Dormand and Prince",
    "bosh3": "the Runge–Kutta pair of Bogacki and Shampine",
    "tableau": "a Runge–Kutta method of your own",
}
#: So many components are listed after the worst one.
_FURTHER_COMPONENTS = 3
_LISTED_FILES = ("result.json", "steps.csv", CHECKPOINT)
_LINE_WIDTH = 100


def summary(report: Mapping[str, Any], path: Path, title: str) -> str:
    """Return a run's status, numbers and remarks, and what can be done with its folder `path`."""
    remarks = [textwrap.fill(remark, _LINE_WIDTH) for remark in _remarks(report)]
    lines = [title, _scheme_line(report), _status_line(report), *_number_lines(report), *remarks]
    return "\n".join([*lines, *_folder_lines(report["status"], path)])


def one_line(report: Mapping[str, Any], path: Path) -> str:
    """Return the line that stands for the summary in a sweep."""
    if report["status"] in ("diverged", "interrupted"):
        detail = f" at t = {time_text(report['t'], 4)}"
    elif report["error"] is not None:
        detail = f", error {report['error']:.2e}"
    else:
        detail = ", error not measured"
    what_ran = f"{report['scheme']} scheme, {report['method']}"
    return f"{path.name}: {report['status']}{detail}, {report['seconds']:.1f} s ({what_ran})"


def _is_descent(report: Mapping[str, Any]) -> bool:
    return "gradient_norm" in report


def _scheme_line(report: Mapping[str, Any]) -> str:
    method = report["method"]
    meaning = f" ({_METHODS[method]})" if method in _METHODS else ""
    return f"Scheme: {report['scheme']}, with the method {method}{meaning}"


def _status_line(report: Mapping[str, Any]) -> str:
    time = "" if _is_descent(report) else f" at t = {time_text(report['t'])}"
    return (
        f"Status: {report['status']}{time}, after {_counted(report['steps'], 'step')} "
        f"({report['rejected_steps']} rejected) and {report['seconds']:.1f} s of computing"
    )


def _number_lines(report: Mapping[str, Any]) -> list[str]:
    omitted: tuple[str, ...] = ()
    if _is_descent(report):
        omitted = _OMITTED_FOR_DESCENTS
    elif report["error_bound"] is not None:
        omitted = ("local_error_sum",)  # the bound includes it
    return [
        f"  {label:<24}{report[key]:.2e}"
        for key, label in _LABELS.items()
        if report.get(key) is not None and key not in omitted
    ]


def _remarks(report: Mapping[str, Any]) -> list[str]:
    sentences = (_components_sentence(report), _size_sentence(report), _runs_sentence(report))
    remarks = [sentence for sentence in sentences if sentence]
    remarks += report["reasons"]
    if report.get("message"):
        remarks.append(report["message"])
    if report["error"] is None and not any("not measured" in remark for remark in remarks):
        estimate = report.get("relative_error_estimate")
        has_estimate = estimate is not None and math.isfinite(estimate)
        ending = ", only estimated." if has_estimate else "."
        remarks.append(f"The error was not measured against a reference solution{ending}")
    return remarks


def _components_sentence(report: Mapping[str, Any]) -> str | None:
    worst = components.worst_of(report)
    if worst is None:
        return None
    errors = components.errors_of(report)
    others = sorted(set(range(len(errors))) - {worst}, key=lambda k: (-errors[k], k))
    labels = [cell_text(components.label_of(report, k)) for k in range(len(errors))]
    further = ", ".join(f"{labels[k]} has {errors[k]:.2e}" for k in others[:_FURTHER_COMPONENTS])
    among = "" if report.get("outputs") else f" (of 0 to {len(errors) - 1})"
    kind = "a" if report.get("relative_error") is not None else "an estimated"
    return (
        f"The worst component is {labels[worst]}{among}, with {kind} relative error "
        f"of {errors[worst]:.2e}. Next, {further}."
    )


def _runs_sentence(report: Mapping[str, Any]) -> str | None:
    if report.get("runs", 1) == 1:
        return None
    return f"It took {report['runs']} runs in all. The steps are those of the one that was kept."


def _size_sentence(report: Mapping[str, Any]) -> str | None:
    """Say what size the run chose for itself, if it did. Each scheme reports its own fields."""
    if "subset" in report:
        return f"Each step moved {report['subset']:,} of {report['parameters']:,} parameters."
    if "gaussians" in report:
        return f"It sized itself. Gaussians at the end: {report['gaussians']}."
    if "neurons" in report:
        return f"It ended with {report['neurons']} neurons on {report['nodes']:,} nodes."
    if "nodes" in report:
        return f"It ended with {report['parameters']:,} parameters on {report['nodes']:,} nodes."
    if report.get("chain"):
        links = len(report["chain"])
        applications = sum(link["repeats"] for link in report["chain"])
        repeats = f", applied {applications} times in all" if applications > links else ""
        size = f"{_counted(links, 'link')} with {report['parameters']:,} parameters"
        return f"It sized itself: {size}{repeats}."
    return None


def _folder_lines(status: str, path: Path) -> list[str]:
    files = [name for name in _LISTED_FILES if (path / name).exists()]
    files += sorted(file.name for file in path.glob("*.png"))
    lines = [f"Folder: {path}  ({', '.join(files)})"]
    if status == "interrupted":
        lines.append(resume_line(path))
    else:
        lines.append(f"Load:   neuralflow.load({str(path / CHECKPOINT)!r})")
    if any(path.glob("events.out.tfevents.*")):
        lines.append(f"Watch:  {command_line(['tensorboard', '--logdir', str(path)])}")
    return lines


def resume_line(path: Path) -> str:
    """Return the line that tells how to continue the run or the sweep in this folder."""
    return f"Continue: {command_line(['neuralflow', f'resume={path}'])}"


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
