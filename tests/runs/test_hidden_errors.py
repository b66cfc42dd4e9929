"""What the one norm of `evolve` and `solve_low_rank` hides is said, and nothing else is."""

import math

import pytest
import torch

import neuralflow as nf
from neuralflow.runs.hidden_errors import missed_change, missed_entries
from tests.helpers import doubles


def beside_a_large_unit(**options):
    def rhs(t, u):
        return torch.stack([-u[0], 5 * u[2], -5 * u[1]])

    return nf.evolve(lambda p: p * doubles(1e6, 1e-3, 1e-3), rhs, [1.0, 1.0, 0.0], **options)


@pytest.mark.slow
def test_small_entries_that_are_wrong_are_named_and_weights_mend_them():
    with pytest.warns(nf.NeuralFlowWarning, match=r"such as \[[12]\].*weights"):
        assert beside_a_large_unit().report["relative_error"] < 1e-4
    assert "too small to count" in beside_a_large_unit(tol=100.0).report["message"]
    u = beside_a_large_unit(weights=[1e-12, 1e6, 1e6])
    assert float(u()[1]) == pytest.approx(1e-3 * math.cos(5), rel=1e-3)


def test_an_offset_does_not_hide_that_the_change_is_missed():
    def solve(rank):
        start = 300 + doubles(0.1, -0.1, -0.1, 0.1).view(2, 2)
        return nf.solve_low_rank(lambda t, y: 300 - y, start, rank)

    with pytest.warns(nf.NeuralFlowWarning, match="moves little"):
        assert solve(1).report["relative_error"] < 1e-3
    assert solve(2).status == "ok"


def test_tails_zeros_and_a_return_to_the_start_are_no_finding():
    x = torch.linspace(-10, 10, 101, dtype=torch.float64)
    bump = torch.cat([(-x * x / 2).exp(), doubles(0, 1e-16)])
    states = torch.stack([bump, 2 * bump, bump + 1e-6])
    assert missed_entries(states, bump, bump * (1 + 1e-7)) is None
    assert missed_change(states, bump, bump * (1 + 1e-7)) is None


def test_a_reference_that_would_cost_too_much_is_named():
    u = nf.evolve(
        lambda p: p,
        lambda t, u: 1e5 * torch.stack([u[1], -u[0]]),
        [1.0, 0.0],
        h=0.5,
        method="implicit_euler",
    )
    assert u.error is None and "No classical solver got to the end" in u.report["message"]
