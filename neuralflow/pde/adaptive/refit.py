"""Lets the network's weights follow the solution: before each step they are fitted to the state.

The state is Y = Φ(θ) + Φ'(θ) w, and a time step moves w alone. The *refit* then seeks weights θ
with Φ(θ) ≈ Y, so that the next step's tangent space suits the solution as it is by then. The refit
need not be exact, since the next step carries Y − Φ(θ) in w. So it gets only a few iterations of
Levenberg and Marquardt's method, from the old weights or from their linear extrapolation in time.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from neuralflow.pde.adaptive.levenberg_marquardt import LevenbergMarquardt
from neuralflow.pde.adaptive.local_tolerances import LocalTolerances
from neuralflow.pde.adaptive.problem import RidgeOptions, TangentProblem, TangentSpace
from neuralflow.stepping.methods import rosenbrock
from neuralflow.stepping.path import host_tensor
from neuralflow.stepping.stages import Point
from neuralflow.stored import stored_as


@dataclass(frozen=True)
class RefitRules:
    """The limits on a refit's iterations. They are our own heuristics."""

    iterations: int = 3
    #: So many suffice if the last step's residual was at most `easy_residual_ratio` of its
    #: allowance.
    easy_iterations: int = 1
    easy_residual_ratio: float = 0.1
    #: So many more are made if the network is still so far off that it could lose the solution.
    rescue_iterations: int = 10


@dataclass
class PreviousStep:
    """What a refit knows of the last step that was taken. The controller records it."""

    h: float = stored_as("control.taken", 1.0)  # its size, without sign
    residual_ratio: float = stored_as("control.excess", 1.0)  # its residual over the allowance
    damping: float = stored_as("control.damping", 1e-4)  # with which its refit has ended
    #: The change of θ in its refit, over the size of the step before. It is empty at first.
    weight_velocity: Tensor = stored_as("control.drift", factory=lambda: host_tensor([]))


class Refitted(NamedTuple):
    weights: Tensor
    damping: float  # for the next refit to begin with


@dataclass(frozen=True)
class Refitter:
    tolerances: LocalTolerances
    previous: PreviousStep
    rules: RefitRules = RefitRules()

    def refit(self, start: Point[TangentProblem]) -> Refitted:
        """Return the weights for a step from this point."""
        problem = start.problem
        previous = self.previous
        weights = problem.weights_in(start.theta)
        if problem.nodes.network.subset:  # only some weights move, and `transfer` has fitted them
            return Refitted(weights, previous.damping)
        guesses = [weights]
        if len(previous.weight_velocity) == len(weights):  # not so if the network has just grown
            guesses.append(weights + previous.h * previous.weight_velocity.to(weights))
        return self._fit(problem, guesses, start.linear.series, self.tolerances.size(start))

    def transfer(
        self, point: Point[TangentProblem], series: Tensor, problem: TangentProblem, weights: Tensor
    ) -> Tensor:
        """Return the (θ, w) with which another problem represents the state at `point`.

        The weights are refitted and the rest is carried in w, as in a step of the last size.

        Args:
            series: the state at the other problem's nodes.
            weights: that problem's θ, from which the refit starts.
        """
        settings = self.tolerances.settings
        refitted = self._fit(problem, [weights], series, self.tolerances.size(point))
        self.previous.damping = refitted.damping
        shift = rosenbrock.GAMMA * settings.direction * self.previous.h  # γh
        ridge = RidgeOptions.of(settings, self.tolerances.eps(point))
        space = TangentSpace(problem, refitted.weights, point.t, series, shift, ridge)
        return torch.cat([refitted.weights, space.carry])

    def _fit(
        self, problem: TangentProblem, guesses: list[Tensor], series: Tensor, size: float
    ) -> Refitted:
        """Fit the weights to the values in `series`, from the best of the guesses."""
        rules = self.rules
        fit = LevenbergMarquardt(problem.nodes, series[0], self.previous.damping)
        guess = min(guesses, key=fit.misfit) if len(guesses) > 1 else guesses[0]
        target = self.tolerances.tolerance.relative(problem, size) * size
        is_hard = self.previous.residual_ratio > rules.easy_residual_ratio
        weights = fit.run(guess, target, rules.iterations if is_hard else rules.easy_iterations)
        max_misfit = max(target, self.tolerances.tolerance.limits.max_rtol * size)
        if fit.reached > max_misfit:
            weights = fit.run(weights, max_misfit, rules.rescue_iterations)
        return Refitted(weights, fit.damping)
