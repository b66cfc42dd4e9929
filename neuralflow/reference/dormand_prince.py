"""One step of the explicit Runge–Kutta method DOP853, with its own length for each trajectory.

The coefficients are SciPy's, which cites Hairer, Nørsett and Wanner, Solving Ordinary Differential
Equations I, Section II. The method has order 8, and dense output of order 7.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from neuralflow.reference.ensemble import Rates
from neuralflow.reference.front import Front

CALLS_PER_STEP = 15
#: The stage at the step's end, whose rate is the next step's first.
_END_STAGE = 12
#: The dense output's last coefficient, times this, also counts as an error. Where f is smooth that
#: is of about the size of the method's own estimate, but it is not deceived by a kink or a jump.
_DENSE_ERROR_WEIGHT = 2e-3


class Step(NamedTuple):
    """An attempt at a step, for n trajectories of d components.

    At the fraction θ of the step, with η = 1 − θ, the dense output is

        c₀ + θ (c₁ + η (c₂ + θ (c₃ + η (c₄ + …)))).
    """

    y: np.ndarray  # (d, n), at the end
    rate: np.ndarray  # (d, n), at the end
    coefficients: np.ndarray  # (terms, d, n), the cᵢ
    error_ratio: np.ndarray  # (n,), the largest of any component; NaN where f was
    stiffness: np.ndarray | None = None  # (n,), an estimate of |h λ|, for the dominant eigenvalue


class _Tableau(NamedTuple):
    a: np.ndarray  # (16, 16), with the three stages of the dense output
    c: np.ndarray  # (16,)
    outputs: np.ndarray  # (8, 16): the weights for c₂ to c₇, and for the errors of orders 5 and 3


@cache
def _tableau() -> _Tableau:
    from scipy.integrate import DOP853

    stages = CALLS_PER_STEP + 1
    a = np.zeros((stages, stages))
    a[:_END_STAGE, :_END_STAGE] = DOP853.A
    a[_END_STAGE, :_END_STAGE] = DOP853.B
    a[_END_STAGE + 1 :] = DOP853.A_EXTRA
    change = a[_END_STAGE]
    first, last = np.eye(stages)[[0, _END_STAGE]]
    errors = np.pad([DOP853.E5, DOP853.E3], ((0, 0), (0, len(DOP853.C_EXTRA))))
    outputs = np.vstack([first - change, 2 * change - first - last, DOP853.D, errors])
    return _Tableau(a, np.concatenate([DOP853.C, [1.0], DOP853.C_EXTRA]), outputs)


class DormandPrince:
    #: The estimate of the error falls with this power of the step.
    error_order = 8

    def attempt(self, rates: Rates, front: Front, tau_new: np.ndarray) -> Step:
        tau = front.tau
        y = front.y
        a, c, outputs = _tableau()
        h = tau_new - tau
        duration = h * rates.ensemble.span
        stages = np.empty((len(c), *y.shape))  # the rates, times the duration
        flat = stages.reshape(len(c), -1)
        results = np.empty((2 + len(outputs), *y.shape))
        results[0] = y
        np.multiply(front.rate, duration, out=stages[0])
        state = y
        for i in range(1, len(c)):
            previous_state = state
            state = (a[i, :i] @ flat[:i]).reshape(y.shape)
            if i == _END_STAGE:
                results[1] = state
            state += y
            found = rates(tau_new if c[i] == 1 else tau + c[i] * h, state)
            np.multiply(found, duration, out=stages[i])
            if i == _END_STAGE:
                y_new = state
                rate_new = found.copy()
                state_gap = state - previous_state
        np.matmul(outputs, flat, out=results[2:].reshape(len(outputs), -1))

        inverse_weights = 1 / rates.weights(y, y_new)
        dense, fifth, third = largest_ratio(results[-3:], inverse_weights)
        own_estimate = fifth**2 / np.sqrt(fifth**2 + 0.01 * third**2 + np.finfo(float).tiny)
        error_ratio = np.maximum(own_estimate, _DENSE_ERROR_WEIGHT * dense)
        # Two stages lie at the step's end, and differ mostly along the dominant eigenvector.
        rate_gap = largest_ratio(stages[_END_STAGE] - stages[_END_STAGE - 1], inverse_weights)
        stiffness = rate_gap / largest_ratio(state_gap, inverse_weights)
        return Step(y_new, rate_new, results[:-2], error_ratio, stiffness)


def largest_ratio(errors: np.ndarray, inverse_weights: np.ndarray) -> np.ndarray:
    """Return the weighted maximum norm over the components of errors (..., d, n)."""
    ratios = np.abs(errors)
    ratios *= inverse_weights
    return ratios.max(-2)
