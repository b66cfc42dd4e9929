"""The adaptive scheme as a whole: from a tolerance to the defect δ to target, and to its parts.

δ is the regularized residual of the Schrödinger equation (see `problem.py`). A run starts from one
Gaussian, the initial packet itself. That packet's mean energy and its spread of energies σ set the
scales of the run. docs/waves.md gives an overview.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from neuralflow.errors import Breakdown, InputError
from neuralflow.gaussians.adaptive.adaptation import BasisAdapter
from neuralflow.gaussians.adaptive.controller import WaveController
from neuralflow.gaussians.adaptive.growth import BasisGrowth
from neuralflow.gaussians.adaptive.layout import WaveLayout
from neuralflow.gaussians.adaptive.method import EmbeddedPair
from neuralflow.gaussians.adaptive.moments import PolynomialHamiltonian
from neuralflow.gaussians.adaptive.moving_grid import GridAction, GridHamiltonian
from neuralflow.gaussians.adaptive.pairs import Pairs
from neuralflow.gaussians.adaptive.problem import (
    ESCAPE_CAUSE,
    GaussianLinearization,
    GaussianProblem,
)
from neuralflow.gaussians.adaptive.pruning import allows_escape
from neuralflow.gaussians.adaptive.refinement import WaveRefinement
from neuralflow.gaussians.adaptive.resolution import required_resolution
from neuralflow.gaussians.adaptive.wells import well_widths
from neuralflow.gaussians.base import Observables, WaveSubject
from neuralflow.gaussians.options import QuantumOptions
from neuralflow.gaussians.potentials import Potential
from neuralflow.runs.budget import Budget, WorkLimits
from neuralflow.runs.record import Record
from neuralflow.runs.verdict import Assessment, DefaultTolerance
from neuralflow.stepping.path import Layout, Segment
from neuralflow.stepping.stages import Point
from neuralflow.stepping.trainer import Trainer
from neuralflow.stored import from_stored, to_stored


@dataclass(frozen=True)
class AccuracyRule:
    """Our own heuristic for the δ that gives an error of about the tolerance.

    The error is at most ∫δ dt (section 9.1 of the paper). But defects oscillate, and so it is
    about δ/σ. The target is the larger δ of those that the two suggest.
    """

    default_tolerance: float
    oscillating_share: float  # δ may be this share of tol · σ
    integral_share: float = 0.7  # in any case, ∫δ dt may be this share of tol
    min_tolerance: float = 2e-6  # rounding in the Gram matrix makes a smaller one futile

    def target_defect(self, tolerance: float, span: float, energy_spread: float) -> float:
        rate = max(self.integral_share / (span or 1.0), self.oscillating_share * energy_spread)
        return max(tolerance, self.min_tolerance) * rate


#: For one, two, and more dimensions.
_ACCURACY_RULES = {
    1: AccuracyRule(default_tolerance=1e-4, oscillating_share=0.6),
    2: AccuracyRule(default_tolerance=5e-4, oscillating_share=0.6),
    3: AccuracyRule(default_tolerance=1e-2, oscillating_share=0.26),
}
WORK_LIMITS = WorkLimits(without_tolerance=20.0, with_tolerance=55.0)

_MAX_GRID_DIMENSION = 3
#: To hold the packet, a well must reach so many σ above its mean energy.
_MIN_WELL_HEIGHT = 2.0
#: Above two dimensions widths stay frozen, if their a = 1 is within this factor of the well's.
_MAX_FROZEN_MISMATCH = 1.6


class AdaptiveWave(WaveSubject[GaussianProblem]):
    scheme = "adaptive"
    sizes_itself = True
    #: It exists once the trainer has been built.
    controller: WaveController

    def __init__(
        self,
        options: QuantumOptions,
        stored: Layout | None = None,
        *,
        potential: Potential | None = None,
        tolerance_factor: float = 1.0,
        work_limit: float | None = None,
    ) -> None:
        """The keywords are for a finer run, which `tightened` sets up."""
        super().__init__(options, potential=potential)
        self._closed_form = self._polynomial_hamiltonian()
        self._may_escape = allows_escape(self.potential)
        self.accuracy = _ACCURACY_RULES[min(self.dimension, 3)]
        given = [each for each in (options.tol, options.rtol) if each]  # alike, since ‖ψ‖ = 1
        self.tolerance = min(given, default=self.accuracy.default_tolerance)
        self.work_limit = WORK_LIMITS.limit(self.settings) if work_limit is None else work_limit

        plain_layout = WaveLayout(
            origin=self.origin.tolist(),
            scale=self.scale.tolist(),
            well_widths=[0.0] * self.dimension,
            tolerance_factor=tolerance_factor,
            added_at_step=self.origin.new_zeros(1),
        )
        try:
            initial = self._linearize_packet(plain_layout)
        except Breakdown as failure:
            raise InputError(f"The run cannot start: {failure}.") from failure.__cause__
        self.initial_basis = initial.basis
        self.initial_energy = initial.energy_over_norm
        # A packet that is nearly an eigenstate has no spread to give a time scale.
        self.energy_spread = max(initial.energy_spread, float(self.kinetic.max()))
        self.enter(stored or to_stored(self._suited_to_well(plain_layout)))

    def problem_for(self, layout: Layout) -> GaussianProblem:
        return self._problem(from_stored(WaveLayout, layout))

    def first_fit(self) -> Tensor:
        """Return the packet itself: c = 1, γ = 0, q = 0, its momentum, log a = 0 and b = 0."""
        zero = 0 * self.momentum
        return torch.cat([zero.new_tensor([1, 0, 0]), zero, self.momentum, zero, zero])

    def trainer(self, path: list[Segment], state: dict[str, Tensor] | None) -> Trainer:
        settings = self.settings
        method = EmbeddedPair(settings.tableau)
        tolerance = self.problem.layout.tolerance_factor * self.tolerance
        defect = self.accuracy.target_defect(tolerance, settings.span, self.energy_spread)
        self.controller = WaveController(
            settings,
            method.error_order,
            defect,
            self.energy_spread,
            Budget(self.work_limit),
            may_escape=self._may_escape,
        )
        return Trainer(self.problem, path, settings, state, method, self.controller)

    def adaptation(self) -> BasisAdapter:
        layout = self.problem.layout
        standard_widths = [a if a and layout.thawed else 1.0 for a in layout.well_widths]
        growth = BasisGrowth(self.controller, self.origin.new_tensor(standard_widths))
        return BasisAdapter(self.controller, growth, self.potential, self._problem)

    def refinement(self) -> WaveRefinement:
        return WaveRefinement(self.work_limit)

    def tightened(self, factor: float, work_limit: float) -> "AdaptiveWave | None":
        """Return a new run with `factor` times the tolerance, or None if this is the finest."""
        tolerance_factor = self.problem.layout.tolerance_factor
        if tolerance_factor * self.tolerance <= self.accuracy.min_tolerance:
            return None
        return AdaptiveWave(
            self.options,
            potential=self.potential,
            tolerance_factor=tolerance_factor * factor,
            work_limit=work_limit,
        )

    def observe(self, point: Point[GaussianProblem]) -> dict[str, float]:
        return self._columns(point.linear)

    def measure(self, t: float, theta: Tensor) -> dict[str, Any]:
        """The error is measured only at the end of a run, by the refinement."""
        error = 0.0 if t == self.settings.t_start else None
        columns = self._columns(self.problem.linearize(t, theta))
        return {"error": error, "relative_error": error} | columns

    def assess(self, trainer: Trainer, record: Record) -> Assessment:
        assessment = super().assess(trainer, record)
        if record.report["error"] is not None:
            assessment.default_tolerance = DefaultTolerance("tol", self.tolerance)
        return assessment

    def _polynomial_hamiltonian(self) -> PolynomialHamiltonian | None:
        if self.potential.coefficients is not None:
            return PolynomialHamiltonian(self.potential.coefficients, self.kinetic)
        if self.dimension > _MAX_GRID_DIMENSION:
            raise InputError(
                "Above three dimensions the potential must be a neuralflow.Polynomial: no rule is "
                "both affordable and exact enough for the integrals of another function."
            )
        return None

    def _problem(self, layout: WaveLayout) -> GaussianProblem:
        direction = self.settings.direction
        hamiltonian = self._closed_form or GridHamiltonian(
            self.potential, self.kinetic, layout.min_frequency
        )
        problem = GaussianProblem(hamiltonian, layout, direction)
        if self._may_escape:
            problem.hints = replace(problem.hints, stall_cause=ESCAPE_CAUSE)
        return problem

    def _linearize_packet(self, layout: WaveLayout) -> GaussianLinearization:
        """A grid is made to resolve V fully, since later energies are compared with this one's."""
        linear = self._problem(layout).linearize(0.0, self.first_fit())
        if not isinstance(linear.action, GridAction):
            return linear
        tolerance = self.accuracy.min_tolerance * linear.action.squared_norm**0.5
        frequency = required_resolution(linear.action, tolerance).min_frequency
        resolved = self._problem(replace(layout, min_frequency=frequency))
        return resolved.linearize(0.0, self.first_fit())

    def _suited_to_well(self, layout: WaveLayout) -> WaveLayout:
        """Complete the first layout: the well's widths, whether widths move, and the shift of H."""
        rim = self.initial_energy + _MIN_WELL_HEIGHT * self.energy_spread
        widths = well_widths(self.potential, self.kinetic, rim)
        suits_well = all(1 / _MAX_FROZEN_MISMATCH < a < _MAX_FROZEN_MISMATCH for a in widths)
        thawed = self.dimension <= 2 or not suits_well
        return replace(layout, thawed=thawed, well_widths=widths, energy_shift=self.initial_energy)

    def _columns(self, linear: GaussianLinearization) -> dict[str, float]:
        basis = linear.basis
        norm = linear.norm
        observables = Observables(
            squared_norm=norm * norm,
            energy=linear.energy_over_norm * norm,
            autocorrelation=complex(Pairs(self.initial_basis, basis).overlap[0] @ basis.z),
            mean_position=(self.origin + self.scale * linear.first_moments / norm**2).tolist(),
        )
        return observables.columns(self.initial_energy) | {"gaussians": len(basis)}
