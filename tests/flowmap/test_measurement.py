"""The measurement of a flow map's errors: by component, over time, and at extreme points."""

import math

import numpy as np
import pytest
import torch
import torchdiffeq

from neuralflow.flowmap.assessment import check_extremes, report_errors
from neuralflow.flowmap.extreme_points import extreme_points
from neuralflow.flowmap.measurement import measuring_times
from neuralflow.quadrature import Box
from neuralflow.runs.verdict import Assessment, Severity
from tests.flowmap.closed_form import ClosedForm, family_of, measured, true_states
from tests.helpers import doubles


def report_of(field, box, function, times, rtol=None, **options):
    family = family_of(field, box, times[-1], rtol=rtol, **options)
    _, errors = measured(family, ClosedForm(function), times)
    report = {}
    assessment = Assessment()
    report_errors(errors, family, rtol, report, assessment)
    return report, assessment.texts(Severity.EXPLANATION)


def doubts_about(field, box, function, expected_error=1e-4):
    flow = ClosedForm(function)
    family = family_of(field, box)
    truth, errors = measured(family, flow, [0.5, 1.0])
    assessment = Assessment()
    errors = check_extremes(flow, family, truth, errors, expected_error, assessment)
    return assessment.texts(Severity.DOUBT), float(errors.largest[-1])


@pytest.mark.parametrize("sign", [1, -1])
def test_the_times_follow_the_steps_and_the_clock_and_come_close_to_the_start(sign):
    times = sign * np.array(measuring_times(sign * np.array([0, 1e-6, 1e-4, 1e-2, 1.0]), 8))
    assert len(times) == 21 and times[-1] == 1 and (np.diff(times) > 0).all()
    assert 0 < times[0] < 2e-8 and np.diff(times).max() <= 1 / 8


@pytest.mark.parametrize(("rate", "stretch"), [(-1.0, 1.0), (1.0, math.e)])
def test_each_component_is_judged_by_the_larger_of_its_two_spreads(rate, stretch):
    box = Box([(0, 6e6), (-3e-6, 3e-6)])
    offsets = doubles(3.0, 4e-9)
    report, where = report_of(
        lambda t, y: rate * y, box, lambda x, t: x * math.exp(rate * t) + offsets, [1.0]
    )
    expected = (offsets / (stretch * box.half / 3**0.5)).tolist()
    assert report["component_errors"] == pytest.approx(expected, rel=0.01)
    assert report["relative_error"] == max(report["component_errors"])
    assert report["error"] == pytest.approx(3 * 36**0.5, rel=0.01)
    assert where == ["The worst is component 1, at t = 1."]


@pytest.mark.parametrize("rtol", [1e-6, 1e-4, 0.1])
def test_a_short_step_may_be_off_by_a_hundredth_of_its_change_or_by_rtol(rtol):
    allowed = 1e-9 * max(0.01, rtol)
    report, _ = report_of(
        lambda t, y: 0 * y + 1, Box([(0, 1)]), lambda x, t: x + t + allowed, [1e-9], rtol
    )
    assert report["relative_error"] == pytest.approx(rtol, rel=1e-3)


def test_an_orbit_that_closes_has_moved_and_an_error_on_the_way_gives_the_peak():
    def there_and_back(x, t):
        return x + math.sin(t) + 1e-2 * math.sin(t) ** 2 + 1e-6

    times = [math.pi / 2, math.pi]
    report, _ = report_of(lambda t, y: 0 * y + math.cos(t), Box([(0, 1)]), there_and_back, times)
    assert report["relative_error"] == pytest.approx(1e-6 * 12**0.5, rel=0.02)
    assert report["peak_relative_error"] == pytest.approx(1e-2 * 12**0.5, rel=0.02)


