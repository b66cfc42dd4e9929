"""The paper's scheme for flow maps, from end to end."""

import io
import json
import pickle
import subprocess
import sys
import warnings

import numpy as np
import onnxruntime
import pytest
import torch

import neuralflow as nf
from neuralflow.flowmap.fields import (
    lotka_volterra,
    lotka_volterra_invariant,
    pendulum,
    van_der_pol,
)
from neuralflow.flowmap.paper.subject import PaperFlowMap
from neuralflow.quadrature import Box, gauss
from tests.helpers import ROUGH_FIT, SQUARE, l2, points_in, scipy_flow

_FIRST_FITS = {}


@pytest.fixture(autouse=True)
def cached_first_fits(monkeypatch):
    """Most runs here start with the same fit of the identity, so it is made only once."""
    first_fit = PaperFlowMap.first_fit

    def cached(subject):
        key = json.dumps(subject.first_fit_key())
        if key not in _FIRST_FITS:
            _FIRST_FITS[key] = first_fit(subject)
        return _FIRST_FITS[key].clone()

    monkeypatch.setattr(PaperFlowMap, "first_fit", cached)


def train(field=lotka_volterra, domain=SQUARE, **options):
    return nf.train_flow_map(field, domain, **{"first_fit": ROUGH_FIT} | options)


def true_error(flow, field, t):
    box = Box(flow.domain)
    rule = gauss(len(flow.domain), 23)
    x = box.from_reference(rule.points).numpy()
    gap = flow(x, t).numpy() - scipy_flow(field, x, flow.t_start, t)
    return box.root_volume * float(rule.weights.numpy() @ (gap**2).sum(1)) ** 0.5


@pytest.mark.slow
def test_the_default_run_is_accurate_and_its_figures_are_true(flow):
    assert flow.status == "ok"
    assert flow.report["initial_error"] <= 1e-5
    assert flow.error == pytest.approx(true_error(flow, lotka_volterra, 1.0), rel=0.02)
    assert flow.error <= 2e-4
    assert flow.error <= flow.error_bound <= 30 * flow.error


def test_between_steps_is_within_twice_the_error_around(flow):
    times = [0.0, *flow.history["t"].tolist()]
    for n in range(0, len(times) - 1, 25):
        before, after = times[n : n + 2]
        errors = [true_error(flow, lotka_volterra, t) for t in (before + 1e-15, after)]
        assert true_error(flow, lotka_volterra, 0.4 * before + 0.6 * after) <= 2 * max(errors)


def test_the_seed_decides_the_result(monkeypatch):
    monkeypatch.undo()  # each run makes its own first fit
    quick_fit = nf.FirstFit(tol=3e-3, starts=1)

    def image(seed):
        return train(eps=1e-3, t_end=0.2, first_fit=quick_fit, seed=seed)([1.0, 2.0])

    first = image(5)
    assert torch.equal(first, image(5))
    assert not torch.equal(first, image(6))


@pytest.mark.parametrize("convert", [torch.tensor, np.array, np.float32, lambda x: x])
@pytest.mark.parametrize("x", [[1.0, 2.0], [[1, 2]], [[[1.0, 2.0]] * 3] * 2])
def test_inputs_of_any_type_and_shape(flow, convert, x):
    image = flow(convert(x), np.float32(0.5))
    assert (image.shape, image.dtype) == (np.shape(x), torch.float64)
    assert torch.allclose(image.reshape(-1, 2), flow([[1.0, 2.0]], 0.5), atol=1e-12)


def test_misuse_of_a_trained_map(flow):
    assert flow(np.empty((0, 2))).shape == (0, 2)
    for t in (1.001, -0.001, float("nan")):
        with pytest.raises(nf.InputError):
            flow([1.0, 1.0], t)
    with pytest.raises(nf.InputError, match="last axis"):
        flow(np.ones((2, 3)))
    with pytest.warns(nf.NeuralFlowWarning, match="outside"):
        flow([3.0, 1.0])


def test_the_derivative_in_x_is_the_flows(flow):
    x = np.array([[1.2, 1.7], [1.2 + 1e-6, 1.7], [1.2, 1.7 + 1e-6]])
    ends = scipy_flow(lotka_volterra, x, 0, 1)
    found = torch.autograd.functional.jacobian(flow, torch.tensor(x[0]))
    assert torch.allclose(torch.vmap(torch.func.jacrev(flow))(torch.tensor(x))[0], found)
    assert np.allclose(found, (ends[1:] - ends[0]).T / 1e-6, atol=2e-3)


