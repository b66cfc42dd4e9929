"""What both schemes share of a PDE run: the set-up, a plain first fit, and the measured error.

Beside the network's entries, a layout holds those of the `Form`, the `relaxation` rate of boundary
residuals, and for a `Region` its coarse image `region`.
"""

import hashlib
import warnings
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor
from typing_extensions import TypeVar

from neuralflow import checks
from neuralflow.errors import InputError, NeuralFlowWarning
from neuralflow.intake.function import UserFunction
from neuralflow.intake.points import function_of_points
from neuralflow.network_subject import NetworkSubject
from neuralflow.parametrizations.network import Network
from neuralflow.parametrizations.sample import Sample
from neuralflow.pde import picture
from neuralflow.pde.collocation import Collocation
from neuralflow.pde.equation import Equation
from neuralflow.pde.form import Form, real_columns
from neuralflow.pde.initial_data import BOUNDARY_TOLERANCE
from neuralflow.pde.options import PDEOptions
from neuralflow.pde.problem import CollocatedProblem
from neuralflow.pde.region import Domain
from neuralflow.pde.solution import PDESolution
from neuralflow.quadrature import Quadrature, Rules, error_rule
from neuralflow.runs.audit import Visit
from neuralflow.runs.drawing import Panels
from neuralflow.runs.verdict import relative_to_norm
from neuralflow.stepping.controllers.step_size import MIN_STEPS
from neuralflow.stepping.path import Layout
from neuralflow.stored import from_stored, to_stored

_DEFAULT_WIDTHS = (10, 10)
#: At t_start the reference must match the initial values at this many points, this closely.
_REFERENCE_POINTS = 64
_REFERENCE_TOLERANCE = 1e-6

PDEProblem = TypeVar("PDEProblem", bound=CollocatedProblem, default=Any)


