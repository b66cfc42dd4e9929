"""Whole runs of the adaptive scheme, against closed forms and SciPy."""

import io
import math
import warnings

import numpy as np
import onnxruntime
import pytest
import torch
from scipy.integrate import solve_ivp

import neuralflow as nf
from neuralflow import checkpoint
from neuralflow.flowmap import fields, work
from neuralflow.quadrature import Box, gauss
from neuralflow.runs.budget import WorkLimits
from tests.flowmap.adaptive.parts import rotation, stiff_rotation
from tests.helpers import SQUARE, doubles, l2, points_in, scipy_flow

pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit.script:DeprecationWarning")


def relative(found, exact, x):
    extent = np.maximum(exact.var(0), x.var(0)).sum()
    return float(np.sqrt(((np.asarray(found) - exact) ** 2).sum(1).mean() / extent))


def worst(flow, field, x, fractions=(0.013, 0.21, 0.55, 0.87, 1.0)):
    """The largest relative error at these fractions of the interval."""
    times = [flow.t_start + fraction * (flow.t_end - flow.t_start) for fraction in fractions]
    return max(relative(flow(x, t), scipy_flow(field, x, flow.t_start, t), x) for t in times)


def duffing(t, y):
    x, v = y.unbind(-1)
    return torch.stack([v, x - x**3 - 0.2 * v + 0.3 * torch.cos(1.2 * t)], -1)


@pytest.fixture(scope="module")
def periodic():
    return nf.train_flow_map(fields.lotka_volterra, SQUARE, 12.0)


def test_values_are_the_same_with_and_without_derivatives(periodic):
    x = torch.from_numpy(points_in(SQUARE, 3000))
    for t in (0.2, 12.0):
        assert torch.allclose(periodic(x, t), periodic(x.clone().requires_grad_(), t), 0, 1e-10)


@pytest.mark.slow
def test_the_bound_covers_what_the_solver_loses_over_many_periods():
    x = points_in([(-1, 1)] * 2)
    flow = nf.train_flow_map(rotation, [(-1, 1)] * 2, 64 * math.pi, rtol=1e-5)
    assert flow.status == "ok" and l2(flow(x).numpy() - x, flow.domain) <= flow.error_bound < 1e-4


@pytest.mark.slow
def test_the_bound_covers_a_stiff_solver_over_many_periods_too():
    box = [(-1, 1)] * 3
    x = points_in(box)
    flow = nf.train_flow_map(stiff_rotation, box, 16 * math.pi, rtol=1e-4)
    assert flow.status == "ok"
    assert l2(flow(x).numpy() - x[:, [0, 1, 0]], flow.domain) <= flow.error_bound < 1e-3


@pytest.mark.parametrize(("t_end", "d"), [(14.0, 1), (20.0, 1), (14.0, 2)])
def test_the_edge_between_two_basins_counts_in_the_error_and_the_bound(t_end, d):
    powers = torch.tensor([0.0] * (d - 1) + [1.0])  # the last component is bistable
    box = [(0, 1)] * (d - 1) + [(-1, 2)]
    flow = nf.train_flow_map(lambda t, y: powers * (y - y**3), box, t_end)
    side = np.logspace(-14, 0, 1500)
    x = np.r_[-side[::-1], 2 * side]
    exact = x / np.sqrt(x**2 + (1 - x**2) * math.exp(-2 * t_end))
    others = np.random.default_rng(0).uniform(size=(24 ** (d - 1), 1, d - 1)).repeat(len(x), 1)
    found = flow(np.concatenate([others, np.broadcast_to(x[:, None], (len(others), len(x), 1))], 2))
    error = np.trapezoid(((found[..., -1].numpy() - exact) ** 2).mean(0), x) ** 0.5
    assert error / 2 < flow.error < 2 * error and error < flow.error_bound
    if error > 3e-4:
        assert "thin layer" in flow.report["message"]


