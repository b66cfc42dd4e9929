"""A PDE run from start to end: the fit of the initial function, and the measured error."""

import hashlib
import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from neuralflow import checks
from neuralflow.errors import InputError, NeuralFlowWarning
from neuralflow.intake.function import of_points
from neuralflow.optimize.first_fit import FirstFit
from neuralflow.parametrizations.mlp import mlp
from neuralflow.parametrizations.network import Network
from neuralflow.parametrizations.sample import Sample
from neuralflow.pde.boundary import Boundary
from neuralflow.pde.problem import Density, PDEProblem, RightHandSide
from neuralflow.pde.solution import PDESolution
from neuralflow.pde.trial import Trial
from neuralflow.quadrature import Box, Quadrature, sobol
from neuralflow.runs.solution import Record, Solution
from neuralflow.runs.subject import Subject, relative
from neuralflow.stepping.settings import Settings

#: A forcing sets the solution's scale if it drives u this many times beyond the initial function.
_DWARFS = 10.0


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
        args: Any = (),
        stored: Solution | None = None,
    ) -> None:
        self.settings = settings
        self.seed = checks.whole("seed", seed, 0)
        self.box = box = Box(domain, checks.usable_device(device))

        interval, ranks = (settings.t_start, settings.t_end), settings.ranks(box.half.device)
        probe = box.from_reference(sobol(box.dimension, 64, 5).points.to(box.half.device))
        initial = partial(of_points("initial(x)", initial, probe), 0.0)

        def first(z: Tensor) -> Tensor:
            return initial(box.from_reference(z)).reshape(len(z), -1).T

        shape = initial(probe).shape
        components, self.boundary = shape[1:].numel(), Boundary.of(boundary, first, box.half)
        trial = Trial(first, box, self.boundary, len(shape) == 1)
        function = trial.rhs(rhs, interval, args)
        drive, size = trial.drive(function), float(first(trial.z).abs().max())
        if isinstance(stored, PDESolution):
            self.boundary = stored._boundary
        elif drive > _DWARFS * size:
            self.boundary = self.boundary.rescaled(drive)
        self.at_rest = drive == size == 0
        self.reference = reference and self._reference(reference, probe, initial(probe))
        if model is None:
            hidden = (10, 10) if hidden is None else hidden
            model = mlp(self.boundary.inputs, hidden, components, activation, seed)
        elif hidden is not None:
            raise InputError("Give either hidden or model, not both.")
        self.network = network = Network(
            model, self.boundary.inputs, jacobian, box.half.device, self.seed
        ).vetted()
        if network.outputs != components:
            raise InputError(f"The model must have {components} outputs, not {network.outputs}.")
        self.quadrature = checks.given_or_default("quadrature", quadrature, Quadrature)
        *rules, test = self.quadrature.rules(box.dimension, len(network.theta0), components)
        nodes, check = (Sample(network, rule, ranks, self.boundary) for rule in rules)
        self.test = Sample(network, test, ansatz=self.boundary)
        self.problem = PDEProblem(
            function,
            first,
            box,
            self.boundary,
            (nodes, check),
            len(shape) == 1,
            settings.growth_rate(lipschitz),
            [
                trial.density(each)
                for each in ([conserve] if callable(conserve) else conserve or ())
            ],
        )
        if size < self.boundary.scale / _DWARFS:
            self.problem.least_size = 2 ** (box.dimension / 2 - 1)  # of half the scale throughout
        self.fit = checks.given_or_default("first_fit", first_fit, FirstFit).aimed_at(
            settings.tol, self.problem
        )
        ranks.agree(
            {
                "settings": [vars(settings), self.quadrature, self.fit, self.seed, lipschitz],
                "domain": [box.bounds, boundary],
                "model; seed it alike on each": network.fingerprint(),
                "initial function": trial.probe,
                "equation": [function.course.blends, len(self.problem.conserve)],
            }
        )

    def first_fit(self) -> Tensor:
        nodes, problem = self.problem.nodes, self.problem
        # Only an exact zero stays there if the equation is unstable.
        if self.at_rest and (silent := self.network.silenced()) is not None:
            return silent
        threads, least = self.settings.threads, problem.least_size
        return self.fit.run(nodes, problem.initial(nodes), self.seed, threads, least=least)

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
            self.at_rest,
        ]

    def exact(self, t: float, x: Tensor) -> Tensor | None:
        """The true solution, (n, components), if it is known."""
        if t == self.settings.t_start:
            return self.problem.first(self.box.to_reference(x)).T
        try:
            return self.reference and self.reference(t, x).reshape(len(x), -1)
        except InputError as error:  # the run itself is still good
            warnings.warn(f"No error is measured at t = {t:g}. {error}", NeuralFlowWarning, 1)
            return None

    def measure(self, t: float, theta: Tensor) -> dict[str, Any]:
        test = self.test
        if (exact := self.exact(t, self.box.from_reference(test.points))) is None:
            return {"error": None, "relative_error": None}
        gap = self.boundary.scale * test.values(theta) - exact.T
        error, size = test.norm(gap * test.root), test.norm(exact.T * test.root)
        usual = self.boundary.scale * 2 ** (self.box.dimension / 2 - 1)
        return {
            "error": error * self.box.root_volume,
            "relative_error": relative(error, size, usual),
        }

    def solution(self, record: Record) -> PDESolution:
        return PDESolution(record, self.network, self.box, self.boundary, self.problem.scalar)

    def _reference(self, reference: Any, x: Tensor, first: Tensor) -> Any:
        found = of_points("reference(t, x)", reference, x, time=self.settings.t_start)
        values, room = found(self.settings.t_start, x), 1e-6 * self.boundary.scale
        if values.numel() != first.numel() or not torch.allclose(
            values.reshape(first.shape), first, rtol=1e-6, atol=room
        ):
            raise InputError(
                "reference(t_start, x) is not initial(x), so it solves another problem. Mend it, "
                "or leave t_start at 0."
            )
        return found
