"""The fit of a stack of tanh layers with a linear last layer, by variable projection.

For given hidden layers H, the best last layer W solves a linear problem (see `separable.py`).
What remains is a nonlinear least-squares problem in H alone:

    cost(H) = min over W of ‖F(H) W − B‖² + ε² ‖D W‖².

Levenberg–Marquardt steps lower it. The method is that of Golub and Pereyra, SIAM J. Numer. Anal. 10
(1973), with the simplified Jacobian of Kaufman, BIT 15 (1975). An adaptive flow map fits the hidden
layers of its links in this way.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from neuralflow.linalg import kernels
from neuralflow.linalg.ranks import SINGLE_RANK, Ranks
from neuralflow.linalg.stack_jacobian import Nodes, StackFit


@dataclass(frozen=True)
class DampingRule:
    """How the shift μ in (JᵀJ + μI) step = −Jᵀr changes.

    A step that lowers the cost multiplies it by max(min_factor, 1 − (2ρ − 1)³), where ρ is the
    ratio of the true to the predicted reduction. This is the rule of Nielsen, Damping Parameter in
    Marquardt's Method, IMM-REP-1999-05, with our own factors.
    """

    min_factor: float = 0.25
    reject_factor: float = 4.0
    max_trials: int = 12  # of one step, after which the fit ends


@dataclass(frozen=True)
class Acceleration:
    """How the cost of JᵀJ is spread. For a stack it is that of some 30 values and gradients.

    JᵀJ is estimated from every `stride`-th node, while the cost and its gradient use all. After
    each step, its factor serves for `corrections` more trials, as the first inverse Hessian of
    limited-memory BFGS. These make up for the estimate, and for the curvature that JᵀJ omits.
    """

    stride: int = 1
    corrections: int = 0
    backtrack_factor: float = 0.3  # on a correction that has not lowered the cost


_DAMPING_RULE = DampingRule()
NO_ACCELERATION = Acceleration()


def variable_projection(
    layers: Sequence[np.ndarray],
    damping: float,
    rows: tuple[np.ndarray, np.ndarray, np.ndarray],
    eps: float,
    iterations: int,
    ranks: Ranks = SINGLE_RANK,
    rule: DampingRule = _DAMPING_RULE,
    acceleration: Acceleration = NO_ACCELERATION,
    before_iteration: Callable[[], None] = lambda: None,
) -> tuple[list[np.ndarray], float]:
    """Improve the hidden layers by at most `iterations` Levenberg–Marquardt steps.

    Args:
        layers: each (width, inputs + 1), with the biases last.
        damping: the first shift μ, as a multiple of the cost.
        rows: the inputs z (k, nodes), whose last row is 1; the square roots of the nodes' weights
            (nodes,); and the targets (nodes, outputs). Every rank passes all nodes.
        before_iteration: it may end the fit by raising, as `check_time` does.

    Returns:
        The new layers, and the damping with which to go on.
    """
    z, roots, targets = rows
    own = ranks.own_slice(len(roots))
    nodes = Nodes(z[:, own], roots[own], targets[own] * roots[own, None], eps, ranks)

    fit = StackFit(layers, nodes)
    if not fit.cost:
        return fit.layers, damping
    shift = damping * fit.cost
    for iteration in range(iterations):
        before_iteration()
        sample = fit.thinned(iteration % acceleration.stride, acceleration.stride)
        normal_matrix = torch.from_numpy(sample.normal_matrix())
        descent = fit.descent()
        for _ in range(rule.max_trials):
            upper = kernels.cholesky(normal_matrix, shift)
            if upper is not None:
                step = _quasi_newton_step(upper, [], descent)
                trial = StackFit(fit.moved(step), nodes)
                if trial.cost < fit.cost:
                    break
            shift *= rule.reject_factor
        else:  # no trial has lowered the cost
            return fit.layers, damping
        predicted_reduction = step @ descent + (shift * step) @ step
        gain_ratio = min(1.0, (fit.cost - trial.cost) / predicted_reduction)
        shift = shift * max(rule.min_factor, 1 - (2 * gain_ratio - 1) ** 3)
        fit = _corrected(trial, step, descent, upper, acceleration)
    return fit.layers, (shift / fit.cost if fit.cost else damping)


def _corrected(
    fit: StackFit, step: np.ndarray, descent: np.ndarray, upper: Tensor, acceleration: Acceleration
) -> StackFit:
    """Go on by quasi-Newton steps. `step` has led to `fit`, from a point with this `descent`."""
    secants = []
    moved = True
    for _ in range(acceleration.corrections):
        if moved:
            previous_descent = descent
            descent = fit.descent()
            change = previous_descent - descent
            if step @ change > 0:
                secants.append((step, change))
            step = _quasi_newton_step(upper, secants, descent)
        else:
            step = acceleration.backtrack_factor * step
        trial = StackFit(fit.moved(step), fit.nodes)
        moved = trial.cost < fit.cost
        if moved:
            fit = trial
    return fit


def _quasi_newton_step(
    upper: Tensor, secants: list[tuple[np.ndarray, np.ndarray]], descent: np.ndarray
) -> np.ndarray:
    """Return H times `descent`, by the two-loop recursion of limited-memory BFGS.

    H is (RᵀR)⁻¹ for R = `upper`, updated by each pair of a step and the gradient's change over it.
    """
    coefficients = []
    for step, change in reversed(secants):
        coefficients.append(step @ descent / (step @ change))
        descent = descent - coefficients[-1] * change
    direction = kernels.solve_upper(upper, torch.from_numpy(descent), normal=True).numpy()
    for (step, change), coefficient in zip(secants, reversed(coefficients)):
        direction = direction + (coefficient - change @ direction / (step @ change)) * step
    return direction
