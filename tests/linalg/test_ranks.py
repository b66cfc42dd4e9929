"""The protocol between ranks. Threads play the ranks, and a barrier plays torch.distributed."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
import torch.distributed as dist

from neuralflow.errors import Breakdown, InputError, NeuralFlowError, OutOfTime
from neuralflow.linalg.ranks import Ranks
from neuralflow.linalg.separable import Ridge
from neuralflow.linalg.variable_projection import Acceleration, variable_projection
from tests.helpers import doubles


@pytest.fixture
def on_two_ranks(monkeypatch):
    """Run `job(ranks)` on two ranks, and return what each has returned or raised."""
    barrier = threading.Barrier(2, timeout=20)
    sent = [None, None]
    own = threading.local()

    def all_gather(received, value):
        sent[own.index] = value.clone() if isinstance(value, torch.Tensor) else value
        barrier.wait()
        received[:] = sent
        barrier.wait()

    monkeypatch.setattr(dist, "all_gather", all_gather)
    monkeypatch.setattr(dist, "all_gather_object", all_gather)

    def run(job):
        def as_rank(index):
            own.index = index
            return job(Ranks(index, 2))

        with ThreadPoolExecutor(2) as pool:
            futures = [pool.submit(as_rank, index) for index in range(2)]
        return [future.exception() or future.result() for future in futures]

    return run


def test_the_shares_are_a_partition():
    nodes = list(range(11))
    assert [node for index in range(3) for node in nodes[Ranks(index, 3).own_slice(11)]] == nodes


def test_all_ranks_get_the_same_results(on_two_ranks):
    def job(ranks):
        own = doubles(1 + ranks.index)
        return ranks.sum(own).item(), ranks.max(own).item(), ranks.gather_numbers(ranks.index)

    assert on_two_ranks(job) == [(3, 2, [0, 1])] * 2


@pytest.mark.parametrize(
    ("raised", "expected"),
    [
        ((None, Breakdown), [Breakdown, Breakdown]),
        ((Breakdown, OutOfTime), [OutOfTime, OutOfTime]),
        ((Breakdown, InputError), [InputError, InputError]),
        ((Breakdown, KeyError), [NeuralFlowError, KeyError]),
    ],
)
def test_all_ranks_raise_the_gravest_error(on_two_ranks, raised, expected):
    def job(ranks):
        with ranks.failing_together():
            if raised[ranks.index]:
                raise raised[ranks.index]("the cause")
            ranks.sum(doubles(1))

    errors = on_two_ranks(job)
    assert [type(error) for error in errors] == expected
    assert "On rank 1" in str(errors[0]) and "the cause" in str(errors[0])


def test_ranks_that_differ_are_refused(on_two_ranks):
    errors = on_two_ranks(
        lambda ranks: ranks.require_equal({"seed": 0, "nodes": [doubles(ranks.index)]})
    )
    assert all("differ in their nodes" in str(error) for error in errors)
    errors = on_two_ranks(lambda ranks: ranks.sum(torch.zeros(1 + ranks.index)))
    assert all("different steps" in str(error) for error in errors)


def test_a_ridge_regression_over_two_ranks_is_that_of_all_nodes(on_two_ranks):
    random = np.random.default_rng(0)
    features = random.normal(size=(5, 21))
    b = random.normal(size=(21, 2))

    def job(ranks):
        own = ranks.own_slice(21)
        return Ridge(features[:, own], 0.3, ranks).solve(b[own])[0]

    exact = Ridge(features, 0.3).solve(b)[0]
    assert all(np.allclose(found, exact) for found in on_two_ranks(job))


@pytest.mark.parametrize("acceleration", [Acceleration(), Acceleration(2, 3)])
def test_two_ranks_fit_a_stack_as_one_does(on_two_ranks, acceleration):
    random = np.random.default_rng(0)
    layers = [random.normal(size=shape) for shape in [(3, 3), (4, 4), (5, 5)]]
    z = np.vstack([random.uniform(-1, 1, (2, 101)), np.ones(101)])
    rows = (z, np.full(101, 0.1), np.sin(3 * z[:2].T))

    def job(ranks):
        found, _ = variable_projection(
            layers, 10.0, rows, 1e-3, 3, ranks, acceleration=acceleration
        )
        return np.concatenate([layer.ravel() for layer in found])

    first, second = on_two_ranks(job)
    assert np.array_equal(first, second)
    assert np.allclose(first, job(Ranks()), rtol=0, atol=1e-8)
