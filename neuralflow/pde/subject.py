"""What both schemes share of a PDE run: the set-up and a plain first fit.

Beside the network's entries, a layout holds those of the `Form`, the `relaxation` rate of boundary
residuals, and for a `Region` its coarse image `region`.
"""

import hashlib
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor
from typing_extensions import TypeVar

from neuralflow import checks
from neuralflow.errors import InputError, time_text, warn
from neuralflow.intake.function import UserFunction
from neuralflow.network_subject import NetworkSubject
from neuralflow.parametrizations.network import Network
from neuralflow.parametrizations.sample import Sample
from neuralflow.pde import judging, picture
from neuralflow.pde.collocation import Collocation
from neuralflow.pde.equation import Equation
from neuralflow.pde.expected_sizes import ExpectedSizes
from neuralflow.pde.form import Form
from neuralflow.pde.initial_data import BOUNDARY_TOLERANCE
from neuralflow.pde.initial_layer import InitialLayer
from neuralflow.pde.measuring import ComponentErrors
from neuralflow.pde.options import PDEOptions
from neuralflow.pde.problem import CollocatedProblem
from neuralflow.pde.region import Domain
from neuralflow.pde.solution import PDESolution
from neuralflow.pde.true_solution import checked_reference
from neuralflow.quadrature import Quadrature, Rules, error_rule
from neuralflow.runs.audit import Visit
from neuralflow.runs.drawing import Panels
from neuralflow.runs.record import Record
from neuralflow.runs.verdict import Assessment
from neuralflow.stepping.controllers.step_size import MIN_STEPS
from neuralflow.stepping.path import Layout
from neuralflow.stepping.trainer import Trainer
from neuralflow.stored import from_stored, to_stored

_DEFAULT_WIDTHS = (10, 10)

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
    #: The scheme's own estimate of this run's errors, once it has made one.
    estimate: ComponentErrors | None = None
    #: A mask may change the Dirichlet values by this fraction of the form's scale.
    mask_tolerance: ClassVar[float] = BOUNDARY_TOLERANCE
    #: Whether components of like sizes share one scale.
    one_scale: ClassVar[bool] = False
    #: Why a run without a reference may have no figure for its error, with the remedy.
    why_no_estimate: ClassVar[str]
    #: A Jacobian is kept whole up to this many times the usual limit on its size.
    memory_factor: ClassVar[int] = 1

    def __init__(
        self,
        options: PDEOptions,
        stored: Layout | None = None,
        original: "PDESubject | None" = None,
        expected: ExpectedSizes | None = None,
    ) -> None:
        """A further run takes the checked functions from the `original`, and may expect anew."""
        super().__init__(options, stored)
        if original is None:
            self.equation = Equation(options, self.box, self.mask_tolerance, self.one_scale)
            self.reference = checked_reference(options.reference, self.equation)
        else:
            self.equation = original.equation.expecting(expected) if expected else original.equation
            self.reference = original.reference
        form = self.equation.form
        network_entries = self.set_up(form.inputs, form.components, self.first_widths())
        self.enter(stored or network_entries | to_stored(form) | self.first_entries())
        if original is None:
            self._check_that_ranks_agree()
            for message in filter(None, [*self.equation.doubts, self.equation.incompatibility]):
                warn(message)

    @property
    def rtol(self) -> float | None:
        """The relative tolerance that the run targets, which is part of the measure of errors."""
        return self.settings.rtol

    @property
    def initial_layer(self) -> InitialLayer:
        """No function meets data that clash, so their error at t_start does not count either."""
        return InitialLayer(self.equation.clashing, self.equation.clashing)

    def offsets_left_out(self, form: Form) -> Tensor:
        """Return (components, 1): what the first fit's tolerance is not to be relative to."""
        return form.corners.new_zeros(form.components, 1)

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

    @property
    def outputs_at_rest(self) -> Tensor:
        """Which of the network's outputs start as zero, with nothing in sight that moves them."""
        return self.equation.form.by_row(self.equation.expected.sizes == 0)[:, 0]

    def first_fit(self) -> Tensor:
        if self.equation.at_rest:
            # Only an exact zero stays zero if the equation is unstable.
            zero_weights = self.network.zero_output_parameters(self.outputs_at_rest)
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
            warn(f"No error is measured at t = {time_text(t)}. {error}")
            return None

    def measure(self, t: float, theta: Tensor) -> dict[str, Any]:
        return judging.error_fields(self, t, theta)

    def assess(self, trainer: Trainer, record: Record) -> Assessment:
        return judging.assess_components(self, record, partial(super().assess, trainer, record))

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
        form = nodes.form
        offsets = self.offsets_left_out(form)
        shifted = replace(form, corners=form.corners - offsets.T)
        sample = Sample(nodes.network, nodes.rule, self.ranks, shifted)
        return sample, self.equation.initial_data.values(sample.points, form) - offsets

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
