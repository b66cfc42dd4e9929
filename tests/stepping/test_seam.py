"""A method and a controller of one's own, with no stages, on the one trainer."""

import math
from dataclasses import dataclass

import pytest
import torch

import neuralflow as nf
from neuralflow.stepping.controllers.controller import Controller
from neuralflow.stepping.methods.method import Method
from neuralflow.stepping.path import Segment
from neuralflow.stepping.problem import BoundData, Linearization, Problem
from neuralflow.stepping.settings import Settings
from neuralflow.stepping.step_result import StepResult
from neuralflow.stepping.trainer import Trainer
from neuralflow.stored import stored_as
from tests.helpers import doubles, integrate

DEFECT = 1e-3
TIME_ERROR = 1e-5


class Growth(Problem):
    """u' = u for u = θ."""

    bound_data = BoundData(lipschitz=1.0)

    def linearize(self, t, theta):
        return Linearization(theta, theta, None)


class Exponential(Method):
    """The exact step, which claims some errors all the same."""

    def attempt(self, stage_solver, start, t, eps):
        return StepResult(
            start=start,
            end=stage_solver.point(t, start.theta * math.exp(t - start.t)),
            eps=eps,
            delta=DEFECT,
            speed=1.0,
            dense_coefficients=torch.zeros(3, 1, dtype=torch.float64),
            time_error_by_cell=doubles(TIME_ERROR),
            solver="none",
        )


@dataclass
class Count:
    steps: int = stored_as("control.steps", 0)


class Quarters(Controller):
    def __init__(self):
        self.count = Count()

    def states(self):
        return [self.count]

    def propose(self, start):
        return (self.count.steps + 1) / 4, 1.0

    def accepts(self, result):
        return True

    def commit(self, result):
        self.count.steps += 1

    def recover(self, start, failure):
        raise failure


def trainer_for(path=None, state=None):
    path = path or [Segment.starting({}, 0.0, doubles(1.0))]
    return Trainer(Growth(), path, Settings(), state, Exponential(), Quarters())


def test_the_bound_follows_its_recursion_without_stages_or_a_curvature_term():
    last = list(trainer_for())[-1]
    local_error = DEFECT / 4 + 2 * TIME_ERROR
    assert last.theta == pytest.approx(math.e) and math.isnan(last.curvature)
    assert last.error_bound == pytest.approx(
        sum(local_error * math.exp(k / 4) for k in range(1, 5))
    )


def test_a_discarded_step_leaves_no_trace_but_counts_as_rejected():
    trainer = trainer_for()
    before = trainer.state() | {"rejected": doubles(1)[0]}
    assert trainer.advance(keeps=lambda result: False) is None
    assert all(torch.equal(value, before[key]) for key, value in trainer.state().items())
    assert trainer.advance().t == 0.25


def test_every_key_of_the_state_is_required():
    trainer = trainer_for()
    trainer.advance()
    state = trainer.state()
    assert trainer_for([trainer.path[0].snapshot()], state).advance().t == 0.5
    for key in state:
        with pytest.raises(nf.CheckpointError, match=f"lacks the entry '{key}'"):
            trainer_for(trainer.path, {name: state[name] for name in state if name != key})


def test_an_implicit_method_needs_implicit_rows():
    with pytest.raises(nf.InputError, match="explicit methods only"):
        integrate(Growth(), doubles(1.0), method="implicit_euler")
