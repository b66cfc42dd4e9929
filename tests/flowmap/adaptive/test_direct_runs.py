"""Whole runs with direct links, against closed forms and SciPy."""

import math
import pickle

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import neuralflow as nf
from neuralflow.flowmap import work
from neuralflow.runs.budget import WorkLimits
from tests.helpers import doubles, points_in

DOMAIN = {"k": nf.Log(0.1, 10), "dose": (50, 200), "volume": 3.0}
START = {"A": "dose", "B": 0}
INPUTS = torch.from_numpy(points_in([(0.1, 10), (50, 200), (3, 3)], 200))
TIMES = doubles(0, 1e-4, 0.03, 0.4, 2, 5)


def conversion(t, y, p):
    flux = p[..., 0] * y[..., 0]
    return torch.stack([-flux, flux], -1)


def converted(p, times):
    left = p[:, 1] * torch.exp(-times[:, None] * p[:, 0])
    return torch.stack([left, p[:, 1] - left], -1)


def worst_rms(relative_errors):
    return float(relative_errors.square().mean(1).sqrt().max())


def train(t_end=5.0, **options):
    return nf.train_flow_map(conversion, DOMAIN, t_end, initial=START, rtol=1e-3, **options)


@pytest.fixture(scope="module")
def flow():
    return train(atol=1e-6)


def test_each_state_is_right_relative_to_itself_over_five_decades(flow):
    true = converted(INPUTS, TIMES)
    assert flow.status == "ok" and all(link["direct"] for link in flow.report["chain"])
    assert worst_rms((flow.trajectory(INPUTS, TIMES) - true) / (true + 1e-3)) < 1e-3


def test_no_state_is_negative_and_the_total_holds_to_rounding(flow):
    y = flow.trajectory(INPUTS, TIMES)
    assert (y >= 0).all()
    assert torch.allclose(y.sum(-1), INPUTS[:, 1].expand(len(TIMES), -1), rtol=1e-14, atol=0)


def test_inputs_go_by_name_and_those_outside_get_a_warning(flow):
    assert (flow.inputs, flow.outputs) == (["k", "dose", "volume"], ["A", "B"])
    assert flow.domain == [(0.1, 10), (50, 200), (3, 3)]
    assert torch.equal(flow({"dose": INPUTS[:, 1], "k": INPUTS[:, 0]}, 0.5), flow(INPUTS, 0.5))
    for outside, fate in (([0.0999, 100, 3], "extrapolated"), ([1, 100, 2], "was fixed at 3")):
        with pytest.warns(nf.NeuralFlowWarning, match=fate):
            flow(outside)
    with pytest.raises(nf.InputError, match="starts from `initial`"):
        flow.rollout(INPUTS, 2)


def test_the_derivatives_by_the_inputs_and_the_time_are_the_true_ones(flow):
    p = doubles(1.5, 100, 3).requires_grad_()
    t = doubles(0.4)[0].requires_grad_()
    by_inputs, by_time = torch.autograd.grad(flow(p, t)[0], (p, t))
    decay = math.exp(-0.6)
    assert by_inputs.tolist() == pytest.approx([-40 * decay, decay, 0], rel=0.02)
    assert float(by_time) == pytest.approx(-150 * decay, rel=0.02)


def test_a_time_slice_a_file_and_a_pickle_give_the_same_values(flow, tmp_path):
    flow.save(tmp_path / "flow.safetensors")
    for copy in (nf.load(tmp_path / "flow.safetensors"), pickle.loads(pickle.dumps(flow))):
        assert copy.outputs == flow.outputs
        assert torch.equal(copy.trajectory(INPUTS, TIMES), flow.trajectory(INPUTS, TIMES))
    module = pickle.loads(pickle.dumps(flow.at(4.0)))
    assert torch.allclose(module(INPUTS.view(2, -1, 3)).flatten(0, 1), flow(INPUTS, 4.0), rtol=1e-9)


@pytest.mark.slow
def test_a_run_that_is_stopped_within_a_later_link_resumes_to_the_bit(flow, tmp_path):
    class Stop(nf.DivergenceError):
        pass

    def stop(step):
        if step.segment == 1:
            raise Stop("Enough.")

    with pytest.raises(Stop) as stopped:
        train(atol=1e-6, callback=stop)
    with pytest.raises(nf.InputError, match="atol"):
        train(resume=stopped.value.partial)
    resumed = train(atol=1e-6, resume=stopped.value.partial)
    assert resumed.report["chain"] == flow.report["chain"]
    assert torch.equal(resumed.trajectory(INPUTS, TIMES), flow.trajectory(INPUTS, TIMES))


@pytest.mark.parametrize("direction", [1, -1])
def test_a_finished_run_can_be_extended(direction):
    extended = train(0.2 * direction, resume=train(0.1 * direction))
    times = direction * doubles(0.05, 0.15, 0.2)
    true = converted(INPUTS, times)
    errors = (extended.trajectory(INPUTS, times) - true) / true.std(1).amax(0)
    assert extended.status == "ok" and worst_rms(errors) < 1.5e-3


