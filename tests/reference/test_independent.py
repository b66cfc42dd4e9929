"""The torchdiffeq reference, against closed forms."""

import math

import pytest
import torch

from neuralflow.errors import OutOfTime
from neuralflow.intake.field import Field
from neuralflow.reference.independent import independent_states
from neuralflow.reference.scaled_ivp import ScaledIVP
from neuralflow.stepping.clock import time_limit
from tests.helpers import doubles, random


def ivp_of(function, x, t_end, scale=None):
    scale = torch.ones_like(x[0]) if scale is None else scale
    field = Field(function, x, scale, (0.0, t_end), ())
    return ScaledIVP(field, x, scale, (0.0, t_end), field.time_features, field.noise)


@pytest.mark.parametrize("tol", [1e-7, 1e-12])
@pytest.mark.parametrize("t_end", [2.0, -2.0])
def test_one_small_fast_component_among_many_is_resolved_at_each_time(tol, t_end):
    scale = doubles(1e-9, *[1e6] * 99)
    rates = doubles(3.0 * math.copysign(1, -t_end), *[0.0] * 99)
    x = scale * (1 + random(0, 8, 100).abs())
    times = [0.0, t_end / 4, t_end / 2, t_end]
    states = independent_states(ivp_of(lambda t, y: rates * y, x, t_end, scale), times, tol)
    exact = x * (rates * doubles(*times)[:, None, None]).exp()
    assert ((states - exact) / scale).abs().max() < 20 * tol


def test_a_short_pulse_is_not_stepped_over():
    def pulse(t, y):
        return 0 * y + (1000.0 if 0.613 <= t < 0.614 else 0.0)

    x = random(0, 8, 1)
    (states,) = independent_states(ivp_of(pulse, x, 1.0), [1.0], 1e-10)
    assert torch.allclose(states, x + 1, rtol=0, atol=1e-6)


def test_a_step_into_states_at_which_the_field_is_undefined_is_tried_again():
    x = 1 + random(0, 8, 1).abs()
    (states,) = independent_states(ivp_of(lambda t, y: -20 * y.sqrt() ** 2, x, 0.5), [0.5], 1e-8)
    assert torch.allclose(states, x * math.exp(-10), rtol=0, atol=1e-7)


def test_it_gives_up_at_a_blow_up_at_its_limit_of_calls_and_at_the_deadline():
    x = 1 + random(0, 8, 1).abs()
    assert independent_states(ivp_of(lambda t, y: y**9, x, 1.0), [1.0], 1e-3) is None
    stiff = ivp_of(lambda t, y: -1e6 * y, x, 1.0)
    assert independent_states(stiff, [1.0], 1e-8, max_calls=100) is None
    assert stiff.calls < 120
    with time_limit(1e-9), pytest.raises(OutOfTime):
        independent_states(stiff, [1.0], 1e-8)
