"""The evidence on the error of any evolution: its best estimate, and checks of the error bound."""

import math
from dataclasses import dataclass
from typing import Any

import torch

from neuralflow.runs.verdict import Assessment, Estimate, Severity, relative_to_norm
from neuralflow.stepping.settings import Settings
from neuralflow.stepping.time_rounding import rounding_message
from neuralflow.stepping.trainer import Trainer

LARGER_SUBSET = " A larger subset may help too."


@dataclass(frozen=True)
class Thresholds:
    """Where doubt begins. The values are our own heuristics."""

    #: No run is `ok` with a larger relative error,
    max_relative_error: float = 0.3
    #: nor with more than this if the scheme chose everything and no tolerance was given.
    max_automatic_relative_error: float = 0.01
    #: The bound's curvature part may be this many times that of the defects, plus this fraction of
    #: the solution's norm.
    max_curvature_over_defects: float = 10.0
    harmless_curvature: float = 1e-6
    #: More is no reason for doubt if the measured error is within this many times the defects'
    #: part. The curvature terms have then cancelled, and a smaller step would gain little.
    max_error_over_defects: float = 2
    #: The defects on the second set of points may be this many times those on the nodes.
    max_validation_ratio: float = 3.0
    #: A relative tolerance is out of reach below this many times the rounding of the user's f.
    min_tolerance_over_noise: float = 100
    #: The time error is to blame if the local errors are this many times the defects.
    min_local_errors_over_defects: float = 5


THRESHOLDS = Thresholds()


def assess_evolution(
    trainer: Trainer,
    report: dict[str, Any],
    sizes_itself: bool,
    thresholds: Thresholds = THRESHOLDS,
) -> Assessment:
    """Assess a run that has reached its end, from its trainer and the fields of its report.

    The estimate is the first of these that exists: the measured error, the scheme's own estimate,
    the bound, and the sum of the local errors.

    Args:
        sizes_itself: whether the subject can choose its own Φ, so that none is too small for it.
    """
    problem = trainer.problem
    settings = trainer.settings
    candidates = {
        "error": report["error"],
        "error estimate": report.get("error_estimate"),
        "error bound": report["error_bound"],
        "local error sum": report["local_error_sum"],
    }
    name, error = next(item for item in candidates.items() if item[1] is not None)
    norm = problem.norm(trainer.point.linear.value)
    relative_error = _reported_relative_error(report)
    if relative_error is None:
        relative_error = relative_to_norm(error / problem.unit, norm, trainer.initial_norm)
        # A bound may be far too large to condemn a run that was given no tolerance.
        likely_relative_error = trainer.bound.local_error_sum / max(trainer.initial_norm, norm)
    else:
        likely_relative_error = relative_error

    doubts = _doubts_about_the_bound(trainer, report, thresholds)
    verb = "may be" if report["error"] is None else "is"
    chose_all = _chooses_all(settings, sizes_itself)
    too_large = not likely_relative_error <= thresholds.max_automatic_relative_error
    if chose_all and too_large and not settings.has_tolerance:
        remedy = problem.hints.small_model_remedy
        doubts.append(f"The relative error {verb} {likely_relative_error:.2g}. {remedy}")
    elif likely_relative_error > thresholds.max_relative_error and not doubts:
        doubt = f"The error {verb} about as large as the solution."
        if not chose_all:
            doubt += " Use a smaller eps or h, a larger model, or a shorter interval."
        doubts.append(doubt)

    tol_over_norm = settings.tol and settings.tol / (problem.unit * trainer.initial_norm)
    tol_remedy = _remedy(trainer, report, tol_over_norm, thresholds)
    rtol_remedy = _remedy(trainer, report, settings.rtol, thresholds)
    relative_name = "peak relative" if "peak_relative_error" in report else "relative"
    assessment = Assessment(
        estimates=[
            Estimate("tol", name, error, tol_remedy),
            Estimate("rtol", f"{relative_name} {name}", relative_error, rtol_remedy),
        ]
    )
    assessment.add(Severity.DOUBT, *doubts)
    if report["error"] is None and report.get("error_estimate") is None:
        assessment.add(
            Severity.NOTE, f"The error was not measured. The status rests on the {name}."
        )
    return assessment


