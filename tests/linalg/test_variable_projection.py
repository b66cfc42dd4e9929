"""The fit of a hidden layer, against a known network and against autograd."""

import numpy as np
import pytest
import torch

from neuralflow.linalg.separable import features_of
from neuralflow.linalg.stack_jacobian import Nodes, StackFit
from neuralflow.linalg.tanh_stack import random_stack
from neuralflow.linalg.variable_projection import Acceleration, DampingRule, variable_projection

NODES = 200


def known_network(seed):
    """Return a hidden layer, a start near it, and the rows that it fits exactly."""
    random = np.random.default_rng(seed)
    z = np.vstack([random.uniform(-1, 1, (2, NODES)), np.ones(NODES)])
    hidden = random.normal(size=(3, 3))
    targets = features_of([hidden], z).T @ random.normal(size=(6, 4))
    start = hidden + 0.1 * random.normal(size=(3, 3))
    return hidden, start, (z, np.full(NODES, NODES**-0.5), targets)


@pytest.mark.parametrize("seed", range(3))
def test_it_finds_a_network_again(seed):
    hidden, start, rows = known_network(seed)
    (found,), _ = variable_projection([start], 10.0, rows, 1e-10, 30)
    assert np.allclose(found, hidden, atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_heavily_damped_step_follows_the_gradient_of_the_reduced_cost(seed):
    _, start, rows = known_network(seed)
    z, roots, targets = map(torch.tensor, rows)
    eps = 0.01
    hidden = torch.tensor(start, requires_grad=True)
    features = (torch.cat([(hidden @ z).tanh(), z]) * roots).T
    matrix = torch.cat([features, eps * torch.eye(6, dtype=torch.float64)[:-1]])
    b = torch.cat([targets * roots[:, None], targets.new_zeros(5, 4)])
    cost = (b - matrix @ torch.linalg.pinv(matrix) @ b).square().sum()
    (gradient,) = torch.autograd.grad(cost, hidden)

    damping = 1e8
    (found,), next_damping = variable_projection([start], damping, rows, eps, 1)
    shift = damping * cost.item()
    assert np.allclose((found - start) * shift, -gradient / 2, rtol=1e-3, atol=0)
    assert next_damping == pytest.approx(damping * DampingRule().min_factor)


def test_without_a_successful_trial_nothing_changes():
    _, start, rows = known_network(0)
    rule = DampingRule(max_trials=0)
    (found,), damping = variable_projection([start], 3.0, rows, 1e-6, 5, rule=rule)
    assert np.array_equal(found, start) and damping == 3.0


@pytest.mark.parametrize("seed", range(3))
def test_corrections_do_more_with_half_of_the_matrix_than_plain_steps_with_all(seed):
    random = np.random.default_rng(seed)
    z = np.vstack([random.uniform(-1, 1, (2, NODES)), np.ones(NODES)])
    fronts = np.tanh(3 * (z[0] + z[1] ** 2)[:, None] - np.arange(3))
    rows = (z, np.ones(NODES), fronts)
    start = random_stack(2, (3, 5), 0.7, 0.4, random)

    def cost(acceleration):
        found, _ = variable_projection(start, 10.0, rows, 1e-6, 6, acceleration=acceleration)
        return StackFit(found, Nodes(*rows, 1e-6)).cost

    assert cost(Acceleration(stride=2, corrections=5)) < 0.5 * cost(Acceleration())
