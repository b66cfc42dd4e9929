"""The paper's step with named, fixed and logarithmic axes, `initial` and `atol`."""

import math

import pytest
import torch
from torch import nn

import neuralflow as nf
from neuralflow.flowmap.api import FLOW_MAP
from tests.helpers import doubles, random

DOMAIN = {"k": nf.Log(0.6, 3), "volume": 2.0}
INPUTS = torch.stack([torch.logspace(math.log10(0.6), math.log10(3), 9), torch.full((9,), 2)], 1)
INPUTS = INPUTS.double().clamp(0.6, 3)
ROUGH_FIT = nf.FirstFit(tol=1e-4, starts=1, steps=40)
FEW_NODES = nf.Quadrature(order=24)


def absorption(t, y, p):
    a, b = y.unbind(-1)
    k = p[..., 0]
    return torch.stack([-k * a, k * a - b / 2], -1)


def absorbed(p, t, dose=1.0):
    k = p[:, 0]
    a = (-k * t).exp()
    return torch.stack([dose * a, dose * k * (math.exp(-t / 2) - a) / (k - 0.5)], 1)


def trained(**options):
    options = {"t_end": 0.2, "initial": {"A": 1, "B": 0}, "quadrature": FEW_NODES} | options
    return nf.train_flow_map(absorption, DOMAIN, **options)


def own_model():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 2, bias=False))


def decay(t, y):
    amount, k = y.unbind(-1)
    return torch.stack([-k * amount, 0 * k], -1)


def subject_of(field, domain, **options):
    return FLOW_MAP.subject(FLOW_MAP.Options(field, domain, 0.2, scheme="paper", **options), None)


@pytest.mark.parametrize(
    "options",
    [
        {"hidden": [6], "method": "implicit_midpoint"},
        {"hidden": [12], "subset": 40},
        {"model": own_model()},
        {"hidden": [8], "links": 2},
    ],
    ids=["implicit", "subset", "model", "links"],
)
def test_a_fixed_start_is_followed_within_the_bound_and_survives_a_file(options, tmp_path):
    options = options | {"eps": 1e-2, "h": 0.04}
    flow = trained(**options)
    assert torch.equal(flow(INPUTS, 0.0), absorbed(INPUTS, 0.0))
    assert (flow(INPUTS) - absorbed(INPUTS, 0.2)).abs().max() < 2e-2
    k = torch.logspace(math.log10(0.6), math.log10(3), 400, dtype=torch.float64).clamp(0.6, 3)
    squares = (flow({"k": k}) - absorbed(k[:, None], 0.2)).square().sum(1)
    error = math.sqrt(math.log(5) * squares.mean())
    assert error == pytest.approx(flow.error, rel=0.1)
    assert error < flow.error_bound < 20 * error

    flow.save(tmp_path / "flow.safetensors")
    loaded = nf.load(tmp_path / "flow.safetensors", model=options.get("model"))
    assert loaded.outputs == ["A", "B"]
    assert torch.allclose(loaded.at(0.13)(INPUTS[None]), flow(INPUTS[None], 0.13), atol=1e-13)


def test_eulers_method_has_order_one():
    errors = [trained(hidden=[8], eps=1e-2, h=h, method="euler").error for h in (0.02, 0.01)]
    assert math.log2(errors[0] / errors[1]) == pytest.approx(1, abs=0.15)


def test_an_extended_run_keeps_its_frame():
    options = {"hidden": [6], "eps": 1e-2, "h": 0.04}
    shorter = trained(**options, t_end=0.12)
    longer = trained(**options, resume=shorter)
    assert torch.equal(longer(INPUTS, 0.1), shorter(INPUTS, 0.1))
    assert (longer(INPUTS) - absorbed(INPUTS, 0.2)).abs().max() < 5e-3


@pytest.mark.parametrize("links", [None, 2])
def test_a_start_that_is_not_affine_is_fitted(links):
    def initial(p):
        return torch.stack([p[..., 0].sqrt(), 0 * p[..., 0]], -1)

    flow = trained(initial=initial, hidden=[6], links=links, eps=1e-2, h=0.04, first_fit=ROUGH_FIT)
    for t in (0.0, 0.2):
        assert (flow(INPUTS, t) - absorbed(INPUTS, t, INPUTS[:, 0].sqrt())).abs().max() < 2e-2


@pytest.mark.parametrize("links", [None, 2])
def test_an_appended_constant_is_exact_in_every_decade(links):
    flow = nf.train_flow_map(decay, [1.0, (1e-5, 1)], 0.2, rtol=3e-2, links=links, hidden=[8])
    k = torch.logspace(-5, 0, 11, dtype=torch.float64)
    x = torch.stack([torch.ones_like(k), k], 1)
    for y in (flow(x), flow.at(0.2)(x)):
        assert torch.equal(y[:, 1], k)
        assert (y[:, 0] - (-0.2 * k).exp()).abs().max() < 5e-3
    assert "as logarithmic" in flow.report["message"]


def test_a_wide_state_that_moves_stays_linear_unless_it_is_told():
    def second_order(t, y):  # its first component is at rest at the start
        return torch.stack([y[..., 1], -y[..., 0]], -1)

    assert subject_of(second_order, [(1e-3, 2), 0.0]).axes.is_log == [False, False]
    assert subject_of(second_order, [nf.Log(1e-3, 2), 0.0]).axes.is_log == [True, False]
    flow = nf.train_flow_map(lambda t, y: -y, {"c": (1e-3, 2)}, 0.1, eps=1e-3, h=0.05, links=1)
    assert "treats c as linear" in flow.report["message"]


def test_atol_asks_for_more_of_a_state_that_gets_small():
    options = {"initial": [1], "rtol": 1e-2, "links": 1, "quadrature": FEW_NODES}
    k = torch.linspace(5, 7, 9, dtype=torch.float64)
    flow = nf.train_flow_map(lambda t, y, p: -p * y, [(5, 7)], 1.0, atol=1e-8, **options)
    assert flow.status == "ok"
    assert (flow(k[:, None])[:, 0] * k.exp() - 1).square().mean().sqrt() < 1e-2


def test_first_fits_are_shared_only_by_runs_that_fit_the_same_values():
    def key(field=absorption, initial=("k", 0), **options):
        return subject_of(field, DOMAIN, initial=initial, **options).first_fit_key()

    assert key(eps=1e-3) == key(h=0.1)
    assert key() != key(initial=(0, "k"))
    assert key() != key(field=lambda t, y, p: p[..., :1].sin() * y)


def test_a_cloud_of_parameters_keeps_an_integral():
    def exchange(t, y, p):
        rate = p[..., 0] * y[..., 0] - p[..., 1] * y[..., 1]
        return torch.stack([-rate, rate], -1)

    p = (0.2 * random(0, 200, 2)).exp()
    options = {"hidden": [6], "eps": 3e-2, "h": 0.04, "quadrature": nf.Quadrature(sobol=64)}
    conserve = [lambda y: y.sum(-1)]
    flow = nf.train_flow_map(
        exchange, nf.Cloud(p), 0.2, initial=doubles(1, 0), conserve=conserve, **options
    )
    total = p.sum(1)
    assert (flow(p)[:, 1] - p[:, 0] / total * -(-0.2 * total).expm1()).abs().max() < 5e-3
    assert float(flow(p).sum(1).mean()) == pytest.approx(1, abs=1e-5)
