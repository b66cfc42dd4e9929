"""The loop that solves, estimates and refines, on runs whose estimates are made up."""

import math

import pytest
import torch

from neuralflow.lowrank.subject import LowRankSubject
from neuralflow.runs.budget import Budget
from neuralflow.runs.conclusion import result_of
from neuralflow.runs.refinement import Refinement, RunEstimate
from neuralflow.runs.run import Run, run_to_end
from neuralflow.runs.verdict import Finding, Severity

DIVERGES = None


def subject_with(steps, field=lambda t, y: -y):
    options = LowRankSubject.Options(field, torch.eye(2), 2, 0.1, eps=1e-4, h=0.1 / steps)
    return LowRankSubject(options)


class Scripted(Refinement):
    """Run k takes k steps, costs one unit of work, and has the k-th of these error ratios."""

    def __init__(self, error_ratios, max_runs, work_limit):
        super().__init__(max_runs, Budget(work_limit))
        self.error_ratios = error_ratios

    def estimate(self, subject, record):
        self.budget.charge(1)
        steps = record.report["steps"]
        return RunEstimate(self.error_ratios[steps - 1], [Finding(Severity.NOTE, f"Run {steps}.")])

    def finer(self, subject, record, error_ratio):
        if not self.budget.affords(1):
            return None
        if self.error_ratios[self.runs] is DIVERGES:
            return subject_with(1, lambda t, y: y * (math.inf if t > 0.09 else 1.0))
        return subject_with(self.runs + 1)


@pytest.mark.parametrize(
    ("error_ratios", "max_runs", "work_limit", "best", "runs"),
    [
        ([1.0], 9, 9, 1, 1),
        ([8, 3, 0.5], 9, 9, 3, 3),
        ([8, 3, 3, 5], 4, 9, 2, 4),  # the earliest of the best
        ([8, 3, 2, 0.5], 9, 3, 3, 3),  # the budget is used up
        ([8, 3, DIVERGES], 9, 9, 2, 3),
    ],
)
def test_it_refines_while_it_may_and_keeps_the_best(error_ratios, max_runs, work_limit, best, runs):
    subject = subject_with(1)
    subject.refinement = lambda: Scripted(error_ratios, max_runs, work_limit)
    first = run_to_end(subject)
    record = result_of(first)
    assert record.report["steps"] == best and record.report["runs"] == runs
    assert record.report["status"] == "ok" and record.report["message"] == f"Run {best}."
    assert record.notes["options"] == first.notes["options"]
    assert record.report["seconds"] == first.seconds


def test_a_resumed_run_counts_the_runs_before_it():
    subject = subject_with(1)
    subject.refinement = lambda: Scripted([8, 9], 2, 9)
    resumed = Run(subject, result_of(run_to_end(subject)))
    assert resumed.snapshot().report["runs"] == 2
    assert result_of(resumed).report["runs"] == 3
