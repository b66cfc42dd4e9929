import pytest
import torch

from neuralflow.flowmap.adaptive.thin_layers import find_thin_layers
from neuralflow.quadrature import Box


def step_at(edge, axis=0):
    """A map, at one time, whose first output jumps by 1 where one input passes `edge`."""

    def trajectories(x):
        images = x.clone()
        images[:, 0] += (x[:, axis] > edge).double()
        return images[None]

    return trajectories


@pytest.mark.parametrize("shift", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize(("dimension", "axis"), [(1, 0), (2, 1), (3, 0)])
def test_a_misplaced_jump_adds_the_volume_that_lies_on_the_wrong_side(dimension, axis, shift):
    found = step_at(0.7123, axis)
    true = step_at(0.7123 + shift, axis)
    rule = find_thin_layers(found, Box([(0, 2)] * dimension), min_jump=1e-3)
    assert set(rule.axes.tolist()) == {axis}
    x = rule.x.flatten(0, 1)
    # The nodes' distances double, so the rule places the true edge within a factor of 1.5.
    assert 1 / 1.5 < float(rule.mean_squares(found(x) - true(x)).sum()) / (shift / 2) < 1.5


def test_an_oblique_layer_is_counted_once_though_both_axes_meet_it():
    def jump(x, edge=1.0):
        return (x.sum(1, keepdim=True) > edge).double().expand_as(x)[None] / 2**0.5

    rule = find_thin_layers(jump, Box([(0, 1)] * 2), min_jump=1e-3)
    assert set(rule.axes.tolist()) == {0, 1}
    x = rule.x.flatten(0, 1)
    assert 1 / 1.5 < float(rule.mean_squares(jump(x) - jump(x, 1 + 1e-5)).sum()) / 1e-5 < 1.5


@pytest.mark.parametrize(
    "function",
    [torch.sin, lambda x: torch.tanh(30 * x), lambda x: 1e-4 * x.sign()],
    ids=["smooth", "steep but resolved", "too small a jump"],
)
def test_there_is_no_layer(function):
    assert find_thin_layers(lambda x: function(x)[None], Box([(-1, 1.1)]), min_jump=1e-3) is None
