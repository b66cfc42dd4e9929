"""A PDE run from start to end: the fit of the initial function, and the measured error."""

import hashlib
import warnings
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from neuralflow.errors import InputError, NeuralFlowWarning
from neuralflow.intake.course import DWARFS
from neuralflow.intake.function import UserFunction
from neuralflow.intake.points import of_points
from neuralflow.network_subject import NetworkOptions, NetworkSubject
from neuralflow.options import REQUIRED, option
from neuralflow.parametrizations.options import box
from neuralflow.pde import picture
from neuralflow.pde.boundary import Boundary
from neuralflow.pde.equation import Equation
from neuralflow.pde.problem import PDEProblem
from neuralflow.pde.solution import PDESolution
from neuralflow.runs.audit import Visit
from neuralflow.runs.entry import solve, taking
from neuralflow.runs.subject import lipschitz_constant
from neuralflow.runs.verdict import relative
from neuralflow.stepping.path import Layout
from neuralflow.stepping.settings import end_time

_MEMBER: Any = {"key": "equation", "load": "member"}


@dataclass(frozen=True)
class PDEOptions(NetworkOptions):
    rhs: Callable[..., Any] = option(REQUIRED, "u_t from (t, x, u, d), point by point", **_MEMBER)
    initial: Callable[..., Any] = option(REQUIRED, "u at the start, from x", **_MEMBER)
    domain: Any = box()
    t_end: float = end_time()
    _: KW_ONLY
    reference: Callable[..., Any] | None = option(None, "the true u, from (t, x)", **_MEMBER)
    boundary: str | Sequence[str] = option("periodic", "or dirichlet, or one for each axis")
    lipschitz: float | None = lipschitz_constant()


@taking(PDEOptions)
def solve_pde(options: PDEOptions) -> PDESolution:
    """Solve u_t = rhs(t, x, u, d) on a box.

    x is (n, dimension); u is (n,), or (n, m) for a system; `d(0, 0)` is ∂²u/∂x₀², and
    `d.laplacian()` the Laplacian.
    """
    return solve(PDESubject, options)


class PDESubject(NetworkSubject):
    name, Options, Result = "pde", PDEOptions, PDESolution
    problem: PDEProblem
    draw = picture.draw

    def __init__(self, options: PDEOptions, stored: Layout | None = None) -> None:
        super().__init__(options, stored)
        self.equation = equation = Equation(options, self.box)
        boundary, drive = equation.boundary, equation.drive()
        boundary = boundary.rescaled(drive) if drive > DWARFS * equation.size else boundary
        self.at_rest = drive == equation.size == 0
        self.reference = None if options.reference is None else self._reference(boundary.scale)
        layout = self.set_up(boundary.inputs, equation.components, (10, 10))
        self.enter(stored or layout | vars(boundary) | {"scalar": equation.scalar})
        values = [each.course.blends for each in (equation.rhs, *equation.conserve)]
        own = {"initial function": equation.first(equation.z), "boundary": vars(boundary)}
        self.agree(**own, equation=[values, options.lipschitz])

    def problem_for(self, layout: Layout) -> PDEProblem:
        boundary, rate = Boundary.stored(layout), self.settings.growth_rate(self.options.lipschitz)
        return PDEProblem(self.equation, boundary, self.samples(layout, boundary), rate)

    def first_fit(self) -> Tensor:
        problem, options = self.problem, self.options
        # Only an exact zero stays there if the equation is unstable.
        if self.at_rest and (silent := self.network.silenced()) is not None:
            return silent
        target, least = problem.initial(problem.nodes), problem.hints.least_size
        return self.fit.run(problem.nodes, target, options.seed, options.threads, least=least)

    def first_fit_key(self) -> list[Any]:
        nodes = self.problem.nodes
        values = torch.cat([self.problem.initial(nodes), nodes.values(self.network.theta0)])
        digest = hashlib.sha256(values.cpu().numpy().tobytes()).hexdigest()
        return [*super().first_fit_key(), digest, self.at_rest]

    def exact(self, t: float, x: Tensor) -> Tensor | None:
        """The true solution, (n, components), if it is known."""
        known = self.equation.initial if t == self.settings.t_start else self.reference
        try:
            return None if known is None else known(t, x).reshape(len(x), -1)
        except InputError as error:  # the run itself is still good
            warnings.warn(f"No error is measured at t = {t:g}. {error}", NeuralFlowWarning, 1)
            return None

    def measure(self, t: float, theta: Tensor) -> dict[str, Any]:
        test, scale = self.problem.test, self.problem.boundary.scale
        if (exact := self.exact(t, self.box.from_reference(test.points))) is None:
            return {"error": None, "relative_error": None}
        error = test.norm((scale * test.values(theta) - exact.T) * test.root)
        share = relative(error, test.norm(exact.T * test.root), scale * self.problem.usual)
        return {"error": error * self.box.root_volume, "relative_error": share}

    def visit(self, problem: PDEProblem, theta: Tensor) -> Visit:
        return Visit(self.equation.rhs, problem.test.points, partial(problem.state, theta))

    def _reference(self, scale: float) -> UserFunction:
        x, start = self.equation.initial.probe[:64], self.settings.t_start
        found = of_points("reference(t, x)", self.options.reference, x, time=start)
        values, first = found(start, x).flatten(), self.equation.initial(start, x).flatten()
        if len(values) != len(first) or not torch.allclose(values, first, 1e-6, 1e-6 * scale):
            raise InputError(
                "reference(t_start, x) is not initial(x), so it solves another problem. Mend it, "
                "or leave t_start at 0."
            )
        return found
