"""The paper's scheme on a fixed set of Gaussians: its spaces, observables and measured error.

A layout holds `origin`, `scale`, whether the widths are `frozen`, and the `grid`: its `bounds` in
y = (x − origin) / scale and its `size`, or None above two dimensions.
"""

from typing import Any

import torch
from torch import Tensor

from neuralflow import limits
from neuralflow.errors import InputError
from neuralflow.gaussians import reference
from neuralflow.gaussians.analytic import AnalyticSpace
from neuralflow.gaussians.base import Observables, WaveSubject
from neuralflow.gaussians.grid import Grid, GridSpace
from neuralflow.gaussians.options import QuantumOptions
from neuralflow.gaussians.packets import parameters_per_packet
from neuralflow.gaussians.paper.domain import find_grid
from neuralflow.gaussians.paper.problem import Schroedinger, Spaces
from neuralflow.gaussians.paper.start import coherent, linear_fit, phase_space_points
from neuralflow.gaussians.paper.strang import Strang
from neuralflow.gaussians.potentials import Potential
from neuralflow.gaussians.spaces import PacketsInSpace
from neuralflow.quadrature import Box
from neuralflow.runs.record import Record
from neuralflow.runs.verdict import Assessment, Severity
from neuralflow.stepping.path import Layout, Segment
from neuralflow.stepping.stages import Point
from neuralflow.stepping.trainer import Trainer

#: The number of Gaussians in one, two, and more dimensions.
_DEFAULT_GAUSSIANS = {1: 36, 2: 16, 3: 4}
#: The points on each axis of a given domain. Higher dimensions have no grid.
_DEFAULT_GRID_SIZE = {1: 256, 2: 48}
#: The exponents are expanded about the origin, and grow like the square of this distance in widths.
_MAX_ORIGIN_DISTANCE = 15
#: A given domain must reach so many widths beyond the packet.
_MIN_DOMAIN_MARGIN = 4
#: The grid for checks and for the reference is so much wider and finer than the run's.
_CHECK_WIDENING = 1.25
_CHECK_REFINEMENT = 1.2
#: The rounding error of a squared norm.
_NORM_ROUNDING = 1e-12


