"""What all schemes for a flow map share: the user's problem, and the measurement of errors.

Points named z are in reference coordinates, in which the box of the domain is [-1, 1]^k. Inputs and
states are in the user's units, with the shapes (n, m) and (n, d).
"""

from abc import abstractmethod
from contextlib import suppress
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from neuralflow import checks
from neuralflow.errors import UserError
from neuralflow.flowmap import picture, sketch
from neuralflow.flowmap.assessment import (
    check_extremes,
    doubt_about_failures,
    note_on_sign_changes,
    report_errors,
)
from neuralflow.flowmap.axes import Axes
from neuralflow.flowmap.cloud import EmpiricalDomain
from neuralflow.flowmap.family import Family, axes_and_box
from neuralflow.flowmap.flow_map import FlowMap
from neuralflow.flowmap.holes import store_holes
from neuralflow.flowmap.measurement import ERROR_FIELDS, Errors, measuring_times
from neuralflow.flowmap.options import FlowMapOptions
from neuralflow.flowmap.true_states import TrueStates
from neuralflow.flowmap.wide_axes import notes_on_wide_axes, untold_wide_axes
from neuralflow.intake import probes
from neuralflow.intake.field import Field
from neuralflow.intake.function import Role, UserFunction, shape_of
from neuralflow.network_subject import NetworkSubject
from neuralflow.quadrature import Box, Rule
from neuralflow.reference.dense_reference import DenseReference, ReferenceFailure
from neuralflow.runs.audit import Visit
from neuralflow.runs.drawing import Panels
from neuralflow.runs.evidence import max_relative_error
from neuralflow.runs.record import Record
from neuralflow.runs.verdict import Assessment, Finding, Severity
from neuralflow.stepping.path import Layout, step_ends
from neuralflow.stepping.problem import P
from neuralflow.stepping.stages import Point
from neuralflow.stepping.trainer import Trainer

_INVARIANT = Role(
    "A function in `conserve`",
    "Each must be written in torch, and map states of shape (n, d) to shape (n,).",
    lambda values, y: shape_of(y.shape[:1], values, "that of y[:, 0]"),
    max_mixing=1e-9,
    needs_autograd=True,
)
#: The audit looks at about so many states of a field that takes one at a time.
_SLOW_FIELD_AUDIT_POINTS = 4
#: A rollout leaves the interval, so the field is also looked at after so many of its lengths.
_LATER_TIMES = (1.3, 1.9, 3.7, 10.3, 101.7)
#: A relative change in the field up to this is rounding, and no effect of t.
_AUTONOMY_TOLERANCE = 1e-12