def test_a_time_slice_is_plain_torch_and_exports(flow, tmp_path):
    module = flow.at(0.37)
    x = torch.tensor(points_in(SQUARE, 7))
    assert sum(parameter.numel() for parameter in module.parameters()) == 62
    pickled = io.BytesIO()
    torch.save(module, pickled)
    assert b"neuralflow" not in pickled.getvalue()
    assert torch.allclose(module(x), flow(x, 0.37), atol=1e-11)
    assert torch.equal(torch.export.export(module, (x,), strict=False).module()(x), module(x))
    torch.onnx.export(module, (x,), tmp_path / "flow.onnx", input_names=["x"], verbose=False)
    session = onnxruntime.InferenceSession(tmp_path / "flow.onnx")
    assert np.allclose(session.run(None, {"x": x.numpy()})[0], flow(x, 0.37), atol=1e-9)


def forced(t, y):
    return torch.stack([y[..., 1], torch.cos(5 * t) - y[..., 0]], -1)


@pytest.mark.parametrize("field", [lotka_volterra, pendulum, van_der_pol, forced])
@pytest.mark.parametrize(("eps", "h"), [(1e-2, 0.5), (1e-3, 0.05), (1e-6, 0.1), (1e-4, "auto")])
def test_a_run_is_under_its_bound_or_says_that_it_is_unreliable(field, eps, h):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            flow = train(field, eps=eps, h=h, t_end=0.5, seed=1)
        except nf.DivergenceError as failure:
            assert failure.partial.status == "diverged" and h != "auto"
            return
    assert (flow.status == "unreliable") == bool(caught)
    assert not any("above the bound" in reason for reason in flow.report["reasons"][:1])
    if flow.status == "ok":
        assert true_error(flow, field, 0.5) <= flow.error_bound


def test_a_step_too_large_is_flagged_although_the_defect_is_small():
    with pytest.warns(nf.NeuralFlowWarning, match="curvature term"):
        flow = train(eps=1e-4, h=0.1)
    assert flow.error > 10 * flow.report["defect_integral"]


def test_too_few_nodes_are_flagged():
    with pytest.warns(nf.NeuralFlowWarning, match="more nodes"):
        train(eps=1e-4, quadrature=nf.Quadrature(order=3))


def test_tol_is_met_and_costs_more_as_it_falls():
    loose, tight = (train(tol=tol, first_fit=None) for tol in (3e-2, 1e-3))
    assert loose.error <= 3e-2 and tight.error <= 1e-3
    assert loose.report["steps"] < tight.report["steps"]


def test_a_tol_out_of_reach_keeps_the_result():
    with pytest.warns(nf.NeuralFlowWarning, match="tol=1e-09 was not met.*too small"):
        flow = train(hidden=[3], tol=1e-9, t_end=0.1)
    assert flow.status == "unreliable" and flow.error < 1e-2


@pytest.mark.parametrize("eps_rule", ["newton", "factor3"])
def test_automatic_eps_with_a_fixed_step(eps_rule):
    flow = train(h=0.02, eps_rule=eps_rule)
    assert flow.history["h"].tolist() == pytest.approx([0.02] * 50)
    assert flow.error < 1e-2


def test_backward_and_empty_intervals():
    flow = train(t_start=1.0, t_end=0.7, eps=1e-4)
    assert true_error(flow, lotka_volterra, 0.8) < 2e-3
    assert flow.error <= flow.error_bound
    still = train(t_end=0.0)
    assert still.error <= still.error_bound < 1e-3
    assert torch.allclose(still([1.0, 2.0]), torch.tensor([1.0, 2.0]).double(), atol=1e-3)


@pytest.mark.parametrize(("sizes", "clock"), [([1e6, 1e6], 1.0), ([1e-4, 1e5], 1e-9)])
def test_units_do_not_matter(sizes, clock):
    sizes = torch.tensor(sizes, dtype=torch.float64)

    def field(t, y):
        return lotka_volterra(t, y / sizes) * sizes / clock

    domain = [(0.5 * size, 2.5 * size) for size in sizes.tolist()]
    flow = train(field, domain, t_end=0.5 * clock, eps=1e-4)
    x = points_in(SQUARE)
    gap = flow(x * sizes.numpy()) / sizes - torch.tensor(scipy_flow(lotka_volterra, x, 0, 0.5))
    assert l2(gap, SQUARE) < 2e-3
    assert flow.error <= flow.error_bound <= 100 * flow.error


@pytest.mark.parametrize(
    ("field", "domain"),
    [
        (lambda t, y: -y, [(1000.0, 1000.01)]),
        (lotka_volterra, [(2.0, 2.0001), (1.0, 1.0001)]),
        (lotka_volterra, [(2.0, 2.0001), (0.5, 2.5)]),
    ],
    ids=["far", "tiny", "thin"],
)
def test_narrow_boxes(field, domain):
    flow = train(field, domain, t_end=0.5)
    x = points_in(domain)
    exact = scipy_flow(field, x, 0, 0.5)
    assert (np.abs(flow(x).numpy() - exact).max(0) < 2e-3 * np.ptp(exact, axis=0)).all()
    assert flow.error <= flow.error_bound