class PaperWave(WaveSubject[Schroedinger]):
    #: That of the first fit. It is known once the trainer has been built.
    initial_energy: float

    def __init__(self, options: QuantumOptions, stored: Layout | None = None) -> None:
        super().__init__(options, options.origin)
        d = self.dimension
        frozen = options.variant == "plain" and options.widths != "variable"
        self.count = options.gaussians or _DEFAULT_GAUSSIANS[min(d, 3)]
        limits.check_parameters(self.count * parameters_per_packet(d, frozen))
        if self.center.abs().max() > _MAX_ORIGIN_DISTANCE:
            raise InputError(
                f"origin is more than {_MAX_ORIGIN_DISTANCE} widths from the packet. "
                "Leave it unset."
            )
        self.start = coherent(self.center[None], self.momentum[None], frozen)
        self.analytic_space = _analytic_space(options.integrals, self.potential, d)

        layout = {"origin": self.origin.tolist(), "scale": self.scale.tolist(), "frozen": frozen}
        if stored and stored | layout != stored:
            raise InputError("The stored run has another origin, width or variant. Repeat them.")
        self.enter(stored or layout | {"grid": self._first_grid()})

    def unused_options(self) -> dict[str, str]:
        names = ("domain", "grid_points") if self.layout["grid"] is None else ()
        return dict.fromkeys(names, "above two dimensions, where there is no grid")

    def problem_for(self, layout: Layout) -> Schroedinger:
        spaces = self._spaces(layout["grid"])
        options = self.options
        return Schroedinger(
            self.kinetic, self.potential, self.start, spaces, options.variant, options.conserve
        )

    def first_fit(self) -> Tensor:
        offsets = phase_space_points(self.dimension, self.count).to(self.center.device)
        positions, momenta = offsets.chunk(2, 1)
        basis = coherent(self.center + positions, self.momentum + momenta, self.start.frozen)
        return linear_fit(basis, self.start, self.problem.space)

    @property
    def method_name(self) -> str:
        name = self.settings.tableau.name
        return f"strang_{name}" if self.options.variant == "strang" else name

    def trainer(self, path: list[Segment], state: dict[str, Tensor] | None) -> Trainer:
        first_problem = self.problem if len(path) == 1 else self.problem_for(path[0].layout)
        first = first_problem.in_space(path[0].thetas[0].clone())
        energy = first_problem.space.inner(first.wave, first.hamiltonian(self.kinetic))
        self.initial_energy = float(energy.real)
        method = Strang(self.settings.tableau) if self.options.variant == "strang" else None
        return Trainer(self.problem, path, self.settings, state, method)

    def observe(self, point: Point[Schroedinger]) -> dict[str, float]:
        return self._columns(point.linear.for_norms)

    def measure(self, t: float, theta: Tensor) -> dict[str, Any]:
        error = self._error(t - self.settings.t_start, theta)
        columns = self._columns(self.problem.in_space(theta))
        return {"error": error, "relative_error": error} | columns

    def assess(self, trainer: Trainer, record: Record) -> Assessment:
        assessment = super().assess(trainer, record)
        # The true norm is 1, so a larger loss than the bound allows has happened off the grid.
        allowed = (1 + record.report["error_bound"]) ** 2 - 1 + _NORM_ROUNDING
        if isinstance(self.problem.space, GridSpace) and record.report["norm_error"] > allowed:
            text = "The wave has left its grid. Use a wider domain, or more grid_points."
            assessment.add(Severity.DOUBT, text)
        if record.report["error"] is None:
            text = "A reference would cost too much, or its grid does not hold the wave."
            assessment.add(Severity.NOTE, text)
        return assessment

    def _first_grid(self) -> dict[str, Any] | None:
        """Return the layout's entry for the grid."""
        options = self.options
        d = self.dimension
        if d not in _DEFAULT_GRID_SIZE:
            return None
        if options.domain is None:
            span = options.t_end - options.t_start
            grid = find_grid(self.start, self.kinetic, self.potential, span)
            return {"bounds": grid.bounds.tolist(), "size": options.grid_points or grid.size}

        box = Box(options.domain, self.origin.device)
        if box.dimension != d:
            raise InputError(f"domain has {box.dimension} axes, but position has {d}.")
        bounds = (box.bounds - self.origin[:, None]) / self.scale[:, None]
        margins = (bounds - self.center[:, None]) * bounds.new_tensor([-1, 1])
        if (margins < _MIN_DOMAIN_MARGIN).any():
            raise InputError(
                f"domain must reach at least {_MIN_DOMAIN_MARGIN} widths beyond the packet on all "
                "sides."
            )
        return {"bounds": bounds.tolist(), "size": options.grid_points or _DEFAULT_GRID_SIZE[d]}

    def _spaces(self, stored_grid: dict[str, Any] | None) -> Spaces:
        analytic = self.analytic_space
        if stored_grid is None:
            assert analytic is not None, "without a grid, the potential is a polynomial"
            return Spaces(for_systems=analytic, for_norms=analytic, fine=None)

        grid = Grid(self.origin.new_tensor(stored_grid["bounds"]), stored_grid["size"])
        try:
            fine = GridSpace(grid.enlarged(_CHECK_WIDENING, _CHECK_REFINEMENT), self.potential)
        except InputError as error:
            raise InputError(
                f"{error}. It is needed on a box {_CHECK_WIDENING} times as wide as the domain, on "
                "which the grid is checked."
            ) from error
        if analytic is not None and self.dimension > 1:
            return Spaces(for_systems=analytic, for_norms=analytic, fine=fine)
        # In one dimension a grid measures norms faster than the formulas, and to all digits.
        on_grid = GridSpace(grid, self.potential)
        return Spaces(for_systems=analytic or on_grid, for_norms=on_grid, fine=fine)

    def _columns(self, functions: PacketsInSpace) -> dict[str, float]:
        space = self.problem.space
        wave = functions.wave
        squared_norm = float(space.inner(wave, wave).real)
        energy = float(space.inner(wave, functions.hamiltonian(self.kinetic)).real)
        autocorrelation = complex(space.inner(self.problem.initial, wave))
        mean_position = []
        # Row i is xᵢ = originᵢ + scaleᵢ yᵢ, as a polynomial in y.
        for x in torch.cat([self.origin[:, None], torch.diag(self.scale)], 1):
            x_times_wave = functions.element(functions.packets.c[:, None] * x)
            mean_position.append(float(space.inner(wave, x_times_wave).real) / (squared_norm or 1))
        observables = Observables(squared_norm, energy, autocorrelation, mean_position)
        return observables.columns(self.initial_energy)

    def _error(self, elapsed: float, theta: Tensor) -> float | None:
        """Return the distance from the Fourier solver or the closed form, if either serves."""
        problem = self.problem
        packets = problem.packets(theta)
        fine = problem.spaces.fine
        if fine is not None:
            exact = reference.grid_solution(fine, self.kinetic, fine.at(self.start).wave, elapsed)
            if exact is None:
                return None
            error = float(torch.linalg.vector_norm(fine.at(packets).wave - exact))
            return error if reference.leakage(fine.grid, exact).can_measure(error) else None

        quadratic = self.potential.quadratic_coefficients
        if quadratic is None:
            return None
        closed_form = reference.harmonic_solution(self.start, self.kinetic, quadratic, elapsed)
        return problem.norm(problem.space.at(packets).wave - problem.space.at(closed_form).wave)


def _analytic_space(integrals: str, potential: Potential, dimension: int) -> AnalyticSpace | None:
    """Return the space with closed forms, or None if the option `integrals` comes to a grid."""
    if integrals == "grid" and dimension > 2:
        raise InputError("A grid is offered in one and two dimensions. Use integrals=analytic.")
    if potential.coefficients is None:
        if integrals == "analytic" or dimension > 2:
            raise InputError(
                "Analytic integrals need the potential as a neuralflow.Polynomial. Other functions "
                "work with integrals=grid, in one and two dimensions."
            )
        return None
    if integrals == "analytic" or (integrals == "auto" and dimension > 1):
        return AnalyticSpace(potential.coefficients)
    return None
