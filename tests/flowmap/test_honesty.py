"""Whole runs whose errors one norm would hide: units, offsets, constants, short steps, decades."""

import math
import warnings

import numpy as np
import pytest
import torch

import neuralflow as nf
from neuralflow.flowmap import fields, work
from neuralflow.flowmap.true_states import TrueStates
from neuralflow.reference.dense_reference import ReferenceFailure
from neuralflow.runs.budget import WorkLimits
from tests.helpers import doubles

SQUARE = [(-1.0, 1.0)] * 2


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nf.NeuralFlowWarning)
        return nf.train_flow_map(*arguments, **options)


def points_in(domain, count=500):
    low, high = np.array(domain, float).T
    return torch.from_numpy(np.random.default_rng(0).uniform(low, high, (count, len(low))))


def swirl(t, y):
    return torch.stack([(3 * y[..., 1]).sin(), (2 * y[..., 0] * y[..., 1]).cos()], -1)


def spring(t, y):
    place, speed, stiffness = y.unbind(-1)
    return torch.stack([speed, -stiffness * place, 0 * stiffness], -1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("field", "domain", "t_end", "options", "status"),
    [
        (fields.lotka_volterra, [(0.5, 2.5)] * 2, 0.5, {"rtol": 1e-3}, "ok"),
        (spring, [*SQUARE, (0.5, 2.0)], 0.5, {"rtol": 1e-3}, "ok"),
        (swirl, SQUARE, 1e-5, {}, "ok"),
        (swirl, SQUARE, 0.2, {"links": 1, "hidden": [3], "rtol": 1e-4}, "unreliable"),
    ],
)
def test_units_and_offsets_change_neither_the_status_nor_the_errors(
    field, domain, t_end, options, status
):
    plain = quietly(field, domain, t_end, **options)
    assert plain.status == status
    for seed in range(2):
        random = np.random.default_rng([seed, len(domain)])
        unit = torch.from_numpy(10 ** random.uniform(-9, 9, len(domain)))
        offset = unit * torch.from_numpy(random.uniform(-1e3, 1e3, len(domain)))

        def moved(t, y, unit=unit, offset=offset):
            return unit * field(t, (y - offset) / unit)

        box = offset[:, None] + unit[:, None] * torch.tensor(domain, dtype=torch.float64)
        flow = quietly(moved, box, t_end, **options)
        assert flow.status == status
        errors = plain.report["component_errors"]
        assert flow.report["component_errors"] == pytest.approx(errors, rel=0.3, abs=1e-9)


def test_each_components_reported_error_is_its_true_one_beside_a_large_constant():
    domain = [*SQUARE, (5e5, 2e6)]
    flow = nf.train_flow_map(lambda t, y: spring(t, y / doubles(1, 1, 1e6)), domain, 1.0, rtol=1e-3)
    x = points_in(domain, 2000)
    w = (x[:, 2] / 1e6).sqrt()
    place = x[:, 0] * w.cos() + x[:, 1] / w * w.sin()
    speed = x[:, 1] * w.cos() - x[:, 0] * w * w.sin()
    true = torch.stack([place, speed, x[:, 2]], 1)
    errors = (flow(x) - true).square().mean(0).sqrt() / true.std(0).maximum(x.std(0))
    assert flow.report["component_errors"] == pytest.approx(errors.tolist(), rel=0.15, abs=1e-14)
    assert flow.report["relative_error"] == max(flow.report["component_errors"]) <= 1e-3


@pytest.mark.parametrize(("slowness", "tol"), [(1e-5, 0.1), (1e-10, None)])
def test_a_slow_component_beside_a_quick_one_is_right_to_a_hundredth_of_its_change(slowness, tol):
    def field(t, y):
        return torch.stack([-y[..., 0], slowness * (6 * y[..., 0]).sin() * y[..., 0]], -1)

    flow = nf.train_flow_map(field, SQUARE, 1.0, tol=tol)
    x = points_in(SQUARE)
    change = slowness * ((6 * x[:, 0] / math.e).cos() - (6 * x[:, 0]).cos()) / 6
    assert (flow(x)[:, 1] - x[:, 1] - change).norm() < 1e-2 * change.norm()


