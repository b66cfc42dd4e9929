import math

import pytest
import torch

from neuralflow.flowmap.adaptive.estimate import add_thin_layers, note_on_decay
from neuralflow.flowmap.adaptive.subject import Tolerances
from tests.flowmap.closed_form import ClosedForm, family_of, measured
from tests.helpers import doubles


def test_a_misplaced_edge_between_basins_is_added_to_its_component_and_named():
    def field(t, y):
        return torch.stack([y[..., 0] - y[..., 0] ** 3, -y[..., 1]], -1)

    def shifted(x, t):
        u = x[:, 0] - 1e-6
        u = u / (u**2 + (1 - u**2) * math.exp(-2 * t)).sqrt()
        return torch.stack([u, x[:, 1] * math.exp(-t)], -1)

    family = family_of(field, [(-1, 2.2), (0, 1e6)], 20.0)
    flow = ClosedForm(shifted)
    truth, errors = measured(family, flow, [4.0, 8.0, 12.0, 16.0, 20.0])
    layers = add_thin_layers(flow, family, truth, errors, None, target=5e-5)
    expected = 2 * (1e-6 / 3.2) ** 0.5  # a jump of 2 is off by 1e-6
    assert float(layers.errors.rms[-1, 0]) == pytest.approx(expected, rel=0.25)
    assert float(layers.errors.relative(None)[-1, 1]) < 1e-8
    assert layers.rms_at_end == pytest.approx(expected, rel=0.25)
    assert float(layers.errors.largest[-1]) == pytest.approx(2, rel=0.01)
    assert "thin layer near y = [0, " in layers.explanation


def test_decay_is_noted_only_for_a_component_that_keeps_too_few_digits():
    family = family_of(lambda t, y: -y, [(0, 1e6), (0, 1)])
    decayed = doubles(5e5, 1e-5)
    assert "Component 1 has shrunk" in note_on_decay(family, decayed, doubles(1, 1e-6), rtol=1e-4)
    assert note_on_decay(family, decayed, doubles(1, 1e-10), rtol=1e-4) is None
    assert note_on_decay(family, doubles(5e5, 0.3), doubles(1, 1e-2), rtol=1e-4) is None


@pytest.mark.parametrize(
    ("tol", "rtol", "relative"),
    [
        (None, None, 1e-4),
        (None, 1e-2, 1e-2),
        (1e-2, None, 1e-3),
        (1e-2, 1e-6, 1e-6),
        (None, 9, 0.1),
    ],
)
def test_the_stricter_tolerance_counts(tol, rtol, relative):
    assert Tolerances().relative(tol, rtol, final_norm=10.0) == pytest.approx(relative)