def test_a_start_that_is_no_affine_function_is_learnt():
    flow = nf.train_flow_map(lambda t, y: -y, [(0, 3)], 1.0, initial=lambda p: p.sin(), rtol=1e-4)
    p = doubles(0.3, 1.5, 2.9)
    assert flow(p, 0.0).shape == flow.at(0.5)(p).shape == flow.at(0.5)(p[:, None]).shape == (3, 1)
    assert torch.allclose(flow(p, 0.0)[:, 0], p.sin(), atol=2e-4)
    assert torch.allclose(flow(p)[:, 0], p.sin() / math.e, atol=2e-4)
    assert 0 < flow.report["initial_error"] < 1e-4


def test_an_appended_rate_over_six_decades_is_logarithmic_and_comes_back_exactly():
    def field(t, y):
        return torch.stack([-y[..., 1] * y[..., 0], 0 * y[..., 1]], -1)

    flow = nf.train_flow_map(field, [(0.5, 1.5), (1e-3, 1e3)], 10.0, rtol=1e-3)
    k = torch.logspace(-3, 3, 13, dtype=torch.float64)
    y = flow(torch.stack([torch.ones_like(k), k], 1))
    assert torch.allclose(y[:, 0], torch.exp(-10 * k), atol=2e-3) and torch.equal(y[:, 1], k)
    assert "axis 1 as logarithmic" in flow.report["message"]


def test_a_named_cloud_of_parameters_is_a_domain():
    points = points_in([(-2, 2), (50, 200)], 600)
    cloud = nf.Cloud({"k": 10 ** points[:, 0], "dose": points[:, 1]})
    flow = nf.train_flow_map(conversion, cloud, 1.0, initial=START, rtol=3e-3)
    assert flow.status == "ok" and "k as logarithmic" in flow.report["message"]
    assert float(flow({"k": 0.5, "dose": 100})[0]) == pytest.approx(100 / math.e**0.5, abs=0.3)


@pytest.mark.slow
def test_stiff_kinetics_over_ten_decades_agree_with_scipy():
    def field(t, y, p):
        a, b, c = y.T
        slow = p.T[0] * a - 1e4 * b * c
        fast = p.T[1] * b * b
        return np.stack([-slow, slow - fast, fast], -1)

    floor = np.array([1e-6, 1e-10, 1e-6])
    domain = [nf.Log(0.01, 0.1), nf.Log(1e7, 1e8)]
    flow = nf.train_flow_map(field, domain, 1e5, initial=[1, 0, 0], rtol=1e-2, atol=1e-2 * floor)
    times = np.logspace(-9, 5, 29)
    p = np.array([0.04, 3e7])
    solution = solve_ivp(
        field, (0, 1e5), [1, 0, 0], "LSODA", times, args=(p,), rtol=1e-8, atol=1e-6 * floor
    )
    errors = (flow.trajectory(p, times).numpy() - solution.y.T) / (solution.y.T + floor)
    assert flow.status == "ok" and np.abs(errors).max() < 2e-2


@pytest.mark.parametrize(
    ("field", "cause"),
    [
        (lambda t, y, p: p * y * y, "blow up"),
        (lambda t, y, p: p * y * y + 0 * torch.where(p > 0.5, 1 - p * y / 9, 1).sqrt(), "NaN"),
    ],
)
@pytest.mark.slow
def test_a_few_failing_trajectories_are_named_and_spoil_no_others(field, cause):
    with pytest.warns(nf.NeuralFlowWarning, match=f"trajectories failed.*rate between.*{cause}"):
        flow = nf.train_flow_map(field, {"rate": (-1, 1.02)}, 1.0, initial=[1], rtol=1e-2)
    p = torch.linspace(-1, 0.8, 19, dtype=torch.float64)
    assert flow.status == "unreliable"
    assert torch.allclose(flow(p)[:, 0], 1 / (1 - p), atol=0.03)
    failing = torch.linspace(1, 1.02, 9, dtype=torch.float64)
    assert flow.covers(p).all() and not pickle.loads(pickle.dumps(flow)).covers(failing).any()
    with pytest.warns(nf.NeuralFlowWarning, match="near inputs whose trajectories failed"):
        flow(failing)


def test_sliding_on_a_jump_is_refused_with_its_cause():
    def friction(t, y):
        return torch.stack([y[..., 1], -2 * y[..., 1].sign()], -1)

    with pytest.raises(nf.DivergenceError, match="slide along a jump") as refusal:
        nf.train_flow_map(friction, [(0, 1), (1, 3)], 1.0)
    assert 0.4 < refusal.value.partial.t_end <= 0.5


def test_a_spent_budget_still_covers_the_interval_and_says_so(monkeypatch):
    monkeypatch.setattr(work, "LIMITS", WorkLimits(0.2, 0.2))
    with pytest.warns(nf.NeuralFlowWarning, match="was not met"):
        flow = nf.train_flow_map(conversion, DOMAIN, 5.0, initial=START, rtol=1e-8)
    true = converted(INPUTS, TIMES)
    assert worst_rms((flow.trajectory(INPUTS, TIMES) - true) / 40) < 0.05
