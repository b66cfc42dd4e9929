"""When a density is computed again more finely: if its error estimate is above the tolerance.

The finer run starts from the Gaussian again. It has more *nodes*, the weighted points that move
with the density, may have more neurons, and fits the log-density more closely. It is made only if
its predicted work is within the budget.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from neuralflow.densities.estimate import error_estimates, time_error, worst
from neuralflow.densities.sampling import mirrored_count
from neuralflow.runs.budget import Budget, WorkLimits
from neuralflow.runs.record import Record
from neuralflow.runs.refinement import Refinement, RunEstimate
from neuralflow.stepping.settings import Settings

if TYPE_CHECKING:
    from neuralflow.densities.subject import DensitySubject


@dataclass(frozen=True)
class RefinementLimits:
    """The limits on all runs together. Work is in about seconds of one core."""

    max_runs: int = 4
    work: WorkLimits = WorkLimits(without_tolerance=40.0, with_tolerance=240.0)
    #: A step's work at each node: for each term of the fit, and for each pair of terms.
    work_per_term: float = 2e-7
    work_per_pair: float = 1.5e-9


LIMITS = RefinementLimits()


class DensityRefinement(Refinement["DensitySubject"]):
    def __init__(
        self, settings: Settings, level: int = 1, limits: RefinementLimits = LIMITS
    ) -> None:
        """A resumed run of a higher `level` counts the runs that led to it."""
        super().__init__(limits.max_runs, Budget(limits.work.limit(settings)))
        self.limits = limits
        self.runs = level

    def estimate(self, subject: "DensitySubject", record: Record) -> RunEstimate:
        """The error of a run that was given up counts as infinite."""
        report = record.report
        report["neurons"] = len(subject.resolution.neurons)
        report["nodes"] = mirrored_count(subject.resolution.node_count)
        report["mass_error"] = worst(record, "mass_error")
        report["moment_gap"] = worst(record, "moment_gap")
        estimates = []
        if _reached_end(subject, record):
            estimates = error_estimates(subject.equation, record, subject.settings)
        error = max((estimate.value for estimate in estimates), default=math.inf)
        report["relative_error_estimate"] = error
        self.budget.charge(self._work(subject, record))
        return RunEstimate(error / subject.rtol, estimates=estimates)

    def finer(
        self, subject: "DensitySubject", record: Record, error_ratio: float
    ) -> "DensitySubject | None":
        """A given number of nodes is kept. No run is made if a given h is too large anyway."""
        settings = subject.settings
        judged_by_given_h = settings.h != "auto" and _reached_end(subject, record)
        if judged_by_given_h and time_error(record, settings) > subject.rtol:
            return None
        node_factor = 1 if subject.options.nodes else subject.sizing.node_factor
        predicted_work = self._work(subject, record) * node_factor * subject.sizing.neuron_factor**2
        if not self.budget.affords(predicted_work):
            return None
        return subject.next_level(node_factor * subject.resolution.node_count)

    def _work(self, subject: "DensitySubject", record: Record) -> float:
        terms = record.history["parameters"]  # at each step
        per_node = terms * (self.limits.work_per_term + self.limits.work_per_pair * terms)
        return subject.resolution.node_count * float(per_node.sum())


def _reached_end(subject: "DensitySubject", record: Record) -> bool:
    return record.report["t"] == subject.settings.t_end