class PDESubject(NetworkSubject[PDEProblem]):
    """The base of both schemes' subjects. A scheme adds at least `problem_for`."""

    name = "pde"
    Options = PDEOptions
    Result = PDESolution
    options: PDEOptions
    box: Domain
    equation: Equation
    reference: UserFunction | None
    #: A mask may change the Dirichlet values by this fraction of the form's scale.
    mask_tolerance: ClassVar[float] = BOUNDARY_TOLERANCE
    #: A Jacobian is kept whole up to this many times the usual limit on its size.
    memory_factor: ClassVar[int] = 1
    #: The `stacklevel` at which the constructor's warnings point at the user's call.
    warning_depth: ClassVar[int] = 7

    def __init__(
        self,
        options: PDEOptions,
        stored: Layout | None = None,
        original: "PDESubject | None" = None,
    ) -> None:
        """A further run of an equation takes the checked functions from the `original` subject."""
        super().__init__(options, stored)
        if original is None:
            self.equation = Equation(options, self.box, self.mask_tolerance)
            self.reference = self._checked_reference()
        else:
            self.equation = original.equation
            self.reference = original.reference
        form = self.equation.form
        network_entries = self.set_up(form.inputs, form.components, self.first_widths())
        self.enter(stored or network_entries | to_stored(form) | self.first_entries())
        if original is None:
            self._check_that_ranks_agree()
            for message in filter(None, self.cautions()):
                warnings.warn(message, NeuralFlowWarning, stacklevel=self.warning_depth)

    def cautions(self) -> list[str | None]:
        """Return the warnings about the user's input, with None for each that does not apply."""
        return [*self.equation.doubts, self.equation.incompatibility]

    def box_of(self, domain: Any) -> Domain:
        return Domain(domain, checks.usable_device(self.options.device))

    def first_widths(self) -> list[int]:
        """Return the widths of the hidden layers, for a user who gives no network."""
        return list(_DEFAULT_WIDTHS)

    def first_entries(self) -> Layout:
        """Return what the first layout holds beside the network and the form."""
        settings = self.settings
        # The paper's step lets a boundary residual decay over the longest step that it may take.
        longest_step = settings.span / MIN_STEPS
        if not isinstance(settings.h, str):
            longest_step = max(settings.h, longest_step)
        entries: Layout = {"relaxation": settings.direction / (longest_step or 1.0)}
        if self.box.curved:
            entries["region"] = self.box.pixels()
        return entries

    def collocations(self, layout: Layout) -> list[Collocation]:
        """Return a segment's training nodes, check nodes and test nodes."""
        network = self.network_of(layout)
        form = from_stored(Form, layout)
        train, check, test = self.rules_of(layout, network)
        collocate = partial(
            Collocation, self.equation, form, network, memory_factor=self.memory_factor
        )
        return [
            collocate(train, self.ranks, seed=0),
            collocate(check, self.ranks, seed=1),
            collocate(test, seed=None),
        ]

    def rules(self, quadrature: Quadrature, network: Network) -> Rules:
        """Return the quadrature rules of those three sets, on the whole reference box."""
        # Only the nodes inside a region count, so it gets the rules of a larger network.
        parameters = round(
            network.parameters_for_quadrature(self.box.dimension) / self.box.volume_fraction
        )
        return quadrature.rules(self.box.dimension, parameters, network.outputs)

    def first_fit(self) -> Tensor:
        if self.equation.at_rest:
            # Only an exact zero stays zero if the equation is unstable.
            zero_weights = self.network.zero_output_parameters()
            if zero_weights is not None:
                return zero_weights
        sample, target = self._sample_and_initial_values()
        min_norm = self.problem.hints.min_norm
        return self.first_fit_options.run(
            sample, target, self.options.seed, self.options.threads, min_norm=min_norm
        )

    def first_fit_key(self) -> Any:
        sample, target = self._sample_and_initial_values()
        values = torch.cat([target, sample.values(self.network.theta0)])
        digest = hashlib.sha256(values.cpu().numpy().tobytes()).hexdigest()
        return [*super().first_fit_key(), digest, self.equation.at_rest]

    def exact(self, t: float, x: Tensor) -> Tensor | None:
        """Return the true solution at time t, if it is known."""
        function = (
            self.equation.initial_data.initial if t == self.settings.t_start else self.reference
        )
        if function is None:
            return None
        try:
            return function(t, x)
        except InputError as error:  # the run itself is still good
            warnings.warn(f"No error is measured at t = {t:g}. {error}", NeuralFlowWarning, 1)
            return None

    def measure(self, t: float, theta: Tensor) -> dict[str, Any]:
        """Return the L² error of u at the test nodes, and the same relative to the true u."""
        problem = self.problem
        exact = self.exact(t, self.box.at(problem.test.z))
        if exact is None:
            return {"error": None, "relative_error": None}
        u = problem.form.solution(problem.series(problem.test, theta, channels=1)[0])
        error = self.norm(u - exact.reshape(u.shape))
        return {
            "error": error,
            "relative_error": relative_to_norm(error, self.norm(exact), problem.usual_norm),
        }

    def norm(self, values: Tensor) -> float:
        """Return the L² norm in the user's units, from values at the present test nodes."""
        test = self.problem.test
        return self.box.root_volume * test.norm(real_columns(values, False).T * test.sqrt_weights)

    def draw(self, solution: PDESolution, panels: Panels, /) -> str:
        picture.draw(solution, self.exact, self.box, self.equation.form.complex, panels)
        return "solution"

    def visit(self, problem: PDEProblem, theta: Tensor) -> Visit:
        rule = error_rule(self.box.dimension)
        nodes = Collocation(self.equation, problem.form, problem.nodes.network, rule, seed=None)
        state_at = partial(nodes.state, problem.series(nodes, theta))
        return Visit(
            self.equation.rhs, torch.arange(nodes.interior_count, device=theta.device), state_at
        )

    def _sample_and_initial_values(self) -> tuple[Sample, Tensor]:
        """Return the trial function at the interior training nodes, and the values to fit there."""
        nodes = self.problem.nodes
        sample = Sample(nodes.network, nodes.rule, self.ranks, nodes.form)
        return sample, self.equation.initial_data.values(sample.points, nodes.form)

    def _checked_reference(self) -> UserFunction | None:
        if self.options.reference is None:
            return None
        t = self.settings.t_start
        initial = self.equation.initial_data.initial
        x = initial.probe[:_REFERENCE_POINTS]
        reference = function_of_points(
            "reference(t, x)", self.options.reference, x, interval=(t, t), complex=True
        )
        # Both are made complex, since either one may be.
        values = reference(t, x).flatten() + 0j
        expected = initial(t, x).flatten() + 0j
        rtol = _REFERENCE_TOLERANCE
        atol = _REFERENCE_TOLERANCE * self.equation.form.scale
        if len(values) != len(expected) or not torch.allclose(values, expected, rtol, atol):
            raise InputError(
                "reference(t_start, x) is not initial(x), so it solves another problem. Correct "
                "it, or leave t_start at 0."
            )
        return reference

    def _check_that_ranks_agree(self) -> None:
        equation = self.equation
        features = [function.time_features for function in (equation.rhs, *equation.conserve)]
        features += [condition.g.time_features for condition in equation.conditions]
        fingerprints = [each.projections for each in features]
        facts = {
            "initial function": equation.initial_data.values(equation.probe_points, equation.form),
            "boundary": to_stored(equation.form),
            "equation": [fingerprints, self.options.lipschitz],
        }
        self.require_same_problem(**facts)
