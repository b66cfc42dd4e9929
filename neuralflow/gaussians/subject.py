"""A quantum run from start to end: its spaces, its observables and its measured error."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from neuralflow import checks
from neuralflow.errors import InputError
from neuralflow.gaussians import monomials, reference
from neuralflow.gaussians.analytic import AnalyticSpace
from neuralflow.gaussians.grid import Grid, GridSpace
from neuralflow.gaussians.potentials import Potential
from neuralflow.gaussians.problem import VARIANTS, Frame, Schroedinger, Space
from neuralflow.gaussians.start import coherent, linear_fit, phase_space_points
from neuralflow.gaussians.strang import Strang
from neuralflow.gaussians.wave_function import WaveFunction
from neuralflow.quadrature import Box
from neuralflow.runs.solution import Record, Solution
from neuralflow.runs.subject import Subject
from neuralflow.stepping.settings import Settings
from neuralflow.stepping.stages import Point
from neuralflow.stepping.trainer import Trainer


class QuantumSubject(Subject):
    """The arguments are those of `solve_schroedinger`."""

    problem: Schroedinger

    def __init__(
        self,
        potential: Callable[[Any], Any],
        position: Any,
        settings: Settings,
        *,
        args: Any = (),
        momentum: Any = 0.0,
        width: Any = 1.0,
        kinetic: Any = 0.5,
        gaussians: int | None = None,
        widths: str = "auto",
        variant: str = "plain",
        integrals: str = "auto",
        domain: Any = None,
        grid_points: int | None = None,
        origin: Any = None,
        conserve: Sequence[str] = (),
        device: str | torch.device = "cpu",
        stored: Solution | None = None,
    ) -> None:
        self.settings = settings
        place = checks.real_tensor("position", position, checks.usable_device(device)).flatten()
        d, position = len(place), _per_axis("position", place, place)
        self.origin = position if origin is None else _per_axis("origin", origin, place)
        self.scale = _per_axis("width", width, place, positive=True)
        kinetic = _per_axis("kinetic", kinetic, place, positive=True) / self.scale**2
        frozen, conserve = _check_choices(variant, widths, conserve, settings)
        self.count = checks.whole(
            "gaussians", {1: 36, 2: 16}.get(d, 4) if gaussians is None else gaussians
        )
        checks.limit_parameters(self.count * monomials.count(d, 1 if frozen else 2))
        self.center = (position - self.origin) / self.scale
        if self.center.abs().max() > 15:
            raise InputError("origin is more than 15 widths from the packet. Leave it unset.")
        self.momentum = _per_axis("momentum", momentum, place) * self.scale
        start = coherent(self.center[None], self.momentum[None], frozen)
        scaled = Potential(potential, self.origin, self.scale, args)
        analytic = _wants_analytic(integrals, scaled, d)

        if grid_points is not None:
            grid_points = checks.whole("grid_points", grid_points, 8)
        self.grid = self._given_grid(domain, grid_points, stored) if d <= 2 else None
        if self.grid is None and d <= 2:
            found = reference.find_grid(start, kinetic, scaled, settings.t_end - settings.t_start)
            self.grid = Grid(found.bounds, grid_points or found.size)
        try:
            self.fine = GridSpace(self.grid.enlarged(1.25, 1.2), scaled) if self.grid else None
        except InputError as error:
            raise InputError(
                f"{error} It is needed on a box 1.25 times as wide as the domain, on which the "
                "grid is checked."
            ) from error
        solving: Space
        if analytic and scaled.coefficients is not None:
            solving = AnalyticSpace(scaled.coefficients)
        # In one dimension a grid measures norms faster than the formulas, and to all digits.
        gridded = self.grid is not None and (d == 1 or not analytic)
        space = GridSpace(self.grid, scaled) if self.grid and gridded else solving
        solving = solving if analytic else space
        check = self.fine if gridded else None
        self.problem = Schroedinger(
            kinetic, scaled, start, frozen, variant, conserve, solving, space, check
        )
        self.first_energy = 0.0

    def first_fit(self) -> Tensor:
        problem = self.problem
        offsets = phase_space_points(len(self.center), self.count).to(self.center.device)
        positions, momenta = offsets.chunk(2, 1)
        basis = coherent(self.center + positions, self.momentum + momenta, problem.frozen)
        return linear_fit(basis, problem.start, problem.space)

    def trainer(self, theta0: Tensor) -> Trainer:
        problem = self.problem
        self.first_energy = self._observables(problem.frame(theta0))["energy"]
        method = Strang(problem, self.settings.tableau) if problem.variant == "strang" else None
        return Trainer(problem, theta0, self.settings, method)

    def observe(self, point: Point) -> dict[str, float]:
        return self._observables(self.problem.frame_of(point.linear))

    def measure(self, t: float, theta: Tensor) -> dict[str, Any]:
        error = self._error(t - self.settings.t_start, theta)
        return {
            "error": error,
            "relative_error": error,
            **self._observables(self.problem.frame(theta)),
        }

    def solution(self, record: Record) -> WaveFunction:
        layout = {"origin": self.origin.tolist(), "scale": self.scale.tolist()}
        grid = self.grid and {"bounds": self.grid.bounds.tolist(), "size": self.grid.size}
        return WaveFunction(record, layout | {"frozen": self.problem.frozen, "grid": grid})

    def doubts(self, trainer: Trainer, report: dict[str, Any]) -> list[str]:
        found = super().doubts(trainer, report)
        # The true norm is 1, so a larger loss than the bound allows has happened unseen.
        if (
            self.problem.check
            and report["norm_error"] > (1 + report["error_bound"]) ** 2 - 1 + 1e-12
        ):
            found.append("The wave has left its grid. Use a wider domain, or more grid_points.")
        return found

    def _observables(self, frame: Frame) -> dict[str, float]:
        problem, space = self.problem, self.problem.space
        wave, c = frame.wave, frame.packets.c[:, None]
        mass = float(space.inner(wave, wave).real)
        energy = float(space.inner(wave, problem.hamiltonian(frame)).real)
        overlap = complex(space.inner(problem.initial, wave))
        found = {
            "energy": energy,
            "energy_error": abs(energy - self.first_energy),
            "norm_error": abs(mass - 1),
            "autocorrelation_real": overlap.real,
            "autocorrelation_imag": overlap.imag,
        }
        coordinates = torch.cat([self.origin[:, None], torch.diag(self.scale)], 1)
        for axis, x in enumerate(coordinates):
            moment = float(space.inner(wave, frame.element(c * x)).real)
            found[f"position_{axis}"] = moment / (mass or 1.0)
        return found

    def _error(self, t: float, theta: Tensor) -> float | None:
        problem, packets = self.problem, self.problem.packets(theta)
        coefficients, d = problem.potential.coefficients, len(self.origin)
        if self.fine is not None:
            mine, first = (self.fine.at(p).wave for p in (packets, problem.start))
            exact = reference.grid_solution(self.fine, problem.kinetic, first, t)
            if exact is None:
                return None
            error = float(torch.linalg.vector_norm(mine - exact))
            # A reference that is itself cut off cannot measure an error that small.
            return (
                error if max(reference.leaks(self.fine.grid, exact)) <= 1e-9 + error / 5 else None
            )
        if coefficients is None or len(coefficients) > monomials.count(d, 2):
            return None
        closed = reference.harmonic_solution(problem.start, problem.kinetic, coefficients, t)
        mine, exact = (problem.space.at(p).wave for p in (packets, closed))
        return problem.norm(mine - exact)

    def _given_grid(self, domain: Any, size: int | None, stored: Solution | None) -> Grid | None:
        if isinstance(stored, WaveFunction):
            grid = stored._layout["grid"]
            return Grid(self.origin.new_tensor(grid["bounds"]), grid["size"])
        if domain is None:
            return None
        box, d = Box(domain, self.origin.device), len(self.origin)
        if box.dimension != d:
            raise InputError(f"domain has {box.dimension} axes, but position has {d}.")
        bounds = (box.bounds - self.origin[:, None]) / self.scale[:, None]
        if ((bounds - self.center[:, None]) * bounds.new_tensor([-1, 1]) < 4).any():
            raise InputError("domain must reach at least 4 widths beyond the packet on all sides.")
        return Grid(bounds, size or (256 if d == 1 else 48))


def _per_axis(name: str, value: Any, like: Tensor, positive: bool = False) -> Tensor:
    values = checks.real_tensor(name, value, like.device).detach().flatten()
    fits = len(like) and len(values) in (1, len(like)) and values.isfinite().all()
    if not fits or (positive and (values <= 0).any()):
        kind = "positive" if positive else "finite"
        raise InputError(f"{name} must be one {kind} number, or one for each axis; got {value!r}.")
    return values.expand_as(like).clone()


def _check_choices(
    variant: str, widths: str, conserve: Sequence[str], settings: Settings
) -> tuple[bool, list[str]]:
    checks.one_of("variant", variant, VARIANTS)
    checks.one_of("widths", widths, ("auto", "frozen", "variable"))
    if widths == "frozen" and variant != "plain":
        raise InputError(
            f"variant={variant} needs widths=variable: free flow does not keep a width frozen."
        )
    if settings.tableau.implicit:
        raise InputError("Gaussians take explicit methods only. Use rk4, or variant=kinetic.")
    names = [conserve] if isinstance(conserve, str) else conserve or ()
    names = [checks.one_of("Each entry of conserve", name, ("norm", "energy")) for name in names]
    return variant == "plain" and widths != "variable", names


def _wants_analytic(integrals: str, potential: Potential, dimension: int) -> bool:
    checks.one_of("integrals", integrals, ("auto", "analytic", "grid"))
    polynomial = potential.coefficients is not None
    if integrals == "grid" and dimension > 2:
        raise InputError("A grid is offered in one and two dimensions. Use integrals=analytic.")
    if not polynomial and (integrals == "analytic" or dimension > 2):
        raise InputError(
            "Analytic integrals need the potential as a neuralflow.Polynomial. Other functions "
            "work with integrals=grid, in one and two dimensions."
        )
    return integrals == "analytic" or (integrals == "auto" and polynomial and dimension > 1)
