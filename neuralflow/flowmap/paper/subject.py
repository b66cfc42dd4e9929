"""The paper's scheme for a flow map on one network (section 10.1).

The network is first fitted to the identity. Its parameters then follow φ' = f(t, φ) by regularized
Runge–Kutta steps. With `refine`, a fit to classical solutions improves the map at the last time.
"""

from typing import Any

import torch
from torch import Tensor

from neuralflow.errors import InputError, OutOfTime
from neuralflow.flowmap.base import FlowSubject
from neuralflow.flowmap.cloud import EmpiricalDomain
from neuralflow.flowmap.measurement import Errors
from neuralflow.flowmap.options import FlowMapOptions
from neuralflow.flowmap.paper.final_fit import final_fit
from neuralflow.flowmap.paper.identity import GAIN, axis_by_axis
from neuralflow.flowmap.paper.outlook import look_ahead
from neuralflow.flowmap.paper.problem import FlowProblem, balance
from neuralflow.flowmap.true_states import TrueStates
from neuralflow.parametrizations.network import Network
from neuralflow.parametrizations.sample import Ansatz, Sample
from neuralflow.quadrature import Quadrature, Rule, Rules, sobol
from neuralflow.runs.audit import Visit
from neuralflow.runs.components import DEFAULT_RTOL
from neuralflow.runs.record import Record
from neuralflow.runs.verdict import Assessment, Finding, Severity
from neuralflow.stepping.clock import out_of_time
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


class PaperFlowMap(FlowSubject[FlowProblem]):
    """A layout holds the domain, the network, the quadrature, and the weights of the norms."""

    measuring_time_count = 3
    needs_measurement = False

    def __init__(self, options: FlowMapOptions, stored: Layout | None = None) -> None:
        super().__init__(options, stored)
        if self.family.coordinates.carried or self.box.dimension < self.family.state_count:
            raise InputError("The paper's step takes a plain box or cloud. Leave its options out.")
        layout = self.first_layout() | self.layout_entries | self.first_layout_entries
        z = self._outlook_points()
        try:
            with self.ranks.failing_together():
                self.outlook = look_ahead(self.field, self.box, z, options.t_start, options.t_end)
            self._outlook_cut_short = False
        except OutOfTime:  # the run stops before its first step, and a resumed one starts again
            self.outlook = look_ahead(self.field, self.box, z, options.t_start, options.t_start)
            self._outlook_cut_short = True
        self._test_truth: TrueStates | None = None
        self.enter(stored or layout | {"scales": balance(self.outlook)})
        self.require_same_problem(
            equation=[self.equation_fingerprint(), self.outlook.separation], refine=options.refine
        )

    def first_layout(self) -> Layout:
        """Make the network, and return its entries of the first layout."""
        d = self.box.dimension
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
        samples = self.samples(layout, ansatz, norm_weights[0])
        return FlowProblem(self.field, self.box, samples, self.outlook, norm_weights, self.conserve)

    def first_fit_key(self) -> list[Any] | None:
        """The options do not determine a cloud's nodes, so their sum joins the key."""
        key = super().first_fit_key()
        if isinstance(self.box, EmpiricalDomain):
            return [*key, *self.problem.nodes.rule.points.sum(0).tolist()]
        return key

    def first_fit(self) -> Tensor:
        """Fit the identity on the reference box, so that the field and the domain do not enter."""
        options = self.options
        nodes = Sample(self.network, self.problem.nodes.rule, self.ranks)
        return self.first_fit_options.run(
            nodes, nodes.points.T, options.seed, options.threads, self._guess()
        )

    def test_rule(self) -> Rule:
        return self.problem.test.rule

    def test_images(self, t: float, theta: Tensor) -> Tensor:
        return self._images(self.problem.test, theta)

    def test_truth(self) -> TrueStates:
        x = self.box.from_reference(self.problem.test.points)
        if self._test_truth is None or not torch.equal(self._test_truth.x, x):
            solver = self.family.solver()
            interval = self.settings.t_start, self.settings.t_end
            self._test_truth = TrueStates(solver, x, interval, _REFERENCE_TOLERANCE)
        return self._test_truth

    def expected_error(self, errors: Errors) -> float:
        """The step has no default tolerance, so the expectation is the error that is reported."""
        return max(DEFAULT_RTOL, float(errors.relative(None).max()))

    def visit(self, problem: FlowProblem, theta: Tensor) -> Visit:
        return self.visit_at(self._images(problem.test, theta))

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

    def _images(self, sample: Sample, theta: Tensor) -> Tensor:
        """Return the map's values (n, d) at a sample's points, in the user's units."""
        return self.box.from_reference(sample.values(theta).T)

    def _true_states(self, t: float, sample: Sample) -> Tensor | None:
        return self.true_flow(t, self.box.from_reference(sample.points))


def _default_widths(d: int) -> tuple[int, ...]:
    """Return the hidden layers' widths. Up to two dimensions they are the paper's."""
    if d <= 2:
        return (4, 4, 4)
    if d == 3:
        return (8, 8, 8)
    return (4 * d,)
