"""Fields as users write them: each gives the right values in a batch, or is refused."""

import math

import numpy as np
import pytest
import torch
from torch import nn

import neuralflow as nf
from neuralflow.intake.field import Field
from tests.helpers import ROUGH_FIT, doubles, random

PROBE = random(0, 18, 2)
#: State by state, a scan of the times would take 16,000 calls.
WITHOUT_SCAN = (0.3, 0.3)


def field_of(function, interval=(0.0, 1.0)):
    return Field(function, PROBE, doubles(1, 1), interval, ())


def truth(t, y):
    return torch.stack([y[:, 1], -t * y[:, 0].sin()], 1)


def filling(t, y):
    out = torch.zeros(2)
    out[0] = y[1]
    out[1] = -t * torch.sin(y[0])
    return out


def overwriting(t, y):
    acceleration = -t * y[..., 0].sin()
    y[..., 0] = y[..., 1]
    y[..., 1] = acceleration
    return y


class AsModule(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.eye(2))

    def forward(self, t, y):
        return truth(t, (y @ self.weight).reshape(-1, 2)).reshape(y.shape)


BATCHED = [
    truth,
    overwriting,
    AsModule(),
    lambda t, y: np.array([y[1], -t * np.sin(y[0])]),
    lambda t, y: [y[1], -t * torch.sin(y[0])],
    lambda t, y: np.stack([y[..., 1], -t * np.sin(y[..., 0])], axis=-1),
]
ONE_BY_ONE = [
    filling,
    lambda t, y: torch.tensor([y[1], -t * math.sin(y[0])]),
    lambda t, y: torch.tensor([float(y[1]), -float(t) * math.sin(y[0])]),
    lambda t, y: [y[1], -t * math.sin(y[0]) if y[0] > 0 else t * math.sin(-y[0])],
]


def check(field):
    for y in (random(1, 2, 2), random(2, 5, 2)):  # a batch of two looks like one state's columns
        assert torch.allclose(field(0.7, y), truth(0.7, y), rtol=0, atol=1e-15)
    slope = field.jacobian(0.7, doubles([0.3, 0.1]), doubles(1, 1))[0]
    assert torch.allclose(slope, doubles([0, 1], [-0.7 * math.cos(0.3), 0]), atol=1e-9)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("function", BATCHED)
def test_fields_that_can_take_a_batch(function):
    check(field_of(function))


@pytest.mark.parametrize("function", ONE_BY_ONE)
def test_fields_that_take_one_state(function):
    with pytest.warns(nf.NeuralFlowWarning, match="torch.stack"):
        field = field_of(function, WITHOUT_SCAN)
    check(field)


def test_a_norm_over_the_whole_batch_is_noticed_also_if_it_vanishes_at_the_start():
    with pytest.warns(nf.NeuralFlowWarning, match="one state"):
        field = field_of(lambda t, y: t * y * y.norm())
    assert torch.allclose(field(1.0, PROBE), PROBE * PROBE.norm(dim=1, keepdim=True))


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda t, y: y[..., :1], "shape"),
        (lambda t, y: y * 1j, "complex"),
        (lambda t, y: y.log(), "NaN"),
        (lambda y, t: -y, "order"),
        (lambda a, b: [a[1], -a[0]], "order"),
        (lambda t, y: -y + 1e-3 * np.random.rand(), "random"),
        (lambda t, y: None, "NoneType"),
        (lambda y: y, "f\\(t, y\\)"),
        ("lorenz", "function or a module"),
    ],
)
def test_faults_are_named(function, words):
    with pytest.raises(nf.InputError, match=words):
        field_of(function)


def test_a_field_that_fails_later_keeps_what_was_computed():
    def expiring(t, y):
        return -y * math.sqrt(0.5 - t)

    with pytest.raises(nf.DivergenceError, match="ValueError") as caught:
        nf.train_flow_map(expiring, [(0, 1)], eps=1e-3, h=0.1, first_fit=ROUGH_FIT)
    assert caught.value.partial.t_end == 0.5


@pytest.mark.parametrize(
    "pulse",
    [
        lambda t: 50.0 if 0.45 < t < 0.46 else 0.0,
        lambda t: 0.5 / 0.002 / math.sqrt(math.pi) * math.exp(-(((t - 0.3) / 0.002) ** 2)),
    ],
)
@pytest.mark.slow
def test_a_short_pulse_is_not_stepped_over(pulse):
    options = {"hidden": [2], "first_fit": ROUGH_FIT, "quadrature": nf.Quadrature(12), "tol": 1e-2}
    flow = nf.train_flow_map(lambda t, y: 0 * y + pulse(t), [(1, 2)], 0.5, **options)
    assert float(flow(1.5)) == pytest.approx(2.0, abs=1e-3)
    assert flow.error < 1e-3


def test_a_field_may_reuse_its_buffer():
    buffer = torch.zeros(2, dtype=torch.float64)

    def reusing(t, y):
        buffer[0] = y[1]
        buffer[1] = -t * torch.sin(y[0])
        return buffer

    with pytest.warns(nf.NeuralFlowWarning, match="one state"):
        check(field_of(reusing, WITHOUT_SCAN))
