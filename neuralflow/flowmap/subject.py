"""A flow map from start to end: the identity fit, the measured error, and the refinement."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor

from neuralflow.errors import InputError
from neuralflow.flowmap import picture
from neuralflow.flowmap.flow_map import FlowMap
from neuralflow.flowmap.identity import GAIN, axis_by_axis
from neuralflow.flowmap.outlook import look_ahead
from neuralflow.flowmap.problem import FlowProblem, balance
from neuralflow.intake.field import Field
from neuralflow.intake.function import Role, UserFunction, shape_of
from neuralflow.network_subject import NetworkOptions, NetworkSubject
from neuralflow.optimize.energies import Misfit
from neuralflow.optimize.first_fit import descend
from neuralflow.options import REQUIRED, option
from neuralflow.parametrizations.options import activation_of, box
from neuralflow.parametrizations.sample import Sample
from neuralflow.quadrature import sobol
from neuralflow.runs.audit import Visit
from neuralflow.runs.clock import out_of_time
from neuralflow.runs.entry import solve, taking
from neuralflow.runs.record import Record
from neuralflow.runs.reference import Motion
from neuralflow.stepping.path import Layout
from neuralflow.stepping.settings import Settings, end_time
from neuralflow.stepping.trainer import Trainer

_REFINE_STEPS = 600
_INVARIANT = Role(
    "A function in `conserve`",
    "Each must be written in torch, and map states of shape (n, d) to shape (n,).",
    lambda values, y: shape_of(y.shape[:1], values, "that of y[:, 0]"),
    mixing=1e-9,
    graph=True,
)


@dataclass(frozen=True)
class FlowMapOptions(NetworkOptions):
    field: Callable[..., Any] = option(REQUIRED, "f(t, y), for y of shape (..., d)", load="target")
    domain: Any = box()
    t_end: float = end_time()
    _: KW_ONLY
    activation: str = activation_of("sigmoid")
    refine: bool = option(False, "end with a fit to ODE solutions, for `t_end` alone")


@taking(FlowMapOptions)
def train_flow_map(options: FlowMapOptions) -> FlowMap:
    """Train the flow map of y' = field(t, y) on a box of initial values.

    An unreliable result comes with a `NeuralFlowWarning`. A run that cannot reach `t_end` raises
    `DivergenceError`, whose `partial` is the flow map up to the last good step.
    """
    return solve(FlowMapSubject, options)


class FlowMapSubject(NetworkSubject):
    name, Options, Result = "flow_map", FlowMapOptions, FlowMap
    problem: FlowProblem
    draw, sketch = picture.draw, picture.sketch

    def __init__(self, options: FlowMapOptions, stored: Layout | None = None) -> None:
        super().__init__(options, stored)
        box, d, interval = self.box, self.box.dimension, (options.t_start, options.t_end)
        layout = self.set_up(d, d, (4, 4, 4) if d <= 2 else (8, 8, 8) if d == 3 else (4 * d,), GAIN)
        if options.hidden and min(options.hidden) < d:
            raise InputError(
                f"A hidden layer of width {min(options.hidden)} cannot carry the identity in "
                f"dimension {d}. Use widths of at least {d}; {2 * d} or more works well."
            )
        probe = box.from_reference(sobol(d, d + 32, 5).points.to(box.half.device))
        self.field = Field(options.field, probe, box.half, interval, options.args)
        self.outlook = look_ahead(self.field, box, *interval)
        taken = (UserFunction(_INVARIANT, each, probe, box.half) for each in options.conserve)
        self.conserve = [each.differentiable() for each in taken]
        self._last_exact: tuple[float, Tensor, Tensor | None] | None = None
        self.enter(stored or layout | {"scales": balance(self.outlook)})
        values = [each.course.blends for each in (self.field, *self.conserve)]
        self.agree(equation=[values, self.outlook.separation], refine=options.refine)

    def problem_for(self, layout: Layout) -> FlowProblem:
        samples, scales = self.samples(layout, None, layout["scales"][0]), layout["scales"]
        return FlowProblem(self.field, self.box, samples, self.outlook, scales, self.conserve)

    def first_fit(self) -> Tensor:
        """It is made on the reference box, so the field and the domain do not enter."""
        options, d, start = self.options, self.box.dimension, None
        nodes = Sample(self.network, self.problem.nodes.rule, self.ranks)
        hidden = options.model is None and self.layout["model"]["mlp"]["hidden"]
        if d > 3 and hidden and min(hidden) >= 2 * d and self.fit.method != "paper":
            start = axis_by_axis(self.network, hidden, options.activation, options.seed)
        return self.fit.run(nodes, nodes.points.T, options.seed, options.threads, start)

    def exact(self, t: float, z: Tensor) -> Tensor | None:
        """The true flow of points of the reference box, in the user's units."""
        x, field, interval = self.box.from_reference(z), self.field, (self.settings.t_start, t)
        return Motion(field, x, self.box.half, interval, field.course, field.noise).end()

    def exact_on_test(self, t: float) -> Tensor | None:
        """Kept, since the error and the pictures of one time both ask for it."""
        last, points = self._last_exact, self.problem.test.points
        if last is None or last[0] != t or last[1] is not points:
            self._last_exact = last = t, points, self.exact(t, points)
        return last[2]

    def measure(self, t: float, theta: Tensor) -> dict[str, Any]:
        if (exact := self.exact_on_test(t)) is None:
            return {"error": None, "relative_error": None}
        box, test = self.box, self.problem.test
        gap = (test.values(theta).T - box.to_reference(exact)) * box.half
        # The image's extent, which unlike its size does not depend on where zero is.
        extent = torch.maximum(exact.std(0), box.half / 3**0.5).expand_as(exact)
        error, size = (test.norm(part.T * test.root) for part in (gap, extent))
        return {"error": error * box.root_volume, "relative_error": error / size}

    def visit(self, problem: FlowProblem, theta: Tensor) -> Visit:
        states = self.box.from_reference(problem.test.values(theta).T)
        # Called state by state, a field cannot mix them, and each costs a call.
        few = states[:: len(states) // 3] if self.field.layout in ("state", "row") else states
        return Visit(self.field, few, lambda some: [some])

    def conclude(self, trainer: Trainer, record: Record) -> list[str]:
        if self.options.refine:
            self._refine(trainer.point.t, trainer.point.theta, record)
            if out_of_time():
                record.report["status"] = "interrupted"
                return ["max_seconds was used up within the refinement."]
        return super().conclude(trainer, record)

    def _refine(self, t: float, theta: Tensor, record: Record) -> None:
        """Fit the last network to ODE solutions at the nodes, and keep it if it is better."""
        problem, report, check = self.problem, record.report, self.problem.check
        report["error_before_refine"] = report["error"]
        on, off = self.exact(t, problem.nodes.points), self.exact(t, check.points)
        # If the run and the ODE solver disagree, it is not known which of them is right.
        doubtful = on is None or off is None or (report["error"] or 0.0) > report["error_bound"]
        if any(self.ranks.numbers(doubtful)) or on is None or off is None:
            return
        misfit = Misfit(problem.nodes, self.box.to_reference(on).T)
        settings = Settings(max_steps=_REFINE_STEPS, threads=self.settings.threads)
        refined, exact = descend(misfit, theta, settings)[1], self.box.to_reference(off).T
        before, after = ((check.values(each) - exact) * check.root for each in (theta, refined))
        if check.norm(after) < check.norm(before):
            record.state["refined"] = refined
            report.update(self.measure(t, refined))
            # The triangle inequality keeps the bound free of the reference.
            report["error_bound"] += (
                problem.unit * problem.checks.margin * check.norm(after - before)
            )
