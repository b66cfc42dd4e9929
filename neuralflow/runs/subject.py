"""What a subject adds to its problem: the first fit, its measurements, and its kind of result."""

import math
from abc import ABC, abstractmethod
from typing import Any

from torch import Tensor

from neuralflow.runs.solution import Record, Solution
from neuralflow.stepping.problem import Problem
from neuralflow.stepping.settings import Settings
from neuralflow.stepping.stages import Point
from neuralflow.stepping.trainer import Trainer


def relative(error: float, norm: float, size: float) -> float:
    """The error over the solution's norm, or over a thousandth of its usual size if it is gone."""
    return error / (max(norm, 1e-3 * size) or 1.0)


class Subject(ABC):
    """Constructing one checks its input and is quick. The work starts with `first_fit`."""

    problem: Problem
    settings: Settings

    @abstractmethod
    def first_fit(self) -> Tensor:
        """θ at the start."""

    @abstractmethod
    def measure(self, t: float, theta: Tensor) -> dict[str, Any]:
        """Errors against an independent reference. `error` is the L² error, or None."""

    @abstractmethod
    def solution(self, record: Record) -> Solution: ...

    def first_fit_key(self) -> list[Any] | None:
        """Everything that the first fit depends on, as JSON, if the fit is worth caching."""
        return None

    def trainer(self, theta0: Tensor) -> Trainer:
        return Trainer(self.problem, theta0, self.settings)

    def observe(self, point: Point) -> dict[str, float]:
        """Cheap quantities to record after each step."""
        return {}

    def finished(self, history: dict[str, list[float]]) -> bool:
        """Whether the run has reached its aim before `t_end`."""
        return False

    def conclude(self, solution: Solution) -> None:
        """Last work on a run that reached its end, before the verdict on it."""
        return None

    def doubts(self, trainer: Trainer, report: dict[str, Any]) -> list[str]:
        """Every reason to call the result unreliable."""
        # Where the defect vanishes by construction, any curvature term would swamp it.
        controlled = self.settings.h == "auto" and self.settings.h_rule == "error"
        error, bound, tol = report["error"], report["error_bound"], self.settings.tol
        harmless = math.inf if controlled else 1e-6 * trainer.size
        found = trainer.bound.doubts(harmless, error and error / self.problem.unit)
        if found and self.problem.lapse:
            found.insert(0, f"The bound could not be computed throughout. {self.problem.lapse}.")
        start, end, longest = min(self.problem.course.pieces, key=lambda piece: piece[2])
        h, span = self.settings.h, self.settings.span
        if error is None and not isinstance(h, str) and 2 * longest < min(h, span / 6):
            found.append(
                f"The equation has a short pulse near t = {(start + end) / 2:.4g}, which steps of "
                f"this size may pass over. Use h=auto, or an h below {2 * longest:.2g}."
            )
        if error is not None and bound is not None and not error <= bound:
            found.append(
                f"The measured error {error:.3g} is above the bound {bound:.3g}, so one of the "
                "bound's assumptions fails. Use more nodes or a smaller h."
            )
        share = report.get("relative_error")
        if share is None:
            size = max(trainer.size, self.problem.norm(trainer.point.linear.value))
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
            fixed = [key for key in ("eps", "h") if getattr(self.settings, key) != "auto"]
            remedy = "The model is too small for it: use a larger model, tol or max_steps."
            if report["local_error_sum"] > 5 * (
                report["defect_integral"] + report["initial_error"]
            ):
                remedy = "The time error dominates: use a method of higher order."
            if fixed:
                remedy = f"Leave {' and '.join(fixed)} on auto, or use a larger model or tol."
            if tol < 100 * self.problem.noise * self.problem.unit * trainer.size:
                remedy = "The equation computes in float32, which is too coarse: use float64."
            found.append(f"tol={tol:g} was not met: the {name} reached is {reached:.3g}. {remedy}")
        return found