@pytest.mark.parametrize("dimension", [1, 3, 12])
def test_the_extreme_points_meet_each_face_and_each_decade_and_stay_in_the_box(dimension):
    box = Box([(1e-3, 1e3), (-1e5, -0.1), (-0.3, 0.7)][:dimension] + [(0, 1)] * (dimension - 3))
    x = extreme_points(box, seed=dimension)
    low, high = box.bounds.T
    assert torch.equal(x.amin(0), low) and torch.equal(x.amax(0), high)
    corners = x[((x == low) | (x == high)).all(1)]
    assert len(corners.unique(dim=0)) >= min(2**dimension, 120)
    for axis, decades in [(0, range(-3, 3)), (1, range(-1, 5))][:dimension]:
        inside = x[(x[:, axis] > low[axis]) & (x[:, axis] < high[axis]), axis]
        assert set(inside.abs().log10().floor().tolist()) == set(decades)


@pytest.mark.parametrize(
    "is_wild",
    [
        lambda x: (x[:, 0] > 1.999) & (x[:, 1] > 999),  # a corner
        lambda x: (x[:, 0] < 1.0001) & (x[:, 1] > 300) & (x[:, 1] < 700),  # part of a face
        lambda x: (x[:, 1] > 0.01) & (x[:, 1] < 0.1),  # a decade
    ],
)
@pytest.mark.parametrize("value", [0.1, math.nan])
def test_a_map_that_is_wild_where_no_test_point_lies_is_doubted(is_wild, value):
    def flow(x, t):
        return x * math.exp(-t) + torch.where(is_wild(x)[:, None], doubles(value, 0), 0.0)

    (doubt,), largest = doubts_about(lambda t, y: -y, Box([(1, 2), (1e-3, 1e3)]), flow)
    assert "far off at y = [" in doubt and "for component 0" in doubt
    assert largest == pytest.approx(value, nan_ok=True)


def test_a_state_far_out_in_a_tail_is_judged_by_its_own_size():
    def flow(x, t):
        return 1.005 * x / (1 - t * x)

    assert doubts_about(lambda t, y: y * y, Box([(0, 0.999)]), flow)[0] == []


def test_a_field_that_is_undefined_on_a_face_is_checked_just_inside():
    box = Box([(0, 2)])
    assert doubts_about(lambda t, y: -y * y.log(), box, lambda x, t: x ** math.exp(-t))[0] == []
    assert doubts_about(lambda t, y: -y * y.log(), box, lambda x, t: x ** math.exp(-t) + 0.1)[0]


def test_a_blow_up_from_a_corner_alone_is_a_doubt():
    def field(t, y):
        return 1.03 * y * y.prod(-1, keepdim=True) / 3

    (doubt,), _ = doubts_about(field, Box([(0, 1)] * 3), lambda x, t: x)
    assert "could not be checked" in doubt and "blow up" in doubt


@pytest.mark.parametrize(("rate", "by_torchdiffeq"), [(2.0, True), (1e6, False)])
def test_torchdiffeq_gives_the_true_states_unless_the_field_is_stiff(
    rate, by_torchdiffeq, monkeypatch
):
    calls = []
    odeint = torchdiffeq.odeint
    monkeypatch.setattr(torchdiffeq, "odeint", lambda *a, **k: calls.append(1) or odeint(*a, **k))
    truth = true_states(family_of(lambda t, y: -rate * y, [(1, 2)]), count=32)
    for t in (0.3, 1.0, 0.0, 0.5):
        assert torch.allclose(truth.at(t), truth.x * math.exp(-rate * t), rtol=0, atol=1e-7)
    assert bool(calls) == by_torchdiffeq


@pytest.mark.parametrize(
    ("axis", "rate", "is_checked"),
    [
        ((0, 1e6), 1.0, True),
        ((-1e6, 0), 0.0, True),
        ((-1e6, 1e5), 0.0, True),
        ((-1e6, 1e5), 1.0, False),
    ],
)
def test_the_decades_towards_zero_are_checked_unless_a_state_passes_it(axis, rate, is_checked):
    rates = doubles(1, rate)

    def flow(x, t):
        is_wild = (x[:, 1:].abs() > 0.5) & (x[:, 1:].abs() < 2)
        return x * (-t * rates).exp() + is_wild * doubles(0.1, 0)

    doubts, _ = doubts_about(lambda t, y: -rates * y, Box([(1, 2), axis]), flow)
    assert bool(doubts) == is_checked
