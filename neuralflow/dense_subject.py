"""The base of subjects whose u is one tensor, and whose equation is an ODE for its entries.

Low-rank matrices and a user's own ansatz are such. No quadrature is needed: the norm is
‖u‖² = Σ w |u|², and Φ'(θ) is one dense matrix. The error is measured against a classical solution
of the full ODE. A subclass of `DenseProblem` gives Φ and its derivatives.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from neuralflow.errors import UserError
from neuralflow.intake.forcing import MIN_FORCING_RATIO, driven_size
from neuralflow.intake.function import Role, UserFunction, shape_of
from neuralflow.intake.probes import pseudo_random_like, real_pairs
from neuralflow.linalg.systems import Rows
from neuralflow.reference.scaled_ivp import ScaledIVP
from neuralflow.runs.audit import Visit
from neuralflow.runs.hidden_errors import missed_change, missed_entries
from neuralflow.runs.record import Record
from neuralflow.runs.subject import EvolutionOptions, Subject
from neuralflow.runs.verdict import Assessment, Severity, relative_to_norm
from neuralflow.stepping.path import Segment
from neuralflow.stepping.problem import BoundData, Hints, Invariants, Linearization, Problem
from neuralflow.stepping.trainer import Trainer

#: The least relative step of a central difference of f. It is about the cube root of the rounding.
_MIN_DIFFERENCE_STEP = 1e-5
#: About so many states of a run tell how large its entries get.
_SAMPLED_STATES = 16

_NO_REFERENCE = "No classical solver got to the end with about as much work as the run took."
_MISSED_CHANGE = (
    "The solution moves little beside its own size, and the relative error of that change is "
    "{error:.2g}. Subtract the offset from the unknown, or use a larger model or a smaller rtol."
)
_MISSED_ENTRIES = "Some entries, such as {place}, are too small to count in the norm, and far off."


class DenseEquation:
    """The user's equation u' = f(t, u, *args) with u(t_start) = `initial`, and the norm of u.

    `name` is what messages call f, and `weights` broadcast against u.
    """

    def __init__(
        self,
        name: str,
        rhs: Callable[..., Any],
        initial: Tensor,
        interval: tuple[float, float],
        args: Any = (),
        weights: Tensor | None = None,
    ) -> None:
        self.initial = initial
        self.t_start = interval[0]
        self._sqrt_weights = None if weights is None else weights.sqrt()

        usage = f"It must map a {initial.dtype} tensor to one of that shape and kind."
        role = Role(name, usage, _like_input, complex=initial.is_complex(), axis=0)
        max_entry = float(initial.abs().max())
        scale = max_entry or 1.0
        # f is tried near the initial values, but off their zeros, at which it may hide a pulse.
        probe = initial + scale * (1 + pseudo_random_like(initial)) / 20
        try:
            self.rhs = UserFunction(role, rhs, probe, scale, interval, args)
        except UserError:  # it need not be defined there
            self.rhs = UserFunction(role, rhs, initial, scale, interval, args)

        # The size of a solution that starts from about zero is set by the forcing f(t, 0).
        driven = driven_size(
            lambda t, u: self.rhs(t, 0 * initial if u is None else u), self.rhs.time_features
        )
        is_driven = driven > MIN_FORCING_RATIO * max_entry
        typical = torch.full_like(initial, driven / 2) if is_driven else initial
        self.typical_norm = self.norm(typical) or 1.0
        self.typical_max_entry = float(typical.abs().max()) or 1.0

    def element(self, u: Tensor, batch_axes: int = 0) -> Tensor:
        """Return √w u as a real vector, whose Euclidean norm is ‖u‖. Leading batch axes stay."""
        weighted = real_pairs(u if self._sqrt_weights is None else u * self._sqrt_weights)
        return weighted.reshape(*u.shape[:batch_axes], -1)

    def norm(self, u: Tensor) -> float:
        return float(torch.linalg.vector_norm(self.element(u)))


def _like_input(values: Tensor, u: Tensor) -> Tensor:
    return shape_of(u.shape, values, "the shape of its input").to(u.dtype)


class ClassicalSolution:
    """The full ODE's solution by SciPy's solvers. Each call goes on from the last, where it can."""

    def __init__(self, equation: DenseEquation) -> None:
        self.equation = equation
        self._t = equation.t_start
        self._u = equation.initial

    def at(self, t: float, max_evaluations: float) -> Tensor | None:
        """Return u(t), or None if that takes more evaluations of f, or the solvers fail."""
        equation = self.equation
        rhs = equation.rhs
        if abs(t - equation.t_start) < abs(self._t - equation.t_start):
            self._t = equation.t_start
            self._u = equation.initial

        def rate(t: float, state: Tensor) -> Tensor:
            return self._to_state(rhs(t, self._from_state(state)))

        start = self._to_state(self._u)
        # An entry with a large weight must be resolved on the scale at which it counts in the norm.
        weights = equation.element(self._from_state(torch.ones_like(start)))
        scale = (equation.typical_norm / weights).clamp_max(equation.typical_max_entry)
        ivp = ScaledIVP(rate, start, scale, (self._t, t), rhs.time_features, rhs.noise)
        end = ivp.end(max_evaluations)
        if end is None:
            return None
        self._t = t
        self._u = self._from_state(end)
        return self._u

    def _to_state(self, u: Tensor) -> Tensor:
        """The solvers take a batch of real vectors, which here has one member."""
        return real_pairs(u).reshape(1, -1)

    def _from_state(self, state: Tensor) -> Tensor:
        initial = self.equation.initial
        return state.flatten().clone().view(initial.dtype).view(initial.shape)


class DenseProblem(Problem):
    """The equation for u / `unit` = Φ(θ).

    Args:
        lipschitz: the one-sided Lipschitz constant of f, or None for a run without an error bound.
        conserved: real functions of u that the steps keep.
    """

    def __init__(
        self,
        equation: DenseEquation,
        unit: float,
        lipschitz: float | None,
        conserved: Sequence[UserFunction] = (),
    ) -> None:
        self.equation = equation
        self.unit = unit
        self.time_features = equation.rhs.time_features
        self.noise = equation.rhs.noise
        self.hints = Hints(min_norm=equation.typical_norm / unit)
        self.bound_data = BoundData(lipschitz, self._initial_error)
        self._conserved = conserved
        self.invariants = Invariants(self._invariant_values) if conserved else None

    @abstractmethod
    def values(self, theta: Tensor) -> Tensor:
        """Return Φ(θ), which is u / `unit`."""

    @abstractmethod
    def columns(self, theta: Tensor) -> Tensor:
        """Return (P + 1, shape of u): ∂Φ/∂θₚ for each p, and room for the right-hand side."""

    def evaluate(self, t: float, theta: Tensor) -> tuple[Tensor, Tensor]:
        u = self.values(theta).detach()
        return self.equation.element(u), self.equation.element(self._rhs(t, u))

    def linearize(self, t: float, theta: Tensor) -> Linearization:
        columns = self.columns(theta)
        value, rhs = self.evaluate(t, theta)
        return Linearization(value, rhs, self._system(columns, rhs))

    def implicit_rows(self, t: float, theta: Tensor, shift: float) -> Rows:
        """Return (Φ' − shift · f'Φ') v ≈ f, with each column of f'Φ' by a central difference."""
        u = self.values(theta).detach()
        columns = self.columns(theta)
        relative_step = max(_MIN_DIFFERENCE_STEP, self.noise ** (1 / 3))
        distance = relative_step * self.equation.typical_max_entry / self.unit
        for column in columns[:-1]:
            step = distance / (float(column.abs().max()) or 1.0)
            difference = self._rhs(t, u + step * column) - self._rhs(t, u - step * column)
            column -= difference * (shift / (2 * step))
        return self._system(columns, self.equation.element(self._rhs(t, u)))

    def transfer(self, old: Problem, theta: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
        assert isinstance(old, DenseProblem)
        return self.equation.element(old.values(theta).detach()), errors

    def _system(self, columns: Tensor, rhs: Tensor) -> Rows:
        block = self.equation.element(columns, batch_axes=1)
        block[-1] = rhs
        return Rows(block, rhs)

    def _rhs(self, t: float, u: Tensor) -> Tensor:
        return self.equation.rhs(t, u * self.unit) / self.unit

    def _initial_error(self, theta: Tensor) -> tuple[Tensor, float]:
        error = self.values(theta).detach() - self.equation.initial / self.unit
        return self.cell_norms(self.equation.element(error)), self.equation.norm(error)

    def _invariant_values(self, theta: Tensor) -> Tensor:
        u = self.unit * self.values(theta)
        return torch.stack([invariant(0.0, u).real for invariant in self._conserved])


@dataclass(frozen=True)
class ReferenceBudget:
    """The classical solution may cost about as much as the run has so far, in evaluations of f."""

    free_evaluations: int = 1000
    evaluations_per_stage: int = 2
    #: A stage's Gram matrix takes P² operations for each entry of u, and f is taken to need these.
    operations_per_entry: int = 2000

    def evaluations(self, stages: int, parameters: int) -> float:
        per_stage = self.evaluations_per_stage + parameters**2 / self.operations_per_entry
        return self.free_evaluations + stages * per_stage


class DenseSubject(Subject[DenseProblem]):
    reference_budget = ReferenceBudget()
    #: Whether a user may expect small entries to be right, and what helps if they are not.
    resolves_entries: ClassVar[bool]
    unit_remedy: ClassVar[str]

    def __init__(self, options: EvolutionOptions, equation: DenseEquation) -> None:
        super().__init__(options)
        self.equation = equation
        self._reference = ClassicalSolution(equation)

    def trainer(self, path: list[Segment], state: dict[str, Tensor] | None) -> Trainer:
        self._trainer = super().trainer(path, state)  # its counts set the reference's budget
        return self._trainer

    def exact(self, t: float) -> Tensor | None:
        """Return the classical solution at t, or None if it would cost more than the run has."""
        trainer = self._trainer
        stages = len(self.settings.tableau.b) * (trainer.steps + trainer.rejected)
        budget = self.reference_budget.evaluations(stages, len(trainer.point.theta))
        return self._reference.at(t, budget)

    def measure(self, t: float, theta: Tensor) -> dict[str, Any]:
        exact = self.exact(t)
        if exact is None:
            return {"error": None, "relative_error": None}
        equation = self.equation
        error = equation.norm(self.problem.unit * self.problem.values(theta) - exact)
        relative_error = relative_to_norm(error, equation.norm(exact), equation.typical_norm)
        return {"error": error, "relative_error": relative_error}

    def assess(self, trainer: Trainer, record: Record) -> Assessment:
        """Add what the norm hides. With a `tol` the user has said what matters, so it is a note."""
        assessment = super().assess(trainer, record)
        exact = None if record.report["error"] is None else self.exact(trainer.point.t)
        if exact is None:
            assessment.add(Severity.NOTE, _NO_REFERENCE)
            return assessment

        equation = self.equation
        values = torch.cat([self._some_values(segment) for segment in trainer.path])
        states = equation.element(values, batch_axes=1)
        truth = equation.element(equation.initial), equation.element(exact)
        severity = Severity.DOUBT if self.settings.tol is None else Severity.NOTE
        change_error = missed_change(states, *truth)
        if change_error is not None and record.report["relative_error"] < change_error / 2:
            assessment.add(severity, _MISSED_CHANGE.format(error=change_error))
        index = missed_entries(states, *truth)
        if index is not None:
            place = np.unravel_index(index, real_pairs(exact).shape)[: exact.ndim]
            text = _MISSED_ENTRIES.format(place=[int(each) for each in place])
            assessment.add(
                severity if self.resolves_entries else Severity.NOTE, f"{text} {self.unit_remedy}"
            )
        return assessment

    def _some_values(self, segment: Segment) -> Tensor:
        """Return u at some of a segment's times, with its first and its last."""
        problem = self.problem_for(segment.layout)
        thetas = segment.thetas
        sampled = [*thetas[:: 1 + len(thetas) // _SAMPLED_STATES], thetas[-1]]
        return (
            problem.unit * torch.stack([problem.values(each.clone()) for each in sampled]).detach()
        )

    def visit(self, problem: DenseProblem, theta: Tensor) -> Visit:
        u = problem.unit * problem.values(theta).detach()
        return Visit(self.equation.rhs, None, lambda _: [u])
