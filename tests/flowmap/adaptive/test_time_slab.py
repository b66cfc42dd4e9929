import math

import pytest
import torch

from neuralflow.flowmap.adaptive.time_slab import ComposedSlab
from tests.flowmap.adaptive.parts import UNIT, pilot_of


def test_the_displacement_is_the_true_one_on_the_scale_of_the_end(growing_pilot):
    slab = ComposedSlab(growing_pilot, 0.25, 0.75, 1, 1e-6)
    assert torch.equal(slab.scale, growing_pilot.scale(0.75))
    assert torch.allclose(slab.displacement(0.6), slab.x * math.expm1(0.35) / slab.scale, atol=1e-8)
    assert float(slab.scale_ratios(0.25)) == pytest.approx(math.exp(0.5), rel=1e-4)


@pytest.mark.parametrize(("target", "jitter"), [(1e-7, 1e-7), (0.1, 1e-3)])
def test_the_states_are_jittered_by_the_target_within_their_range(pendulum_pilot, target, jitter):
    slab = ComposedSlab(pendulum_pilot, 0.5, 1.0, 1, target)
    true = pendulum_pilot.states.at(0.5)
    distances = ((slab.x[:, None] - true) / slab.scale).norm(dim=2).amin(1)
    assert float(distances.square().mean().sqrt()) == pytest.approx(jitter, rel=0.15)
    assert (true.amin(0) <= slab.x).all() and (slab.x <= true.amax(0)).all()


def test_states_whose_errors_grow_weigh_most_and_none_is_neglected():
    pilot = pilot_of(lambda t, y: y - y**3, UNIT, t_end=3.0)
    slab = ComposedSlab(pilot, 0.0, 0.75, 1, 1e-6)
    weights = slab.root_weights.square()
    assert float(weights.sum()) == pytest.approx(1)
    assert abs(float(slab.x[weights.argmax()])) < 0.01  # next to the unstable equilibrium
    assert weights.min() > 0.2 / len(weights)
    assert slab.growth == pytest.approx(float(pilot.error_growth(0.75).square().mean().sqrt()))


def test_a_repeated_link_is_trained_on_the_start_of_each_application():
    pilot = pilot_of(lambda t, y: 0 * y + 3, UNIT, t_end=10.0)
    slab = ComposedSlab(pilot, 0.0, 1.0, 10, 1e-6)
    counts = torch.bincount((slab.x[:, 0] / 3).round().long()).tolist()
    assert len(counts) == 10
    assert counts == sorted(counts, reverse=True) and counts[0] > 2 * counts[-1]
    assert sum(counts) == pytest.approx(4 * 256, abs=10)


def test_a_slab_is_the_same_when_it_is_built_again(pendulum_pilot):
    first, second = (ComposedSlab(pendulum_pilot, 0.0, 0.25, 4, 1e-4) for _ in range(2))
    assert torch.equal(first.displacement(0.2), second.displacement(0.2))
