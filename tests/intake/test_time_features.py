"""The scan for pulses and corners, on functions whose features are known."""

import math

import numpy as np
import pytest
from scipy.interpolate import CubicSpline, PchipInterpolator

from neuralflow.intake.time_features import Piece, TimeFeatures, merge_time_features, scan
from tests.helpers import doubles


def scanned(function, t_end=1.0):
    return scan(lambda t: doubles(function(t)), 0.0, t_end)


def features_of(*pieces, corners=()):
    return TimeFeatures([Piece(*piece) for piece in pieces], [0.0], np.zeros(0), corners)


@pytest.mark.parametrize("seed", range(12))
def test_no_safe_step_passes_over_a_pulse_however_faint_beside_a_wave(seed):
    random = np.random.default_rng(seed)
    at, log_width, log_height = random.uniform([0.002, -3.3, -3], [0.998, -2, 2])
    width = 10**log_width
    sign = (-1.0) ** seed

    def forcing(t):
        pulse = 10**log_height if abs(sign * t - at) < width / 2 else 0.0
        return math.sin(9 * sign * t) + pulse

    features = scanned(forcing, t_end=sign)
    t = 0.0
    steps = 0
    h = features.longest_step(0.0)
    while t + h < at - width / 2:
        t += h
        steps += 1
        h = features.longest_step(sign * t)
    assert h / 2 <= width and steps < 100


@pytest.mark.parametrize("interpolant", [CubicSpline, PchipInterpolator])
def test_a_spike_in_a_table_shortens_the_steps_near_it_only(interpolant):
    times = np.linspace(0, 1, 501)
    table = interpolant(times, np.where(np.arange(501) == 368, 500.0, 0.0))
    features = scanned(lambda t: float(table(t)))
    assert features.atypical_times == pytest.approx([0.736], abs=1e-3)
    assert features.longest_step(0.736) < 0.01 < features.longest_step(0.1)


@pytest.mark.parametrize(
    ("forcing", "corner"),
    [
        (lambda t: math.cos(40 * t), None),
        (lambda t: 1.0 if t > 0.3 else 0.0, 0.3),
        (lambda t: abs(t - 0.6), 0.6),
    ],
    ids=["wave", "jump", "kink"],
)
def test_waves_jumps_and_kinks_cost_no_steps_and_corners_are_located(forcing, corner):
    features = scanned(forcing)
    assert features.pieces == [(0.0, 1.0, 0.1)]
    marked = [t for t in (0.1, 0.3, 0.6, 0.9) if features.has_corner(t - 0.01, t + 0.01)]
    assert marked == ([corner] if corner else [])
    assert all(abs(t - corner) < 1e-3 for t in features.corners)


def test_a_constant_sets_no_limit():
    features = scanned(lambda t: 2.0)
    assert not features.varies and features.longest_step(0.5) == math.inf


def test_joined_features_have_the_shortest_steps_and_all_corners():
    early = features_of((0.0, 0.25, 0.01), (0.25, 1.0, 0.1), corners=[0.9])
    late = features_of((0.0, 0.5, 0.1), (0.5, 1.0, 0.02), corners=[0.2])
    both = merge_time_features([features_of((0.0, 1.0, math.inf)), early, late])
    assert both.pieces == [(0.0, 0.25, 0.01), (0.25, 0.5, 0.1), (0.5, 1.0, 0.02)]
    assert both.corners == [0.2, 0.9]
    assert both.between(0.0, 0.3) == [(0.0, 0.25, 0.01), (0.25, 0.3, 0.1)]
    assert both.between(0.3, -1.0) == [(0.3, 0.25, 0.1), (0.25, -1.0, 0.01)]
    assert both.longest_step(0.4375) == 0.0625  # up to the next piece, and not into it
