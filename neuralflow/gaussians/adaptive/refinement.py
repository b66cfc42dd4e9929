"""After an adaptive run: measure its error, and if that misses the tolerance, set up a finer run.

Without a reference solution, the a posteriori bound stands in for the error. The finer run assumes
that the error is proportional to the tolerance that a run works with.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from neuralflow.gaussians.adaptive.estimate import ReferenceLimits, measured_error
from neuralflow.runs.budget import Budget
from neuralflow.runs.record import Record
from neuralflow.runs.refinement import Refinement, RunEstimate
from neuralflow.runs.verdict import Finding, Severity

if TYPE_CHECKING:
    from neuralflow.gaussians.adaptive.subject import AdaptiveWave


@dataclass(frozen=True)
class RefinementRule:
    max_runs: int = 4
    #: A finer run targets this share of the tolerance.
    safety: float = 0.6
    #: Its work is expected to rise as this power of how much finer it is, for each dimension.
    work_exponent: float = 0.4
    #: The reference's grid is sized from one state of the path in so many.
    path_stride: int = 8
    reference: ReferenceLimits = ReferenceLimits()


_RULE = RefinementRule()
_NOT_MEASURED = (
    "That is often ten times the error. A reference would cost too much, or part of the wave "
    "leaves every grid."
)


class WaveRefinement(Refinement["AdaptiveWave"]):
    def __init__(self, work_limit: float, rule: RefinementRule = _RULE) -> None:
        super().__init__(rule.max_runs, Budget(work_limit))
        self.rule = rule

    def estimate(self, subject: "AdaptiveWave", record: Record) -> RunEstimate:
        error = self._measured_error(subject, record)
        record.report["error"] = error
        record.report["relative_error"] = error  # the wave has norm 1
        self.budget.charge(subject.controller.budget.spent)
        findings = [Finding(Severity.NOTE, _NOT_MEASURED)] if error is None else []
        return RunEstimate(_error_or_bound(record) / subject.tolerance, findings)

    def finer(
        self, subject: "AdaptiveWave", record: Record, error_ratio: float
    ) -> "AdaptiveWave | None":
        factor = self.rule.safety * subject.tolerance / _error_or_bound(record)
        if factor == 0:  # the bound is infinite
            return None
        exponent = self.rule.work_exponent * subject.dimension
        if not self.budget.affords(subject.controller.budget.spent * factor**-exponent):
            return None
        return subject.tightened(factor, self.budget.remaining)

    def _measured_error(self, subject: "AdaptiveWave", record: Record) -> float | None:
        if record.report["steps"] == 0:
            return 0.0
        problem = subject.problem
        thetas = [theta for segment in record.path for theta in segment.thetas]
        sampled = [*thetas[:: self.rule.path_stride], thetas[-1]]
        return measured_error(
            [problem.basis(theta) for theta in sampled],
            subject.potential,
            subject.kinetic,
            subject.settings.t_end - subject.settings.t_start,
            problem.layout.min_frequency,
            self.rule.reference,
        )


def _error_or_bound(record: Record) -> float:
    report = record.report
    return report["error_bound"] if report["error"] is None else report["error"]
