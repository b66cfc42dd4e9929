"""Runs at a Unix time, where floats are 2.4e-7 apart, against closed forms."""

import math

import pytest
import torch

import neuralflow as nf
from neuralflow.errors import time_text
from neuralflow.flowmap.adaptive.slab_ends import end_of_first_repeat, end_of_repeats
from neuralflow.intake.time_features import scan
from tests.helpers import doubles

START = 1.7e9


def forced(rate):
    """Return a field, and its solution from y(0) = 0.5 in the time since the start."""

    def exact(s):
        wave = rate * (rate * math.sin(5 * s) - 5 * math.cos(5 * s)) / (rate**2 + 25)
        return wave + (0.5 + 5 * rate / (rate**2 + 25)) * math.exp(-rate * s)

    return lambda t, y: rate * (torch.sin(5 * (t - START)) - y), exact


@pytest.mark.parametrize("rate", [-20, 1e8])
def test_a_fast_decay_and_its_resumed_run(rate):
    span = math.copysign(0.25, rate)
    options = {"domain": [(0, 1)], "t_start": START, "rtol": 1e-6 if abs(rate) < 100 else 1e-4}
    half = nf.train_flow_map(lambda t, y: -rate * y, t_end=START + span / 2, **options)
    flow = nf.train_flow_map(lambda t, y: -rate * y, t_end=START + span, resume=half, **options)
    for elapsed in (span * 2**-20, span / 8, span):
        found = float(flow([0.5], START + elapsed))
        assert found == pytest.approx(0.5 * math.exp(-rate * elapsed), abs=options["rtol"])


@pytest.mark.slow
def test_a_stiff_field_that_uses_t():
    field, exact = forced(1e8)
    span = 2**-8
    flow = nf.train_flow_map(field, [(0, 1)], START + span, t_start=START, rtol=1e-5)
    assert float(flow([0.5])) == pytest.approx(exact(span), abs=1e-5)


@pytest.mark.slow
def test_the_papers_steps_neither_chase_the_rounding_of_t_nor_stop_at_a_jump():
    field, exact = forced(3)

    def rhs(t, u):
        return field(t, u) + 3.0 * (t > START + 0.25)

    u = nf.evolve(lambda p: p, rhs, [0.5], START + 0.5, t_start=START, rtol=1e-5)
    assert float(u()) == pytest.approx(exact(0.5) + 1 - math.exp(-0.75), abs=1e-5)
    assert u.report["steps"] < 80


@pytest.mark.parametrize("h", ["auto", 2e-6])
def test_an_interval_of_a_hundred_floats(h):
    u = nf.evolve(lambda p: p, lambda t, u: -1e4 * u, [1.0], START - 2**-15, t_start=START, h=h)
    assert float(u()) == pytest.approx(math.exp(1e4 * 2**-15), abs=1e-5)


def test_the_rounding_of_t_is_neither_a_pulse_nor_a_corner():
    features = scan(lambda t: doubles(math.sin(50 * t)), START, START + 0.25)
    assert len(features.pieces) == 1 and not features.corners and 0 < features.noise < 1e-6


@pytest.mark.parametrize("horizon", [START + 0.1, START - 0.1])
@pytest.mark.parametrize("repeats", [7, 1000, 4096])
def test_repeats_end_where_their_slabs_do_and_not_beyond_the_horizon(horizon, repeats):
    first = end_of_first_repeat(START, horizon, repeats, 1e-4)
    last = end_of_repeats(START, first, horizon, repeats, 1e-4)
    assert last - START == repeats * (first - START)
    assert 0.99 < (last - START) / (horizon - START) <= 1


def test_steps_that_float64_cannot_resolve_are_named():
    words = r"t = 1700000000[.\d]*, float64 rounds.*Shift time"
    with pytest.raises(nf.DivergenceError, match=words):
        nf.evolve(lambda p: p, lambda t, u: -1e8 * u, [1.0], START + 1, t_start=START)
    with pytest.raises(nf.InputError, match=words):
        nf.evolve(lambda p: p, lambda t, u: -u, [1.0], START + 1e-3, t_start=START, h=1e-7)


def test_messages_tell_large_times_apart():
    texts = [time_text(t) for t in (1 / 3, START + 0.25, 1e20)]
    assert texts == ["0.333333", "1700000000.25", "1e+20"]


def test_times_in_float32_bring_a_warning():
    u = nf.evolve(lambda p: p, lambda t, u: -u, [1.0], START + 1, t_start=START)
    with pytest.warns(nf.NeuralFlowWarning, match="float32"):
        u(torch.tensor([START + 0.5], dtype=torch.float32))
    assert float(u([START + 0.5])) == pytest.approx(math.exp(-0.5), abs=1e-4)
