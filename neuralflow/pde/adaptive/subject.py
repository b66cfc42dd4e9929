"""A PDE under the adaptive scheme: this builds the parts of a run, and joins them.

With `method="auto"` the scheme chooses the network and the nodes, unless they are given, and
estimates its error at the end. With `method="rosenbrock"` it only takes its steps.

A *layout* is the stored description of a network and its nodes. Beside the entries of every PDE, it
holds `sizing`, the run's factor on the user's tolerance, and `cells`, the mesh, if the nodes move.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, partial

import torch
from torch import Tensor

from neuralflow.errors import warn
from neuralflow.optimize.first_fit import FirstFit
from neuralflow.parametrizations.network import Network
from neuralflow.pde.adaptive import balance, mesh
from neuralflow.pde.adaptive.adaptation import AdaptationState, PDEAdaptation
from neuralflow.pde.adaptive.control import CONTROL_RULES, RosenbrockController
from neuralflow.pde.adaptive.first_fit import FIRST_FIT_RULES, InitialFit
from neuralflow.pde.adaptive.local_tolerances import (
    ALLOWANCE_RULES,
    LocalTolerances,
    ToleranceState,
)
from neuralflow.pde.adaptive.placement import cell_count
from neuralflow.pde.adaptive.problem import TangentProblem
from neuralflow.pde.adaptive.refinement import CompanionRefinement
from neuralflow.pde.adaptive.refit import PreviousStep, Refitter
from neuralflow.pde.adaptive.resizing import Sizing, reweighted
from neuralflow.pde.adaptive.step import Rosenbrock
from neuralflow.pde.adaptive.tolerance import Tolerance, ToleranceLimits
from neuralflow.pde.adaptive.work import WORK_LIMITS
from neuralflow.pde.expected_sizes import ExpectedSizes
from neuralflow.pde.initial_layer import InitialLayer
from neuralflow.pde.options import PDEOptions
from neuralflow.pde.subject import PDESubject
from neuralflow.quadrature import Quadrature, Rules, sobol
from neuralflow.runs.budget import Budget
from neuralflow.runs.evidence import THRESHOLDS
from neuralflow.runs.record import Record
from neuralflow.runs.verdict import Assessment, DefaultTolerance
from neuralflow.stepping.path import Layout, Segment
from neuralflow.stepping.settings import ROSENBROCK
from neuralflow.stepping.trainer import Trainer

_POOR_FIT_WARNING = (
    "initial(x) could be fitted to a relative error of {:.2g} only, so the run may be slow and "
    "miss its tolerance. If it has a jump or a kink, smooth that, for example by a tanh."
)


@dataclass(frozen=True)
class Defaults:
    """What a run takes where the user gives nothing."""

    rtols: tuple[float, ...] = (1e-5, 1e-4, 1e-3)  # in one dimension, in two, and in more
    #: An estimate of so many times that tolerance makes a run unreliable, if it sizes itself.
    doubt_factor: float = 3.0
    #: The first hidden layers in one dimension, and in more. Depth serves fronts better than width.
    widths_in_1d: tuple[int, ...] = (7, 7, 7)
    widths: tuple[int, ...] = (10, 10, 10, 10)


_DEFAULTS = Defaults()


class AdaptivePDE(PDESubject[TangentProblem]):
    """One run. `rerun` makes the subject of a finer one, or of a companion (see `estimate.py`)."""

    scheme = "adaptive"
    method_name = ROSENBROCK
    mask_tolerance = 1e-10
    memory_factor = 16
    why_no_estimate = (
        "method=rosenbrock does not estimate its error: give `reference`, or leave method on auto."
    )
    #: These exist once `trainer` has been called.
    controller: RosenbrockController
    _adaptation: PDEAdaptation

    def __init__(
        self,
        options: PDEOptions,
        stored: Layout | None = None,
        original: "AdaptivePDE | None" = None,
        tolerance_factor: float = 1.0,
        companion: bool = False,
        expected: ExpectedSizes | None = None,
    ) -> None:
        self.automatic = options.method == "auto"
        network_is_given = options.hidden is not None or options.model is not None
        self.sizing = Sizing(
            network_grows=self.automatic and not network_is_given and not options.subset,
            nodes_move=self.automatic and options.quadrature in (None, Quadrature()),
            seed=options.seed,
        )
        self.sizes_itself = self.sizing.network_grows and self.sizing.nodes_move
        self._is_first_run = original is None
        self._new_tolerance_factor = tolerance_factor  # a stored run keeps that of its layout
        super().__init__(options, stored, original, expected)
        self.settings = replace(self.settings, metric=None)  # the steps scale their own columns

        default_rtol = _DEFAULTS.rtols[min(self.box.dimension, len(_DEFAULTS.rtols)) - 1]
        rtol = (options.rtol or math.inf) if self.settings.has_tolerance else default_rtol
        change_factor = self.equation.expected.tolerance_factor(min(rtol, ToleranceLimits.max_rtol))
        self.tolerance = Tolerance(
            rtol, options.tol or math.inf, self.layout["sizing"], companion, change_factor
        )
        self.budget = Budget(WORK_LIMITS.limit(self.settings))
        self.initial_fit = InitialFit(self.sizing, self.tolerance, self.budget)

    def rerun(
        self,
        options: PDEOptions,
        tolerance_factor: float,
        companion: bool = False,
        expected: ExpectedSizes | None = None,
    ) -> "AdaptivePDE":
        """Return the subject of another run of this equation, which gives no warnings."""
        return AdaptivePDE(options, None, self, tolerance_factor, companion, expected)

    @property
    def rtol(self) -> float | None:
        return self.tolerance.rtol if math.isfinite(self.tolerance.rtol) else None

    @property
    def initial_layer(self) -> InitialLayer:
        """A poor first fit counts only against an `rtol` of the user's."""
        rough = self.controller.tolerances.rough_components
        return InitialLayer(rough, rough if self.settings.rtol is None else self.equation.clashing)

    # The layouts and their problems.

    def first_widths(self) -> list[int]:
        if not self.automatic:
            return super().first_widths()
        return list(_DEFAULTS.widths_in_1d if self.box.dimension == 1 else _DEFAULTS.widths)

    def first_entries(self) -> Layout:
        entries = super().first_entries() | {"sizing": self._new_tolerance_factor}
        if self.sizing.nodes_move:
            entries["cells"] = self._uniform_mesh()
        return entries

    def rules_of(self, layout: Layout, network: Network) -> Rules:
        if "cells" in layout:
            return mesh.rules_in(layout["cells"])
        return super().rules_of(layout, network)

    def problem_for(self, layout: Layout) -> TangentProblem:
        lipschitz = self.settings.growth_rate(self.options.lipschitz)
        sets = self.collocations(layout)
        return TangentProblem(sets, lipschitz, self.sizing.network_grows, layout.get("cells"))

    # The run.

    def first_fit_key(self) -> list[object] | None:
        """The fit chooses a layout too, so it is not cached. If it is cut short, it is redone."""
        return [] if self.initial_fit.cut_short else None

    def first_fit(self) -> Tensor:
        """A `FirstFit` of the user's fits the weights, and a state at rest gets exact zeros."""
        fit = self.initial_fit
        problem = self.problem
        sizes = problem.component_sizes(problem.nodes.initial_rows)
        weights = balance.renewed_weights(problem.form.weights, sizes)
        if weights is not None:
            self.enter(reweighted(self.layout, weights))
        if self.options.first_fit not in (None, FirstFit()) or self.equation.at_rest:
            theta = fit.run(self, super().first_fit(), fit_weights=False)
        else:
            # An output that is exactly zero stays so, unless the equation moves it.
            resting = self.outputs_at_rest
            start = self.network.zero_output_parameters(resting) if resting.any() else None
            theta = fit.run(self, self.network.theta0 if start is None else start)
        is_poor = fit.error_ratio > ALLOWANCE_RULES.rough_fit_ratio and not fit.cut_short
        if is_poor and self.sizes_itself and self._is_first_run:
            warn(_POOR_FIT_WARNING.format(fit.relative_error))
        return theta

    def trainer(self, path: list[Segment], state: dict[str, Tensor] | None) -> Trainer:
        tolerances = LocalTolerances(
            self.settings,
            self.tolerance,
            ToleranceState(first_fit_error_ratio=self.initial_fit.error_ratio),
            self.equation.clashing,
            cache(partial(self._first_fit_errors, path[0])),
        )
        previous_step = PreviousStep()
        refitter = Refitter(tolerances, previous_step)
        method = Rosenbrock(refitter, tolerances)
        self.controller = RosenbrockController(
            tolerances, previous_step, self.budget, CONTROL_RULES
        )
        self._adaptation = PDEAdaptation(
            sizing=self.sizing,
            state=AdaptationState(oversampling=self.initial_fit.oversampling),
            budget=self.budget,
            step_size=self.controller.step_size.state,
            t_end=self.settings.t_end,
            subsets=super().adaptation(),
            problem_for=self.problem_for,
            refitter=refitter,
        )
        further_states = [self._adaptation.state]
        return Trainer(
            self.problem, path, self.settings, state, method, self.controller, further_states
        )

    def adaptation(self) -> PDEAdaptation:
        return self._adaptation

    def refinement(self) -> CompanionRefinement | None:
        if self.automatic and self.settings.span:
            return CompanionRefinement(self.budget.limit)
        return None

    def assess(self, trainer: Trainer, record: Record) -> Assessment:
        nodes = self.problem.nodes
        architecture = nodes.network.description
        record.report["hidden"] = architecture["hidden"] if architecture else None
        record.report["nodes"] = len(nodes.rule.weights)
        assessment = super().assess(trainer, record)
        if self.estimate is None:
            return assessment
        rtol = self.tolerance.rtol
        # A given network or rule may miss the default, but not by more than any run that chose all.
        max_factor = THRESHOLDS.max_automatic_relative_error / rtol
        doubt_factor = _DEFAULTS.doubt_factor if self.sizes_itself else max_factor
        assessment.default_tolerance = DefaultTolerance("rtol", rtol, doubt_factor=doubt_factor)
        return assessment

    def _first_fit_errors(self, first: Segment) -> Tensor:
        """Return each component's relative error at t_start."""
        return self.problem_for(first.layout).relative_misfits(first.thetas[0])

    def _uniform_mesh(self) -> Tensor:
        """Return cells of equal volume, with enough nodes inside the domain for the network."""
        box = self.box
        points = sobol(box.dimension, FIRST_FIT_RULES.search_points).points.to(box.half)
        parameters = self.network.moving_parameters / box.volume_fraction
        count = cell_count(parameters, self.equation.form.components, box.dimension)
        return mesh.split(points, torch.ones_like(points[:, 0]), count)
