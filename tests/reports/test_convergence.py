"""The slope that is fitted to errors whose true order is known."""

import math

import numpy as np
import pytest

from neuralflow.reports.convergence import convergence

HALVED = 0.5 ** np.arange(10)
DECADES = 0.1 ** np.arange(9)


@pytest.mark.parametrize(
    ("x", "errors", "predicted", "slope"),
    [
        (HALVED, HALVED**4 + 1e-4, 4, 4),  # a plateau below
        (HALVED, np.minimum(HALVED**2, 0.01), 2, 2),  # and above
        (DECADES, 1 / (1 + 0.03 / DECADES) + 1e-13 / DECADES, 1, 1),  # rounding takes over
        (HALVED, np.where(HALVED > 0.9, 1e9, HALVED**2), 2, 2),  # an unstable step
        (HALVED, np.abs(HALVED**2 - 1.001 * HALVED[6] ** 2), 2, 2),  # two errors cancel
        (HALVED, np.where(HALVED == 0.125, math.nan, HALVED**3), 3, 3),  # a run is missing
        (HALVED, HALVED, 4, 1),  # the order is not the predicted one
        (DECADES, DECADES**0.4, 1, 0.4),
        (np.repeat(HALVED, 3), np.repeat(HALVED**2, 3) * np.tile([0.7, 1, 1.4], 10), 2, 2),
        (np.geomspace(1e-4, 1, 2000), np.geomspace(1e-4, 1, 2000) ** 2 + 1e-4, 2, 2),
    ],
)
def test_the_true_order_is_found(x, errors, predicted, slope):
    assert convergence(x, errors, predicted).slope == pytest.approx(slope, rel=0.06)


def test_noise_leaves_the_order_and_makes_none_of_a_plateau():
    for noise in np.exp(0.15 * np.random.default_rng(0).standard_normal((20, 10))):
        found = convergence(HALVED, (HALVED**4 + 1e-6) * noise, 4)
        assert found.slope == pytest.approx(4, abs=0.4) and not found.fitted[6:].any()
        assert "does not converge" in convergence(HALVED, 1e-5 * noise, 4)


@pytest.mark.parametrize(
    ("errors", "words"),
    [
        ([1.0, 1 / 16, 1 / 17, 1 / 17], "does not converge"),
        ([5.0, 2.6, 1.01, 1.0], "does not converge"),  # the third is on the plateau
        ([1.0, 2.0, 4.0, 8.0], "does not converge"),
        ([1.0, math.nan, 0.0, 1e-3], "fewer than 3"),
        ([math.inf] * 4, "fewer than 3"),
    ],
)
def test_it_says_why_there_is_no_slope(errors, words):
    assert words in convergence(HALVED[:4], errors, 4)


def test_an_end_within_the_scatter_of_the_other_runs_stays_in_the_fit():
    assert convergence(HALVED[:4], [7.15, 0.739, 0.217, 0.0118], 4).fitted.all()
