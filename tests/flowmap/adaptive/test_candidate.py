import numpy as np
import pytest
import torch

from neuralflow.flowmap.adaptive.candidate import Candidate, systematic_sample
from tests.flowmap.adaptive.parts import UNIT, pilot_of, problem_of, rotation

NEIGHBOURS = (torch.arange(8)[:, None] + torch.tensor([-1, 0])) % 8


def fitted(problem, width, rounds, **options):
    candidate = Candidate(problem, [width], [0], **options)
    for _ in range(rounds):
        candidate.run_round()
    return candidate


def test_a_systematic_sample_has_a_fixed_size_and_the_given_probabilities():
    probabilities = np.array([0.1, 1.0, 0.45, 0.0, 0.7, 0.75])
    random = np.random.default_rng(0)
    samples = np.array([systematic_sample(probabilities, random) for _ in range(1000)])
    assert samples.shape == (1000, 3)
    assert np.allclose(np.bincount(samples.ravel()) / 1000, probabilities, atol=0.04)


def test_a_linear_flow_is_fitted_at_once():
    assert fitted(problem_of(pilot_of(rotation, UNIT * 2)), 2, rounds=1).error_ratio < 0.01


@pytest.mark.parametrize("separate", [False, True])
def test_the_error_at_the_end_is_that_of_the_worst_component(pendulum_pilot, ring_pilot, separate):
    problem = problem_of(ring_pilot, NEIGHBOURS) if separate else problem_of(pendulum_pilot)
    candidate = fitted(problem, 4, rounds=1)
    slab = problem.slab
    errors = candidate.link.values(candidate.theta, slab.x) - slab.solution.at(slab.end)
    relative = (errors / slab.pilot.spread(slab.end) * slab.root_weights[:, None]).norm(dim=0)
    assert candidate.errors.end == pytest.approx(float(relative.max()), rel=1e-6)


def test_rounds_lower_the_error_and_their_work_is_as_predicted(pendulum_pilot):
    problem = problem_of(pendulum_pilot)
    first = fitted(problem, 12, rounds=1)
    later = fitted(problem, 12, rounds=4)
    assert later.error_ratio < first.error_ratio / 3
    assert later.work == pytest.approx(problem.predicted_work(12, 4), rel=0.3)
    assert first.predicted_reduction(4) == pytest.approx((6 / 36) ** 1.5)
    assert later.predicted_reduction(2) == 1


def test_a_warm_start_gives_as_many_neurons_as_fit_if_its_shape_suits(pendulum_pilot):
    problem = problem_of(pendulum_pilot)
    cold = Candidate(problem, [5], [0]).layers[0]
    narrow = Candidate(problem, [5], [0], [np.ones((1, 3, 3))]).layers[0]
    assert (narrow[:, :3] == 1).all() and (narrow[:, 3:] == cold[:, 3:]).all()
    assert (Candidate(problem, [5], [0], [np.ones((1, 9, 3))]).layers[0] == 1).all()
    assert (Candidate(problem, [5], [0], [np.ones((2, 5, 3))]).layers[0] == cold).all()


def test_only_the_first_round_can_be_abandoned_and_the_next_completes_it(ring_pilot):
    problem = problem_of(ring_pilot, NEIGHBOURS)
    whole = fitted(problem, 2, rounds=1)
    candidate = Candidate(problem, [2], [0])
    candidate.run_round(abandon=lambda: True)
    assert not candidate.complete and candidate.work < whole.work / 2
    assert whole.error_ratio / 3 < candidate.error_ratio < 3 * whole.error_ratio
    candidate.run_round(abandon=lambda: True)
    assert candidate.complete
