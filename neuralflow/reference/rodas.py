"""One step of the Rosenbrock method Rodas5P, with its own length for each trajectory.

With the Jacobian J at the start, and the coefficients of `stepping/methods/rosenbrock.py`,

    (I / (γh) − J) kᵢ = f(t + αᵢh, y + Σⱼ aᵢⱼ kⱼ) + Σⱼ cᵢⱼ kⱼ / h + dᵢ h ∂f/∂t,   j < i.

The method's own estimate of the error, k₈, holds at the step's end. A very stiff component is right
there however long the step is, though its dense output u is not. So the error of u at one inner
time counts too. We estimate it from the defect, as (I / (γh) − J)⁻¹ (f(t, u) − u').
"""

from dataclasses import dataclass

import numpy as np

from neuralflow.reference.dormand_prince import Step, largest_ratio
from neuralflow.reference.ensemble import Rates
from neuralflow.reference.front import Front
from neuralflow.reference.sparse_jacobian import SparseJacobian
from neuralflow.stepping.methods.rosenbrock import RODAS5P

#: The fraction of the step at which the defect is taken. In the middle an odd error would vanish.
_DEFECT_FRACTION = 0.3
#: A component that must not be negative keeps this relative accuracy however small it is, as long
#: as the flux through it matters. Below zero the Jacobian would no longer show that it is stiff.
_NONNEGATIVE_RTOL = 0.1
#: That is given up in steps below this fraction of the time, where the component runs out.
_MIN_RESOLVED_STEP = 1e-13


@dataclass(frozen=True)
class DifferenceRule:
    """The steps of the differences for ∂f/∂y and ∂f/∂t. With noise they are at least ∛noise."""

    #: In y it is √tol of a component's size, within these limits.
    min_step: float = 1e-5
    max_step: float = 1e-3
    min_step_of_value: float = 1e-13  # so that it is not lost in the rounding of y
    #: A difference across a jump of f seems very stiff, and holds the state back to about its own
    #: length. The error shows that if the length is so many tolerances. It is made so long, but no
    #: longer than a fraction of the component's change in the step.
    jump_tolerances: float = 4.0
    jump_change_fraction: float = 0.1
    refinement: float = 1e-3  # it shrinks by this where the field seems steep on a smaller scale
    min_steepening: float = 1.2
    time_step: float = 1e-3  # as a fraction of h


_DIFFERENCES = DifferenceRule()


def _output_weights() -> np.ndarray:
    """Return the stages' weights in the dense output's c₁ to c₄, in u − y and in h u'."""
    change = np.array(RODAS5P.b)
    q0, q1, q2 = np.array(RODAS5P.dense_weights)
    theta = _DEFECT_FRACTION
    bulge = q0 + theta * (q1 + theta * q2)
    value = theta * (change + (1 - theta) * bulge)
    slope = change + (1 - 2 * theta) * bulge + theta * (1 - theta) * (q1 + 2 * theta * q2)
    return np.array([change, q0, q1 + q2, -q2, value, slope])


_OUTPUT_WEIGHTS = _output_weights()
#: For each stage after the first, its aᵢⱼ and cᵢⱼ as two rows.
_STAGE_WEIGHTS = [np.array(pair) for pair in zip(RODAS5P.a, RODAS5P.c)]


