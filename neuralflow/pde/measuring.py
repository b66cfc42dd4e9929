"""The errors of a PDE's solution by component: against the true one, or from a sum of local errors.

The adaptive scheme's own estimate is in `adaptive/estimate.py`.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from neuralflow.pde.equation import Equation
from neuralflow.pde.sampling import sampled
from neuralflow.pde.spreads import Samples, SolutionSizes, solution_sizes
from neuralflow.runs.components import ComponentSizes
from neuralflow.runs.evidence import THRESHOLDS
from neuralflow.runs.verdict import Assessment, Finding, Severity

_VANISHED_NOTE = (
    "{} gets so flat that its spread is below a thousandth of its largest spread or of its change. "
    "Relative errors then refer to that thousandth; for more, give `tol`."
)
_LARGE_ERROR_DOUBT = (
    "{} may be off by about as much as it varies. Use a smaller eps or h, a larger model, or a "
    "shorter interval."
)


class ComponentErrors(NamedTuple):
    """Root mean squares (T, m) in the user's units, and the sizes that they are relative to."""

    absolute: Tensor
    sizes: SolutionSizes
    times: Sequence[float]

    def relative(self, rtol: float | None) -> Tensor:
        """Return (T, m)."""
        return self.absolute / self.sizes.scale(rtol)

    def final_fields(self, rtol: float | None) -> dict[str, Any]:
        """Return the report's fields for errors that were measured."""
        at_end = self.relative(rtol)[-1]
        return {"relative_error": float(at_end.max()), "component_errors": at_end.tolist()}

    def findings(self, rtol: float | None, is_measured: bool) -> list[Finding]:
        """Return what the relative errors do not show."""
        sizes = self.sizes
        findings = []
        if rtol is None:
            at_peak = ComponentSizes(sizes.spread.amax(0), sizes.change, sizes.magnitude)
            max_fraction = THRESHOLDS.max_relative_error
            doubts = at_peak.doubt_about_change(self.absolute[-1], max_fraction, is_measured)
            remedy = "Give `rtol`." if is_measured else "Give `rtol`, or a `reference` to be sure."
            findings += [Finding(Severity.FALLBACK, f"{doubt} {remedy}") for doubt in doubts]
        if sizes.vanishes.any():
            name = _name_of_largest(sizes.vanishes.double())
            findings.append(Finding(Severity.NOTE, _VANISHED_NOTE.format(name)))
        return findings


def sizes_of(
    equation: Equation, u: Samples, noise: Tensor, also_moving: Tensor | bool = False
) -> SolutionSizes:
    """Return the sizes of a solution of this equation, whose `noise` is as in `solution_sizes`."""
    initial = sampled(equation.initial_data.initial, u.times, u.rules)
    assert initial is not None
    sure_to_move = (equation.expected.changes > 0) | also_moving
    return solution_sizes(u, initial, noise, sure_to_move, equation.form.scales)


def measured_errors(
    equation: Equation, u: Samples, truth: Samples, noise: float
) -> ComponentErrors:
    """Compare u with the true solution, whose values have this relative rounding error."""
    rounding = noise * truth.root_mean_squares().amax(0)
    sizes = sizes_of(equation, truth, rounding.expand(2, -1))
    return ComponentErrors((u - truth).root_mean_squares(), sizes, u.times)


def errors_within(equation: Equation, u: Samples, l2_error: float) -> ComponentErrors:
    """Return what each component may be off by, for an L² error that was found in the form's norm.

    That is a bound or a sum of local errors. All of it may lie in any one component.
    """
    form = equation.form
    volume = float(u.rules[-1].weights.sum())
    errors = l2_error / volume**0.5 * form.scales / form.scale
    sizes = sizes_of(equation, u, errors.expand(2, -1))
    return ComponentErrors(torch.ones_like(sizes.spread) * errors, sizes, u.times)


def judge_by_local_errors(
    assessment: Assessment, errors: ComponentErrors, report: dict[str, Any], rtol: float | None
) -> None:
    """Make the verdict on a run that has no figure for its error hold for each component.

    `errors` are those within the sum of the local errors. `rtol` limits the bound, if there is one.
    """
    local_error_sum = report["local_error_sum"]
    factor = report["error_bound"] / local_error_sum if report["error_bound"] else 1.0
    worst = factor * float(errors.relative(rtol)[-1].max())
    assessment.estimates = [
        replace(each, value=worst) if each.key == "rtol" else each for each in assessment.estimates
    ]
    fractions = errors.absolute[-1] / errors.sizes.spread.amax(0)
    if fractions.max() > THRESHOLDS.max_relative_error:
        assessment.add(Severity.FALLBACK, _LARGE_ERROR_DOUBT.format(_name_of_largest(fractions)))


def _name_of_largest(by_component: Tensor) -> str:
    return "The solution" if len(by_component) == 1 else f"Component {int(by_component.argmax())}"
