import pytest
import torch

from neuralflow.flowmap.adaptive.sparsity import choose_inputs, strongest_inputs
from neuralflow.flowmap.adaptive.time_slab import ComposedSlab
from tests.helpers import random


@pytest.mark.parametrize("seed", range(5))
def test_the_fewest_inputs_are_kept_that_leave_out_little_enough(seed):
    sensitivities = (8 * random(seed, 12, 12)).exp()
    ascending = sensitivities.sort(1).values
    count = seed + 1
    limit = 1.001 * float(ascending[:, :-count].sum().sqrt())
    inputs = strongest_inputs(sensitivities, limit)
    assert inputs.shape == (12, count)
    assert torch.equal(sensitivities.gather(1, inputs).sort(1).values, ascending[:, -count:])


def test_outputs_that_need_most_inputs_share_one_network():
    assert strongest_inputs(torch.ones(6, 6), 3.0).tolist() == [[0, 1, 2, 3, 4, 5]]


@pytest.mark.parametrize(("allowed_error", "reach"), [(1e-2, 2), (1e-5, 3)])
def test_a_ring_s_outputs_read_their_neighbours_in_one_order(ring_pilot, allowed_error, reach):
    slab = ComposedSlab(ring_pilot, 0.0, 0.02, 1, allowed_error)
    inputs, work = choose_inputs(slab, allowed_error)
    assert inputs.tolist() == [[(i + k) % 8 for k in range(1 - reach, 1)] for i in range(8)]
    assert work > 0


def test_few_components_are_not_examined(pendulum_pilot):
    inputs, work = choose_inputs(ComposedSlab(pendulum_pilot, 0.0, 1.0, 1, 1e-4), 1e-4)
    assert (inputs.tolist(), work) == ([[0, 1]], 0.0)
