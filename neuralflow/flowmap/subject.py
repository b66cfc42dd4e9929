"""A flow map from start to end: the identity fit, the measured error, and the refinement."""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from neuralflow import checks
from neuralflow.errors import InputError
from neuralflow.flowmap.flow_map import FlowMap
from neuralflow.flowmap.identity import GAIN, axis_by_axis
from neuralflow.flowmap.outlook import look_ahead
from neuralflow.flowmap.problem import FlowProblem, balance
from neuralflow.intake.field import Field
from neuralflow.intake.function import Role, UserFunction, shape_of
from neuralflow.optimize.energies import Misfit
from neuralflow.optimize.first_fit import FirstFit, descend
from neuralflow.parametrizations.mlp import mlp
from neuralflow.parametrizations.network import Network
from neuralflow.parametrizations.sample import Sample
from neuralflow.quadrature import Box, Quadrature, sobol
from neuralflow.runs.reference import Motion
from neuralflow.runs.solution import Record, Solution
from neuralflow.runs.subject import Subject
from neuralflow.stepping.settings import Settings

_REFINE_STEPS = 600


class FlowMapSubject(Subject):
    """The arguments are those of `train_flow_map`. `stored` is a run that this one continues."""

    problem: FlowProblem

    def __init__(
        self,
        field: Any,
        domain: Any,
        settings: Settings,
        *,
        args: Any = (),
        hidden: Sequence[int] | None = None,
        activation: str = "sigmoid",
        model: nn.Module | None = None,
        jacobian: str = "auto",
        quadrature: Quadrature | None = None,
        first_fit: FirstFit | None = None,
        conserve: Sequence[Callable[[Tensor], Tensor]] = (),
        refine: bool = False,
        seed: int = 0,
        device: str | torch.device = "cpu",
        stored: Solution | None = None,
    ) -> None:
        self.settings, self.refine, self.seed = settings, refine, checks.whole("seed", seed, 0)
        self.box = box = Box(domain, checks.usable_device(device))
        d, place = box.dimension, box.half.device
        self.hidden, self.activation = _widths(hidden, d) if model is None else None, activation
        if model is None:
            model = mlp(d, _widths(hidden, d), d, activation, seed, GAIN)
            if hidden and min(hidden) < d:
                raise InputError(
                    f"A hidden layer of width {min(hidden)} cannot carry the identity in "
                    f"dimension {d}. Use widths of at least {d}; {2 * d} or more works well."
                )
        elif hidden is not None:
            raise InputError("Give either hidden or model, not both.")
        self.network = Network(model, d, jacobian, place, self.seed).vetted()
        if self.network.outputs != d:
            raise InputError(f"The model must have {d} outputs, not {self.network.outputs}.")
        self.quadrature = checks.given_or_default("quadrature", quadrature, Quadrature)
        self.rule, check, test = self.quadrature.rules(d, len(self.network.theta0), d)
        self.test = Sample(self.network, test)
        self._last_exact: tuple[float, Tensor | None] | None = None
        probe = box.from_reference(sobol(d, d + 32, 5).points.to(place))
        self.field = Field(field, probe, box.half, (settings.t_start, settings.t_end), args)
        outlook = look_ahead(self.field, box, settings.t_start, settings.t_end)
        self.scales = stored._scales.to(place) if isinstance(stored, FlowMap) else balance(outlook)
        conserve = _invariants(conserve, probe, box)
        rules, ranks = (self.rule, check), settings.ranks(place)
        self.problem = FlowProblem(
            self.field, box, self.network, rules, outlook, self.scales, conserve, ranks
        )
        self.fit = checks.given_or_default("first_fit", first_fit, FirstFit).aimed_at(
            settings.tol, self.problem
        )
        ranks.agree(
            {
                "settings": [vars(settings), self.refine, self.quadrature, self.fit, self.seed],
                "domain": box.bounds,
                "model; seed it alike on each": self.network.fingerprint(),
                "field": [
                    self.field.course.blends,
                    outlook.separation,
                    [g(probe) for g in conserve],
                ],
            }
        )

    def first_fit(self) -> Tensor:
        nodes = Sample(self.network, self.rule, self.problem.ranks)
        start, d = None, self.box.dimension
        if d > 3 and self.hidden and min(self.hidden) >= 2 * d and self.fit.method != "paper":
            start = axis_by_axis(self.network, self.hidden, self.activation, self.seed)
        return self.fit.run(nodes, nodes.points.T, self.seed, self.settings.threads, start)

    def first_fit_key(self) -> list[Any]:
        # The fit is made on the reference box, so the field and the domain do not enter.
        return [self.network.fingerprint(), asdict(self.quadrature), asdict(self.fit), self.seed]

    def exact(self, t: float, z: Tensor) -> Tensor | None:
        """The true flow of points of the reference box, in the user's units."""
        x, field, interval = self.box.from_reference(z), self.field, (self.settings.t_start, t)
        return Motion(field, x, self.box.half, interval, field.course, field.noise).end()

    def exact_on_test(self, t: float) -> Tensor | None:
        """Kept, since the error and the pictures of one time both ask for it."""
        if self._last_exact is None or self._last_exact[0] != t:
            self._last_exact = t, self.exact(t, self.test.points)
        return self._last_exact[1]

    def measure(self, t: float, theta: Tensor) -> dict[str, Any]:
        if (exact := self.exact_on_test(t)) is None:
            return {"error": None, "relative_error": None}
        gap = (self.test.values(theta).T - self.box.to_reference(exact)) * self.box.half
        # The image's extent, which unlike its size does not depend on where zero is.
        extent = torch.maximum(exact.std(0), self.box.half / 3**0.5).expand_as(exact)
        error, size = (self.test.norm(part.T * self.test.root) for part in (gap, extent))
        return {"error": error * self.box.root_volume, "relative_error": error / (size or 1.0)}

    def solution(self, record: Record) -> FlowMap:
        return FlowMap(record, self.network, self.box, self.scales)

    def conclude(self, solution: Solution) -> None:
        """Fit the last network to ODE solutions at the nodes, and keep it if it is better."""
        if not self.refine:
            return
        assert isinstance(solution, FlowMap) and self.problem.check is not None
        report, theta, t = solution.report, solution._record.path.thetas[-1].clone(), solution.t_end
        report["error_before_refine"] = report["error"]
        nodes, check = self.problem.nodes, self.problem.check
        on, off = self.exact(t, nodes.points), self.exact(t, check.points)
        # If the run and the ODE solver disagree, it is not known which of them is right.
        if on is None or off is None or (report["error"] or 0.0) > report["error_bound"]:
            return
        misfit = Misfit(nodes, self.box.to_reference(on).T)
        settings = Settings(max_steps=_REFINE_STEPS, threads=self.settings.threads)
        refined = descend(misfit, theta, settings)[1]
        before, after, exact = (
            check.values(theta),
            check.values(refined),
            self.box.to_reference(off),
        )
        if check.norm((after - exact.T) * check.root) < check.norm((before - exact.T) * check.root):
            solution._refined = refined
            report.update(self.measure(t, refined))
            # The triangle inequality keeps the bound free of the reference.
            moved = check.norm((after - before) * check.root)
            report["error_bound"] += self.problem.unit * self.problem.margin * moved


def _widths(hidden: Sequence[int] | None, dimension: int) -> Sequence[int]:
    if hidden is not None:
        return hidden
    return (4, 4, 4) if dimension <= 2 else (8, 8, 8) if dimension == 3 else (4 * dimension,)


def _invariants(conserve: Any, probe: Tensor, box: Box) -> list[Callable[[Tensor], Tensor]]:
    role = Role(
        "A function in `conserve`",
        "Each must be written in torch, and map states of shape (n, d) to shape (n,).",
        lambda values, y: shape_of(y.shape[:1], values, "that of y[:, 0]"),
        pointwise=True,
        graph=True,
    )
    functions = [conserve] if callable(conserve) else list(conserve or ())
    found = [UserFunction(role, each, probe, box.half) for each in functions]
    return [partial(each.differentiable(), 0.0) for each in found]
