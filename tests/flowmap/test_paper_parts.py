"""The parts of the paper's scheme for flow maps, against closed forms."""

import math

import pytest
import torch

from neuralflow.flowmap.paper.outlook import Outlook, look_ahead
from neuralflow.flowmap.paper.problem import balance, mean_amplification
from neuralflow.flowmap.state_frame import StateFrame
from neuralflow.intake.field import Field
from neuralflow.quadrature import Box
from tests.helpers import doubles, random


def outlook_of(function, domain, t_end):
    box = Box(domain)
    z = random(0, 16, box.dimension).sign()
    probe = box.from_reference(random(1, 34, box.dimension).tanh())
    field = Field(function, probe, box.half, (0.0, t_end), ())
    return look_ahead(field, StateFrame.of_box(box), z, (0.0, t_end))


def test_the_outlook_of_a_linear_field():
    outlook = outlook_of(lambda t, y: y * doubles(1, -1), [(1, 3), (-1, 1)], 2.0)
    assert outlook.spread.tolist() == pytest.approx([math.exp(2), 1], rel=1e-3)
    assert outlook.drift.tolist() == pytest.approx([2 * math.exp(2) - 2, 0], rel=1e-3, abs=1e-6)
    before, after = outlook.separation
    assert torch.allclose(after, before * doubles(2, -2).exp(), rtol=1e-2)
    assert outlook.safe_until == 2.0
    assert outlook.obstacle is None


@pytest.mark.parametrize(
    ("field", "t_escape", "words"),
    [(lambda t, y: y * y, 0.5, "blow up"), (lambda t, y: 40 * y, math.log(2.5e11) / 40, "pass")],
)
def test_a_blow_up_is_told_from_exponential_growth(field, t_escape, words):
    outlook = outlook_of(field, [(1, 2)], 1.0)
    t, message = outlook.obstacle
    assert t == pytest.approx(t_escape, abs=0.01)
    assert words in message
    assert outlook.safe_until == pytest.approx(t / 2)


def test_only_an_axis_that_spreads_or_travels_far_is_weighted():
    outlook = Outlook(doubles(1, 3, 40), doubles(100, 0, 0), torch.empty(0), 1.0, None)
    assert torch.allclose(
        balance(outlook), torch.stack([doubles(1, 1, 0.1), doubles(0.04, 1, 0.1)])
    )


def test_the_amplification_is_the_mean_of_an_exponential():
    start = random(0, 5, 2)
    mean = float(torch.linspace(0, 3, 10001).exp().mean())
    assert mean_amplification(torch.stack([start, math.exp(3) * start])) == pytest.approx(
        mean, 1e-3
    )
    assert mean_amplification(torch.stack([start, start / 2])) == 1