@pytest.mark.slow
def test_a_tolerance_that_fails_only_in_a_thin_layer_is_not_called_met():
    with pytest.warns(nf.NeuralFlowWarning, match=r"thin layer near y = \[0\]"):
        flow = nf.train_flow_map(lambda t, y: y - y**3, [(-1, 2)], 30.0, rtol=1e-6)
    assert flow.status == "unreliable"


def test_states_that_decay_are_pointed_out_and_tol_resolves_them():
    rough = nf.train_flow_map(lambda t, y: -y, [(1, 2)], 20.0)
    assert "has shrunk" in rough.report["message"]
    fine = nf.train_flow_map(lambda t, y: -y, [(1, 2)], 20.0, tol=1e-10)
    assert not fine.report.get("message")
    assert float(fine([1.5])) == pytest.approx(1.5 * math.exp(-20), abs=2e-10)


@pytest.mark.slow
def test_a_solver_that_stalls_at_the_edge_of_the_fields_domain_names_the_nan(monkeypatch):
    monkeypatch.setattr(work, "LIMITS", WorkLimits(5.0, 5.0))
    with pytest.raises(nf.DivergenceError, match="NaN"):
        nf.train_flow_map(lambda t, y: -(y - 1).sqrt(), [(1.1, 2)], 1.0)


def test_a_lazily_negated_tensor_gives_the_same_values(periodic):
    x = points_in(SQUARE)
    assert torch.equal(periodic(torch.from_numpy(-1j * x).conj().imag), periodic(x))


@pytest.fixture(scope="module")
def forced():
    return nf.train_flow_map(duffing, [(-1.5, 1.5), (-1, 1)], 4.0)


@pytest.fixture(params=["periodic", "forced"])
def case(request):
    field = duffing if request.param == "forced" else fields.lotka_volterra
    return request.getfixturevalue(request.param), field


def test_the_default_tolerance_holds_at_all_times_and_the_report_is_true(case):
    flow, field = case
    x = points_in(flow.domain, 3000)
    report = flow.report
    assert flow.status == "ok" and worst(flow, field, x[:500]) <= 1e-4
    gaps = np.linalg.norm(flow(x).numpy() - scipy_flow(field, x, 0, flow.t_end), axis=1)
    assert report["rms_error"] == pytest.approx(np.sqrt((gaps**2).mean()), rel=0.3)
    assert gaps.max() / 5 <= report["max_error"] <= 5 * gaps.max()
    assert flow.error == pytest.approx(
        report["rms_error"] * np.ptp(flow.domain, axis=1).prod() ** 0.5
    )
    assert flow.error <= flow.error_bound <= 4 * flow.error


def test_only_a_field_without_t_repeats_a_link(periodic, forced):
    assert periodic.report["chain"][-1]["repeats"] > 3
    chain = forced.report["chain"]
    assert len(chain) > 1 and {link["repeats"] for link in chain} == {1}


def test_times_broadcast_and_have_derivatives_across_links(case):
    flow, field = case
    x = torch.tensor(points_in(flow.domain, 9))
    joints = [link["t"] + k * link["length"] for link in flow.report["chain"][:2] for k in (0, 1)]
    t = doubles(*joints[:2], *np.linspace(0.1, flow.t_end, 7)).requires_grad_()
    each = torch.stack([flow(point, time) for point, time in zip(x, t.tolist())])
    found = flow(x, t)
    assert torch.allclose(found, each, atol=1e-10)
    assert torch.allclose(torch.vmap(flow)(x, t), each, atol=1e-10)
    assert torch.allclose(flow.trajectory(x, t).diagonal().T, each, atol=1e-10)
    (rates,) = torch.autograd.grad(found[:, 0].sum(), t)
    assert torch.allclose(rates, field(t, each)[:, 0], atol=1e-2)
    slope = torch.func.jacfwd(flow)(x[0])
    ends = scipy_flow(field, (x[0] + 1e-6 * torch.eye(3, 2)).numpy(), 0, flow.t_end)
    assert np.allclose(slope, (ends[:2] - ends[2]).T / 1e-6, atol=2e-2)


