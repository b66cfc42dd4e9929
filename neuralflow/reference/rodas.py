"""One step of the Rosenbrock method Rodas5P, with its own length for each trajectory.

With the Jacobian J at the start, and the coefficients of `stepping/methods/rosenbrock.py`,

    (I / (γh) − J) kᵢ = f(t + αᵢh, y + Σⱼ aᵢⱼ kⱼ) + Σⱼ cᵢⱼ kⱼ / h + dᵢ h ∂f/∂t,   j < i.

The method's own estimate of the error, k₈, holds at the step's end. A very stiff component is right
there however long the step is, though its dense output u is not. So the error of u at one inner
time counts too. We estimate it from the defect, as (I / (γh) − J)⁻¹ (f(t, u) − u').
"""

import numpy as np

from neuralflow.reference.dormand_prince import Step, largest_ratio
from neuralflow.reference.ensemble import Rates
from neuralflow.reference.sparse_jacobian import SparseJacobian
from neuralflow.stepping.methods.rosenbrock import RODAS5P

#: The fraction of the step at which the defect is taken. In the middle an odd error would vanish.
_DEFECT_FRACTION = 0.3
#: The spacing of the difference for ∂f/∂t, as a fraction of the step.
_TIME_SPACING = 1e-3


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
    """The method for one solve of d components, in which it learns the Jacobian's pattern."""

    #: The estimate of the error falls with this power of the step.
    error_order = 5

    def __init__(self, d: int) -> None:
        self._jacobian = SparseJacobian(d)

    def attempt(
        self, rates: Rates, tau: np.ndarray, tau_new: np.ndarray, y: np.ndarray, rate: np.ndarray
    ) -> Step:
        """Step from the states y, at which f is `rate`."""
        h = tau_new - tau
        duration = h * rates.ensemble.span
        frequency = 1 / duration
        sizes = _sizes(rates, y, duration * rate)
        entries, lu = self._jacobian(rates, tau, y, sizes)
        solve = lu.factor(frequency / RODAS5P.gamma, entries, sizes)
        drift = _drift(rates, tau, h, y, rate) if rates.field.reads_time else None

        stages = np.empty((len(RODAS5P.b), *y.shape))
        flat = stages.reshape(len(stages), -1)
        stages[0] = rate if drift is None else rate + RODAS5P.gamma * drift
        solve(stages[0])
        for i, (weights, alpha, d) in enumerate(zip(_STAGE_WEIGHTS, RODAS5P.alpha, RODAS5P.d), 1):
            state, memory = (weights @ flat[:i]).reshape(2, *y.shape)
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
        error_ratio = largest_ratio(errors, 1 / rates.weights(y, y_new))
        error_ratio[~np.isfinite(rate_new.sum(0))] = np.nan
        return Step(y_new, rate_new, results[:-2], error_ratio)


def _sizes(rates: Rates, y: np.ndarray, euler_change: np.ndarray) -> np.ndarray:
    """Return (d, n): the distance over which f may change much, for each component.

    That is its value, unless it has a large offset, or is just passing through zero.
    """
    reach = rates.scale + np.abs(y - rates.start)
    passing = np.minimum(np.abs(euler_change), reach)
    passing[rates.nonnegative] = 0
    return np.maximum(np.minimum(np.abs(y), reach), passing) + rates.weights(y, y)


def _drift(
    rates: Rates, tau: np.ndarray, h: np.ndarray, y: np.ndarray, rate: np.ndarray
) -> np.ndarray:
    """Return h ∂f/∂τ, by the one-sided difference of second order."""
    fraction = max(_TIME_SPACING, rates.ensemble.noise ** (1 / 3))
    spacing = (tau + np.maximum(fraction * h, np.spacing(tau))) - tau
    near = rates(tau + spacing, y) - rate
    far = rates(tau + 2 * spacing, y) - rate
    return (2 * near - 0.5 * far) * (h / spacing)
