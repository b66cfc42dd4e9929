"""The fit of a link's hidden layers to its time slab, by variable projection on sampled states.

A *link* is a small network that approximates the flow over one interval of time, its *slab*.
`fit_problem` states the least-squares problem, at a few times, the *snapshots*. It is linear in the
last layer, which is therefore eliminated, and damped Gauss–Newton runs on the hidden layers alone:
the variable projection of Golub and Pereyra, SIAM J. Numer. Anal. 10 (1973).
`linalg/variable_projection.py` has that iteration.

An iteration on all states would cost too much, so the fit runs in rounds. Each round draws some
states, its *nodes*, by importance sampling, iterates on those, and then measures the error on all
states. Between rounds the planner decides whether to go on.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from neuralflow.flowmap.adaptive.error_allocation import SlabErrors
from neuralflow.flowmap.adaptive.fit_problem import FitProblem
from neuralflow.flowmap.adaptive.time_slab import DirectSlab
from neuralflow.flowmap.link import Link
from neuralflow.linalg.ranks import SINGLE_RANK, Ranks
from neuralflow.linalg.separable import Ridge, features_of
from neuralflow.linalg.tanh_stack import random_stack, widened
from neuralflow.linalg.variable_projection import variable_projection
from neuralflow.stepping.clock import check_time

#: This is added to each squared residual, so that those of an exact fit can be normalized.
_TINY_SQUARE = 1e-200


class _Evaluation(NamedTuple):
    """What the present hidden layers of one network achieve on all states."""

    last_layer: np.ndarray  # (features, targets), the best one
    squared_errors: np.ndarray  # (outputs, snapshots); the larger of training's and held-out ones
    importance: np.ndarray  # (states,), with a sum of 1: the density for drawing nodes
    overfit_ratio: float  # of the worst error on held-out points over that in training

    @property
    def total(self) -> float:
        return self.squared_errors.sum()


class Candidate:
    """A link whose hidden layers are being fitted. Its errors are known after the first round.

    Args:
        widths: The neurons in each layer of each network.
        seed: For the first weights and the draws of nodes.
        warm_start: Earlier layers. Their neurons replace random ones, if their shapes suit.

    Attributes:
        layers: Each (networks, width, inputs + 1), with the biases last.
        dampings: With which each network's iteration goes on.
        rounds: The rounds so far.
        work: The cost so far in about seconds, with that of the slab's classical solve.
    """

    def __init__(
        self,
        problem: FitProblem,
        widths: Sequence[int],
        seed: list[int],
        warm_start: Sequence[np.ndarray] | None = None,
        ranks: Ranks = SINGLE_RANK,
    ) -> None:
        self.problem = problem
        self.ranks = ranks
        self.rounds = 0
        self.work = problem.slab.solve_work
        self._random = np.random.default_rng(seed)
        self.layers = self._random_layers(widths)
        if warm_start is not None and _shapes(warm_start) == _shapes(self.layers):
            for layer, earlier in zip(self.layers, warm_start):
                layer[:, : earlier.shape[1]] = earlier[:, : layer.shape[1]]
        self.dampings = [problem.tuning.initial_damping] * problem.network_count
        self._evaluations: list[_Evaluation] = []  # of the networks that have been fitted

    @property
    def widths(self) -> list[int]:
        return [layer.shape[1] for layer in self.layers]

    @property
    def overfit_ratio(self) -> float:
        return max(each.overfit_ratio for each in self._evaluations)

    @property
    def complete(self) -> bool:
        """Whether each network has had a round."""
        return len(self._evaluations) == self.problem.network_count

    @property
    def link(self) -> Link:
        slab = self.problem.slab
        layers = [torch.from_numpy(layer.copy()).to(slab.x.device) for layer in self.layers]
        is_direct = isinstance(slab, DirectSlab)
        return Link(self.problem.frame, layers, None, slab.end, slab.repeats, is_direct)

    @property
    def theta(self) -> Tensor:
        """A composed link's last layers at the slab's end: (networks, features, outputs), flat."""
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
        iterations = tuning.round_iterations[min(self.rounds, tuning.max_rounds - 1)]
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

    def evaluate(self) -> None:
        """Measure the errors of the present layers, without a round."""
        self._evaluations = [self._evaluate(n) for n in range(self.problem.network_count)]

    def take(self, problem: FitProblem) -> None:
        """Go on with other states of the same slab."""
        self.problem = problem
        self.evaluate()

    def widen(self, widths: Sequence[int]) -> None:
        """Add random neurons. The features so far remain."""
        fresh = self._random_layers(widths)
        stacks = [widened(*pair) for pair in zip(zip(*self.layers), zip(*fresh))]
        self.layers = [np.stack(layers) for layers in zip(*stacks)]
        least = self.problem.tuning.damping_after_widening
        self.dampings = [max(damping, least) for damping in self.dampings]
        self.evaluate()

    def _random_layers(self, widths: Sequence[int]) -> list[np.ndarray]:
        problem = self.problem
        weight = problem.tuning.initial_weight
        bias = problem.tuning.initial_bias
        stacks = [
            random_stack(problem.input_count, widths, weight, bias, self._random)
            for _ in range(problem.network_count)
        ]
        return [np.stack(layers) for layers in zip(*stacks)]

    def _stack(self, network: int) -> list[np.ndarray]:
        return [layer[network].copy() for layer in self.layers]

    def _set_stack(self, network: int, stack: Sequence[np.ndarray]) -> None:
        for layer, values in zip(self.layers, stack):
            layer[network] = values

    def _try_neighbour(self, network: int) -> None:
        """Take the neurons of the network before, if they fit better, as on a lattice they may."""
        own = self._stack(network)
        self._set_stack(network, self._stack(network - 1))
        borrowed = self._evaluate(network)
        if borrowed.total < self._evaluations[network].total:
            self._evaluations[network] = borrowed
            self.dampings[network] = self.dampings[network - 1]
        else:
            self._set_stack(network, own)

    def _iterate(self, network: int, iterations: int) -> None:
        """Run Gauss–Newton on a new sample of the states, and evaluate the result on all."""
        problem = self.problem
        importance = self._evaluations[network].importance
        probabilities = np.minimum(1.0, problem.node_count(self.widths) * importance)
        nodes = systematic_sample(probabilities, self._random)
        # With each weight over its probability, the sum over the nodes is an unbiased estimate of
        # the sum over all states (Horvitz–Thompson).
        root_weights = problem.root_weights[nodes] / probabilities[nodes] ** 0.5
        rows = (problem.z[network][:, nodes], root_weights, problem.targets[network][nodes])
        stack, self.dampings[network] = variable_projection(
            self._stack(network),
            self.dampings[network],
            rows,
            problem.eps,
            iterations,
            self.ranks,
            acceleration=problem.tuning.acceleration,
            before_iteration=check_time,
        )
        self._set_stack(network, stack)
        self.work += iterations * problem.work_of_iteration(self.widths)
        self._evaluations[network] = self._evaluate(network)

    def _evaluate(self, network: int) -> _Evaluation:
        """Solve for the last layer on all states.

        A state's importance is the mean of its parts in the weights, in the leverage scores and in
        the squared error. So the nodes cover the states that count most, those that alone determine
        some feature, and those where the fit is worst. This mixture is our own.
        """
        problem = self.problem
        root_weights = problem.root_weights
        stack = self._stack(network)
        ridge = Ridge(features_of(stack, problem.z[network]) * root_weights, problem.eps)
        last_layer, residual = ridge.solve(problem.targets[network] * root_weights[:, None])
        self.work += problem.work_of_evaluation(self.widths)

        squares = residual**2 + _TINY_SQUARE
        leverage = np.einsum("np,np->n", ridge.q, ridge.q)
        scores = (root_weights**2, leverage, squares.sum(1))
        importance = np.mean([score / score.sum() for score in scores], 0)

        squared_errors = squares.sum(0)
        overfit_ratio = 1.0
        axes = problem.axes
        if problem.held_out is not None and axes is not None:
            z, targets, is_ordinary = problem.held_out
            ordinary = residual[is_ordinary]
            in_training = np.einsum("cr,cr->c", axes @ (ordinary.T @ ordinary), axes)
            in_training = in_training / (root_weights[is_ordinary] ** 2).sum() + _TINY_SQUARE
            gaps = features_of(stack, z).T @ (last_layer @ axes.T) - targets
            held_out = np.einsum("nc,nc->c", gaps, gaps) / len(gaps)
            squared_errors = np.maximum(in_training, held_out)
            overfit_ratio = float(held_out.max() / in_training.max()) ** 0.5
        by_snapshot = squared_errors.reshape(-1, len(problem.snapshot_weights))
        return _Evaluation(last_layer, by_snapshot, importance, overfit_ratio)


def _shapes(layers: Sequence[np.ndarray]) -> list[tuple[int, int]]:
    """Return the networks and the inputs of each layer."""
    return [(layer.shape[0], layer.shape[2]) for layer in layers]


def systematic_sample(probabilities: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Return distinct indices, among which i is with the probability pᵢ ≤ 1.

    This is systematic sampling (Madow, Ann. Math. Statist. 20, 1949): with one uniform number u,
    the index i is taken if u + p₀ + … + pᵢ passes an integer. So their number is Σ pᵢ, rounded.
    """
    passed = np.floor(random.random() + probabilities.cumsum())
    return np.flatnonzero(np.diff(passed, prepend=0))