@pytest.mark.parametrize("options", [{}, {"links": 1, "rtol": 1e-2}])
@pytest.mark.slow
def test_components_that_have_one_value_in_a_cloud_are_judged_on_a_scale_of_their_own(options):
    def field(t, y):
        amount, product, clock, rate = y.unbind(-1)
        return torch.stack([-rate * amount, rate * amount, 1 + 0 * clock, 0 * rate], -1)

    x = points_in([(1, 2), (0, 0), (5, 5), (2, 2)], 200)
    flow = nf.train_flow_map(field, nf.Cloud(x), 0.1, **options)
    product = x[:, 0] * -math.expm1(-0.2)
    error = (flow(x)[:, 1] - product).square().mean().sqrt() / product.std()
    assert flow.status == "ok"
    assert flow.report["component_errors"][1] == pytest.approx(float(error), rel=0.5, abs=1e-8)


def test_the_papers_step_is_doubted_where_its_first_fit_drowns_the_change():
    with pytest.warns(nf.NeuralFlowWarning, match="moves by only"):
        flow = nf.train_flow_map(lambda t, y: -y, [(1, 2)], 3e-10, hidden=[2], h=1.0)
    assert flow.status == "unreliable"


@pytest.mark.parametrize("options", [{}, {"links": 1}])
@pytest.mark.slow
def test_a_map_that_is_wrong_in_the_lower_decades_is_not_ok(options, monkeypatch):
    monkeypatch.setattr(work, "LIMITS", WorkLimits(1.0, 1.0))

    def field(t, y):
        return 1 / (1 + 1e10 * y * y) + 0.01 * y  # the first term is lost on the uniform measure

    with pytest.warns(nf.NeuralFlowWarning, match="far off at y"):
        flow = nf.train_flow_map(field, [(0, 1)], 1e-3, **options)
    assert flow.status == "unreliable"
    assert flow.report["max_error"] > 1e-5


@pytest.mark.parametrize(
    ("options", "status"),
    [({}, "unreliable"), ({"links": 1}, "ok"), ({"links": 1, "rtol": 0.1}, "unreliable")],
)
def test_an_error_that_could_not_be_measured_is_said_so(options, status, monkeypatch):
    def fail(*_):
        raise ReferenceFailure(0.1, 0.0, "It broke down.")

    monkeypatch.setattr(TrueStates, "_solve", fail)
    report = quietly(lambda t, y: -y, [(1, 2)], 0.2, **options).report
    assert report["status"] == status
    assert report["relative_error"] is report["component_errors"] is None
    assert "was not measured" in report["message"]
    assert "It broke down." in " ".join([report["message"], *report["reasons"]])


def test_the_calls_of_a_field_for_one_state_stay_within_the_budget(monkeypatch):
    budget = 3.0
    monkeypatch.setattr(work, "LIMITS", WorkLimits(budget, budget))
    calls = []

    def field(t, y):
        calls.append(t)
        return [y[1], -math.sin(y[0])]

    with pytest.warns(nf.NeuralFlowWarning, match="one state at a time"):
        flow = nf.train_flow_map(field, SQUARE, 1.0, rtol=1e-2)
    assert flow.status == "ok"
    assert len(calls) * work.COSTS.call < budget


@pytest.mark.parametrize("shape", [(2, 4), (4,), (2, 1)])
def test_a_time_slice_refuses_states_that_are_not_on_the_last_axis(shape):
    module = nf.train_flow_map(lambda t, y: -y, SQUARE, 0.1, rtol=0.1).at(0.05)
    with pytest.raises(RuntimeError):
        module(torch.zeros(shape, dtype=torch.float64))


@pytest.mark.slow
def test_a_short_pulse_in_a_trace_species_is_met_beside_a_large_forcing():
    def field(t, y):
        return doubles(1e3 * t, 1e-6 if 0.613 <= t < 0.615 else 0.0)

    flow = nf.train_flow_map(field, [(300, 400), (0, 1e-9)], 1.0, rtol=1e-3)
    assert flow([350.0, 0.0]).tolist() == pytest.approx([850, 2e-9], rel=1e-3, abs=0)
