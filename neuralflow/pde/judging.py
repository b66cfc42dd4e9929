"""Judges each component of a PDE run over its interval, by the best figure that there is.

That is the error against a reference, or else the scheme's own estimate, or else what the sum of
the local errors allows.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from torch import Tensor

from neuralflow.pde.measuring import (
    ComponentErrors,
    errors_within,
    judge_by_local_errors,
    measured_errors,
)
from neuralflow.pde.region import Domain
from neuralflow.pde.sampling import sample_times, sampled
from neuralflow.pde.solution import PDESolution
from neuralflow.pde.spreads import Samples
from neuralflow.quadrature import Rule
from neuralflow.runs.record import Record
from neuralflow.runs.verdict import Assessment, Severity

if TYPE_CHECKING:
    from neuralflow.pde.subject import PDESubject

_UNMEASURED_REMEDY = (
    "The true error may be far smaller: give `reference` to measure it, or leave the method to the "
    "adaptive scheme, which estimates it and sizes the network."
)


def error_fields(subject: "PDESubject", t: float, theta: Tensor) -> dict[str, Any]:
    """Return the errors at the test nodes. The spreads are those of now and of the start."""
    problem = subject.problem
    test = problem.test
    rule = _in_user_units(test.rule, subject.box)
    truth = sampled(subject.exact, [subject.settings.t_start, t], [rule, rule])
    if truth is None:
        return {"error": None, "relative_error": None, "component_errors": None}
    values = problem.form.solution(problem.series(test, theta, channels=1)[0])
    u = replace(truth, values=[truth.values[0], values.reshape(len(values), -1)])
    error = float((u - truth).l2_norms()[-1])
    return {"error": error} | _errors_of(subject, u, truth).final_fields(subject.rtol)


def sampled_solution(subject: "PDESubject", record: Record) -> Samples:
    """Return a run's solution at the sample times, each at the test nodes of its segment."""
    u = PDESolution(record, subject.model)
    times = sample_times(record.path, subject.initial_layer.components)
    direction = subject.settings.direction
    rules = []
    for t in times:
        begun = [each for each in record.path if (t - each.times[0]) * direction >= 0]
        rule = subject.rules_of(begun[-1].layout, subject.network).test
        rules.append(_in_user_units(rule, subject.box))
    samples = sampled(lambda t, x: u(x, t), times, rules)
    assert samples is not None
    return samples


def assess_components(
    subject: "PDESubject", record: Record, assess_report: Callable[[], Assessment]
) -> Assessment:
    """Complete the report from any reference, assess it, and add what the components show."""
    report = record.report
    rtol = subject.rtol
    is_measured = report["error"] is not None
    errors = _measured_over_time(subject, record) if is_measured else subject.estimate
    assessment = assess_report()
    if errors is not None:
        assessment.findings += errors.findings(rtol, is_measured)
        assessment.findings += subject.initial_layer.findings(errors, rtol)
    elif not is_measured:
        u = sampled_solution(subject, record)
        errors = errors_within(subject.equation, u, report["local_error_sum"])
        judge_by_local_errors(assessment, errors, report, rtol)
        # Local errors alone do not show that the network is at fault.
        blame = subject.problem.hints.small_model_remedy
        assessment.estimates = [
            replace(each, remedy=each.remedy.replace(blame, _UNMEASURED_REMEDY))
            for each in assessment.estimates
        ]
        if subject.reference is not None:
            assessment.add(Severity.NOTE, "The reference has failed.")
        elif subject.refinement() is None:
            assessment.add(Severity.NOTE, subject.why_no_estimate)
        assessment.findings += errors.findings(rtol, is_measured)
    return assessment


def _measured_over_time(subject: "PDESubject", record: Record) -> ComponentErrors | None:
    """Compare with the reference at all sample times, and complete the report from that."""
    u = sampled_solution(subject, record)
    truth = sampled(subject.exact, u.times, u.rules)
    if truth is None:  # it has failed at an earlier time, with a warning
        return None
    errors = _errors_of(subject, u, truth)
    peaks = subject.initial_layer.peaks(errors, subject.rtol)
    record.report.update(errors.final_fields(subject.rtol))
    record.report["peak_relative_error"] = float(peaks.max())
    return errors


def _errors_of(subject: "PDESubject", u: Samples, truth: Samples) -> ComponentErrors:
    noise = subject.reference.noise if subject.reference else 0.0
    return measured_errors(subject.equation, u, truth, noise)


def _in_user_units(rule: Rule, box: Domain) -> Rule:
    inside = box.within(rule)
    return Rule(box.at(inside.points), inside.weights * box.root_volume**2)
