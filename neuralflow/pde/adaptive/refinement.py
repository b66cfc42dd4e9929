"""Estimates the global error of an adaptive PDE run, and sets up a finer run if it is too large.

The estimate is a multiple of the distance from a *companion run*, which solves the same equation
from other weights, on other nodes and with looser tolerances (see `estimate.py`). A finer run is
first compared with the run before it, and needs no companion if that distance meets the tolerance.

The error is taken to be proportional to the tolerance. So a finer run's tolerance is the last one
over the factor by which the estimate was too large, with a margin. If a component's scale has
proved far too large, the run is first made again with the right one. All this is our own heuristic.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import torch

from neuralflow.errors import DivergenceError
from neuralflow.pde.adaptive.estimate import ErrorEstimate, estimate_error
from neuralflow.pde.expected_sizes import ExpectedSizes
from neuralflow.pde.judging import sampled_solution
from neuralflow.pde.solution import PDESolution
from neuralflow.runs.budget import Budget
from neuralflow.runs.record import Record
from neuralflow.runs.refinement import Refinement, RunEstimate
from neuralflow.runs.run import run_to_end
from neuralflow.runs.verdict import Finding, Severity

if TYPE_CHECKING:
    from neuralflow.pde.adaptive.subject import AdaptivePDE


@dataclass(frozen=True)
class RefinementRules:
    target_error_ratio: float = 0.4  # a finer run targets this fraction of the tolerance
    max_tightening: float = 1000.0  # of the tolerance, from one run to the next
    #: A run that is k times finer, with its companion, takes about factor · k^power times the work.
    work_factor: float = 1.7
    work_power: float = 0.3
    max_budgets: float = 2.5  # for all runs together, in budgets of one run
    max_runs: int = 7  # with the companion runs
    #: A run whose residuals were this many times too large gains nothing from a tighter tolerance.
    max_spatial_error_ratio: float = 2.0
    #: A companion need not be better than the run could be, so its tolerance is loosened by the
    #: run's spatial error ratio; or by that over this number, if the network or nodes were given.
    fixed_size_margin: float = 4.0
    scale_over_spread: float = 2.0  # a scale is a largest value, and a spread a root mean square
    max_scale_error: float = 8.0  # a scale that is too large by more is corrected


_REFINEMENT_RULES = RefinementRules()


class CompanionRefinement(Refinement["AdaptivePDE"]):
    def __init__(self, work_per_run: float, rules: RefinementRules = _REFINEMENT_RULES) -> None:
        super().__init__(rules.max_runs, Budget(rules.max_budgets * work_per_run))
        self.rules = rules
        #: The run that the present one is to improve on.
        self.earlier: PDESolution | None = None
        #: The present run's estimate.
        self.latest: ErrorEstimate | None = None

    def estimate(self, subject: "AdaptivePDE", record: Record) -> RunEstimate:
        report = record.report
        solution = PDESolution(record, subject.model)
        self.budget.charge(subject.budget.spent)
        self.latest = None
        try:
            estimate = self._estimated_error(subject, solution, record)
        except DivergenceError as failure:
            text = f"The error is unknown, since a second run failed. {failure}"
            return RunEstimate(math.inf, [Finding(Severity.FALLBACK, text)])
        self.earlier = solution
        self.latest = estimate
        subject.estimate = estimate.errors
        peaks = subject.initial_layer.peaks(estimate.errors, subject.rtol)
        report["error_estimate"] = estimate.final_l2_error
        report["relative_error_estimate"] = float(peaks.max())
        if report["error"] is None:
            report["component_errors"] = peaks.tolist()
        return RunEstimate(_error_ratio(subject, estimate))

    def finer(
        self, subject: "AdaptivePDE", record: Record, error_ratio: float
    ) -> "AdaptivePDE | None":
        if self.latest is None:  # the companion run has failed
            return None
        options = replace(subject.options, seed=subject.options.seed + self.runs)
        corrected = self._corrected_sizes(subject, self.latest)
        if corrected is not None:
            if not self.budget.affords(self.rules.work_factor * subject.budget.spent):
                return None
            return subject.rerun(options, subject.tolerance.factor, expected=corrected)

        controller = subject.controller
        peak_size = float(controller.tolerances.state.peak_sizes.max())
        if subject.tolerance.is_finest(subject.problem, peak_size):
            return None
        if controller.spatial_error_ratio > self.rules.max_spatial_error_ratio:
            return None
        tightening = self.tightening(error_ratio, subject.budget.spent)
        if tightening is None:
            return None
        return subject.rerun(options, subject.tolerance.factor / tightening)

    def tightening(self, error_ratio: float, work: float) -> float | None:
        """Return the factor by which to divide the tolerance of a run that took this `work`.

        It is None if the budget allows too little to be worth another run.
        """
        rules = self.rules
        affordable_work_ratio = self.budget.remaining / (rules.work_factor * work)
        affordable = max(affordable_work_ratio, 0.0) ** (1 / rules.work_power)
        tightening = min(error_ratio / rules.target_error_ratio, rules.max_tightening, affordable)
        return None if tightening < 1 / rules.target_error_ratio else tightening

    def _corrected_sizes(
        self, subject: "AdaptivePDE", estimate: ErrorEstimate
    ) -> ExpectedSizes | None:
        """Return the sizes that the run has shown, if a scale has been too large for them."""
        expected = subject.equation.expected
        shown = estimate.errors.sizes
        is_hidden = estimate.hidden_sizes > 0
        sizes = self.rules.scale_over_spread * shown.spread.amax(0)
        sizes = estimate.hidden_sizes.where(is_hidden, sizes).maximum(expected.deviations)
        # A scale that is too small does no harm, since the weights in the norm make up for it.
        is_too_large = expected.scales > self.rules.max_scale_error * sizes
        is_off = is_hidden | (is_too_large & ~shown.constant)
        if not is_off.any():
            return None
        # A guess at the change must not tighten the tolerance of a component with a new size.
        changes = torch.maximum(expected.changes, sizes).where(is_off, expected.changes)
        return replace(expected, sizes=sizes.where(is_off, expected.sizes), changes=changes)

    def _estimated_error(
        self, subject: "AdaptivePDE", solution: PDESolution, record: Record
    ) -> ErrorEstimate:
        """Return the estimate from the earlier run or from a companion, whichever is smaller."""
        error_ratio = partial(_error_ratio, subject)
        samples = sampled_solution(subject, record)
        estimate_from = partial(estimate_error, subject.equation, solution, samples)
        estimates = [] if self.earlier is None else [estimate_from(self.earlier)]
        if not estimates or error_ratio(estimates[0]) > 1:
            companion = self._companion_of(subject)
            self.runs += 1
            try:
                estimates.append(estimate_from(PDESolution(run_to_end(companion).snapshot())))
            finally:
                self.budget.charge(companion.budget.spent)
        return min(estimates, key=error_ratio)

    def _companion_of(self, subject: "AdaptivePDE") -> "AdaptivePDE":
        """Return a companion run's subject. It chooses its network and nodes for itself."""
        margin = 1.0 if subject.sizes_itself else self.rules.fixed_size_margin
        loosening = max(1.0, subject.controller.spatial_error_ratio / margin)
        options = replace(
            subject.options,
            seed=subject.options.seed + self.runs,
            hidden=None,
            model=None,
            activation="tanh",
            jacobian="auto",
            quadrature=None,
            first_fit=None,
            subset=None,
        )
        return subject.rerun(options, subject.tolerance.factor * loosening, companion=True)


def _error_ratio(subject: "AdaptivePDE", estimate: ErrorEstimate) -> float:
    """With `tol` alone, no component may be so far off that the network has lost hold of it."""
    tolerance = subject.tolerance
    rtol = subject.rtol or tolerance.limits.max_rtol
    relative_error = float(subject.initial_layer.peaks(estimate.errors, subject.rtol).max())
    return max(relative_error / rtol, estimate.final_l2_error / tolerance.tol)