class FlowSubject(NetworkSubject[P]):
    """The base of a scheme's subject, which adds the problem, the first fit and the test points."""

    name = "flow_map"
    Options = FlowMapOptions
    Result = FlowMap
    sizes_itself = True
    #: A finished map is measured at the `measuring_times` of this count.
    measuring_time_count: ClassVar[int]
    #: Whether the scheme's bound says too little for a run to be `ok` without a measured error.
    needs_measurement: ClassVar[bool]

    options: FlowMapOptions
    axes: Axes
    #: What the report of a finished run rests on.
    final_errors: Errors | None = None

    def __init__(self, options: FlowMapOptions, stored: Layout | None) -> None:
        super().__init__(options, stored)
        family = Family(options, self.axes, self.box, self.ranks)
        if stored is not None:
            family.check_same(stored)
        elif any(self.axes.is_log):
            linear = (
                untold_wide_axes(options.domain) if options.tol else self.linear_wide_axes(family)
            )
            if linear:
                self.axes, self.box = axes_and_box(
                    options.domain, self.box.half.device, None, linear
                )
                family = Family(options, self.axes, self.box, self.ranks)
        self.family = family
        self.field = family.field
        states = family.states_of(family.probe)
        self.conserve = [
            UserFunction(_INVARIANT, each, states, family.states_of(family.unit)).differentiable()
            for each in options.conserve
        ]
        #: The entries of every layout.
        self.layout_entries: Layout = family.layout_entries() | {
            "domain": self.box.pairs,
            "autonomous": is_autonomous(self.field, options.t_start, options.t_end),
            "constraints": None,
        }
        #: The entries that only the first layout needs.
        self.first_layout_entries: Layout = (
            self.box.landmarks() if isinstance(self.box, EmpiricalDomain) else {}
        )

    def box_of(self, domain: Any) -> Box:
        device = checks.usable_device(self.options.device)
        self.axes, box = axes_and_box(domain, device, self.stored)
        return box

    @abstractmethod
    def linear_wide_axes(self, family: Family) -> list[int]:
        """Return the axes that are to stay linear, although they span many decades."""

    def equation_fingerprint(self) -> list[Any]:
        """Return values by which the ranks can tell whether their functions and clouds differ."""
        functions = [self.field, *self.conserve]
        return [
            [function.time_features.projections for function in functions],
            self.first_layout_entries,
            self.family.layout_entries(),
        ]

    @abstractmethod
    def test_rule(self) -> Rule:
        """Return the test points, with their weights."""

    @abstractmethod
    def test_images(self, t: float, theta: Tensor) -> Tensor:
        """Return the images of the test points under the present map."""

    @abstractmethod
    def test_truth(self) -> TrueStates:
        """Return the solutions from the test points."""

    def test_states(self, t: float, theta: Tensor) -> tuple[Rule, Tensor, Tensor | None]:
        """Return the test points, their images, and their true states if a solver gets to t."""
        rule = self.test_rule()
        images = self.test_images(t, theta)
        truth = self.test_truth()
        is_finished = t == self.settings.t_end and t != self.settings.t_start
        try:  # of a finished run, one solve serves `assess` too
            rows = truth.along(self.measuring_times())[-1] if is_finished else truth.at(t)
        except ReferenceFailure:
            return rule, images, None
        return rule, images, self.family.states_of(rows)

    def measure(self, t: float, theta: Tensor) -> dict[str, Any]:
        """The change over the whole run is not known yet, so the spreads alone are the scales."""
        rule, images, truth = self.test_states(t, theta)
        if truth is None:
            return dict.fromkeys(ERROR_FIELDS)
        errors = self.errors(rule, [t], images[None], truth[None])
        no_change = torch.zeros_like(errors.sizes.change)
        fields = errors.with_change(no_change).report_fields(self.box, self.settings.rtol)
        names = self.family.outputs.names
        return fields | {"outputs": names} if names else fields

    def errors(self, rule: Rule, times: list[float], images: Tensor, truth: Tensor) -> Errors:
        """Return the errors of the images (times, n, d) of a rule's points."""
        family = self.family
        start = family.states_of(family.rows_at(rule.points))
        weights = rule.weights.to(images)
        return Errors.of(family, weights, start, times, images, family.states_of(truth))

    def assess(self, trainer: Trainer, record: Record) -> Assessment:
        """Measure the finished map at several times and at its extreme points, and assess it."""
        own = Assessment()
        own.add(Severity.NOTE, *notes_on_wide_axes(self.family))
        if self.family.outputs.names:
            record.report["outputs"] = self.family.outputs.names
        try:
            self._measure_finished(record, own)
        except ReferenceFailure as failure:
            record.report.update(dict.fromkeys(ERROR_FIELDS))
            can_be_ok = self.settings.rtol is None and not self.needs_measurement
            cause = f"The components' errors are unknown, since the reference failed. {failure}"
            own.add(Severity.NOTE if can_be_ok else Severity.DOUBT, cause)
        assessment = super().assess(trainer, record)
        assessment.findings += own.findings
        assessment.default_tolerance = own.default_tolerance
        return assessment

    def lost_trajectories(self) -> DenseReference | None:
        """Return a solve from points of the domain in which some trajectories failed, if any."""
        return self.test_truth().lost

    def complete_errors(
        self, flow: FlowMap, errors: Errors, report: dict[str, Any], assessment: Assessment
    ) -> Errors:
        """Return the errors with what the scheme adds to them. It may add findings too."""
        return errors

    @abstractmethod
    def expected_error(self, errors: Errors) -> float:
        """Return the relative error that a user expects of this map, if no `rtol` is given."""

    def measuring_times(self) -> list[float]:
        """Return the times at which the finished map is measured."""
        return measuring_times(np.array(step_ends(self.path)), self.measuring_time_count)

    def _measure_finished(self, record: Record, assessment: Assessment) -> None:
        """It raises `ReferenceFailure` if the test points have no true states."""
        flow = FlowMap(record, self.model)
        report = record.report
        rtol = self.settings.rtol
        times = self.measuring_times()
        truth = self.test_truth()
        images = flow.trajectory(self.family.inputs_of(truth.x), truth.x.new_tensor(times))
        errors = self.errors(self.test_rule(), times, images, truth.along(times))
        errors = self.complete_errors(flow, errors, report, assessment)
        expected_error = rtol or self.expected_error(errors)
        on_signs = note_on_sign_changes(self.family, self.family.states_of(truth.along(times)))
        if on_signs:
            assessment.add(Severity.EXPLANATION, on_signs)
        lost = self.lost_trajectories()
        if lost is not None:
            assessment.add(Severity.DOUBT, doubt_about_failures(self.family, lost))
        errors = check_extremes(
            flow, self.family, truth, errors, expected_error, assessment, lost is not None
        )
        if lost is not None:
            store_holes(record, self.family, lost)
        self.final_errors = errors
        report_errors(errors, self.family, rtol, report, assessment)
        if rtol is None:
            max_fraction = max_relative_error(self.settings, self.sizes_itself)
            doubts = errors.sizes.doubt_about_change(errors.judged.amax(0), max_fraction)
            if doubts and report["peak_relative_error"] <= max_fraction:  # or that has been said
                doubts[0] += f" {self.problem.hints.small_model_remedy}"
            assessment.findings[:0] = [Finding(Severity.DOUBT, doubt) for doubt in doubts]

    def visit_at(self, states: Tensor) -> Visit:
        """Return the field at rows that the run has reached, for the audit."""
        if self.field.slow:  # called state by state it cannot mix them, and each costs a call
            states = states[:: 1 + len(states) // _SLOW_FIELD_AUDIT_POINTS]
        return Visit(self.field, states, lambda points: [points])

    def draw(self, solution: FlowMap, panels: Panels, /) -> str:
        return picture.draw(self, solution, panels)

    def sketch(self, point: Point[P]) -> tuple[str, np.ndarray] | None:
        return sketch.sketch(self, point)


def is_autonomous(field: Field, t_start: float, t_end: float) -> bool | None:
    """Return True if the field does not read t, and False if t is seen to change its values.

    None means that it reads t, with no effect so far.
    """
    if field.ignores_time([field.probe]):
        return True
    if field.time_features.varies:
        return False
    later_times = [t_start + multiple * (t_end - t_start) for multiple in _LATER_TIMES]
    with suppress(UserError):  # to fail at a later time is to depend on it
        first = field.at_probe(t_start)
        later_values = (field.at_probe(t) for t in later_times)
        if not any(probes.differ(first, later, _AUTONOMY_TOLERANCE) for later in later_values):
            return None
    return False
