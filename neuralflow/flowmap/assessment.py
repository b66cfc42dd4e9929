"""What a finished flow map's measured errors put into its report, and what doubts they raise."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from neuralflow.errors import time_text
from neuralflow.flowmap.cloud import EmpiricalDomain
from neuralflow.flowmap.extreme_points import (
    extreme_points,
    inset,
    max_point_error,
    points_near_zero,
    wide_axes,
    worst_point,
)
from neuralflow.flowmap.flow_map import FlowMap
from neuralflow.flowmap.measurement import Errors
from neuralflow.flowmap.true_states import TrueStates
from neuralflow.quadrature import Box
from neuralflow.reference.dense_reference import ReferenceFailure, StepLimitReached
from neuralflow.runs.verdict import Assessment, Severity

_REMEDY = "Leave such states out of the domain, or shorten the interval."
_WIDE_AXIS_REMEDY = "Or make the logarithm of an axis that spans many decades the state."
#: It is not that of the extreme points on which a map may have been trained.
_SEED = 2


def report_errors(
    errors: Errors, box: Box, rtol: float | None, report: dict[str, Any], assessment: Assessment
) -> None:
    """Put the errors at the end and their peak into the report, and say where the peak is."""
    relative = errors.relative(rtol)
    report.update(errors.report_fields(box, rtol))
    report["peak_relative_error"] = float(relative.max())
    if box.dimension > 1:
        time, component = divmod(int(relative.argmax()), box.dimension)
        where = f"The worst is component {component}, at t = {time_text(errors.times[time], 4)}."
        assessment.add(Severity.EXPLANATION, where)


def check_extremes(
    flow: FlowMap,
    box: Box,
    truth: TrueStates,
    errors: Errors,
    expected_error: float,
    assessment: Assessment,
) -> Errors:
    """Doubt a map that is wild at an extreme point. Return the errors with those points' largest.

    A cloud has no corners, so its test points are examined.

    Args:
        expected_error: the root mean square relative error that the user expects.
    """
    times = errors.times
    try:
        x, states = _extreme_solutions(box, truth, errors)
    except ReferenceFailure as failure:
        doubt = f"The map could not be checked at the domain's corners and faces. {failure}"
        assessment.add(Severity.DOUBT, doubt)
        return errors

    images = flow.trajectory(x, x.new_tensor(times))
    worst = worst_point(x, times, images, states, errors.point_sizes(states, expected_error))
    if worst.relative_error > max_point_error(expected_error):
        remedy = f"{_REMEDY} {_WIDE_AXIS_REMEDY}" if wide_axes(box).any() else _REMEDY
        assessment.add(Severity.DOUBT, f"{worst.sentence()} {remedy}")
    return replace(errors, largest=errors.largest.maximum((images - states).norm(dim=2).amax(1)))


def _extreme_solutions(box: Box, truth: TrueStates, errors: Errors) -> tuple[Tensor, Tensor]:
    """Return the extreme points (n, d), and their true states (times, n, d)."""
    times = errors.times
    if isinstance(box, EmpiricalDomain):
        return truth.x, truth.along(times)
    x = torch.cat([extreme_points(box, _SEED), points_near_zero(box, errors.sizes.moves, _SEED)])
    try:
        return x, truth.by_classical_solver(x, times, truth.tol)
    except StepLimitReached:
        raise
    except ReferenceFailure:  # a field such as y log y is defined up to the boundary, but not on it
        x = inset(box, x)
        return x, truth.by_classical_solver(x, times, truth.tol)
