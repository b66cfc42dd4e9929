"""The measure that judges each component alone."""

import math

import pytest
import torch

from neuralflow.runs.components import ComponentSizes, standard_deviations, worst_component


def sizes(spread, change, magnitude=1.0):
    values = (torch.tensor(each, dtype=torch.float64) for each in (spread, change, magnitude))
    return ComponentSizes(*values)


@pytest.mark.parametrize("rtol", [1e-8, 1e-4, 1e-2, 0.1])
def test_the_scale_states_both_conditions(rtol):
    generator = torch.Generator().manual_seed(0)
    spread, change = 10 ** (-8 * torch.rand(2, 200, generator=generator, dtype=torch.float64))
    allowed = torch.minimum(rtol * spread, max(rtol, 0.01) * change)
    scale = ComponentSizes(spread, change, torch.ones(200)).scale(rtol)
    assert torch.allclose(rtol * scale, allowed, rtol=1e-12, atol=0)


def test_a_component_that_moves_by_rounding_alone_has_its_spread():
    assert sizes([2.0, 3.0], [0.0, 1e-11], [1.0, 300.0]).scale(None).tolist() == [2.0, 3.0]


def test_an_error_near_a_small_change_is_named():
    short_step = sizes([1.0, 1.0, 1.0], [0.0, 1e-5, 2.0])
    errors = torch.tensor([1e-6, 1e-6, 1e-6])
    assert short_step.doubt_about_change(errors, 0.3) == []
    (doubt,) = short_step.doubt_about_change(errors, 0.01)
    assert doubt == "Component 1 moves by only 1e-05, and is off by 1e-06."


def test_standard_deviations_keep_their_digits_beside_an_offset():
    values = 1e9 + torch.tensor([[-1.0], [1.0]], dtype=torch.float64)
    assert standard_deviations(values, values.new_full((2,), 0.5)).tolist() == [1.0]


def test_nan_is_the_worst_error():
    assert worst_component([1.0, 3.0, 2.0]) == 1
    assert worst_component([1.0, math.nan, 2.0]) == 1