def test_five_dimensions_against_the_closed_form():
    domain = [(-1, 1)] * 5
    rates = torch.linspace(-1, 0.5, 5, dtype=torch.float64)
    flow = train(lambda t, y: rates * y, domain, t_end=0.3, hidden=[10], eps=1e-4)
    x = torch.tensor(points_in(domain))
    assert l2(flow(x) - x * (0.3 * rates).exp(), domain) <= min(flow.error_bound * 1.5, 1e-2)


@pytest.mark.slow
def test_refining_reports_both_errors():
    flow = train(eps=1e-3, refine=True)
    assert flow.error < flow.report["error_before_refine"] / 10
    assert flow.error == pytest.approx(true_error(flow, lotka_volterra, 1.0), rel=0.05)


def test_the_integral_of_the_invariant_can_be_held():
    rule = gauss(2, 16)
    x = Box(SQUARE).from_reference(rule.points)

    def drift(flow):
        first, last = (rule.weights @ lotka_volterra_invariant(flow(x, t)) for t in (0, 1))
        return abs(first - last)

    assert drift(train(eps=1e-2)) > 1e-5
    assert drift(train(eps=1e-2, conserve=[lotka_volterra_invariant])) < 1e-10


def test_a_blow_up_ends_with_its_time_and_the_last_good_state():
    with pytest.raises(nf.DivergenceError, match=r"blow up near t = 0\.(5|49)") as caught:
        train(lambda t, y: y * y, [(1, 2)], eps=1e-3)
    partial = caught.value.partial
    assert 0.3 < partial.t_end < 0.5
    assert float(partial([1.5], 0.2)) == pytest.approx(1.5 / 0.7, abs=1e-2)


@pytest.mark.slow
def test_a_stiff_field_takes_twenty_times_fewer_implicit_steps():
    def relaxing(t, y):
        return -1e5 * (y - torch.cos(t)) - torch.sin(t)

    options = {"domain": [(0.9, 1.1)], "hidden": [2], "eps": 1e-3, "quadrature": nf.Quadrature(12)}
    implicit = train(relaxing, method="implicit_midpoint", **options)
    assert float(implicit([1.05])) == pytest.approx(np.cos(1), abs=1e-3)
    with pytest.raises(nf.DivergenceError, match="stiff.*implicit_midpoint"):
        train(relaxing, max_steps=20 * implicit.report["steps"], **options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"eps": 0}, "eps must be positive"),
        ({"h": float("nan")}, "h must be a finite"),
        ({"domain": [(2, 1), (0, 1)]}, "empty"),
        ({"domain": []}, "pair for each axis"),
        ({"epsilon": 1e-3}, "epsilon"),
        ({"hidden": [1]}, "cannot carry"),
        ({"hidden": [10**5] * 2}, "GB of memory"),
        ({"h": 1e-12}, "GB of memory"),
        ({"quadrature": nf.Quadrature(order=10, cells=10**5)}, "GB of memory"),
        ({"device": "nowhere"}, "device"),
    ],
)
def test_bad_arguments(options, words):
    with pytest.raises(nf.InputError, match=words):
        train(**options)


@pytest.mark.slow
def test_importing_and_training_leave_the_process_alone(flow):
    program = """
import pickle, sys, torch
def state():
    return torch.get_default_dtype(), torch.get_num_threads(), torch.get_rng_state().tolist()
torch.set_num_threads(2)
before = state()
flow, value = pickle.load(sys.stdin.buffer)  # which must import all that the result needs
assert torch.equal(flow([1.0, 2.0], 0.3), value)
import neuralflow as nf
import neuralflow.public
assert not {"hydra", "tensorboard", "matplotlib", "torchdiffeq"} & set(sys.modules)
nf.train_flow_map(lambda t, y: -y, [(0, 1)], eps=1e-3)
assert state() == before
"""
    pickled = pickle.dumps((flow, flow([1.0, 2.0], 0.3)))
    subprocess.run([sys.executable, "-c", program], input=pickled, check=True)


def test_a_metric_of_four_doubles_eps():
    x = [1.0, 2.0]
    options = {"t_end": 0.1, "h": 0.05}
    plain = train(eps=2e-2, **options)(x)
    for metric in ([4.0] * 62, 4 * torch.eye(62)):
        assert torch.allclose(train(eps=1e-2, metric=metric, **options)(x), plain, atol=1e-10)


def test_the_bound_follows_the_linearized_flow_and_not_its_worst_rate():
    matrix = torch.tensor([[0.0, 9.0], [-1.0, 0.0]], dtype=torch.float64)  # the worst rate is 4
    flow = train(lambda t, y: y @ matrix.T, [(-1, 1)] * 2, t_end=4.0, hidden=[], eps=1e-2, h=0.02)
    x = torch.tensor(points_in(flow.domain))
    error = l2(flow(x) - x @ torch.linalg.matrix_exp(4 * matrix).T, flow.domain)
    # No error ever grows more than 3 times, and the margin is 1.5. The worst rate would give e¹⁶.
    assert error <= flow.error_bound <= 3 * 1.5 * flow.report["local_error_sum"]
