"""What all schemes for a flow map share: the field, the domain, and the measurement of errors.

Points named z are in reference coordinates, in which the box of the domain is [-1, 1]^d. States x
and y are in the user's units, with shape (n, d).
"""

from abc import abstractmethod
from contextlib import suppress
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from neuralflow import checks
from neuralflow.errors import InputError, UserError
from neuralflow.flowmap import picture
from neuralflow.flowmap.assessment import check_extremes, report_errors
from neuralflow.flowmap.cloud import Cloud, EmpiricalDomain
from neuralflow.flowmap.flow_map import FlowMap
from neuralflow.flowmap.link import Link
from neuralflow.flowmap.measurement import ERROR_FIELDS, Errors, measuring_times
from neuralflow.flowmap.options import FlowMapOptions
from neuralflow.flowmap.true_states import TrueStates
from neuralflow.intake import probes
from neuralflow.intake.field import Field
from neuralflow.intake.function import Role, UserFunction, shape_of
from neuralflow.network_subject import NetworkSubject
from neuralflow.quadrature import Box, Rule, sobol
from neuralflow.reference.dense_reference import ReferenceFailure
from neuralflow.reference.scaled_ivp import ScaledIVP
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
#: The user's functions are tried out at one state for each axis, and at so many more.
_EXTRA_PROBE_POINTS = 32
_PROBE_SEED = 5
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

    def __init__(self, options: FlowMapOptions, stored: Layout | None) -> None:
        super().__init__(options, stored)
        box = self.box
        z = self.reference_points(box.dimension + _EXTRA_PROBE_POINTS, _PROBE_SEED)
        probe = box.from_reference(z)
        interval = options.t_start, options.t_end
        self.field = Field(options.field, probe, box.half, interval, options.args)
        self.conserve = [
            UserFunction(_INVARIANT, invariant, probe, box.half).differentiable()
            for invariant in options.conserve
        ]
        #: The entries of every layout.
        self.layout_entries: Layout = {
            "domain": box.pairs,
            "autonomous": is_autonomous(self.field, *interval),
        }
        #: The entries that only the first layout needs.
        self.first_layout_entries: Layout = (
            box.landmarks() if isinstance(box, EmpiricalDomain) else {}
        )

    def box_of(self, domain: Any) -> Box:
        if isinstance(domain, Cloud):
            return EmpiricalDomain(domain, checks.usable_device(self.options.device))
        try:
            return super().box_of(domain)
        except InputError as error:
            raise InputError(f"{error} Typical states are given as Cloud(points).") from None

    def reference_points(self, count: int, seed: int) -> Tensor:
        """Return points z of the domain: Sobol points of a box, or a cloud's first ones."""
        device = self.box.half.device
        if isinstance(self.box, EmpiricalDomain):
            train = self.box.parts.train
            return train[torch.arange(count, device=device) % len(train)]
        return sobol(self.box.dimension, count, seed).points.to(device)

    def equation_fingerprint(self) -> list[Any]:
        """Return values by which the ranks can tell whether their functions and clouds differ."""
        functions = [self.field, *self.conserve]
        return [
            [function.time_features.projections for function in functions],
            self.first_layout_entries,
        ]

    def ivp(self, t: float, x: Tensor) -> ScaledIVP:
        """Return the initial value problem from the states x up to t, for classical solvers."""
        field = self.field
        interval = self.settings.t_start, t
        return ScaledIVP(field, x, self.box.half, interval, field.time_features, field.noise)

    def true_flow(self, t: float, x: Tensor) -> Tensor | None:
        """Return the states at t of the solutions from x, or None if no solver gets there."""
        return self.ivp(t, x).end()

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
        try:
            if is_finished:  # one solve serves `assess` too
                return rule, images, truth.along(self._measuring_times())[-1]
            return rule, images, truth.at(t)
        except ReferenceFailure:
            return rule, images, None

    def measure(self, t: float, theta: Tensor) -> dict[str, Any]:
        """The change over the whole run is not known yet, so the spreads alone are the scales."""
        rule, images, truth = self.test_states(t, theta)
        if truth is None:
            return dict.fromkeys(ERROR_FIELDS)
        errors = self.errors(rule, [t], images[None], truth[None])
        no_change = torch.zeros_like(errors.sizes.change)
        return errors.with_change(no_change).report_fields(self.box, self.settings.rtol)

    def errors(self, rule: Rule, times: list[float], images: Tensor, truth: Tensor) -> Errors:
        """Return the errors of the images (times, n, d) of a rule's points."""
        weights = (rule.weights / rule.weights.sum()).to(images)
        x = self.box.from_reference(rule.points.to(images))
        return Errors.of(self.box, weights, x, times, images, truth)

    def assess(self, trainer: Trainer, record: Record) -> Assessment:
        """Measure the finished map at several times and at its extreme points, and assess it."""
        own = Assessment()
        try:
            self._measure_finished(FlowMap(record, self.model), record.report, own)
        except ReferenceFailure as failure:
            record.report.update(dict.fromkeys(ERROR_FIELDS))
            can_be_ok = self.settings.rtol is None and not self.needs_measurement
            cause = f"The components' errors are unknown, since the reference failed. {failure}"
            own.add(Severity.NOTE if can_be_ok else Severity.DOUBT, cause)
        assessment = super().assess(trainer, record)
        assessment.findings += own.findings
        assessment.default_tolerance = own.default_tolerance
        return assessment

    def complete_errors(
        self, flow: FlowMap, errors: Errors, report: dict[str, Any], assessment: Assessment
    ) -> Errors:
        """Return the errors with what the scheme adds to them. It may add findings too."""
        return errors

    @abstractmethod
    def expected_error(self, errors: Errors) -> float:
        """Return the relative error that a user expects of this map, if no `rtol` is given."""

    def _measuring_times(self) -> list[float]:
        return measuring_times(np.array(step_ends(self.path)), self.measuring_time_count)

    def _measure_finished(
        self, flow: FlowMap, report: dict[str, Any], assessment: Assessment
    ) -> None:
        """It raises `ReferenceFailure` if the test points have no true states."""
        rtol = self.settings.rtol
        times = self._measuring_times()
        truth = self.test_truth()
        images = flow.trajectory(truth.x, truth.x.new_tensor(times))
        errors = self.errors(self.test_rule(), times, images, truth.along(times))
        errors = self.complete_errors(flow, errors, report, assessment)
        expected_error = rtol or self.expected_error(errors)
        errors = check_extremes(flow, self.box, truth, errors, expected_error, assessment)
        report_errors(errors, self.box, rtol, report, assessment)
        if rtol is None:
            max_fraction = max_relative_error(self.settings, self.sizes_itself)
            doubts = errors.sizes.doubt_about_change(errors.rms.amax(0), max_fraction)
            if doubts and report["peak_relative_error"] <= max_fraction:  # or that has been said
                doubts[0] += f" {self.problem.hints.small_model_remedy}"
            assessment.findings[:0] = [Finding(Severity.DOUBT, doubt) for doubt in doubts]

    def visit_at(self, states: Tensor) -> Visit:
        """Return the field at states that the run has reached, for the audit."""
        if self.field.slow:  # called state by state it cannot mix them, and each costs a call
            states = states[:: 1 + len(states) // _SLOW_FIELD_AUDIT_POINTS]
        return Visit(self.field, states, lambda points: [points])

    def draw(self, solution: FlowMap, panels: Panels, /) -> str:
        return picture.draw(self, solution, panels)

    def sketch(self, point: Point[P]) -> tuple[str, np.ndarray] | None:
        return picture.sketch(self, point)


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


class PushforwardSample:
    """A rule's points, and their images under the finished links of a subject's chain."""

    def __init__(self, subject: FlowSubject, rule: Rule) -> None:
        self.subject = subject
        self.rule = rule
        #: The rule's weights, scaled to the sum one.
        self.weights = (rule.weights / rule.weights.sum()).to(subject.box.half)
        #: The initial states.
        self.x = subject.box.from_reference(rule.points.to(self.weights))
        # The last answer is kept, since the links are mostly asked for in order.
        self._index = 0
        self._states = self.x

    def entering(self, index: int) -> Tensor:
        """Return the states that enter the link with this index."""
        if index < self._index:
            self._index = 0
            self._states = self.x
        states = self._states
        for segment in self.subject.path[self._index : index]:
            link = Link.of(segment.layout, self.subject.model)
            states = link.repeated(segment.thetas[-1].clone(), states, link.repeats)
        self._index = index
        self._states = states
        return states