def max_relative_error(
    settings: Settings, sizes_itself: bool, thresholds: Thresholds = THRESHOLDS
) -> float:
    """Return the relative error above which a run without `rtol` is unreliable."""
    if _chooses_all(settings, sizes_itself) and not settings.has_tolerance:
        return thresholds.max_automatic_relative_error
    return thresholds.max_relative_error


def _chooses_all(settings: Settings, sizes_itself: bool) -> bool:
    return sizes_itself and settings.eps == settings.h == "auto"


def _reported_relative_error(report: dict[str, Any]) -> float | None:
    measured = report.get("peak_relative_error", report.get("relative_error"))
    return report.get("relative_error_estimate") if measured is None else measured


def _doubts_about_the_bound(
    trainer: Trainer, report: dict[str, Any], thresholds: Thresholds
) -> list[str]:
    """Return what shows that one of the bound's assumptions fails."""
    bound = trainer.bound
    problem = trainer.problem
    error = report["error"]
    doubts = []
    if bound.failure:
        doubts.append(f"The bound could not be computed. {bound.failure}.")

    defects, curvature, _ = torch.linalg.vector_norm(bound.parts, dim=1).tolist()
    # Step control has weighed κ already, also where the defect vanishes by construction.
    controlled = trainer.settings.h == "auto" and trainer.settings.h_rule == "error"
    harmless = math.inf if controlled else thresholds.harmless_curvature * trainer.initial_norm
    dominates = curvature > thresholds.max_curvature_over_defects * defects + harmless
    max_explained_error = thresholds.max_error_over_defects * defects
    cancelled = error is not None and error / problem.unit <= max_explained_error
    if dominates and not cancelled:
        doubts.append(
            f"The step size is too large for this eps: the curvature term is "
            f"{curvature / max(defects, 1e-300):.3g} times the defect. Use a smaller h, a larger "
            "eps, or h=auto."
        )
    if bound.defects_off_nodes > thresholds.max_validation_ratio * bound.defects_on_nodes:
        doubts.append(
            f"The nodes do not resolve the solution: the defect on a second set of points is "
            f"{bound.defects_off_nodes / bound.defects_on_nodes:.3g} times that on the nodes. Use "
            "more nodes."
        )
    if not torch.linalg.vector_norm(bound.parts).isfinite():
        doubts.append(
            "The error bound overflowed, since errors may grow too fast over this interval. Judge "
            "the result by its measured error, or shorten the interval."
        )
    error_bound = report["error_bound"]
    if error is not None and error_bound is not None and not error <= error_bound:
        remedy = "Use more nodes or a smaller h."
        if problem.bound_data.direct_bound:
            remedy = "A few points are far off, or the field is not smooth; see max_error."
        doubts.append(
            f"The measured error {error:.3g} is above the bound {error_bound:.3g}, so one of the "
            f"bound's assumptions fails. {remedy}"
        )
    return doubts


def _remedy(
    trainer: Trainer, report: dict[str, Any], rtol: float | None, thresholds: Thresholds
) -> str:
    """Return the advice in case this relative tolerance is missed."""
    problem = trainer.problem
    given = [key for key in ("eps", "h") if getattr(trainer.settings, key) != "auto"]
    defects = report["defect_integral"] + (report["initial_error"] or 0.0)
    mostly_time = report["local_error_sum"] > thresholds.min_local_errors_over_defects * defects
    if rtol is not None and rtol < thresholds.min_tolerance_over_noise * problem.noise:
        remedy = "The equation computes in float32, which is too coarse: use float64."
        if problem.time_features.noise:
            remedy = rounding_message(trainer.point.t)
    elif "error_estimate" in report:
        remedy = problem.hints.small_model_remedy
    elif given:
        remedy = f"Leave {' and '.join(given)} on auto, or use a larger model or tolerance."
    elif mostly_time and not problem.bound_data.direct_bound:
        remedy = "The time error dominates: use a method of higher order."
    else:
        remedy = problem.hints.small_model_remedy
    return remedy + LARGER_SUBSET if "subset" in report else remedy
