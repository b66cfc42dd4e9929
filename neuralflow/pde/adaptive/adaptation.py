"""When a PDE's network grows and its nodes move, between two time steps.

Each accepted step shows whether the network is too small or the nodes are too sparse (see
`step_errors.py`). If so, new neurons or a new mesh are planned from that step, and the next
*segment*, a run of steps with one network and one mesh, starts with them. The step itself is
usually kept. If its error in space is far too large, it is discarded and taken again in the new
segment. The rules are our own heuristics.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

from neuralflow.pde.adaptive import placement
from neuralflow.pde.adaptive.neurons import select_neurons
from neuralflow.pde.adaptive.problem import TangentProblem
from neuralflow.pde.adaptive.refit import Refitter
from neuralflow.pde.adaptive.resizing import Sizing, next_mesh, resized, reweighted
from neuralflow.pde.adaptive.step import RosenbrockResult
from neuralflow.pde.adaptive.work import affords_growth
from neuralflow.pde.operators import add_operators
from neuralflow.runs.adaptation import Adaptation, NextSegment
from neuralflow.runs.budget import Budget
from neuralflow.stepping.controllers.step_size import StepSizeState
from neuralflow.stepping.path import Layout, Segment, host_tensor
from neuralflow.stepping.stages import Point
from neuralflow.stored import stored_as


@dataclass(frozen=True)
class AdaptationRules:
    #: A step whose residual is more times its allowance is discarded, if a change can help.
    max_residual_ratio: float = 8.0
    max_discards: int = 4  # of one step
    settling_steps: int = 2  # that new neurons get, before the network may grow again
    #: Growth must leave work for the rest of the run, or for so many steps if those are fewer.
    steps_ahead: int = 40


_ADAPTATION_RULES = AdaptationRules()


def _empty() -> Tensor:
    return host_tensor([])


@dataclass
class AdaptationState:
    oversampling: float = stored_as("control.crowding", 1.0)  # the nodes over their usual number
    steps_since_growth: int = stored_as("control.age", _ADAPTATION_RULES.settling_steps)
    #: The number of steps that had been taken when the nodes last moved.
    steps_at_last_move: float = stored_as("control.moved", -math.inf)
    discards: int = stored_as("control.tries", 0)  # of the present step
    #: What is planned for the next segment. An empty tensor stands for no change.
    neurons: Tensor = stored_as("control.neurons", factory=_empty)
    cells: Tensor = stored_as("control.cells", factory=_empty)


@dataclass(frozen=True, kw_only=True)
class PDEAdaptation(Adaptation[TangentProblem, RosenbrockResult]):
    sizing: Sizing
    state: AdaptationState
    budget: Budget
    #: The controller's h and its count of steps. A discarded step is not retried with a longer h.
    step_size: StepSizeState
    t_end: float
    #: If only a subset of the weights moves at a time: what draws the next subset, what builds its
    #: problem, and what fits it to the state.
    subsets: Adaptation | None
    problem_for: Callable[[Layout], TangentProblem]
    refitter: Refitter
    rules: AdaptationRules = _ADAPTATION_RULES

    def keeps(self, result: RosenbrockResult) -> bool:
        """Plan the changes that this step calls for, and return whether the step is good enough."""
        state = self.state
        errors = result.errors
        far_off = errors.residual_ratio > self.rules.max_residual_ratio
        should_retry = far_off and state.discards < self.rules.max_discards
        has_settled = state.steps_since_growth >= self.rules.settling_steps
        should_grow = errors.network_too_small and (should_retry or has_settled)
        if should_grow or errors.nodes_too_sparse:
            self._plan(result, should_grow)
            if should_retry and (len(state.neurons) or len(state.cells)):
                state.discards += 1
                self.step_size.h = min(self.step_size.h, abs(result.h))
                return False
        state.steps_since_growth += 1
        state.discards = 0
        return True

    def next_segment(
        self, point: Point[TangentProblem], path: Sequence[Segment], steps: int
    ) -> NextSegment | None:
        """Carry out what is planned, weigh the components anew, and draw any next subset."""
        subset = self.subsets.next_segment(point, path, steps) if self.subsets else None
        state = self.state
        neurons = state.neurons.to(point.theta) if len(state.neurons) else None
        cells = state.cells.to(point.theta) if len(state.cells) else None
        state.neurons = _empty()
        state.cells = _empty()
        weights = self.refitter.tolerances.renewed_weights(point)
        if subset is not None:
            subset = NextSegment(reweighted(subset.layout, weights), subset.theta)
            return self._transferred(point, subset, cells)
        if neurons is None and cells is None and weights is None:
            return None
        layout = reweighted(path[-1].layout, weights)
        return resized(layout, point.problem.nodes, point.theta, neurons, cells, self.sizing.seed)

    def _plan(self, result: RosenbrockResult, should_grow: bool) -> None:
        """Choose new neurons and a new mesh, as far as the user and the budget allow them."""
        state = self.state
        nodes = result.space.nodes
        steps_left = abs(self.t_end - result.start.t) / self.step_size.h
        affordable = affords_growth(nodes, min(steps_left, self.rules.steps_ahead), self.budget)

        growing = should_grow and self.sizing.network_grows and affordable
        if growing:
            weights = result.refitted.weights
            state.neurons = select_neurons(nodes, weights, result.residual, self.sizing.seed)
            state.steps_since_growth = 0
        if not self.sizing.nodes_move:
            return

        # If the nodes have just moved and are still too sparse, only more of them can help.
        too_sparse = result.errors.nodes_too_sparse
        just_moved = self.step_size.steps <= state.steps_at_last_move + 1
        needs_more = too_sparse and just_moved and affordable
        if needs_more:
            state.oversampling = placement.raised_oversampling(state.oversampling)
        if growing or needs_more or (too_sparse and not just_moved):
            state.cells = self._mesh_for(result, growing)
            state.steps_at_last_move = self.step_size.steps

    def _mesh_for(self, result: RosenbrockResult, growing: bool) -> Tensor:
        """Return a mesh that follows the leverage in this step's least-squares problems."""
        end = result.end
        space = result.space
        cells = end.problem.cells
        assert cells is not None, "nodes that move lie in a mesh"
        pool = placement.point_pool(space.nodes, cells)
        jacobian = pool.rate_jacobian(end.t, end.problem.series(pool, end.theta))
        operator = add_operators(pool.mass, -space.shift * jacobian)  # M − γh F'
        leverage = placement.leverage_fractions(
            pool, result.refitted.weights, operator, space.solver, self.sizing.seed
        )
        return next_mesh(pool, leverage, cells, self.state.oversampling, growing)

    def _transferred(
        self, point: Point[TangentProblem], subset: NextSegment, cells: Tensor | None
    ) -> NextSegment:
        """Return the segment of a new subset, which is fitted to the state at the point."""
        layout = subset.layout if cells is None else subset.layout | {"cells": cells}
        problem = self.problem_for(layout)
        if cells is None:
            series = point.linear.series
        else:
            old_network_at_new_nodes = problem.nodes.on(point.problem.nodes.network)
            series = point.problem.series(old_network_at_new_nodes, point.theta)
        theta = self.refitter.transfer(point, series, problem, subset.theta)
        return NextSegment(layout, theta, problem)
