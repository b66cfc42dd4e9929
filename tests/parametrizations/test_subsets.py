"""Large networks, of which each step moves a random subset."""

import math

import pytest
import torch
from torch import nn

import neuralflow as nf
from neuralflow.flowmap.fields import lotka_volterra, lotka_volterra_invariant
from neuralflow.parametrizations.mlp import mlp
from neuralflow.parametrizations.network import Network
from neuralflow.parametrizations.series import MultiIndexSet
from neuralflow.parametrizations.subset_network import ChunkLimits, SubsetJet, SubsetNetwork
from neuralflow.parametrizations.subset_path import SubsetPath
from neuralflow.parametrizations.subsets import SubsetRule, draw_subset
from neuralflow.stepping.path import Segment
from tests.helpers import SQUARE, random

F64 = {"dtype": torch.float64}


class Residual(nn.Module):
    def __init__(self, inputs=2, outputs=2, width=6):
        super().__init__()
        self.first = nn.Linear(inputs, width)
        self.last = nn.Linear(width, outputs)
        self.inner = nn.Linear(width, width, bias=False)

    def forward(self, x):
        h = self.first(x).tanh()
        return self.last(h + self.inner(h).tanh())


class Tangled(Residual):
    """Its weights are used twice, outside `linear`, in a list and by name."""

    def __init__(self):
        super().__init__()
        self.norm = nn.LayerNorm(6)
        self.mix = nn.Conv1d(2, 2, 2, padding=1)
        self.gain = nn.Parameter(torch.tensor(0.7))

    def forward(self, x):
        h = self.inner(self.inner(self.first(x).sin()).tanh() @ self.inner.weight.T)
        h = self.norm(h) * self.gain + self.mix(h.view(-1, 2, 3))[..., 1:].flatten(1).tanh()
        h = h + torch.cat([self.last.bias, self.first.bias])[1:7]
        return nn.functional.linear(h, weight=self.last.weight, bias=self.last.bias)


@pytest.mark.parametrize("make", [lambda: mlp(2, [6, 5], 2, "silu"), Residual, Tangled])
def test_a_subsets_columns_are_those_of_the_whole_jacobian(make):
    torch.manual_seed(0)
    whole = Network(make(), 2)
    whole.subset = 40
    subset = draw_subset(whole, [1])
    assert len(subset.unique()) == 40
    part = SubsetNetwork(whole, whole.theta0, subset)
    theta = part.theta0 + 0.1
    full = part.all_parameters(theta)
    v = torch.randn(40, **F64)
    x = torch.randn(9, 2, **F64)
    scale = torch.rand(2, 9, **F64)
    expected = whole.jacobian(full, x, scale)[1][subset]
    assert torch.allclose(part.jacobian(theta, x, scale)[1][:-1], expected, 1e-10, 1e-12)

    orders = MultiIndexSet([(0,), (1,)])
    inputs = torch.randn(3, 2, 9, **F64)
    direction = torch.zeros_like(full).index_put((subset,), v)
    expected = whole.jet(full, inputs, orders).tangent(direction)
    assert torch.allclose(part.jet(theta, inputs, orders).tangent(v), expected, 1e-9, 1e-11)
    in_chunks = SubsetJet(part, theta, inputs, orders, ChunkLimits(0, 10**3, 0, min_nodes=5))
    assert torch.allclose(in_chunks.tangent(v), expected, 1e-9, 1e-11)


def test_a_draw_is_seeded_and_favours_small_tensors():
    network = Network(mlp(1, [100, 100], 1, "tanh"), 1)
    network.subset = 250
    subset = draw_subset(network, [0])
    assert len(subset) == 250 and (subset.diff() > 0).all()
    assert torch.equal(subset, draw_subset(network, [0]))
    # The first layer has 2% of the parameters, and 14% of the sum of the tensors' √size.
    assert 20 < (subset < 200).sum() < 50
    assert (draw_subset(network, [0], SubsetRule(share_exponent=1.0)) < 200).sum() < 15


def test_a_path_of_subsets_reads_as_a_loop_over_its_steps():
    base = random(0, 6)
    states = [base]
    path = []
    for step, indices in enumerate([[0, 2], [2, 5], [1, 2], [0, 4]]):
        subset = torch.tensor(indices)
        layout = {"subset": subset, "subset.base": base}
        end = random(step + 1, 2)
        path.append(Segment.starting(layout, step, states[-1][subset]))
        path[-1].append(step + 1, end, end.new_zeros(3, 2))
        states.append(states[-1].index_put((subset,), end))
    states = torch.stack(states)
    times = torch.arange(5.0, **F64)
    whole_path = SubsetPath(path)
    assert torch.equal(whole_path.at(times), states)
    assert torch.allclose(whole_path.at(times[:-1] + 0.25), states[:-1].lerp(states[1:], 0.25))


def test_linear_layers_are_not_copied_for_each_node():
    whole = Network(Residual(width=50), 2)
    assert (
        SubsetNetwork(whole, whole.theta0, torch.arange(0, len(whole.theta0), 7)).copied_entries
        <= 52
    )


def _flow(**more):
    fit = nf.FirstFit(tol=1e-3)
    options = {"hidden": [12, 12], "subset": 60, "first_fit": fit, "rtol": 2e-2}
    return nf.train_flow_map(lotka_volterra, SQUARE, 0.3, **options | more)


