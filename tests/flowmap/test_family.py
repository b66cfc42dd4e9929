"""`initial` and `atol` in the forms that users write, and what a family learns from its probe."""

import math

import numpy as np
import pytest
import torch

import neuralflow as nf
from tests.flowmap.closed_form import family_of
from tests.helpers import doubles

DOMAIN = {"k": nf.Log(0.1, 10), "dose": (50, 200), "volume": 2.0}
INPUTS = doubles([1, 60, 2], [3, 100, 2])


def conversion(t, y, p):
    return torch.stack([-p[..., 0] * y[..., 0], p[..., 0] * y[..., 0]], -1)


def filled(p):
    y = np.zeros((len(p), 2))
    y[:, 0] = p[:, 1]
    return y


@pytest.mark.parametrize(
    "initial",
    [
        {"A": "dose", "B": 0},
        ["dose", 0.0],
        lambda p: torch.stack([p[..., 1], 0 * p[..., 1]], -1),
        lambda p: [p[1], 0],
        lambda p: [math.fabs(p[1]), 0],
        filled,
    ],
)
def test_a_start_that_picks_inputs_is_stored_exactly_however_it_is_written(initial):
    family = family_of(conversion, DOMAIN, initial=initial)
    assert family.initial.is_affine
    assert family.rows_of(INPUTS).tolist() == [[60, 0, 1, 60, 2], [100, 0, 3, 100, 2]]
    assert family.coordinates.start(INPUTS).tolist() == [[60, 0], [100, 0]]


def test_a_function_that_mixes_a_batch_is_called_point_by_point():
    family = family_of(conversion, DOMAIN, initial=lambda p: p[..., :2] / p.sum())
    expected = INPUTS[:, :2] / INPUTS.sum(1, keepdim=True)
    assert torch.allclose(family.initial(INPUTS), expected)
    assert not family.initial.is_affine


def test_only_the_components_that_are_not_affine_are_left_to_the_networks():
    family = family_of(conversion, DOMAIN, initial=lambda p: [p[1] / p[2] + 1, p[0] * p[1]])
    assert family.outputs.matrix == [pytest.approx([0, 0.5, 0]), [0, 0, 0]]
    assert family.outputs.offset[0] == pytest.approx(1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"initial": {"A": "dosis", "B": 0}}, "Did you mean dose"),
        ({"initial": {"A": "2 * dose", "B": 0}}, "as a function"),
        ({"initial": {"A": None, "B": 0}}, r"initial\['A'\] must be a finite number"),
        ({"initial": [1, 0, 0]}, r"f\(t, y, p\)"),
        ({"initial": []}, "Give it as a dict"),
        ({"initial": lambda p: [(p[1] - 100).sqrt(), 0]}, "NaN or infinity at p"),
        ({"initial": lambda p: p["dose"]}, "`initial`"),
        ({"initial": [1, 0], "atol": [1e-9] * 3}, "each of the 2 states"),
        ({"initial": [1, 0], "atol": 0}, "atol must be positive"),
        ({"initial": {"Ab": 1, "B": 0}, "atol": {"AB": 1, "B": 1}}, "Did you mean Ab"),
        ({"initial": {"A": 1, "B": 0}, "atol": {"A": 1}}, "atol lacks B"),
    ],
)
def test_a_wrong_start_or_atol_is_named(options, message):
    with pytest.raises(nf.InputError, match=message):
        family_of(conversion, DOMAIN, **options)


@pytest.mark.parametrize("atol", [[1e-9, 1e-6], {"B": 1e-6, "A": 1e-9}, np.array([1e-9, 1e-6])])
def test_the_floor_is_atol_over_rtol(atol):
    family = family_of(conversion, DOMAIN, initial={"A": 1, "B": 0}, atol=atol, rtol=1e-3)
    assert family.floor.tolist() == pytest.approx([1e-6, 1e-3])


@pytest.mark.parametrize("amount", [1e-15, 1.0, 6e23])
def test_a_state_with_one_initial_value_gets_its_travel_as_its_unit(amount):
    family = family_of(conversion, DOMAIN, 50.0, initial=[amount, 0])
    assert family.unit[:2].tolist() == pytest.approx([amount] * 2, rel=0.01)


def test_a_pulse_that_acts_on_a_state_of_zero_is_found():
    def washed_out(t, y, p):
        rates = conversion(t, y, p)
        rates[..., 1] -= 100 * y[..., 1] * (0.6 < t < 0.61)
        return rates

    field = family_of(washed_out, DOMAIN, initial=["dose", 0]).field
    assert field.time_features.longest_step(0.605) <= 0.02
