"""What follows a run's last step: measure it, refine it if need be, and judge the best run."""

from typing import NamedTuple

from neuralflow.errors import DivergenceError, OutOfTime
from neuralflow.runs.record import Record
from neuralflow.runs.refinement import Refinement, RunEstimate
from neuralflow.runs.run import Run, run_to_end
from neuralflow.runs.verdict import judge
from neuralflow.stepping.clock import announce


class EstimatedRun(NamedTuple):
    run: Run
    record: Record
    estimate: RunEstimate


def result_of(run: Run, failure: DivergenceError | None = None) -> Record:
    """Return the measured and judged record of a run that has ended, by itself or by `failure`.

    It raises `DivergenceError` if the subject gave the run up, and no finer one did better.
    """
    if failure is None and run.out_of_time and run.subject.timed:
        reason = "max_seconds is used up."
        if run.first_fit_cut_short:
            reason += " The first fit had not ended, and will start again; allow more time."
        return run.snapshot("interrupted", [reason])
    try:
        with run.computing(), run.getting_somewhere(), run.trainer.problem.ranks.failing_together():
            record = _judged(run) if failure is None else _measured(run, "diverged", [str(failure)])
    except OutOfTime:
        reason = "max_seconds is used up before the error is checked."
        if failure is not None:
            return run.snapshot("diverged", [str(failure), reason])
        return run.snapshot("interrupted", [reason])
    record.report["seconds"] = run.seconds
    return record


def best_run(first: Run, refinement: Refinement) -> EstimatedRun:
    """Estimate the error, and while it is too large, refine and solve again. Keep the best run."""
    counted_runs = refinement.runs
    latest = _estimated(first, refinement)
    best = latest
    while latest.estimate.error_ratio > 1 and refinement.runs < refinement.max_runs:
        finer = refinement.finer(latest.run.subject, latest.record, latest.estimate.error_ratio)
        if finer is None:
            break
        refinement.runs += 1
        try:
            latest = _estimated(run_to_end(finer), refinement)
        except DivergenceError:
            break
        if latest.estimate.error_ratio < best.estimate.error_ratio:
            best = latest
    first.runs = (first.runs or counted_runs) + refinement.runs - counted_runs
    best.record.report["runs"] = first.runs
    best.record.notes = first.notes_for_record()
    return best


def _judged(run: Run) -> Record:
    refinement = run.subject.refinement()
    if refinement is None:
        record = _measured(run, "ok", [])
        assessment = run.subject.assess(run.trainer, record)
    else:
        run, record, estimate = best_run(run, refinement)
        assessment = run.subject.assess(run.trainer, record)
        assessment.findings += estimate.findings
        assessment.estimates += estimate.estimates
    verdict = judge(assessment, run.subject.settings.tol, run.subject.settings.rtol)
    if verdict.status == "diverged":
        raise DivergenceError(" ".join(verdict.reasons))
    record.report["status"] = verdict.status
    record.report["reasons"] = verdict.reasons
    if verdict.message:
        record.report["message"] = verdict.message
    return record


def _estimated(run: Run, refinement: Refinement) -> EstimatedRun:
    record = _measured(run, "ok", [])
    return EstimatedRun(run, record, refinement.estimate(run.subject, record))


def _measured(run: Run, status: str, reasons: list[str]) -> Record:
    announce("measuring the error")
    record = run.snapshot(status, reasons)
    record.report.update(run.measure())
    return record