@pytest.mark.slow
def test_a_time_slice_is_plain_torch_and_exports(case, tmp_path):
    flow, _ = case
    t = 2.37
    module = flow.at(t)
    x = torch.tensor(points_in(flow.domain, 7))
    pickled = io.BytesIO()
    torch.save(module, pickled)
    assert b"neuralflow" not in pickled.getvalue()
    again = torch.load(io.BytesIO(pickled.getvalue()), weights_only=False)
    for each in (
        module,
        again,
        torch.jit.script(module),
        torch.export.export(module, (x,)).module(),
    ):
        assert torch.allclose(each(x), flow(x, t), atol=1e-10)
    assert torch.allclose(module(x[0].float()), flow(x[0], t), atol=1e-5)
    count = sum(parameter.numel() for parameter in flow.at(flow.t_end).parameters())
    assert count == flow.report["parameters"]
    torch.onnx.export(module, (x,), tmp_path / "flow.onnx", input_names=["x"], verbose=False)
    session = onnxruntime.InferenceSession(tmp_path / "flow.onnx")
    assert np.allclose(session.run(None, {"x": x.numpy()})[0], flow(x, t), atol=1e-9)


def test_it_is_saved_whole_and_a_file_cannot_ask_for_endless_work(periodic, tmp_path):
    file = tmp_path / "flow"
    periodic.save(file)
    x = points_in(SQUARE, 5)
    assert torch.equal(nf.load(file)(x, 7.7), periodic(x, 7.7))
    header, tensors = checkpoint.read(file)
    link = header["segments"][-1]["link"]
    link["turn"] = link["start"] + 1e-9
    checkpoint.write(file, header, tensors)
    with pytest.raises(nf.CheckpointError, match="damaged"):
        nf.load(file)


@pytest.mark.parametrize("key", ["rtol", "tol"])
@pytest.mark.parametrize("wanted", [1e-2, 1e-6])
def test_tolerances_are_met_and_not_overdone(key, wanted):
    flow = nf.train_flow_map(fields.van_der_pol, [(-2, 2)] * 2, **{key: wanted})
    reached = (
        flow.error if key == "tol" else worst(flow, fields.van_der_pol, points_in(flow.domain))
    )
    assert wanted / 100 < reached <= wanted


@pytest.mark.parametrize("seed", range(6))
def test_any_units_and_direction(seed):
    random = np.random.default_rng(seed)
    unit = torch.tensor(10 ** random.uniform(-6, 6, 2))
    clock = 10 ** random.uniform(-6, 6) * (-1) ** seed
    shift = unit * torch.tensor(random.normal(size=2) * 100)

    def field(t, y):
        return fields.pendulum(t, (y - shift) / unit) * unit / abs(clock)

    domain = torch.stack([shift - unit, shift + unit], 1)
    flow = nf.train_flow_map(field, domain, 3 * clock, t_start=clock, seed=seed)
    z = points_in([(-1, 1)] * 2)
    found = (flow(torch.tensor(z) * unit + shift) - shift) / unit
    assert relative(found, scipy_flow(fields.pendulum, z, 0, 2 * np.sign(clock)), z) <= 1e-4
    assert flow.error <= flow.error_bound


@pytest.mark.slow
def test_stiff_kinetics_by_component_and_within_the_first_layer():
    domain = [(0.5, 1), (0, 4e-5), (0.05, 0.5)]
    flow = nf.train_flow_map(fields.robertson, domain, 40.0)
    times = [1e-5, 3e-4, 0.02, 3.0, 40.0]

    def rate(t, y):
        return fields.robertson(t, torch.tensor(y)).numpy()

    for x in points_in(domain, 4):
        exact = solve_ivp(rate, (0, 40), x, "Radau", times, rtol=1e-8, atol=1e-13).y.T
        errors = abs(flow.trajectory(x, times).numpy() - exact)
        assert (errors <= 1e-4 * np.ptp(domain, axis=1)).all()
    # The map is so accurate at the end that the allowance for the solver makes up the bound.
    assert flow.error <= flow.error_bound <= 7e-9