class Rodas:
    """The method for one solve, in which it learns the Jacobian's pattern."""

    #: The estimate of the error falls with this power of the step.
    error_order = 5

    def __init__(self, rates: Rates) -> None:
        self._jacobian = SparseJacobian(rates.ensemble.dependence, rates.moving)

    def attempt(self, rates: Rates, front: Front, tau_new: np.ndarray) -> Step:
        tau = front.tau
        y = front.y
        rate = front.rate
        h = tau_new - tau
        duration = h * rates.ensemble.span
        frequency = 1 / duration
        if front.is_stalled.any():
            self._refine(rates, front, duration)
        sizes, steps = _sizes_and_steps(rates, front, duration)
        entries, lu = self._jacobian(rates, tau, y, rate, steps)
        solve = lu.factor(frequency / RODAS5P.gamma, entries, sizes)
        drift = _drift(rates, tau, h, y, rate) if rates.field.reads_time else None

        stages = np.empty((len(RODAS5P.b), *y.shape))
        flat = stages.reshape(len(stages), -1)
        stages[0] = rate if drift is None else rate + RODAS5P.gamma * drift
        solve(stages[0])
        for i, (sums, alpha, d) in enumerate(zip(_STAGE_WEIGHTS, RODAS5P.alpha, RODAS5P.d), 1):
            state, memory = (sums @ flat[:i]).reshape(2, *y.shape)
            state += y
            memory *= frequency
            np.add(memory, rates(tau_new if alpha == 1 else tau + alpha * h, state), out=stages[i])
            if drift is not None and d:
                stages[i] += d * drift
            solve(stages[i])

        results = np.empty((1 + len(_OUTPUT_WEIGHTS), *y.shape))
        results[0] = y
        np.matmul(_OUTPUT_WEIGHTS, flat, out=results[1:].reshape(len(_OUTPUT_WEIGHTS), -1))
        inner_change, inner_slope = results[-2:]
        inner_slope *= -frequency
        inner_slope += rates(tau + _DEFECT_FRACTION * h, y + inner_change)
        solve(inner_slope)

        y_new = y + results[1]
        rate_new = rates(tau_new, y_new).copy()
        errors = np.maximum(np.abs(stages[-1]), np.abs(inner_slope))
        weights = rates.weights(y, y_new)
        kept = rates.nonnegative
        if len(kept):
            flux = np.abs(entries[lu.diagonal[kept]] * y[kept] * rates.ensemble.span)
            relative = _NONNEGATIVE_RTOL * np.maximum(y[kept], y_new[kept])
            matters = (flux > weights[kept]) & (y[kept] > 0) & (h > _MIN_RESOLVED_STEP * tau)
            weights[kept] = np.minimum(weights[kept], np.where(matters, relative, np.inf))
        error_ratio = largest_ratio(errors, 1 / weights)
        error_ratio[~np.isfinite(rate_new.sum(0))] = np.nan
        return Step(y_new, rate_new, results[:-2], error_ratio)

    def _refine(self, rates: Rates, front: Front, duration: np.ndarray) -> None:
        """Shorten the differences of stalled trajectories, if shorter ones show a steeper f."""
        _, steps = _sizes_and_steps(rates, front, duration)
        diagonals = []
        for factor in (1.0, _DIFFERENCES.refinement):
            trial = np.maximum(factor * steps, _DIFFERENCES.min_step_of_value * np.abs(front.y))
            entries, lu = self._jacobian(rates, front.tau, front.y, front.rate, trial)
            diagonals.append(np.abs(entries[lu.diagonal] * duration))
        coarse, fine = diagonals
        is_steeper = (fine > _DIFFERENCES.min_steepening * coarse + 1).any(0)
        front.refinements += front.is_stalled & is_steeper
        front.is_stalled = np.zeros_like(front.is_stalled)


def _sizes_and_steps(
    rates: Rates, front: Front, duration: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the distances (d, n) over which f may change much, and the steps of differences.

    Such a distance is a component's value, unless it has a large offset, or is passing zero.
    """
    rule = _DIFFERENCES
    y = front.y
    values = np.abs(y)
    weights = rates.weights(y, y)
    reach = rates.scale + np.abs(y - rates.start)
    change = np.minimum(np.abs(front.rate), front.last_speed)
    change *= np.abs(duration)
    np.minimum(change, reach, out=change)
    sizes = np.maximum(np.minimum(values, reach), change)
    kept = rates.nonnegative
    least = weights.copy() if len(kept) else weights
    least[kept] = np.where(y[kept] > 0, 0, least[kept])
    sizes += least

    fraction = min(max(rates.tol**0.5, rule.min_step), rule.max_step)
    steps = np.minimum(rule.jump_tolerances * weights, rule.jump_change_fraction * change)
    np.maximum(steps, fraction * sizes, out=steps)
    if front.refinements.any():
        steps *= np.maximum(rule.refinement**front.refinements, rule.min_step)
    if rates.ensemble.noise:
        np.maximum(steps, rates.ensemble.noise ** (1 / 3) * sizes, out=steps)
    return sizes, np.maximum(steps, rule.min_step_of_value * values, out=steps)


def _drift(
    rates: Rates, tau: np.ndarray, h: np.ndarray, y: np.ndarray, rate: np.ndarray
) -> np.ndarray:
    """Return h ∂f/∂τ, by the one-sided difference of second order."""
    fraction = max(_DIFFERENCES.time_step, rates.ensemble.noise ** (1 / 3))
    spacing = (tau + np.maximum(fraction * h, np.spacing(tau))) - tau
    near = rates(tau + spacing, y) - rate
    far = rates(tau + 2 * spacing, y) - rate
    return (2 * near - 0.5 * far) * (h / spacing)
