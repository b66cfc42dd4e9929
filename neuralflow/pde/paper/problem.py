"""The least-squares problem that the paper's step solves for a PDE (the paper's Section 2).

Collocation gives M U' = F(t, U) at the interior nodes and B U = G(t) at the boundary nodes, where
U(θ) holds the trial function's space derivatives. The step needs a differential equation, so the
boundary's equations are differentiated by t and stabilized with a relaxation rate λ:

    (M + B) U' = F(t, U) + G'(t) + λ (G(t) − B U).

A boundary residual then decays as exp(−λt). This treatment of the boundary is not in the paper.
Each stage finds the θ' that fits this equation best, with U' = U'(θ) θ' and the penalty ε² ‖θ'‖².

The stepper takes the norm of a state as its size. So a state is handed over without large offsets.
"""

from dataclasses import replace

from torch import Tensor

from neuralflow.linalg.systems import Rows
from neuralflow.pde.collocation import Collocation
from neuralflow.pde.equation import MAX_SIZE_MISMATCH
from neuralflow.pde.form import Form
from neuralflow.pde.operators import add_operators, apply_operator
from neuralflow.pde.problem import CollocatedProblem
from neuralflow.stepping.problem import Linearization, Problem

#: `rtol` refers to the norm, unless a component's own size is below this fraction of it.
_MIN_SIZE_OVER_NORM = 0.9


def large_offsets(form: Form) -> Tensor:
    """Return (components, 1): the mean of the lift where it would hide the rest, and else 0."""
    means = form.corners.mean(0)[:, None]
    return means.where(means.abs() > MAX_SIZE_MISMATCH, 0.0)


class PaperPDEProblem(CollocatedProblem[Linearization]):
    """θ holds the network's weights. `relaxation` is λ, which is negative in a backward run."""

    def __init__(
        self,
        sets: list[Collocation],
        lipschitz: float | None,
        relaxation: float,
        rtol: float | None = None,
    ) -> None:
        super().__init__(sets, lipschitz)
        self.relaxation = relaxation
        self.bound_data = replace(self.bound_data, defect=self._defect_on_check_nodes)
        offsets = large_offsets(self.form)
        self._offset_rows = apply_operator(self.nodes.mass_and_boundary[:, :1], offsets[None])
        if offsets.any():
            self.precision *= float(offsets.abs().max())
            self.hints = replace(self.hints, min_norm=self.typical_norm)
        if rtol is not None:
            amplification = 1 / self.equation.expected.tolerance_factor(rtol)
            self.hints = replace(self.hints, amplification=amplification)

    def size_for_rtol(self, value: Tensor, norm: float) -> float:
        """Return the size of the smallest component, which any error may fall upon."""
        rows = value + self._offset_rows
        rows[:, self.nodes.interior_count :] = 0
        size = float(self.component_sizes(rows).min())
        return size if size < _MIN_SIZE_OVER_NORM * norm else norm

    def smallest_initial_fraction(self) -> float:
        """Return the size of the smallest component at the start, over the norm of all."""
        nodes = self.nodes
        offset_rows = apply_operator(nodes.mass[:, :1], large_offsets(self.form)[None])
        norm = max(self.norm(nodes.initial_rows - offset_rows), self.hints.min_norm) or 1.0
        return float(self.component_sizes(nodes.initial_rows).min()) / norm

    def transfer(self, old: Problem, theta: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
        value, errors = super().transfer(old, theta, errors)
        return value - self._offset_rows, errors

    def series(self, nodes: Collocation, theta: Tensor, channels: int | None = None) -> Tensor:
        return nodes.expand(theta, channels).values

    def initial_residual(self, nodes: Collocation, series: Tensor) -> Tensor:
        """The residual of the boundary conditions counts too, since it takes time to decay."""
        t_start = self.equation.interval[0]
        return super().initial_residual(nodes, series) + nodes.boundary_residual(t_start, series)

    def linearize(self, t: float, theta: Tensor) -> Linearization:
        nodes = self.nodes
        with self.ranks.failing_together():
            expansion = nodes.expand(theta)
            value, rhs = self._value_and_rhs(nodes, t, expansion.values)
            system = expansion.rows(nodes.mass_and_boundary, rhs)
            return Linearization(value - self._offset_rows, rhs, system)

    def evaluate(self, t: float, theta: Tensor) -> tuple[Tensor, Tensor]:
        with self.ranks.failing_together():
            value, rhs = self._value_and_rhs(self.nodes, t, self.series(self.nodes, theta))
        return value - self._offset_rows, rhs

    def implicit_rows(self, t: float, theta: Tensor, shift: float) -> Rows:
        """Return the system for the operator M + B − shift · (∂F/∂U − λB)."""
        nodes = self.nodes
        with self.ranks.failing_together():
            expansion = nodes.expand(theta)
            _, rhs = self._value_and_rhs(nodes, t, expansion.values)
            rhs_jacobian = nodes.rate_jacobian(t, expansion.values)
            if nodes.boundary_operator is not None:
                relaxation_term = -self.relaxation * nodes.boundary_operator
                rhs_jacobian = add_operators(rhs_jacobian, relaxation_term)
            operator = add_operators(nodes.mass_and_boundary, -shift * rhs_jacobian)
            return expansion.rows(operator, rhs)

    def _value_and_rhs(self, nodes: Collocation, t: float, series: Tensor) -> tuple[Tensor, Tensor]:
        """Return (M + B) U, and the right-hand side of its differential equation."""
        value = apply_operator(nodes.mass, series)
        rhs = nodes.rate(t, series)
        if nodes.boundary_operator is None:
            return value, rhs
        boundary_value = apply_operator(nodes.boundary_operator, series)
        data_rate = self.equation.time_derivative(nodes.boundary_data, t)
        boundary_rhs = data_rate + self.relaxation * (nodes.boundary_data(t) - boundary_value)
        return value + boundary_value, rhs + boundary_rhs

    def _defect_on_check_nodes(self, t: float, theta: Tensor, v: Tensor, shift: float) -> float:
        """Return the defect of θ' = v. With a shift, U' is the secant from θ − shift · v."""
        check = self.check
        with self.ranks.failing_together():
            expansion = check.expand(theta)
            operator = check.mass_and_boundary
            value, rhs = self._value_and_rhs(check, t, expansion.values)
            if shift:
                earlier_value = apply_operator(operator, self.series(check, theta - shift * v))
                slope = (value - earlier_value) / shift
            else:
                slope = apply_operator(operator, expansion.tangent(v, operator.shape[1]))
        return check.norm(slope - rhs)
