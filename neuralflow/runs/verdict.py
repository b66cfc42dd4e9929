"""The verdict on a run that has ended: its status, the reasons for it, and a message.

A subject only gathers evidence, in an `Assessment`. `judge` alone weighs it against the tolerances.
docs/method.md lists the reasons for which a run is `unreliable`.
"""

import math
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Literal, NamedTuple

from neuralflow.stepping.controllers.error_control import MIN_NORM_FRACTION

ToleranceKey = Literal["tol", "rtol"]


@dataclass(frozen=True)
class Estimate:
    """A figure for the run's error, which a tolerance limits. There may be several for one."""

    key: ToleranceKey
    name: str  # as in "the error bound"
    value: float
    remedy: str  # what the user can do if it is too large


@dataclass(frozen=True)
class DefaultTolerance:
    """What an adaptive scheme targets if the user gives no tolerance.

    Since nobody asked for it, missing it is only noted at first. An estimate above `note_factor`
    times the value is put into the message, and one above `doubt_factor` makes the run unreliable.
    """

    key: ToleranceKey
    value: float
    note_factor: float = 1.0
    doubt_factor: float = math.inf


class Severity(Enum):
    """What a finding does to the verdict."""

    FAILURE = auto()  # the run has not reached its end, and is `diverged`
    INTERRUPTION = auto()  # its last work was cut short, and it is `interrupted`
    DOUBT = auto()  # it is `unreliable`
    FALLBACK = auto()  # the same, but the finding is given only where there is no other reason
    EXPLANATION = auto()  # it is added to any reason or missed tolerance, and is none by itself
    NOTE = auto()  # it goes into the message


class Finding(NamedTuple):
    severity: Severity
    text: str  # whole sentences, with the remedy if there is one


@dataclass
class Assessment:
    """All that is known of a run's error."""

    estimates: list[Estimate] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    default_tolerance: DefaultTolerance | None = None

    def add(self, severity: Severity, *texts: str) -> None:
        self.findings += [Finding(severity, text) for text in texts]

    def texts(self, severity: Severity) -> list[str]:
        return [finding.text for finding in self.findings if finding.severity is severity]


class Verdict(NamedTuple):
    status: str  # ok, unreliable, interrupted or diverged
    reasons: list[str]
    message: str = ""


def judge(assessment: Assessment, tol: float | None, rtol: float | None) -> Verdict:
    """Return the verdict for the user's tolerances. An estimate that is NaN meets none."""
    if assessment.texts(Severity.FAILURE):
        return Verdict("diverged", assessment.texts(Severity.FAILURE))
    if assessment.texts(Severity.INTERRUPTION):
        return Verdict("interrupted", assessment.texts(Severity.INTERRUPTION))

    doubts = assessment.texts(Severity.DOUBT)
    fallbacks = assessment.texts(Severity.FALLBACK)
    explanations = assessment.texts(Severity.EXPLANATION)
    noted_misses = []
    default = assessment.default_tolerance if tol is None and rtol is None else None
    for estimate in assessment.estimates:
        tolerance = tol if estimate.key == "tol" else rtol
        reached = f"the {estimate.name} is {estimate.value:.3g}."
        if tolerance is not None and not estimate.value <= tolerance:
            doubts.append(f"{estimate.key}={tolerance:g} was not met: {reached} {estimate.remedy}")
        if default is not None and default.key == estimate.key:
            miss = f"The default {default.key}={default.value:g} was not reached: {reached}"
            if not estimate.value <= default.doubt_factor * default.value:
                fallbacks.append(f"{miss} {estimate.remedy}")
            elif estimate.value > default.note_factor * default.value:
                noted_misses.append(miss)

    reasons = doubts + explanations if doubts else fallbacks
    notes = assessment.texts(Severity.NOTE)
    if noted_misses:
        notes = noted_misses + ([] if doubts else explanations) + notes
    return Verdict("unreliable" if reasons else "ok", reasons, " ".join(notes))


def relative_to_norm(error: float, norm: float, usual_norm: float) -> float:
    """Return the error over the solution's norm, or over a fraction of its usual one if larger."""
    return error / (max(norm, MIN_NORM_FRACTION * usual_norm) or 1.0)
