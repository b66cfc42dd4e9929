"""The states at the end of the interval, against closed forms."""

import math
import tracemalloc

import pytest
import torch
from scipy.integrate import odeint

from neuralflow.errors import NeuralFlowWarning, OutOfTime, UserError
from neuralflow.intake.time_features import scan
from neuralflow.reference.scaled_ivp import EndStateLimits, ScaledIVP
from neuralflow.stepping.clock import time_limit
from tests.helpers import doubles, random

X = random(0, 3, 2)
ONES = doubles(1, 1)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("interval", [(2.0, 3.0), (3.0, 2.0), (2.0, 2.0)])
def test_the_accuracy_is_the_same_in_any_unit(unit, interval):
    t_start, t_end = interval
    ivp = ScaledIVP(lambda t, y: -t * y, unit * X, unit * ONES, interval)
    exact = X * math.exp((t_start**2 - t_end**2) / 2)
    assert torch.allclose(ivp.end() / unit, exact, rtol=0, atol=1e-9)


def test_a_stiff_problem_falls_to_lsoda_unless_it_is_too_large():
    rates = doubles(1, 1e6)

    def stiff_ivp():
        return ScaledIVP(lambda t, y: -rates * y, X, ONES, (0.0, 1.0))

    assert torch.allclose(stiff_ivp().end(), X * (-rates).exp(), rtol=0, atol=1e-9)
    assert stiff_ivp().end(limits=EndStateLimits(max_stiff_dimension=1)) is None


def pulse(t):
    return math.exp(-(((t - 0.3) / 1e-3) ** 2)) / (1e-3 * math.sqrt(math.pi))


def test_no_step_passes_over_a_pulse():
    features = scan(lambda t: doubles(pulse(t)), 0.0, 1.0)
    ivp = ScaledIVP(lambda t, y: 0 * y + pulse(t), X, ONES, (0.0, 1.0), features)
    assert torch.allclose(ivp.end(), X + 1, rtol=0, atol=1e-8)


def test_a_field_that_fails_gives_a_warning_and_no_states():
    def expiring(t, y):
        if t > 0.5:
            raise UserError("The table has ended")
        return -y

    with pytest.warns(NeuralFlowWarning, match="No error is measured.*table has ended"):
        assert ScaledIVP(expiring, X, ONES, (0.0, 1.0)).end() is None


@pytest.mark.parametrize("interval", [(1.0, 0.0), (0.5, 0.0), (0.5, -1.0), (2.0, 0.1)])
def test_a_pulse_is_met_against_the_direction_of_its_scan(interval):
    features = scan(lambda t: doubles(pulse(t)), 0.0, 1.0)
    ivp = ScaledIVP(lambda t, y: 0 * y + pulse(t), X, ONES, interval, features)
    assert ivp.pieces[-1].end == 1 and min(piece.max_step for piece in ivp.pieces) < 0.01
    assert torch.allclose(ivp.end(), X - 1, rtol=0, atol=1e-8)


@pytest.mark.parametrize("stiff", [False, True])
def test_max_seconds_stops_a_solve_at_the_next_call(stiff, now):
    ivp = ScaledIVP(lambda t, y: -y, X, ONES, (0.0, 1.0))
    now.perf_counter = lambda: ivp.calls
    with time_limit(5), pytest.raises(OutOfTime):
        list(ivp.integrate(1e-10, stiff))
    assert ivp.calls == 5


def test_a_stiff_field_may_call_odeint():
    def rate(t, y):
        return -1e3 * y * odeint(lambda u, s: 0 * u, [1.0], [0, 1]).item(-1)

    *_, (tau, w) = ScaledIVP(rate, X, ONES, (0.0, 1e-3)).steps(1e-7, 1000)
    assert tau == 1 and torch.allclose(X + w, X / math.e, rtol=0, atol=1e-5)


def test_lsoda_leaves_no_memory_behind():
    ivp = ScaledIVP(lambda t, y: -y, random(0, 100, 24), torch.ones(24), (0.0, 1.0))
    list(ivp.steps(1e-3, 2))
    tracemalloc.start()
    list(ivp.steps(1e-3, 2))
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert kept < peak / 5
