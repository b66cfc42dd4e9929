import math

import numpy as np
import pytest
import torch

from neuralflow.flowmap.adaptive.error_allocation import SlabErrors
from tests.flowmap.adaptive.parts import problem_of


@pytest.mark.parametrize("allowed", [SlabErrors(1e-6, 1e-4), SlabErrors(1e-3, 1e-5)])
def test_the_end_weighs_as_much_as_the_interior_each_over_its_allowance(pendulum_pilot, allowed):
    weights = problem_of(pendulum_pilot, allowed=allowed).snapshot_weights
    assert 6 <= len(weights) <= 24 and weights.max() == 1
    interior = np.linalg.norm(weights[:-1]) * allowed.interior
    assert interior == pytest.approx(weights[-1] * allowed.end)


def test_the_targets_are_displacements_each_on_the_scale_of_its_time(growing_pilot):
    problem = problem_of(growing_pilot)
    x = problem.slab.x.numpy()
    # For y = x eᵗ, (y − x) / scale(t) is x (1 − e⁻ᵗ) / scale(0).
    factors = problem.targets[0] / problem.snapshot_weights / x * float(growing_pilot.scale(0.0))
    assert np.allclose(factors, factors[0], atol=1e-4)
    times = -np.log1p(-factors[0])
    assert times[0] > 0 and (np.diff(times) > 0).all()
    assert math.isclose(times[-1], 1, abs_tol=1e-3)


def test_the_inputs_fill_the_reference_box_and_end_in_a_one(pendulum_pilot):
    (z,) = problem_of(pendulum_pilot).z
    assert np.allclose(z.min(1), [-1, -1, 1]) and np.allclose(z.max(1), 1)


def test_there_are_three_values_for_each_parameter(pendulum_pilot, ring_pilot):
    joint = problem_of(pendulum_pilot)
    assert 2 * joint.node_count([10]) == 3 * 10 * (3 + 2)
    assert joint.node_count([1000]) == 256
    separate = problem_of(ring_pilot, torch.arange(8)[:, None])
    assert separate.node_count([10]) == 3 * 10 * (2 + 1)
