"""Trajectories that fail: their causes, and that the others go on."""

import math

import pytest
import torch

from neuralflow.reference.failures import ReferenceFailure, StepLimitReached
from tests.helpers import doubles
from tests.reference.parts import column, rotation, solution_of


def table(t, y):
    if (y > 1.25).any():
        raise KeyError("off the table")
    return 1 + 0 * y


@pytest.mark.parametrize(
    ("field", "words", "time"),
    [
        (lambda t, y: y**3, "blow up", 0.5),
        (lambda t, y: 100 * y, "times its width", 0.276),
        (lambda t, y: (1.25 - y).sqrt() * 0 + 1, "NaN", 0.25),
        (lambda t, y: 0 * y.sqrt() - 2, "NaN", 0.5),
        (lambda t, y: -1 / y, "singular", 0.5),
        (lambda t, y: 0.5 - 2.5 * y.sign(), "slide along a jump", 0.5),
        (table, "off the table", 0.25),
    ],
)
def test_a_failure_names_its_time_and_its_cause(field, words, time):
    solution = solution_of(field, column(1), tol=1e-5)
    with pytest.raises(ReferenceFailure, match=words) as caught:
        solution.at(1.0)
    assert caught.value.t == pytest.approx(time, abs=0.01)
    assert isinstance(caught.value.__cause__, KeyError) == (field is table)
    assert solution.at(caught.value.safe_time).isfinite().all()
    assert solution.effort.calls < 6000


@pytest.mark.parametrize("field", [table, lambda t, y: table(float(t), y)], ids=["own", "shared"])
def test_a_few_failures_give_nan_and_one_more_is_an_error_that_names_them(field):
    x = column(0, 0.1, 0.2, -1, 0.75, -2, 0.5, -3)
    solution = solution_of(field, x, max_failed_fraction=0.125, describe=lambda row: f"a={row[0]}")
    found = solution.at(0.6)
    assert found.isnan()[:, 0].tolist() == [row == 4 for row in range(8)]
    assert torch.allclose(found[~found.isnan()], x[~found.isnan()] + 0.6)
    with pytest.raises(ReferenceFailure, match="2 of 8 trajectories failed, from a=0.75; a=0.5"):
        solution.at(1.0)
    failures = solution.failures()
    assert [(row, round(t, 4)) for row, t, *_ in failures] == [(4, 0.5), (6, 0.75)]
    assert "off the table" in failures[0].cause


def test_a_blow_up_does_not_hold_up_those_that_share_its_steps():
    x = column(2, *torch.linspace(0, 0.5, 99).tolist())
    solution = solution_of(lambda t, y: y * y + 0 * float(t), x, tol=1e-5, max_failed_fraction=0.1)
    found = solution.at(1.0)
    assert found[0].isnan() and torch.allclose(found[1:], x[1:] / (1 - x[1:]), atol=1e-4)
    assert solution.effort.explicit_rows < 0.3 * len(x) * solution.effort.calls


def test_a_copy_ends_with_the_trajectory_that_fails():
    x = column(0, 0.5, 0, 0)
    solution = solution_of(table, x, copies=2, max_failed_fraction=0.5)
    assert solution.at(1.0).isnan()[:, 0].tolist() == [False, True, False, True]


def test_a_trajectory_of_too_many_steps_ends_alone():
    x = doubles(1, 0, 1, 1, 0, 1e3).view(2, 3)

    def solve(**options):
        return solution_of(lambda t, y, p: p * rotation(t, y), x, d=2, max_steps=50, **options)

    found = solve(max_failed_fraction=0.5).at(1.0)
    assert torch.allclose(found[0], doubles(math.cos(1), math.sin(1), 1))
    assert found[1, :2].isnan().all() and found[1, 2] == 1e3
    with pytest.raises(StepLimitReached, match="over 50 steps"):
        solve().at(1.0)


def test_growth_from_a_tiny_unit_is_no_escape():
    solution = solution_of(lambda t, y: 1e3 - y, column(0, 1e-15), unit=1e-15)
    assert torch.allclose(solution.at(1.0), doubles(-1e3 * math.expm1(-1)))
