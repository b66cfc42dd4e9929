"""What a finished flow map's measured errors put into its report, and what doubts they raise."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from neuralflow.errors import InputError, time_text
from neuralflow.flowmap.cloud import EmpiricalDomain
from neuralflow.flowmap.extreme_points import (
    extreme_points,
    inset,
    max_point_error,
    points_near_zero,
    wide_axes,
    worst_point,
)
from neuralflow.flowmap.family import Family
from neuralflow.flowmap.flow_map import FlowMap
from neuralflow.flowmap.measurement import Errors
from neuralflow.flowmap.true_states import TrueStates
from neuralflow.reference.dense_reference import DenseReference, ReferenceFailure, StepLimitReached
from neuralflow.runs.verdict import Assessment, Severity

_REMEDY = "Leave such states out of the domain, or shorten the interval."
_WIDE_AXIS_REMEDY = "Or give an axis that spans several decades as Log(low, high)."
#: It is not that of the extreme points on which a map may have been trained.
_SEED = 2
#: A state passes zero steeply if it reaches so many times its floor on both sides.
_STEEP_DEPTH = 10.0
#: Single points are judged loosely, so their solve may be this much coarser than the test points'.
_COARSER = 10
#: An axis is named if the failed trajectories fill less than this fraction of it.
_TELLING_EXTENT = 0.6


def report_errors(
    errors: Errors,
    family: Family,
    rtol: float | None,
    report: dict[str, Any],
    assessment: Assessment,
) -> None:
    """Put the errors at the end and their peak into the report, and say where the peak is."""
    relative = errors.relative(rtol)
    report.update(errors.report_fields(family.box, rtol))
    report["peak_relative_error"] = float(relative.max())
    if family.state_count > 1:
        time, component = divmod(int(relative.argmax()), family.state_count)
        when = time_text(errors.times[time], 4)
        where = f"The worst is {family.component(component)}, at t = {when}."
        assessment.add(Severity.EXPLANATION, where)


def note_on_sign_changes(family: Family, states: Tensor) -> str | None:
    """Name the state (times, n, d) that passes most steeply through the floor of `atol`, if any."""
    if family.floor is None:
        return None
    states = states.nan_to_num(0.0)
    depths = torch.minimum(states.amax((0, 1)), -states.amin((0, 1))) / family.floor
    if depths.max() < _STEEP_DEPTH:
        return None
    return (
        f"The sign of {family.component(int(depths.argmax()))} changes, and its small atol asks "
        "for relative accuracy as it passes zero. Raise that to about rtol times its amplitude."
    )


def doubt_about_failures(family: Family, solution: DenseReference) -> str:
    """Say how many of a solve's trajectories have failed, for which inputs, and why."""
    failures = solution.failures()
    rows = solution.ivp.x
    inputs = family.inputs_of(rows)
    failed = inputs[[failure.row for failure in failures]]
    doubt = (
        f"{len(failures):,} of {len(rows):,} trajectories failed, first that from "
        f"{family.place(failed[0])}."
    )
    # The axis to blame is the one on which they fill the least of the range.
    xi = family.axes.in_box(failed)
    extents = (xi.amax(0) - xi.amin(0)) / (2 * family.box.half)
    if len(failures) > 1 and extents.min() < _TELLING_EXTENT:
        axis = family.axes.free[int(extents.argmin())]
        low, high = map(float, torch.aminmax(failed[:, axis]))
        label = family.axes.label(axis)
        doubt += f" They have {label} between {low:.4g} and {high:.4g}, and others nearby may fail."
    return f"{doubt} The map is neither trained nor checked on them. {failures[0].cause}"


def check_extremes(
    flow: FlowMap,
    family: Family,
    truth: TrueStates,
    errors: Errors,
    expected_error: float,
    assessment: Assessment,
    expects_failures: bool = False,
) -> Errors:
    """Doubt a map that is wild at an extreme point. Return the errors with those points' largest.

    A cloud has no corners, so its test points are examined.

    Args:
        expected_error: the root mean square relative error that the user expects.
        expects_failures: whether the user is told already that some trajectories fail.
    """
    times = errors.times
    try:
        rows, states = _extreme_solutions(family, truth, errors, expects_failures)
    except ReferenceFailure as failure:
        doubt = f"The map could not be checked at the domain's corners and faces. {failure}"
        assessment.add(Severity.FALLBACK if expects_failures else Severity.DOUBT, doubt)
        return errors

    solved = states.isfinite().all(2).all(0)
    inputs = family.inputs_of(rows)[solved]
    states = family.states_of(states)[:, solved]
    images = flow.trajectory(inputs, inputs.new_tensor(times))
    worst = worst_point(times, images, states, errors.point_sizes(states, expected_error))
    if worst.relative_error > max_point_error(expected_error):
        doubt = (
            f"The map is far off at {family.place(inputs[worst.point])}: at t = "
            f"{time_text(worst.t, 4)} it gives {worst.value:.6g} for "
            f"{family.component(worst.component)}, whose true value is {worst.true_value:.6g}. "
            f"{_REMEDY}"
        )
        is_wide = wide_axes(family.box) & ~_of_free_axes(family, family.coordinates.is_log)
        assessment.add(Severity.DOUBT, f"{doubt} {_WIDE_AXIS_REMEDY}" if is_wide.any() else doubt)
    return replace(errors, largest=errors.largest.maximum((images - states).norm(dim=2).amax(1)))


def _extreme_solutions(
    family: Family, truth: TrueStates, errors: Errors, may_fail: bool
) -> tuple[Tensor, Tensor]:
    """Return the rows of the extreme points, and their true rows (times, n, ...)."""
    box = family.box
    times = errors.times
    if isinstance(box, EmpiricalDomain):
        return truth.x, truth.along(times)
    passes_zero = family.coordinates.is_log
    if family.initial is None:
        passes_zero = passes_zero | errors.sizes.moves
    near_zero = points_near_zero(box, _of_free_axes(family, passes_zero), _SEED)
    xi = torch.cat([extreme_points(box, _SEED), near_zero])

    def solved_from(xi: Tensor) -> tuple[Tensor, Tensor]:
        rows = family.rows_of(family.axes.inputs_at(xi))
        solution = truth.by_classical_solver(rows, _COARSER * truth.tol)
        states = torch.stack([solution.at(t) for t in times])
        if not may_fail and not states.isfinite().all():
            raise ReferenceFailure(times[-1], times[0], doubt_about_failures(family, solution))
        return rows, states

    try:
        return solved_from(xi)
    except StepLimitReached:
        raise
    except (ReferenceFailure, InputError):
        # A function such as y log y is defined up to the boundary, but not on it.
        return solved_from(inset(box, xi))


def _of_free_axes(family: Family, values: Tensor) -> Tensor:
    return values[family.axes.free]