def _heat(**more):
    def exact(t, x):
        return math.exp(-t) * x[:, 0].sin()

    options = {"subset": 50, "reference": exact, "lipschitz": 0} | more
    domain = [(0, 2 * math.pi)]
    return nf.solve_pde(lambda t, x, u, d: d(0, 0), lambda x: exact(0, x), domain, 0.3, **options)


def _fit(**more):
    torch.manual_seed(0)
    options = {"subset": 40, "max_steps": 30, "full_output": True}
    return nf.fit(Residual(1, 1, 20), torch.sin, [(0, 2)], **options | more)


RUNS = {
    "flow": _flow,
    "paper's pde": lambda **more: _heat(
        hidden=[14, 14], eps=1e-3, h=0.02, first_fit=nf.FirstFit(tol=1e-3), **more
    ),
    "rosenbrock": lambda **more: _heat(hidden=[14, 14], rtol=1e-3, **more),
    "fit": _fit,
}


def test_a_run_without_steps_gives_its_start():
    options = {"hidden": [8], "subset": 20, "first_fit": nf.FirstFit(tol=1e-3)}
    flow = nf.train_flow_map(lambda t, y: -y, [(0, 1)], 0.0, **options)
    assert float(flow(0.3)) == pytest.approx(0.3, abs=1e-2)


@pytest.mark.parametrize("name", RUNS)
def test_steps_move_subsets_and_resume_to_the_same_bits(name, now, tmp_path):
    steps = []
    x = torch.tensor([[1.0, 2.0] if name == "flow" else [1.0]])
    whole = RUNS[name](callback=steps.append)
    size = whole.report["subset"]
    moved = [b.theta != a.theta for a, b in zip(steps, steps[1:])]
    assert all(each.sum() <= size for each in moved) and sum(moved).count_nonzero() > 2 * size
    assert whole.report["parameters"] == len(steps[0].theta) == steps[0].parameters > 3 * size
    assert whole.error < min(whole.error_bound or 1, 1e-2)
    for step in steps:
        assert torch.equal(whole._at_one(step.t)[1][: step.parameters], step.theta)

    def late(step):
        now.perf_counter = lambda: 100.0 if step.step >= 4 else 0.0

    with pytest.warns() if name != "fit" else torch.no_grad():
        RUNS[name](callback=late, max_seconds=50).save(tmp_path / "part")
    again = RUNS[name](resume=tmp_path / "part")
    assert torch.equal(again(x), whole(x)) and again.error_bound == whole.error_bound
    assert torch.equal(again.history["delta"], whole.history["delta"])


def test_a_result_is_right_between_its_steps_and_has_derivatives():
    u = _heat(hidden=[14, 14], rtol=1e-3)
    x = torch.linspace(0, 6, 7, **F64)
    t = torch.linspace(0.001, 0.299, 7, **F64).requires_grad_()
    values = u(x, t)
    assert (values - (-t).exp() * x.sin()).abs().max() < 1e-3
    assert (torch.autograd.grad(values.sum(), t)[0] + values).abs().max() < 2e-2
    assert torch.allclose(torch.vmap(lambda t: u(x, t))(t.detach()).diagonal(), values)


@pytest.mark.slow
def test_conserving_and_refining_work_on_subsets():
    with pytest.warns(nf.NeuralFlowWarning, match="conserve is ignored by the last fit"):
        flow = _flow(conserve=lotka_volterra_invariant, refine=True, quadrature=nf.Quadrature(9))
    assert flow.error < flow.report["error_before_refine"] / 3
    x = torch.tensor([1.0, 2.0], **F64)
    assert torch.allclose(flow.at(0.3)(x), flow(x))
    assert torch.allclose(flow.at(0.1)(x), flow(x, 0.1))


def test_a_file_grows_with_the_subset_and_not_with_the_model(tmp_path):
    sizes = []
    for steps in (2, 12):
        found = nf.fit(
            mlp(1, [150, 150], 1, "tanh"), torch.sin, [(0, 2)], max_steps=steps, full_output=True
        )
        found.save(tmp_path / "fit")
        sizes.append((tmp_path / "fit").stat().st_size)
    assert found.report["parameters"] > 20_000 and found.report["subset"] == 250
    assert (sizes[1] - sizes[0]) / 10 < 8 * 250 * 7
    x = torch.ones(1, 1, **F64)
    assert torch.equal(nf.load(tmp_path / "fit")(x), found(x))
    assert torch.allclose(found.module(x), found(x))


def test_when_a_subset_is_used():
    def subset(width, **more):
        options = {"max_steps": 1, "full_output": True, "quadrature": nf.Quadrature(30)}
        model = mlp(1, [width, width], 1, "tanh")
        return nf.fit(model, torch.sin, [(0, 0.1)], **options | more).report.get("subset")

    assert subset(20) is None
    assert subset(20, subset=True) == 250
    assert subset(32) == 250
    assert subset(32, subset=False) is None
    assert subset(32, eps=1e-2) is None
    assert subset(150, eps=1e-2) == 250
    assert subset(4, subset=99) is None


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"hidden": [3000, 3000]}, "limit of 5,000,000"),
        ({"hidden": [150, 150], "subset": False}, "Leave out subset"),
        ({"hidden": [150, 150], "subset": None, "links": 2}, "Leave out links"),
        ({"links": 2}, "links needs all parameters"),
        ({"subset": -1}, "whole number"),
    ],
)
def test_what_is_beyond_the_limits_is_refused(more, message):
    with pytest.raises(nf.InputError, match=message):
        _flow(**more)
