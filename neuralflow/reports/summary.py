"""What the command says about a run when it ends."""

import shlex
import textwrap
from pathlib import Path
from typing import Any

_LINES = {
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
_FILES = ("result.json", "steps.csv", "checkpoint.safetensors")
_NOT_FOR_DESCENTS = ("local_error_sum", "defect_integral", "h")


def summary(report: dict[str, Any], path: Path, title: str) -> str:
    descent, hidden = (
        "gradient_norm" in report,
        ("local_error_sum",) * (report["error_bound"] is not None),
    )
    where = "" if descent else f" at t = {report['t']:.6g}"
    steps = f"{report['steps']} step{'s' * (report['steps'] != 1)}"
    lines = [
        title,
        f"Status: {report['status']}{where}, after {steps} "
        f"({report['rejected_steps']} rejected) and {report['seconds']:.1f} s of computing",
    ]
    for key, label in _LINES.items():
        if report.get(key) is not None and key not in (_NOT_FOR_DESCENTS if descent else hidden):
            lines.append(f"  {label:<24}{report[key]:.2e}")
    notes = [*_chosen(report), *report["reasons"], *filter(None, [report.get("message")])]
    known = report["error"] is not None or "runs" in report
    if not known and report["status"] != "interrupted":
        notes.append("The error was not measured, since no reference solution is to be had.")
    lines += [textwrap.fill(note, 100) for note in notes]
    files = (name for name in _FILES if (path / name).exists())
    pictures = sorted(file.name for file in path.glob("*.png"))
    lines.append(f"Folder: {path}  ({', '.join([*files, *pictures])})")
    if report["status"] == "interrupted":
        lines.append(f"Continue: neuralflow {shlex.quote(f'resume={path}')}")
    else:
        lines.append(f"Load:   neuralflow.load({str(path / 'checkpoint.safetensors')!r})")
    if any(path.glob("events.out.tfevents.*")):
        lines.append(f"Watch:  tensorboard --logdir {shlex.quote(str(path))}")
    return "\n".join(lines)


def _chosen(report: dict[str, Any]) -> list[str]:
    if "subset" in report:
        return [f"Each step moved {report['subset']:,} of {report['parameters']:,} parameters."]
    if "gaussians" in report:
        return [f"It sized itself. Gaussians at the end: {report['gaussians']}."]
    if "neurons" in report:
        return [f"It ended with {report['neurons']} neurons on {report['nodes']:,} nodes."]
    if "runs" in report:
        size = f"{report['parameters']:,} parameters on {report['nodes']:,} nodes"
        return [f"Rosenbrock steps, ending with {size}. The estimate took {report['runs']} runs."]
    if not (chain := report.get("chain")):
        return []
    links, applications = len(chain), sum(link["repeats"] for link in chain)
    again = f", applied {applications} times in all" * (applications > links)
    size = f"{report['parameters']:,} parameters"
    return [f"It sized itself: {links} link{'s' * (links > 1)} with {size}{again}."]


def one_line(report: dict[str, Any], path: Path) -> str:
    error = "" if report["error"] is None else f", error {report['error']:.2e}"
    if report["status"] in ("diverged", "interrupted"):
        error = f" at t = {report['t']:.4g}"
    return f"{path.name}: {report['status']}{error}, {report['seconds']:.1f} s"
