"""Fits Y = Φ(θ) + Φ'(θ) w to a PDE's initial values, and finds a network and nodes that suffice.

Φ(θ) is the network, and the fit goes in rounds. Each round fits the weights θ by Levenberg and
Marquardt's method, and then w by linear least squares. It measures the error at a *pool* of many
other points. If that is too large, the nodes move to where the error and the leverage are (see
`placement.py`). From the second round on, nodes are also added if the error is far larger in the
pool than at them, and else the network grows. The rules are our own heuristics.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from neuralflow.linalg.equilibrated_ridge import EquilibratedRidge
from neuralflow.pde.adaptive import balance, placement
from neuralflow.pde.adaptive.levenberg_marquardt import FIRST_DAMPING, LevenbergMarquardt
from neuralflow.pde.adaptive.neurons import select_neurons
from neuralflow.pde.adaptive.problem import MIN_COLUMN_LENGTH, TangentProblem
from neuralflow.pde.adaptive.resizing import Sizing, next_mesh, resized
from neuralflow.pde.adaptive.tolerance import Tolerance
from neuralflow.pde.adaptive.work import affords_growth, step_work
from neuralflow.pde.collocation import Collocation
from neuralflow.pde.operators import apply_operator
from neuralflow.runs.adaptation import NextSegment
from neuralflow.runs.budget import Budget
from neuralflow.stepping.clock import out_of_time
from neuralflow.stepping.path import Layout
from neuralflow.stepping.stall import StallTest


@dataclass(frozen=True)
class FirstFitRules:
    #: The error may be this fraction of the tolerance, times the work (about seconds) if above 1,
    error_ratio_per_work: float = 0.15
    #: and at most this fraction.
    max_error_ratio: float = 0.7
    max_rounds: int = 30
    iterations_per_round: int = 15
    #: It stops after three rounds at whose rate its error would take over five more to vanish.
    stall_test: StallTest = StallTest(allowed_cost=5, patience=3)
    steps_per_round: int = 6  # a round costs about as much work as so many time steps
    steps_ahead: int = 40  # growth must leave work for so many
    search_points: int = 8192  # at which the initial values are searched for narrow features
    #: The nodes are at fault, and not the network, if the error is this many times what they see.
    max_validation_ratio: float = 2.0
    leverage_weight: float = 2.0  # in placing the nodes, beside the weight 1 of the error


FIRST_FIT_RULES = FirstFitRules()


class Resizable(Protocol):
    """What the fit needs of its subject, whose layout it changes from round to round."""

    layout: Layout
    problem: TangentProblem

    @property
    def subset(self) -> int | None: ...

    def enter(self, layout: Layout) -> None: ...

    def first_subset(self, weights: Tensor, attempt: int = 0, /) -> tuple[Layout, Tensor]: ...


class _Round(NamedTuple):
    """The outcome of one round."""

    theta: Tensor  # (θ, w)
    solver: EquilibratedRidge  # of the fit of w
    pool: Collocation  # the points at which the error is measured
    pool_residual: Tensor
    node_residual: Tensor
    error: float  # the norm of `pool_residual`


class InitialFit:
    """One run's first fit. It charges its work to the budget.

    Attributes:
        relative_error: the error that `run` has reached, over the spread of the initial values.
        error_ratio: the same over the tolerance.
        oversampling: the factor on the usual number of nodes that has proved necessary.
        cut_short: whether `max_seconds` has ended the fit.
    """

    def __init__(
        self,
        sizing: Sizing,
        tolerance: Tolerance,
        budget: Budget,
        rules: FirstFitRules = FIRST_FIT_RULES,
    ) -> None:
        self.sizing = sizing
        self.tolerance = tolerance
        self.budget = budget
        self.rules = rules
        self.relative_error = 0.0
        self.error_ratio = 0.0
        self.oversampling = 1.0
        self.cut_short = False
        self._damping = FIRST_DAMPING

    def run(self, subject: Resizable, weights: Tensor, fit_weights: bool = True) -> Tensor:
        """Return (θ, w) for the layout that the subject is left in.

        Args:
            weights: θ to start from, for the subject's present layout.
            fit_weights: False if they have been fitted already, so that only w is to be found.
        """
        rules = self.rules
        iterations = rules.iterations_per_round if fit_weights else 0
        least_error = math.inf
        poor_rounds = 0
        for number in range(1, rules.max_rounds + 1):
            if subject.subset:  # only some of the weights move, and each round fits others
                all_weights = subject.problem.nodes.network.all_parameters(weights)
                layout, weights = subject.first_subset(all_weights, number)
                subject.enter(layout)
            latest = self._round(subject.problem, weights, iterations)

            gain = least_error - latest.error
            poor_rounds, stalled = rules.stall_test.judge(
                least_error, gain, poor_windows=poor_rounds
            )
            least_error = min(latest.error, least_error)
            self.cut_short = out_of_time()
            if self._is_good_enough() or stalled or number == rules.max_rounds or self.cut_short:
                break

            following = self._resized(subject, latest, may_enlarge=number > 1)
            subject.enter(following.layout)
            weights = subject.problem.weights_in(following.theta)
        return latest.theta

    def _round(self, problem: TangentProblem, weights: Tensor, iterations: int) -> _Round:
        """Fit θ and then w, and measure the error."""
        nodes = problem.nodes
        sizes = problem.component_sizes(nodes.initial_rows)
        size = balance.reference_size(problem.form.weights, sizes, sizes)
        target = self.tolerance.relative(problem, size) * size
        values = problem.equation.initial_data.values(nodes.points, nodes.form)
        fit = LevenbergMarquardt(nodes, values, self._damping)
        weights = fit.run(weights, target, iterations)
        self._damping = fit.damping

        expansion = nodes.expand(weights, nodes.mass_channels)
        system = expansion.rows(
            nodes.mass, nodes.initial_rows - apply_operator(nodes.mass, expansion.values)
        )
        solver = EquilibratedRidge(system, self.tolerance.eps(problem, size), MIN_COLUMN_LENGTH)
        theta = torch.cat([weights, solver.solve(system.b)])

        if problem.cells is None:
            pool = problem.test
        else:
            pool = placement.point_pool(nodes, problem.cells, self.rules.search_points)
        node_residual = _misfit(problem, nodes, theta)
        pool_residual = _misfit(problem, pool, theta)
        error = pool.norm(pool_residual)
        self.relative_error = error / size
        self.error_ratio = error / target
        self.budget.charge(self.rules.steps_per_round * step_work(nodes))
        return _Round(theta, solver, pool, pool_residual, node_residual, error)

    def _is_good_enough(self) -> bool:
        """The more the fit has cost, the more of the tolerance it may use up."""
        allowed_ratio = self.rules.error_ratio_per_work * max(self.budget.spent, 1.0)
        return self.error_ratio <= min(allowed_ratio, self.rules.max_error_ratio)

    def _resized(self, subject: Resizable, latest: _Round, may_enlarge: bool) -> NextSegment:
        """Return the next round's layout and (θ, w)."""
        rules = self.rules
        seed = self.sizing.seed
        problem = subject.problem
        nodes = problem.nodes
        pool = latest.pool
        weights = problem.weights_in(latest.theta)
        enlarging = may_enlarge and affords_growth(nodes, rules.steps_ahead, self.budget)
        too_sparse = latest.error > rules.max_validation_ratio * nodes.norm(latest.node_residual)

        growing = enlarging and self.sizing.network_grows and not too_sparse
        neurons = select_neurons(nodes, weights, latest.node_residual, seed) if growing else None

        cells = None
        if self.sizing.nodes_move:
            if enlarging and too_sparse:
                self.oversampling = placement.raised_oversampling(self.oversampling)
            # Each point's part of ∫|error|.
            errors = latest.pool_residual.norm(dim=0) * pool.sqrt_weights
            leverage = placement.leverage_fractions(pool, weights, pool.mass, latest.solver, seed)
            importance = errors / errors.sum() + rules.leverage_weight * leverage
            importance = importance / (1 + rules.leverage_weight)
            old_cells = subject.layout["cells"]
            cells = next_mesh(pool, importance, old_cells, self.oversampling, growing)
        return resized(subject.layout, nodes, latest.theta, neurons, cells, seed)


def _misfit(problem: TangentProblem, nodes: Collocation, theta: Tensor) -> Tensor:
    """Return the rows M (u₀ − Y) at these nodes, for the initial values u₀."""
    series = problem.series(nodes, theta, nodes.mass_channels)
    return nodes.initial_rows - apply_operator(nodes.mass, series)