def test_a_lattice_gets_one_small_network_for_each_output():
    def ring(t, y):
        return torch.sin(y.roll(1, -1)) - y

    flow = nf.train_flow_map(ring, [(-1, 1)] * 12, 0.2, rtol=1e-3)
    assert all(link["networks"] == 12 and link["inputs"] <= 4 for link in flow.report["chain"])
    x = points_in(flow.domain)
    assert worst(flow, ring, x, (0.3, 1.0)) <= 1e-3
    assert torch.allclose(flow.at(0.1)(torch.tensor(x)), flow(x, 0.1), atol=1e-10)


@pytest.mark.slow
def test_a_target_out_of_reach_gives_the_whole_interval_and_says_what_was_reached(monkeypatch):
    def train(t_end, **options):
        return nf.train_flow_map(duffing, [(-1.5, 1.5), (-1, 1)], t_end, **options)

    monkeypatch.setattr(work, "LIMITS", WorkLimits(0.4, 0.4))
    flow = train(6.0)
    reached = worst(flow, duffing, points_in(flow.domain))
    assert flow.status == "ok" and 1e-4 < reached < 1e-2
    assert "was not reached" in flow.report["message"]
    with pytest.warns(nf.NeuralFlowWarning, match="rtol=0.0001 was not met.*no further"):
        assert train(6.0, rtol=1e-4).t_end == 6.0
    with pytest.warns(nf.NeuralFlowWarning, match="unreliable. The relative error is"):
        assert train(30.0).t_end == 30.0


@pytest.mark.parametrize(
    "conserve", [[], [fields.lotka_volterra_invariant]], ids=["repeats", "chain"]
)
@pytest.mark.slow
def test_resuming_after_any_step_gives_the_same_bits(conserve):
    field = fields.lotka_volterra
    options = {"field": field, "domain": SQUARE, "t_end": 3.0, "rtol": 1e-3, "conserve": conserve}
    whole = nf.train_flow_map(**options)
    with pytest.warns(nf.NeuralFlowWarning, match="interrupted"):
        part = nf.train_flow_map(**options, max_seconds=1e-9)
        assert part.t_end == 0 and part([1.0, 2.0]).tolist() == [1.0, 2.0]
        while part.status == "interrupted":
            part = nf.train_flow_map(**options, max_seconds=1e-9, resume=part)
    x = points_in(SQUARE, 20)
    assert torch.equal(part(x), whole(x)) and part.error_bound == whole.error_bound
    torch.testing.assert_close(part.history, whole.history, rtol=0, atol=0, equal_nan=True)
    longer = nf.train_flow_map(**options | {"t_end": 4.0}, resume=whole)
    assert worst(longer, field, x) <= 1e-3


def test_conserve_holds_the_integral():
    rule = gauss(2, 31)
    invariant = fields.lotka_volterra_invariant
    x = Box(SQUARE).from_reference(rule.points)

    def drift(**options):
        flow = nf.train_flow_map(fields.lotka_volterra, SQUARE, 3.0, rtol=1e-2, **options)
        return abs(rule.weights @ (invariant(flow(x)) - invariant(x)))

    assert drift(conserve=[invariant]) < 1e-9 < 1e-6 < drift()


def test_a_blow_up_keeps_what_came_before():
    with pytest.raises(nf.DivergenceError, match=r"blow up near t = 0\.5") as caught:
        nf.train_flow_map(lambda t, y: y * y, [(1, 2)])
    assert float(caught.value.partial([1.5], 0.4)) == pytest.approx(1.5 / 0.4, abs=1e-3)


