"""A PDE run from start to end: the fit of the initial function, and the measured error."""

import hashlib
import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn

from neuralflow import checks
from neuralflow.errors import Breakdown, InputError, NeuralFlowWarning
from neuralflow.optimize.first_fit import FirstFit
from neuralflow.parametrizations.mlp import mlp
from neuralflow.parametrizations.network import Network
from neuralflow.parametrizations.sample import Sample
from neuralflow.pde.boundary import Boundary
from neuralflow.pde.problem import Density, PDEProblem, RightHandSide
from neuralflow.pde.solution import PDESolution
from neuralflow.quadrature import Box, Quadrature, sobol
from neuralflow.runs.solution import Record
from neuralflow.runs.subject import Subject
from neuralflow.stepping.ranks import process_group
from neuralflow.stepping.settings import Settings


class PDESubject(Subject):
    """The arguments are those of `solve_pde`."""

    problem: PDEProblem

    def __init__(
        self,
        rhs: RightHandSide,
        initial: Callable[[Tensor], Any],
        domain: Any,
        settings: Settings,
        *,
        boundary: str | Sequence[str] = "periodic",
        lipschitz: float | None = None,
        reference: Callable[[float, Tensor], Any] | None = None,
        hidden: Sequence[int] | None = None,
        activation: str = "tanh",
        model: nn.Module | None = None,
        jacobian: str = "auto",
        quadrature: Quadrature | None = None,
        first_fit: FirstFit | None = None,
        conserve: Sequence[Density] = (),
        seed: int = 0,
        device: str | torch.device = "cpu",
    ) -> None:
        self.settings, self.reference = settings, reference
        self.seed = checks.whole("seed", seed, 0)
        self.box = box = Box(domain, checks.usable_device(device))

        def first(z: Tensor) -> Tensor:
            return (
                checks.values_of("initial(x)", initial, box.from_reference(z)).reshape(len(z), -1).T
            )

        probe = sobol(box.dimension, box.dimension + 16, 5).points.to(box.half.device)
        shape = checks.values_of("initial(x)", initial, box.from_reference(probe)).shape
        components = shape[1:].numel()
        self.boundary = Boundary.of(boundary, first, box.half)
        if model is None:
            hidden = (10, 10) if hidden is None else hidden
            model = mlp(self.boundary.inputs, hidden, components, activation, seed)
        elif hidden is not None:
            raise InputError("Give either hidden or model, not both.")
        self.network = network = Network(model, self.boundary.inputs, jacobian, box.half.device)
        if network.outputs != components:
            raise InputError(f"The model must have {components} outputs, not {network.outputs}.")
        self.quadrature = checks.given_or_default("quadrature", quadrature, Quadrature)
        *rules, test = self.quadrature.rules(box.dimension, len(network.theta0), components)
        nodes, check = (Sample(network, rule, process_group(), self.boundary) for rule in rules)
        self.test = Sample(network, test, ansatz=self.boundary)
        self.problem = PDEProblem(
            rhs,
            first,
            box,
            self.boundary,
            (nodes, check),
            len(shape) == 1,
            settings.growth_rate(lipschitz),
            [conserve] if callable(conserve) else list(conserve or ()),
        )
        self.fit = checks.given_or_default("first_fit", first_fit, FirstFit).aimed_at(
            settings.tol, self.problem
        )
        self._try_out(probe)

    def first_fit(self) -> Tensor:
        nodes = self.problem.nodes
        return self.fit.run(nodes, self.problem.initial(nodes), self.seed, self.settings.threads)

    def first_fit_key(self) -> list[Any]:
        nodes = self.problem.nodes
        values = torch.cat([self.problem.initial(nodes), nodes.values(self.network.theta0)])
        digest = hashlib.sha256(values.cpu().numpy().tobytes()).hexdigest()
        return [
            self.network.fingerprint(),
            asdict(self.quadrature),
            asdict(self.fit),
            self.seed,
            digest,
        ]

    def exact(self, t: float, x: Tensor) -> Tensor | None:
        """The true solution, (n, components), if it is known."""
        if t == self.settings.t_start:
            return self.problem.first(self.box.to_reference(x)).T
        if (reference := self.reference) is None:
            return None
        try:
            values = checks.values_of("reference(t, x)", lambda x: reference(t, x), x)
        except InputError as error:  # the run itself is still good
            warnings.warn(f"No error is measured at t = {t:g}. {error}", NeuralFlowWarning, 1)
            return None
        return values.reshape(len(x), -1)

    def measure(self, t: float, theta: Tensor) -> dict[str, Any]:
        test = self.test
        if (exact := self.exact(t, self.box.from_reference(test.points))) is None:
            return {"error": None, "relative_error": None}
        gap = self.boundary.scale * test.values(theta) - exact.T
        error, size = test.norm(gap * test.root), test.norm(exact.T * test.root)
        return {"error": error * self.box.root_volume, "relative_error": error / (size or 1.0)}

    def solution(self, record: Record) -> PDESolution:
        return PDESolution(record, self.network, self.box, self.boundary, self.problem.scalar)

    def _try_out(self, z: Tensor) -> None:
        problem, theta = self.problem, self.network.theta0
        try:
            problem.rate(self.settings.t_start, theta, z)
        except Breakdown as error:
            raise InputError(f"The equation cannot be used: {error}.") from error
        if (reference := self.reference) is not None:
            x = self.box.from_reference(z)
            found = checks.values_of(
                "reference(t, x)", lambda x: reference(self.settings.t_start, x), x
            )
            first = problem.first(z).T
            if found.numel() != first.numel() or not torch.allclose(
                found.reshape(first.shape), first, rtol=1e-6, atol=1e-6 * self.boundary.scale
            ):
                raise InputError(
                    "reference(t_start, x) is not initial(x), so it solves another problem. Mend "
                    "it, or leave t_start at 0."
                )
        try:
            with torch.enable_grad():
                values = problem.invariants(theta.clone().requires_grad_())
            if values is not None and (values.ndim != 1 or not values.requires_grad):
                raise ValueError("its result has the wrong shape or no gradient")
        except Exception as error:
            raise InputError(
                f"A function in `conserve` cannot be used: {error}. Each must be a "
                "density(x, u, d) in torch that returns shape (n,)."
            ) from error
