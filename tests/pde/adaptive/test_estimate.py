"""The L² distance at the end, from samples of functions on [−1, 1]."""

import math

import pytest

from neuralflow.pde.adaptive.estimate import final_distance
from tests.pde.parts import samples_of

NORM_OF_ONE = 2**0.5


def distance(value_at, error_at):
    u = samples_of(lambda t, x: value_at(t) + 0 * x)
    return final_distance(u, samples_of(lambda t, x: error_at(t) + 0 * x))


def test_the_distance_is_that_of_the_end():
    found = distance(lambda t: 4.0, lambda t: 0.2 if t < 0.5 else 0.1)
    assert found == pytest.approx(0.1 * NORM_OF_ONE)


def test_a_complex_error_counts_with_its_modulus():
    assert distance(lambda t: 1j, lambda t: 0.03 + 0.04j) == pytest.approx(0.05 * NORM_OF_ONE)


def test_an_error_that_vanishes_just_at_the_end_is_still_seen():
    found = distance(lambda t: 1.0, lambda t: 0.1 if t < 1 else 0.0)
    assert found == pytest.approx(0.1 * NORM_OF_ONE)


def test_the_earlier_errors_of_a_decaying_solution_do_not_inflate_the_last():
    found = distance(lambda t: math.exp(-5 * t), lambda t: 0.01 * math.exp(-5 * t))
    assert found == pytest.approx(0.01 * math.exp(-5) * NORM_OF_ONE)
