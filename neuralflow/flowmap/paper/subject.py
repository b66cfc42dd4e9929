"""The paper's scheme for a flow map on one network (section 10.1).

The network is first fitted to the initial states, which in the paper are the identity. Its
parameters then follow φ' = f(t, φ, p) by regularized Runge–Kutta steps. With `refine`, a fit to
classical solutions improves the map at the last time.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from neuralflow.errors import InputError, OutOfTime
from neuralflow.flowmap.base import FlowSubject
from neuralflow.flowmap.cloud import EmpiricalDomain
from neuralflow.flowmap.family import Family
from neuralflow.flowmap.measurement import Errors
from neuralflow.flowmap.options import FlowMapOptions
from neuralflow.flowmap.paper.final_fit import final_fit
from neuralflow.flowmap.paper.framing import (
    frame_for,
    moving_wide_axes,
    outlook_in,
)
from neuralflow.flowmap.paper.identity import GAIN, axis_by_axis
from neuralflow.flowmap.paper.outlook import Outlook, look_ahead
from neuralflow.flowmap.paper.problem import FlowProblem, balance, start_values
from neuralflow.flowmap.paper.start_fit import StartFit
from neuralflow.flowmap.state_frame import StateFrame
from neuralflow.flowmap.true_states import TrueStates
from neuralflow.parametrizations.network import Network
from neuralflow.parametrizations.sample import Ansatz, Sample
from neuralflow.quadrature import Quadrature, Rule, Rules, sobol
from neuralflow.runs.audit import Visit
from neuralflow.runs.components import DEFAULT_RTOL
from neuralflow.runs.record import Record
from neuralflow.runs.verdict import Assessment, Finding, Severity
from neuralflow.stepping.clock import out_of_time, without_deadline
from neuralflow.stepping.path import Layout
from neuralflow.stepping.trainer import Trainer
from neuralflow.stored import required

#: The rough solve before the run starts from so many points.
_OUTLOOK_POINTS = 32
_OUTLOOK_SEED = 3
#: By default a cloud gets at least so many nodes, and so many rows for each parameter.
_MIN_CLOUD_NODES = 512
_ROWS_PER_PARAMETER = 8
#: From this dimension on, the identity fit starts axis by axis if each gets so many neurons.
_MIN_AXIS_BY_AXIS_DIMENSION = 4
_MIN_NEURONS_PER_AXIS = 2
#: Errors are measured against a solve with this tolerance, in half widths of the domain.
_REFERENCE_TOLERANCE = 1e-11
_SLOW_FIELD_TEST_POINTS = 256
_TEST_SEED = 2
#: A network that need not be the identity has one hidden layer by default, with so many neurons for
#: each dimension, and with this factor on its random weights.
NEURONS_PER_AXIS = 12
WIDE_GAIN = 2.0

_Found = TypeVar("_Found")


class PaperFlowMap(FlowSubject[FlowProblem]):
    """A layout holds the domain, the states' frame, the network, its nodes and its norms."""

    measuring_time_count = 3
    needs_measurement = False

    def __init__(self, options: FlowMapOptions, stored: Layout | None = None) -> None:
        self._outlook_cut_short = False
        super().__init__(options, stored)
        self._test_truth: TrueStates | None = None
        # The paper's norm is L² in y, so `atol` changes no coordinate.
        self.family.coordinates = replace(self.family.coordinates, floor=None)
        self.is_plain = self.family.starts_as_identity
        self.frame = self._state_frame()
        layout = self.first_layout() | self.layout_entries | self.first_layout_entries
        layout["states"] = None if self.is_plain else self.frame.entries()
        self.outlook = self._looking_ahead(self._outlook_until)
        self.enter(stored or layout | {"scales": balance(self.outlook)})
        self.require_same_problem(
            equation=[self.equation_fingerprint(), self.outlook.separation], refine=options.refine
        )

    def linear_wide_axes(self, family: Family) -> list[int]:
        return self._looking_ahead(partial(moving_wide_axes, family))

    def first_layout(self) -> Layout:
        """Make the network, and return its entries of the first layout."""
        k = self.box.dimension
        d = self.family.state_count
        if not self.is_plain:
            return self.set_up(k, d, (NEURONS_PER_AXIS * max(k, 2),), WIDE_GAIN)
        layout = self.set_up(d, d, _default_widths(d), GAIN)
        hidden = self.options.hidden
        if hidden and min(hidden) < d:
            raise InputError(
                f"A hidden layer of width {min(hidden)} cannot carry the identity in "
                f"dimension {d}. Use widths of at least {d}; {2 * d} or more works well."
            )
        return layout

    def unused_options(self) -> dict[str, str]:
        unused = super().unused_options()
        if isinstance(self.box, EmpiricalDomain):
            unused["quadrature.cells"] = "on a Cloud, which has no Gauss nodes"
        if self.options.refine:
            unused["conserve"] = "by the last fit of `refine`, which may change those integrals"
        return unused

    def rules(self, quadrature: Quadrature, network: Network) -> Rules:
        """A field that takes one state at a time gets few test points, since each costs a solve."""
        if not isinstance(self.box, EmpiricalDomain):
            rules = super().rules(quadrature, network)
            few = sobol(self.box.dimension, _SLOW_FIELD_TEST_POINTS, _TEST_SEED)
        else:
            rules = self._cloud_rules(self.box, quadrature, network)
            few = rules.test.first(_SLOW_FIELD_TEST_POINTS)
        return Rules(rules.train, rules.check, few) if self.field.slow else rules

    def _cloud_rules(self, box: EmpiricalDomain, quadrature: Quadrature, network: Network) -> Rules:
        if quadrature.order:
            raise InputError("A Cloud has no Gauss nodes. Give their number as quadrature.sobol.")
        rows = _ROWS_PER_PARAMETER * network.parameters_for_quadrature(box.dimension)
        return box.rules(quadrature.sobol or max(_MIN_CLOUD_NODES, rows // network.outputs))

    def problem_for(self, layout: Layout, ansatz: Ansatz | None = None) -> FlowProblem:
        norm_weights = required(layout, "scales")
        if ansatz is None and self.frame.is_copied.any():
            ansatz = self._copying_constants
        samples = self.samples(layout, ansatz, norm_weights[0])
        outlook = self.outlook
        return FlowProblem(self.family, self.frame, samples, outlook, norm_weights, self.conserve)

    def first_fit_key(self) -> list[Any] | None:
        """The options determine neither a cloud's nodes, nor a start that is not the identity."""
        key = super().first_fit_key()
        if isinstance(self.box, EmpiricalDomain):
            key = [*key, *self.problem.nodes.rule.points.sum(0).tolist()]
        return key if self.is_plain else [*key, self._start_fit().digest()]

    def first_fit(self) -> Tensor:
        """Fit the initial states. For the identity, the field and the domain do not enter."""
        options = self.options
        if not self.is_plain:
            return self._start_fit().run(self.first_fit_options, options.seed, options.threads)
        nodes = Sample(self.network, self.problem.nodes.rule, self.ranks)
        return self.first_fit_options.run(
            nodes, nodes.points.T, options.seed, options.threads, self._guess()
        )

    def test_rule(self) -> Rule:
        return self.problem.test.rule

    def test_images(self, t: float, theta: Tensor) -> Tensor:
        return self._images(self.problem.test, theta)

    def test_truth(self) -> TrueStates:
        x = self._first_rows(self.problem.test)
        if self._test_truth is None or not torch.equal(self._test_truth.x, x):
            solver = self.family.solver()
            interval = self.settings.t_start, self.settings.t_end
            self._test_truth = TrueStates(solver, x, interval, _REFERENCE_TOLERANCE)
        return self._test_truth

    def expected_error(self, errors: Errors) -> float:
        """The step has no default tolerance, so the expectation is the error that is reported."""
        return max(DEFAULT_RTOL, float(errors.relative(None).max()))

    def visit(self, problem: FlowProblem, theta: Tensor) -> Visit:
        inputs = self.family.inputs_at(problem.test.points)
        return self.visit_at(self.family.rows_with(self._images(problem.test, theta), inputs))

    def assess(self, trainer: Trainer, record: Record) -> Assessment:
        if self.options.refine:
            self._refine(trainer.point.t, trainer.point.theta, record)
            if out_of_time():
                text = "max_seconds was used up within the refinement."
                return Assessment(findings=[Finding(Severity.INTERRUPTION, text)])
        return super().assess(trainer, record)

    def _refine(self, t: float, theta: Tensor, record: Record) -> None:
        """Make the final fit. If it is better, put its θ and its bound into the record."""
        problem = self.problem
        report = record.report
        report["error_before_refine"] = report["error"]
        at_nodes = self._true_states(t, problem.nodes)
        at_check = self._true_states(t, problem.check)
        # If the run and the ODE solver disagree, it is not known which of them is right.
        doubtful = (
            at_nodes is None or at_check is None or (report["error"] or 0.0) > report["error_bound"]
        )
        if any(self.ranks.gather_numbers(doubtful)):
            return
        assert at_nodes is not None and at_check is not None
        threads = self.settings.threads
        fit = final_fit(problem, theta, at_nodes, at_check, self.options.seed, threads)
        if fit is None:
            return
        record.state["refined"] = fit.theta
        report["error_bound"] += fit.added_bound

    def _start_fit(self) -> StartFit:
        given = self.problem.nodes
        nodes = Sample(self.network, given.rule, self.ranks, given.ansatz)
        is_own = self.options.model is None and self.options.links is None
        return StartFit(self.family, self.frame, nodes, adds_shapes=is_own)

    def _guess(self) -> Tensor | None:
        """Return a start for the identity fit, where the network's random one would be poor."""
        options = self.options
        d = self.box.dimension
        if d < _MIN_AXIS_BY_AXIS_DIMENSION or options.model is not None:
            return None
        hidden = self.layout["model"]["mlp"]["hidden"]
        is_narrow = not hidden or min(hidden) < _MIN_NEURONS_PER_AXIS * d
        if is_narrow or self.first_fit_options.method == "paper":
            return None
        return axis_by_axis(self.network, hidden, options.activation, options.seed)

    def _outlook_points(self) -> Tensor:
        """Return reference points for the rough solve. In a box, half of them are corners."""
        if isinstance(self.box, EmpiricalDomain):
            return self.family.reference_points(_OUTLOOK_POINTS, _OUTLOOK_SEED)
        inner = self.family.reference_points(_OUTLOOK_POINTS // 2, _OUTLOOK_SEED)
        return torch.cat([inner, inner.sign()])

    def _looking_ahead(self, solve_until: Callable[[float], _Found]) -> _Found:
        """Return what a rough solve shows, of the whole interval if there is time for that."""
        try:
            with self.ranks.failing_together():
                return solve_until(self.options.t_end)
        except OutOfTime:  # the run stops before its first step, and a resumed one starts again
            self._outlook_cut_short = True
            with without_deadline():
                return solve_until(self.options.t_start)

    def _state_frame(self) -> StateFrame:
        if self.stored is not None:
            return StateFrame.of(self.stored, self.box)
        if self.is_plain:
            return StateFrame.of_box(self.box)
        return self._looking_ahead(partial(frame_for, self.family, self._outlook_points()))

    def _outlook_until(self, t_end: float) -> Outlook:
        z = self._outlook_points()
        if self.is_plain:
            return look_ahead(self.field, self.frame, z, (self.options.t_start, t_end))
        return outlook_in(self.frame, self.family, z, t_end)

    def _copying_constants(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the network's inputs, and the factor and the offset of its outputs."""
        is_copied = self.frame.is_copied[:, None]
        start = start_values(self.family, self.frame, z)
        return z, (~is_copied).to(z).expand_as(start), start * is_copied

    def _images(self, sample: Sample, theta: Tensor) -> Tensor:
        """Return the map's values (n, d) at a sample's points, in the user's units."""
        return self.frame.from_reference(sample.values(theta).T)

    def _first_rows(self, sample: Sample) -> Tensor:
        return self.family.rows_at(sample.points)

    def _true_states(self, t: float, sample: Sample) -> Tensor | None:
        """Return the solutions from a sample's points at t, or None if no solver gets there."""
        rows = self.family.ivp(self._first_rows(sample), (self.settings.t_start, t)).end()
        return None if rows is None else self.family.states_of(rows)


def _default_widths(d: int) -> tuple[int, ...]:
    """Return the hidden layers' widths. Up to two dimensions they are the paper's."""
    if d <= 2:
        return (4, 4, 4)
    if d == 3:
        return (8, 8, 8)
    return (4 * d,)
