"""Classical solutions as the links see them: as *chain states*, which `description/` defines."""

from dataclasses import dataclass

import torch
from torch import Tensor

from neuralflow.flowmap.classical_solver import ClassicalSolver
from neuralflow.flowmap.family import Family
from neuralflow.reference.dense_reference import DenseReference


@dataclass(frozen=True)
class ChainSolution:
    """The states of a trajectory that the solver has lost are NaN from then on."""

    family: Family
    rows: DenseReference  # the solver's own solution
    x: Tensor  # the chain states that a link gets at the start

    def at(self, t: float) -> Tensor:
        """Return the true chain states, or raise `ReferenceFailure`."""
        return self.chain_states(self.rows.at(t))

    def own_part(self, t: float) -> Tensor:
        """Return the entries u alone, (n, d)."""
        return self.family.coordinates.inward(self.family.states_of(self.rows.at(t)))

    def chain_states(self, rows: Tensor) -> Tensor:
        """Return the chain states for the solver's rows at some time."""
        family = self.family
        u = family.coordinates.inward(family.states_of(rows))
        if not family.coordinates.carried:
            return u
        return torch.cat([u, self.x[:, family.state_count :]], 1)


class ChainSolver:
    """A classical solver for a family of problems, which starts from inputs or chain states."""

    def __init__(self, family: Family, solver: ClassicalSolver) -> None:
        self.family = family
        self.solver = solver

    def from_inputs(self, inputs: Tensor, tol: float, start: float, end: float) -> ChainSolution:
        family = self.family
        rows = self.solver.solve(family.rows_of(inputs), tol, start, end)
        return ChainSolution(family, rows, family.coordinates.entering(inputs))

    def from_states(
        self, x: Tensor, tol: float, start: float, end: float, copies: int = 1
    ) -> ChainSolution:
        family = self.family
        rows = family.coordinates.states(x)
        if family.initial is not None:
            xi = x[:, family.state_count :]
            rows = family.rows_with(rows, torch.where(family.coordinates.is_log, xi.exp(), xi))
        return ChainSolution(family, self.solver.solve(rows, tol, start, end, copies), x)
