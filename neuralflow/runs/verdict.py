"""Every reason to call a finished run unreliable. docs/method.md lists them."""

import math
from typing import Any

from neuralflow.stepping.trainer import Trainer


def relative(error: float, norm: float, size: float) -> float:
    """The error over the solution's norm, or over a thousandth of its usual size if it is gone."""
    return error / (max(norm, 1e-3 * size) or 1.0)


def doubts(trainer: Trainer, report: dict[str, Any]) -> list[str]:
    problem, settings = trainer.problem, trainer.settings
    # Where the defect vanishes by construction, any curvature term would swamp it.
    controlled = settings.h == "auto" and settings.h_rule == "error"
    error, bound, tol = report["error"], report["error_bound"], settings.tol
    harmless = math.inf if controlled else 1e-6 * trainer.size
    found = trainer.bound.doubts(harmless, error and error / problem.unit)
    if error is not None and bound is not None and not error <= bound:
        found.append(
            f"The measured error {error:.3g} is above the bound {bound:.3g}, so one of the "
            "bound's assumptions fails. Use more nodes or a smaller h."
        )
    share = report.get("relative_error")
    if share is None:
        size = max(trainer.size, problem.norm(trainer.point.linear.value))
        share = trainer.bound.local_errors / size
    if not found and share > 0.3:
        found.append(
            "The error is about as large as the solution. Use a smaller eps or h, a larger "
            "model, or a shorter interval."
        )
    evidence = {
        "error": error,
        "error bound": bound,
        "local error sum": report["local_error_sum"],
    }
    name, reached = next(item for item in evidence.items() if item[1] is not None)
    if tol is not None and not reached <= tol:
        fixed = [key for key in ("eps", "h") if getattr(settings, key) != "auto"]
        remedy = "The model is too small for it: use a larger model, tol or max_steps."
        if report["local_error_sum"] > 5 * (report["defect_integral"] + report["initial_error"]):
            remedy = "The time error dominates: use a method of higher order."
        if fixed:
            remedy = f"Leave {' and '.join(fixed)} on auto, or use a larger model or tol."
        if tol < 100 * problem.noise * problem.unit * trainer.size:
            remedy = "The equation computes in float32, which is too coarse: use float64."
        found.append(f"tol={tol:g} was not met: the {name} reached is {reached:.3g}. {remedy}")
    return found
