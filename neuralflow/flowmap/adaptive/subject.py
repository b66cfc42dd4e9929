"""The subject of the adaptive scheme: a flow map that chooses its own links, widths and nodes.

A *link* is one of the small networks that the map composes. The subject makes the *pilot solve*, a
rough classical solve of all training points, turns the user's tolerances into one target error, and
puts the scheme's parts together. The package's docstring lists them.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from neuralflow.errors import InputError, OutOfTime
from neuralflow.flowmap.adaptive.adaptation import LinkAdaptation
from neuralflow.flowmap.adaptive.anchored import AnchoredMethod, SlabDefect
from neuralflow.flowmap.adaptive.check_points import BOUND_MARGIN, CheckPoints
from neuralflow.flowmap.adaptive.controller import AnchoredController
from neuralflow.flowmap.adaptive.direct_planner import DirectLinks
from neuralflow.flowmap.adaptive.estimate import add_thin_layers, note_on_decay
from neuralflow.flowmap.adaptive.link_layout import (
    LinkTiming,
    describe_link,
    empty_link_entries,
    parameter_count,
)
from neuralflow.flowmap.adaptive.pilot_solve import PilotSolve
from neuralflow.flowmap.adaptive.point_sets import check_rule
from neuralflow.flowmap.adaptive.problem import (
    REMEDY,
    ChainContext,
    ConservedIntegrals,
    LinkProblem,
)
from neuralflow.flowmap.base import FlowSubject
from neuralflow.flowmap.classical_solver import SolverAccuracy, solver_tolerance
from neuralflow.flowmap.cloud import EmpiricalDomain
from neuralflow.flowmap.family import Family
from neuralflow.flowmap.flow_map import FlowMap
from neuralflow.flowmap.measurement import Errors
from neuralflow.flowmap.options import FlowMapOptions
from neuralflow.flowmap.pushforward import PushforwardSample
from neuralflow.flowmap.true_states import TrueStates
from neuralflow.flowmap.wide_axes import harmless_wide_states
from neuralflow.quadrature import Rule, gauss
from neuralflow.reference.dense_reference import DenseReference, ReferenceFailure
from neuralflow.runs.audit import Visit
from neuralflow.runs.components import DEFAULT_RTOL, mean_squares
from neuralflow.runs.evidence import THRESHOLDS
from neuralflow.runs.record import Record
from neuralflow.runs.verdict import Assessment, DefaultTolerance, Severity
from neuralflow.stepping.path import Layout, Segment
from neuralflow.stepping.trainer import Trainer
from neuralflow.stored import required, to_stored

#: The orders of the Gauss rules for conserved integrals, by the dimension of the box.
_CONSERVATION_ORDERS = {1: 256, 2: 40, 3: 16}
#: Direct links are measured at about so many further times.
_DIRECT_TIMES = 64
#: No run of format 2 had more check points.
_MAX_CHECK_COUNT = 8192


@dataclass(frozen=True)
class Tolerances:
    """How the user's tolerances become the links' target, and how the check points are judged."""

    max_rtol: float = 0.1  # a looser tolerance counts as this
    #: The rest is for the times within the links, and for points that training has not seen.
    target_fraction: float = 0.5
    #: The check points may exceed a tolerance by this factor, which is within their own noise.
    check_factor: float = 1.5
    #: The test points are solved more finely than the check points, by this margin.
    reference: SolverAccuracy = SolverAccuracy(margin=20)

    def relative(self, tol: float | None, rtol: float | None, final_norm: float) -> float:
        """Return the stricter tolerance as an `rtol`, for the L² norm of the last spreads."""
        wanted = min(rtol or math.inf, (tol or math.inf) / final_norm)
        return DEFAULT_RTOL if math.isinf(wanted) else min(wanted, self.max_rtol)


TOLERANCES = Tolerances()


class AdaptiveFlowMap(FlowSubject[LinkProblem]):
    """Its first segment is an empty link, which the first real one replaces."""

    scheme = "adaptive"
    method_name = "anchored"
    measuring_time_count = 8
    needs_measurement = True

    def __init__(self, options: FlowMapOptions, stored: Layout | None = None) -> None:
        super().__init__(options, stored)
        if self.conserve and self.family.initial and not self.family.initial.is_affine:
            raise InputError(
                "conserve needs an `initial` that is linear in the inputs, since the map only "
                "approximates any other. Leave conserve out, or make those initial values inputs."
            )
        if stored:
            self._check_end(LinkTiming.of(stored).end)
        self.require_same_problem(equation=self.equation_fingerprint(), seed=options.seed)
        try:
            with self.ranks.failing_together():
                pilot = self._pilot_solve(self.settings.t_end)
            self._pilot_cut_short = False
        except OutOfTime:
            pilot = self._pilot_solve(self.settings.t_start)
            self._pilot_cut_short = True

        self.target = TOLERANCES.target_fraction * pilot.rtol
        stored_count = required(stored, "check_count") if stored else None
        self._take_check_points(pilot, stored_count or len(pilot.points.check.points))
        check = self.context.check
        self._test_sample = PushforwardSample(self, pilot.points.test)
        self._test_truth = TrueStates(
            pilot.solver,
            self._test_sample.rows,
            (pilot.t_start, pilot.horizon),
            solver_tolerance(check.solver_tolerance, accuracy=TOLERANCES.reference),
        )
        self.ranks.require_equal({"equation": [pilot.horizon, check.growth]})

        constraints = pilot.constraints
        if constraints and self.conserve:  # a cut at zero would change those integrals
            constraints = replace(constraints, nonnegative=[])
        self.layout_entries["constraints"] = constraints and to_stored(constraints)
        unit = self.family.states_of(self.family.unit)
        empty_link = empty_link_entries(unit, self.settings.t_start, pilot.horizon)
        self.enter(stored or self.layout_entries | self.first_layout_entries | empty_link)

    def linear_wide_axes(self, family: Family) -> list[int]:
        with suppress(OutOfTime), self.ranks.failing_together():  # as the pilot solve will
            return harmless_wide_states(family)
        return []

    def problem_for(self, layout: Layout) -> LinkProblem:
        return LinkProblem(self.context, layout)

    def first_fit(self) -> Tensor:
        """Return the θ of the empty link, which is the identity and needs no fit."""
        return self.box.half.new_zeros(2 * self.family.state_count)

    def first_fit_key(self) -> list[Any] | None:
        """A pilot solve that was cut short counts as a first fit: a resumed run makes it again."""
        return [] if self._pilot_cut_short else None

    def trainer(self, path: list[Segment], state: dict[str, Tensor] | None) -> Trainer:
        if state is not None and required(self.layout, "check_count") is None:
            self._recover_check_points(path[-1], float(required(state, "rhs")[-1, 0]))
        slab_defect = SlabDefect()
        method = AnchoredMethod(slab_defect)
        controller = AnchoredController(slab_defect)
        return Trainer(self.problem, path, self.settings, state, method, controller)

    def adaptation(self) -> LinkAdaptation:
        seed = self.options.seed
        return LinkAdaptation(self.context, self.layout_entries, self.first_layout_entries, seed)

    def fraction_done(self, t: float) -> float:
        pilot = self.context.pilot
        reachable = super().fraction_done(pilot.horizon)
        return reachable * pilot.progress(t) if reachable else 0.0

    def test_rule(self) -> Rule:
        return self._test_sample.rule

    def test_images(self, t: float, theta: Tensor) -> Tensor:
        sample = self._test_sample
        if t == self.settings.t_start:
            return self.family.states_of(sample.rows)
        return self.problem.images(sample, t, theta)

    def test_truth(self) -> TrueStates:
        return self._test_truth

    def measuring_times(self) -> list[float]:
        """Direct links have errors of their own at each time, and the largest at their ends.

        So they are measured at many more times, evenly in the pilot solve's progress.
        """
        times = super().measuring_times()
        if not self.problem.link.is_direct:
            return times
        pilot = self.context.pilot
        fractions = (np.arange(_DIRECT_TIMES) + 0.5) / _DIRECT_TIMES
        times += [pilot.time_at(fraction) for fraction in fractions.tolist()]
        for segment in self.path:
            start, end = segment.times[[0, -1]].tolist()
            times += [start, math.nextafter(end, start)]  # the end is the next link's
        return sorted(set(times), reverse=self.settings.direction < 0)

    def lost_trajectories(self) -> DenseReference | None:
        lost = super().lost_trajectories() or self.context.pilot.lost
        if lost is None and self.problem.link.is_direct:
            return self.context.direct.samples.lost(self.problem.plan.point_count)
        return lost

    def visit(self, problem: LinkProblem, theta: Tensor) -> Visit:
        sample = self.context.check.sample
        states = problem.images(sample, problem.timing.slab_end, theta)
        return self.visit_at(problem.rows(sample, states))

    def assess(self, trainer: Trainer, record: Record) -> Assessment:
        report = record.report
        report["chain"] = [describe_link(segment) for segment in record.path if segment.steps]
        report["parameters"] = sum(parameter_count(segment) for segment in record.path)
        assessment = super().assess(trainer, record)
        assessment.add(Severity.FALLBACK, *self._doubts_from_check_points(trainer))
        return assessment

    def complete_errors(
        self, flow: FlowMap, errors: Errors, report: dict[str, Any], assessment: Assessment
    ) -> Errors:
        """Add thin layers to the errors and to the bound, and note components that have decayed."""
        family = self.family
        box = self.box
        rtol = self.settings.rtol
        truth = self._test_truth
        assessment.default_tolerance = DefaultTolerance("rtol", DEFAULT_RTOL)
        if family.initial is not None and not family.initial.is_affine:  # the first link learnt it
            report["initial_error"] = float(errors.rms[0].norm()) * box.root_measure
        if not isinstance(box, EmpiricalDomain):
            layers = add_thin_layers(flow, family, truth, errors, rtol, self.context.target)
            errors = layers.errors
            layer_bound = BOUND_MARGIN * layers.rms_at_end * box.root_measure
            report["error_bound"] = math.hypot(report["error_bound"], layer_bound)
            if layers.explanation:
                assessment.add(Severity.EXPLANATION, layers.explanation)
        last_states = family.states_of(truth.along(errors.times)[-1]).nan_to_num(0.0)
        sizes = mean_squares(last_states, self._test_sample.weights).sqrt()
        on_decay = note_on_decay(family, sizes, errors.rms[-1], rtol or DEFAULT_RTOL)
        if on_decay and self.settings.tol is None and family.floor is None:
            assessment.add(Severity.NOTE, on_decay)
        return errors

    def expected_error(self, errors: Errors) -> float:
        return self.context.pilot.rtol

    def _take_check_points(self, pilot: PilotSolve, count: int) -> None:
        """Make the context. A resumed run knows its equation by its values at these points."""
        sample = PushforwardSample(self, check_rule(self.box, count))
        check = CheckPoints(sample, pilot, self.target)
        direct = DirectLinks(pilot, self.target, check.solution, self.options.seed, self.ranks)
        conserved = self._conserved_integrals(sample)
        self.context = ChainContext(pilot, self.target, check, direct, conserved, self.ranks)
        self.layout_entries["check_count"] = count

    def _recover_check_points(self, last: Segment, stored_norm: float) -> None:
        """Format 2 does not say how many check points a run had, but its norm of f does.

        That is taken at the first few of them, each with the weight 1 / count.
        """
        linear = self.problem.linearize(float(last.times[-1]), last.thetas[-1].clone())
        ratio = self.problem.norm(linear.rhs) / stored_norm if stored_norm else 1.0
        count = ratio**2 * len(self.context.check.sample.inputs)
        if 2 <= count < _MAX_CHECK_COUNT + 1:  # or else the equation is another, as will be said
            self._take_check_points(self.context.pilot, round(count))
            self.enter(self.layout)

    def _check_end(self, stored_end: float) -> None:
        if (stored_end - self.settings.t_end) * self.settings.direction > 0:
            raise InputError(
                f"The stored run's last link goes to t = {stored_end:.17g}. Give no earlier t_end."
            )

    def _pilot_solve(self, t_end: float) -> PilotSolve:
        solver = self.family.solver()
        return PilotSolve(self.family, solver, self.settings.t_start, t_end, self._rtol_for)

    def _rtol_for(self, final_spread: Tensor) -> float:
        final_norm = self.box.root_measure * float(final_spread.norm())
        return TOLERANCES.relative(self.settings.tol, self.settings.rtol, final_norm)

    def _conserved_integrals(self, check_sample: PushforwardSample) -> ConservedIntegrals | None:
        """Their nodes are a Gauss rule's in a box of low dimension, else the check points."""
        if not self.conserve:
            return None
        order = _CONSERVATION_ORDERS.get(self.box.dimension)
        if order is None or isinstance(self.box, EmpiricalDomain):
            return ConservedIntegrals(self.conserve, check_sample)
        nodes = PushforwardSample(self, gauss(self.box.dimension, order))
        return ConservedIntegrals(self.conserve, nodes)

    def _doubts_from_check_points(self, trainer: Trainer) -> list[str]:
        """A few points can hold most of the error, and need not be among the test points."""
        check = self.context.check
        t = trainer.point.t
        images = self.problem.images(check.sample, t, trainer.point.theta)
        try:
            exact = check.states(t) if trainer.steps else images
        except ReferenceFailure:  # the bound is then infinite, which is a reason for doubt itself
            return []
        measured = self.errors(check.sample.rule, [t], images[None], exact[None])
        # One time does not show the change, nor the spread of a state with one initial value.
        pilot = self.context.pilot
        spread = measured.sizes.spread.maximum(self.family.states_of(pilot.spread(t)))
        measured = replace(measured, sizes=replace(measured.sizes, spread=spread))
        errors = measured.with_change(pilot.change).report_fields(self.box, self.settings.rtol)

        tol = self.settings.tol
        rtol = self.settings.rtol
        if tol is None and rtol is None:
            rtol = THRESHOLDS.max_automatic_relative_error
        doubts = []
        for key, tolerance in (("relative_error", rtol), ("error", tol)):
            if tolerance is not None and not errors[key] <= TOLERANCES.check_factor * tolerance:
                doubts.append(
                    f"On the check points the {key.replace('_', ' ')} is {errors[key]:.2g}, since "
                    f"a few of them are far off. {REMEDY}"
                )
        return doubts
