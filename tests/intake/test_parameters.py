"""A field f(t, y, p), however it is written, is one of the rows (y, p)."""

import math
import warnings

import numpy as np
import pytest
import torch

from neuralflow import InputError
from neuralflow.intake.field import Field
from neuralflow.quadrature import sobol

ROWS = 2 + sobol(4, 36, seed=1).points


def with_torch(t, y, p):
    return torch.stack([-p[..., 0] * y[..., 0], p[..., 1] * y[..., 0].sin()], -1)


def with_numpy_rows(t, y, p):
    return np.stack([-p[:, 0] * y[:, 0], p[:, 1] * np.sin(y[:, 0])], -1)


def as_for_scipy(t, y, p):
    return [-p[0] * y[0], p[1] * np.sin(y[0])]


def with_math(t, y, p):
    return [-p[0] * y[0], p[1] * math.sin(y[0])]


def field_of(function, args=()):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*one state at a time")
        return Field(function, ROWS, torch.ones(4).double(), (0.0, 1.0), args, state_count=2)


@pytest.mark.parametrize("function", [with_torch, with_numpy_rows, as_for_scipy, with_math])
def test_parameters_are_passed_in_the_layout_of_the_states_and_do_not_move(function):
    field = field_of(function)
    rates = field(0.3, ROWS)
    assert torch.allclose(rates[:, :2], with_torch(0.3, ROWS[:, :2], ROWS[:, 2:]), rtol=1e-14)
    assert not rates[:, 2:].any()
    assert field.slow == (function is with_math)


def test_a_field_may_leave_the_parameters_out():
    assert torch.equal(field_of(lambda t, y: -y)(0.0, ROWS)[:, :2], -ROWS[:, :2])
    assert torch.equal(field_of(lambda t, y, k: k * y, (2.0,))(0.0, ROWS)[:, :2], 2 * ROWS[:, :2])


def test_a_result_of_the_wrong_shape_gets_the_usage_with_parameters():
    with pytest.raises(InputError, match=r"f\(t, y, p\)"):
        field_of(lambda t, y, p: torch.cat([y, p], -1))