def test_empty_intervals_and_fields_at_rest():
    assert nf.train_flow_map(duffing, SQUARE, 0.0)([1.0, 2.0]).tolist() == [1.0, 2.0]
    flow = nf.train_flow_map(lambda t, y: 0 * y, SQUARE)
    assert flow.status == "ok" and flow([1.0, 2.0], 0.3).tolist() == [1.0, 2.0]


def test_rollout(forced):
    flow = nf.train_flow_map(lambda t, y: -y, [(-1, 1)], 0.5)
    exact = doubles(0.9, -0.4) * torch.exp(-0.5 * torch.arange(5.0))[:, None]
    assert torch.allclose(flow.rollout([0.9, -0.4], 4), exact, atol=1e-4)
    with pytest.warns(nf.NeuralFlowWarning, match="outside"):
        nf.train_flow_map(lambda t, y: y, [(-1, 1)]).rollout([[0.9]], 2)
    later = nf.train_flow_map(lambda t, y: -y + (t > 1.5), [(-1, 1)])
    for each in (forced, later):
        with pytest.raises(nf.InputError, match="does not depend on t"):
            each.rollout([0.0] * len(each.domain), 2)


def test_a_rollout_warns_of_a_field_that_only_looks_at_t():
    flow = nf.train_flow_map(lambda t, y: -y + (5 < t < 8), [(0, 1)])
    with pytest.warns(nf.NeuralFlowWarning, match="may depend on t"):
        flow.rollout([0.5], 8)


@pytest.mark.parametrize("width", [1e-2, 1e-6])
def test_a_small_box_that_travels_far(width):
    domain = [(1, 1 + width), (0, width)]
    flow = nf.train_flow_map(lambda t, y: y.flip(-1) * doubles(1, -1), domain, 3.0, rtol=1e-4)
    x = points_in(domain)
    for t in np.linspace(0.1, 3, 23):
        turn = np.array([[math.cos(t), -math.sin(t)], [math.sin(t), math.cos(t)]])
        assert relative(flow(x, t), x @ turn, x) <= 1e-4


@pytest.mark.parametrize("start", [0.3, 0.85])
def test_a_rectangular_dose(start):
    flow = nf.train_flow_map(lambda t, y: -y + 20.0 * (start <= t < start + 0.05), [(0, 1)])
    exact = (0.5 + 20 * math.exp(start) * math.expm1(0.05)) / math.e
    assert float(flow([0.5])) == pytest.approx(exact, abs=3e-5)


@pytest.mark.slow
def test_a_field_that_stalls_any_solver_ends_the_run(monkeypatch):
    monkeypatch.setattr(work, "LIMITS", WorkLimits(0.1, 0.1))
    with pytest.raises(nf.DivergenceError, match="classical solver needs|singular") as caught:
        nf.train_flow_map(lambda t, y: -y.sign(), [(0.5, 1)], 3.0)
    assert float(caught.value.partial([0.8], 0.3)) == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_a_cloud_is_right_on_its_own_points_or_unreliable(seed):
    x = np.vstack([np.random.default_rng(seed).normal(size=(300, 2)) / 10, [2.0, 1.0]])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        flow = nf.train_flow_map(fields.pendulum, nf.Cloud(np.roll(x, seed, 0)), rtol=1e-4)
    assert flow.status == "unreliable" or worst(flow, fields.pendulum, x, [1.0]) <= 1.5e-4


def circle(count, seed):
    angles = np.random.default_rng(seed).uniform(0, 2 * math.pi, count)
    return np.stack([np.cos(angles), np.sin(angles)], 1)


def hopf(t, y):
    return y * (1 - y.square().sum(-1, True)) + fields.pendulum(t, y)


