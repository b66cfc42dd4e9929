"""The fit of a link's hidden layer to its time slab, by variable projection on sampled states.

A *link* is a small network that approximates the flow over one interval of time, its *slab*.
`fit_problem` states the least-squares problem, at a few times, the *snapshots*. It is linear in the
last layer, which is therefore eliminated, and damped Gauss–Newton runs on the hidden layer alone:
the variable projection of Golub and Pereyra, SIAM J. Numer. Anal. 10 (1973).
`linalg/variable_projection.py` has that iteration.

An iteration on all states would cost too much, so the fit runs in rounds. Each round draws some
states, its *nodes*, by importance sampling, iterates on those, and then measures the error on all
states. Between rounds the planner decides whether to go on.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from neuralflow.flowmap import work
from neuralflow.flowmap.adaptive.error_allocation import SlabErrors
from neuralflow.flowmap.adaptive.fit_problem import FitProblem
from neuralflow.flowmap.link import Link
from neuralflow.linalg.ranks import SINGLE_RANK, Ranks
from neuralflow.linalg.separable import Ridge, features_of
from neuralflow.linalg.variable_projection import variable_projection
from neuralflow.stepping.clock import check_time

#: This is added to each squared residual, so that those of an exact fit can be normalized.
_TINY_SQUARE = 1e-200


class _Evaluation(NamedTuple):
    """What the present hidden layer of one network achieves on all states."""

    last_layer: np.ndarray  # (features, outputs · snapshots), the best one
    squared_errors: np.ndarray  # (outputs, snapshots)
    importance: np.ndarray  # (states,), with a sum of 1: the density for drawing nodes

    @property
    def total(self) -> float:
        return self.squared_errors.sum()


class Candidate:
    """A link whose hidden layer is being fitted. Its errors are known after the first round.

    Args:
        width: The neurons of each network.
        seed: For the first weights and the draws of nodes.
        warm_start: An earlier hidden layer. Its neurons replace random ones, if its shape suits.

    Attributes:
        hidden: (networks, width, k + 1), with the biases last.
        rounds: The rounds so far.
        work: The cost so far in about seconds, with that of the slab's classical solve.
    """

    def __init__(
        self,
        problem: FitProblem,
        width: int,
        seed: list[int],
        warm_start: np.ndarray | None = None,
        ranks: Ranks = SINGLE_RANK,
    ) -> None:
        self.problem = problem
        self.width = width
        self.ranks = ranks
        self.rounds = 0
        self.work = problem.slab.pilot.solver.work_of(problem.slab.solution.rows)
        self._random = np.random.default_rng(seed)
        self.hidden = self._initial_weights(warm_start)
        self._dampings = [problem.tuning.initial_damping] * problem.network_count
        self._evaluations: list[_Evaluation] = []  # of the networks that have been fitted

    @property
    def complete(self) -> bool:
        """Whether each network has had a round."""
        return len(self._evaluations) == self.problem.network_count

    @property
    def link(self) -> Link:
        slab = self.problem.slab
        hidden = torch.from_numpy(self.hidden.copy()).to(slab.x.device)
        return Link(self.problem.frame, [hidden], None, slab.end, slab.repeats)

    @property
    def theta(self) -> Tensor:
        """The last layers at the end of the slab: (networks, features, outputs), flattened."""
        weights = self.problem.snapshot_weights
        layers = np.stack([each.last_layer for each in self._evaluations])
        by_snapshot = layers.reshape(*layers.shape[:2], -1, len(weights))
        at_end = by_snapshot[..., -1] / weights[-1]
        return torch.from_numpy(at_end.ravel()).to(self.problem.slab.x.device)

    @property
    def errors(self) -> SlabErrors:
        """The errors of the link's worst component, among the networks that have had a round."""
        problem = self.problem
        squares = np.concatenate([each.squared_errors for each in self._evaluations]).max(0)
        errors = np.sqrt(squares * problem.slab.pilot.moving_count) / problem.snapshot_weights
        return SlabErrors(end=float(errors[-1]), interior=float(errors[:-1].max()))

    @property
    def error_ratio(self) -> float:
        """The larger of the two errors, each over what is allowed."""
        errors = self.errors
        allowed = self.problem.allowed
        return max(errors.end / allowed.end, errors.interior / allowed.interior)

    def predicted_reduction(self, rounds: int) -> float:
        """Return the factor by which the errors should fall, if the fit gets `rounds` in all."""
        tuning = self.problem.tuning
        done = tuning.iterations_in(max(1, self.rounds))
        return min(1.0, done / tuning.iterations_in(rounds)) ** tuning.convergence_order

    def run_round(self, abandon: Callable[[], bool] = lambda: False) -> None:
        """Run one round for each network.

        In the first round, `abandon` is asked after each network but the first few. So a link with
        many networks can be given up at a fraction of its cost.
        """
        tuning = self.problem.tuning
        iterations = tuning.round_iterations[self.rounds]
        first_round = self.rounds == 0
        self.rounds += 1
        totals = [each.total for each in self._evaluations]
        for network in range(self.problem.network_count):
            if network >= len(totals):
                self._evaluations.append(self._evaluate(network))
            elif totals[network] < tuning.skip_fraction * np.mean(totals):
                continue  # it is far better than the others
            if self.problem.network_count > 1 and (network > 0 or not first_round):
                self._try_neighbour(network)
            self._iterate(network, iterations)
            if first_round and network + 1 >= tuning.min_networks_tried and abandon():
                return

    def _initial_weights(self, warm_start: np.ndarray | None) -> np.ndarray:
        problem = self.problem
        inputs = problem.input_count
        hidden = self._random.normal(size=(problem.network_count, self.width, inputs + 1))
        hidden[..., :-1] *= problem.tuning.initial_weight / inputs**0.5
        hidden[..., -1] *= problem.tuning.initial_bias
        if warm_start is not None:
            networks, width, columns = warm_start.shape
            if networks == problem.network_count and columns == inputs + 1:
                hidden[:, :width] = warm_start[:, : self.width]
        return hidden

    def _try_neighbour(self, network: int) -> None:
        """Take the neurons of the network before, if they fit better, as on a lattice they may."""
        own = self.hidden[network].copy()
        self.hidden[network] = self.hidden[network - 1]
        borrowed = self._evaluate(network)
        if borrowed.total < self._evaluations[network].total:
            self._evaluations[network] = borrowed
            self._dampings[network] = self._dampings[network - 1]
        else:
            self.hidden[network] = own

    def _iterate(self, network: int, iterations: int) -> None:
        """Run Gauss–Newton on a new sample of the states, and evaluate the result on all."""
        problem = self.problem
        importance = self._evaluations[network].importance
        probabilities = np.minimum(1.0, problem.node_count(self.width) * importance)
        nodes = systematic_sample(probabilities, self._random)
        # With each weight over its probability, the sum over the nodes is an unbiased estimate of
        # the sum over all states (Horvitz–Thompson).
        root_weights = problem.root_weights[nodes] / probabilities[nodes] ** 0.5
        rows = (problem.z[network][:, nodes], root_weights, problem.targets[network][nodes])
        layers = [self.hidden[network]]
        (self.hidden[network],), self._dampings[network] = variable_projection(
            layers,
            self._dampings[network],
            rows,
            problem.eps,
            iterations,
            self.ranks,
            before_iteration=check_time,
        )
        self.work += iterations * work.of_iteration(len(nodes), [self.width], problem.input_count)
        self._evaluations[network] = self._evaluate(network)

    def _evaluate(self, network: int) -> _Evaluation:
        """Solve for the last layer on all states.

        A state's importance is the mean of its parts in the weights, in the leverage scores and in
        the squared error. So the nodes cover the states that count most, those that alone determine
        some feature, and those where the fit is worst. This mixture is our own.
        """
        problem = self.problem
        root_weights = problem.root_weights
        features = features_of([self.hidden[network]], problem.z[network])
        ridge = Ridge(features * root_weights, problem.eps)
        last_layer, residual = ridge.solve(problem.targets[network] * root_weights[:, None])
        self.work += work.of_last_layer(*ridge.q.shape)

        squares = residual**2 + _TINY_SQUARE
        squared_errors = squares.sum(0).reshape(-1, len(problem.snapshot_weights))
        leverage = np.einsum("np,np->n", ridge.q, ridge.q)
        scores = (root_weights**2, leverage, squares.sum(1))
        importance = np.mean([score / score.sum() for score in scores], 0)
        return _Evaluation(last_layer, squared_errors, importance)


def systematic_sample(probabilities: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Return distinct indices, among which i is with the probability pᵢ ≤ 1.

    This is systematic sampling (Madow, Ann. Math. Statist. 20, 1949): with one uniform number u,
    the index i is taken if u + p₀ + … + pᵢ passes an integer. So their number is Σ pᵢ, rounded.
    """
    passed = np.floor(random.random() + probabilities.cumsum())
    return np.flatnonzero(np.diff(passed, prepend=0))
