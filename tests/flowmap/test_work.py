from types import SimpleNamespace

import pytest

from neuralflow.flowmap import work


def field_of(dimension, slow=False):
    return SimpleNamespace(state_count=dimension, slow=slow)


def test_a_solve_costs_more_if_it_is_stiff_and_most_if_each_state_takes_a_call():
    explicit = work.of_solve(field_of(3), False, 100, 1000)
    stiff = work.of_solve(field_of(3), True, 100, 1000)
    one_by_one = work.of_solve(field_of(3, slow=True), False, 100, 1000)
    assert explicit < stiff < one_by_one
    assert one_by_one - explicit == pytest.approx(100 * 1000 * work.COSTS.call)


def test_large_fits_cost_like_their_factorizations():
    qr = work.of_last_layer(10**9, 20_000) / work.of_last_layer(10**9, 10_000)
    cholesky = work.of_iteration(1, [20_000], 9) / work.of_iteration(1, [10_000], 9)
    assert qr == pytest.approx(2**2, rel=0.01)
    assert cholesky == pytest.approx(2**3, rel=0.01)
