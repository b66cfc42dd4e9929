"""Doses that are shorter than a cell of the scan in t still reach the solution."""

import math

import numpy as np
import pytest
import torch

from neuralflow import NeuralFlowWarning
from neuralflow.flowmap.classical_solver import ClassicalSolver
from neuralflow.flowmap.family import Family, axes_and_box
from neuralflow.flowmap.options import FlowMapOptions
from neuralflow.flowmap.true_states import TrueStates
from neuralflow.intake.brief_pulses import with_brief_pulses
from neuralflow.intake.field import Field
from neuralflow.intake.switch_times import switch_times
from neuralflow.intake.time_features import scan
from tests.helpers import doubles

ROWS = torch.linspace(1, 2, 6, dtype=torch.float64)[:, None]
SECOND = 1 / 3600
STARTS = np.array([30.0, 100.3])


def field_of(function, interval=(0.0, 168.0)):
    return Field(function, ROWS, doubles(1.0), interval, ())


def bolus(t, y):
    return 0 * y + torch.exp(-(((t.clone() - 100.3) / 5e-4) ** 2)) / (5e-4 * math.pi**0.5)


@pytest.mark.parametrize("interval", [(0.0, 168.0), (168.0, 0.0)])
def test_both_solvers_meet_a_bolus_that_only_the_fine_grid_shows(interval):
    field = field_of(bolus, interval)
    field.time_features = with_brief_pulses(field)
    solver = ClassicalSolver(field, doubles(1.0), 1e3)
    expected = ROWS + np.sign(interval[1] - interval[0])
    assert torch.allclose(solver.solve(ROWS, 1e-8, *interval).at(interval[1]), expected)
    assert torch.allclose(TrueStates(solver, ROWS, interval, 1e-8).at(interval[1]), expected)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda t: 100 <= t < 100.02, [100, 100.02]),
        (lambda t: t % 100 < 0.5, [0, 0.5, 100, 100.5]),
        (lambda t: abs(60 * t - 120) < 6, [1.9, 2, 2.1]),
        (lambda t: math.exp(-(((7 - t) / 0.01) ** 2)), [7]),
        (lambda t: (t >= STARTS) & (t < STARTS + 1), [30, 31, 100.3, 101.3]),
        (lambda t: torch.sin(t) * (doubles(5.0) <= t / 2), [10]),
        (lambda t: math.sin(t) > 0, []),
    ],
)
def test_switches_are_read_from_the_arithmetic_on_t(function, expected):
    assert switch_times(function, 0.0, 168.0, 1e-6, 100) == pytest.approx(expected)


def features_of(forcing):
    """Return a field's features before and after the search. Its own scan is left out."""
    field = field_of(lambda t, y: -y)
    field.function = lambda t, y: forcing(t) - y
    field.time_features = scan(lambda t: ROWS, 0.0, 168.0, steady=True)
    return field.time_features, with_brief_pulses(field)


def test_a_step_ends_within_a_pulse_of_a_field_that_takes_one_time():
    _, features = features_of(lambda t: 1.0 if 100 <= t < 100 + SECOND else 0.0)
    assert any(100 < piece.end < 100 + SECOND for piece in features.pieces)


@pytest.mark.parametrize(
    "forcing", [torch.sin, lambda t: 1.0 * (t > 84), lambda t: abs(t - 50), lambda t: t % 24]
)
def test_waves_jumps_and_kinks_are_no_pulses(forcing):
    before, after = features_of(forcing)
    assert after is before


def test_a_brief_pulse_whose_time_depends_on_the_row_brings_a_warning():
    field = field_of(lambda t, y: 1.0 * ((t - 50 * y).abs() < 1e-3))
    with pytest.warns(NeuralFlowWarning, match="may both miss it"):
        with_brief_pulses(field)


def test_the_field_of_a_flow_map_knows_of_a_dose_of_one_minute_in_a_week():
    def infusion(t, y):
        return 60 * y * ((t >= 100) & (t < 100 + 1 / 60))

    options = FlowMapOptions(field=infusion, domain=[(1, 2)], t_end=168.0)
    family = Family(options, *axes_and_box(options.domain, torch.device("cpu"), None))
    found = family.solver().solve(ROWS, 1e-8, 0.0, 168.0).at(120.0)
    assert torch.allclose(found, math.e * ROWS)