@pytest.mark.parametrize(("options", "wanted"), [({}, 1e-4), ({"eps": 1e-3, "hidden": [8]}, 1e-2)])
def test_a_cloud_as_the_domain(options, wanted, tmp_path):
    nf.train_flow_map(hopf, nf.Cloud(circle(1000, 0)), **options).save(tmp_path / "flow")
    flow = nf.load(tmp_path / "flow")
    x = circle(500, 1)
    assert worst(flow, hopf, x) <= wanted and flow.error == pytest.approx(flow.report["rms_error"])
    gaps = flow(x).numpy() - scipy_flow(hopf, x, 0, 1)
    assert flow.error == pytest.approx(np.sqrt((gaps**2).sum(1).mean()), rel=0.3)
    with pytest.warns(nf.NeuralFlowWarning, match="far from the cloud"):
        flow([0.3, 0.2])


@pytest.mark.parametrize(
    ("points", "words"),
    [
        (np.ones((100, 2)), "different"),
        (np.full((40, 2), np.nan), "finite"),
        (np.ones((4, 4, 4)), "shape"),
    ],
)
def test_bad_clouds(points, words):
    with pytest.raises(nf.InputError, match=words):
        nf.Cloud(points)


@pytest.mark.slow
def test_the_papers_step_in_a_chain(tmp_path):
    options = {"field": fields.van_der_pol, "domain": [(-2, 2)] * 2, "t_end": 1.5, "links": 3}
    options |= {"hidden": [12], "activation": "tanh"}
    flow = nf.train_flow_map(**options, rtol=1e-2)
    x = points_in(options["domain"])
    assert flow.report["segments"] == 3 and flow.report["initial_error"] < 1e-14
    assert worst(flow, fields.van_der_pol, x) <= 1e-2 and flow.error <= flow.error_bound
    assert torch.allclose(flow.at(1.2)(torch.tensor(x)), flow(x, 1.2), atol=1e-10)
    fixed = options | {"eps": 1e-2, "h": 0.0625}
    nf.train_flow_map(**fixed | {"t_end": 0.75}).save(tmp_path / "flow")
    longer = nf.train_flow_map(**fixed, resume=tmp_path / "flow")
    assert longer.report["segments"] > 3
    errors = longer(x).numpy() - scipy_flow(fields.van_der_pol, x, 0, 1.5)
    assert l2(errors, options["domain"]) == pytest.approx(longer.error, rel=0.3)


def test_rtol_steers_and_judges_the_papers_step_in_any_subject():
    exact = 1e4 * math.exp(-5)
    found = nf.evolve(lambda p: p, lambda t, u: -5 * u, [1e4], rtol=1e-7)
    assert float(found()) == pytest.approx(exact, rel=1e-7)
    with pytest.warns(nf.NeuralFlowWarning, match="rtol=1e-09 was not met.*Leave eps on auto"):
        nf.train_flow_map(fields.lotka_volterra, SQUARE, 0.2, rtol=1e-9, eps=1e-2, links=1)


@pytest.mark.slow
def test_the_command_sizes_all_but_the_papers_problem(command, result, tmp_path):
    def run(name, *words):
        outcome = command(*words, "monitor.progress=false", f"hydra.run.dir={name}")
        assert outcome.status == 0, outcome.text
        return outcome.text, result(tmp_path / name)

    assert run("a", "t_end=0.05", "monitor.figures=false")[1]["parameters"] == 62
    text, report = run("b", "field._target_=neuralflow.flowmap.fields.pendulum")
    first_figure = text.partition("Status: ")[2].splitlines()[1]
    assert first_figure.split()[:2] == ["relative", "error"] and "sized itself" in text
    assert report["peak_relative_error"] <= 1e-4 and (tmp_path / "b" / "flow.png").exists()
    assert command("resume=b", "t_end=2").status == 0 and result(tmp_path / "b")["t"] == 2
    assert run("c", "experiment=lorenz_attractor", "t_end=0.02")[1]["status"] == "ok"
    assert (tmp_path / "c" / "flow.png").exists()
