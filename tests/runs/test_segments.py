"""Runs whose parametrization or nodes change on the way."""

import math
import signal
from functools import cache
from pathlib import Path

import pytest
import torch

import neuralflow as nf
from neuralflow.parametrizations.mlp import mlp
from neuralflow.parametrizations.network import Network
from neuralflow.parametrizations.sample import Sample
from neuralflow.quadrature import gauss
from neuralflow.runs.conclusion import result_of
from neuralflow.runs.record import Record
from neuralflow.runs.run import Run
from neuralflow.runs.schemes import Scheme, Schemes
from neuralflow.subjects import SUBJECTS
from tests.helpers import QUICK, ROUGH_FIT, doubles, random
from tests.processes import exit_status, running
from tests.runs import growing

SMALL = {"hidden": [2], "first_fit": ROUGH_FIT, "quadrature": nf.Quadrature(order=24)}
X = doubles([0.2], [0.7])
MATRIX = random(0, 4, 1) @ random(1, 1, 4)


def decay(t, y):
    return -y


def coherent(t):
    q = torch.cos(t)
    p = -torch.sin(t)
    return math.pi**-0.25 * torch.exp(
        -((X[:, 0] - q) ** 2) / 2 + 1j * (p * (X[:, 0] - q / 2) - t / 2)
    )


# Each has its subject, its options, the result's leading arguments, and the closed form.
CASES = {
    "flow": (
        growing.Flow,
        {"field": decay, "domain": [(0, 1)]} | SMALL,
        [X],
        lambda t: X / t.exp(),
    ),
    "backward": (
        growing.Flow,
        {"field": lambda t, y: y, "domain": [(0, 1)], "t_end": -1.0} | SMALL,
        [X],
        lambda t: X * t.exp(),
    ),
    "pde": (
        growing.PDE,
        {
            "rhs": lambda t, x, u, d: -d(0),
            "initial": lambda x: x[:, 0].sin(),
            "domain": [(0, 2 * math.pi)],
            "lipschitz": 0,
            "reference": lambda t, x: (x[:, 0] - t).sin(),
        }
        | SMALL,
        [X],
        lambda t: (X[:, 0] - t).sin(),
    ),
    "wave": (
        growing.Wave,
        {"potential": nf.Polynomial({2: 0.5}), "position": 1.0, "gaussians": 1, "tol": 1e-3},
        [X],
        coherent,
    ),
    "matrix": (
        growing.Matrix,
        {"field": decay, "initial": MATRIX, "rank": 1, "lipschitz": -1},
        [],
        lambda t: MATRIX / t.exp(),
    ),
    "fit": (growing.Fit, {"target": torch.sin, "domain": [(0, 3)], "hidden": [1], "max_steps": 14}),
}


def run_of(name, stored=None, steps=None):
    kind, options = CASES[name][:2]
    run = Run(kind(kind.Options(**options), stored and stored.path[-1].layout), stored)
    for step in run:
        if step.step == steps:
            return run.snapshot()
    return result_of(run)


@cache
def whole_run_of(name):
    return run_of(name)


def same(first, second):
    _, ours = first.contents()
    _, theirs = second.contents()
    assert set(ours) == set(theirs)
    assert all(torch.equal(ours[name].nan_to_num(), theirs[name].nan_to_num()) for name in ours)


@pytest.mark.parametrize("name", CASES)
def test_every_subject_grows_and_resumes_to_the_same_bits(name, tmp_path):
    whole = whole_run_of(name)
    assert whole.report["segments"] == 3 and whole.report["status"] == "ok"
    assert whole.history["segment"][:9].tolist() == [0] * 4 + [1] * 4 + [2]
    assert len(whole.history["parameters"].unique()) == 3
    for steps in (4, 6):
        CASES[name][0].Result(run_of(name, steps=steps)).save(tmp_path / "cut")
        same(run_of(name, Record.read(tmp_path / "cut")), whole)


@pytest.mark.parametrize("name", [name for name in CASES if name != "fit"])
def test_a_result_is_right_in_each_segment(name, tmp_path):
    kind, _, x, exact = CASES[name]
    kind.Result(whole_run_of(name)).save(tmp_path / "whole")
    found = nf.load(tmp_path / "whole")
    assert found.error <= found.error_bound
    ends = found.history["t"]
    times = torch.stack([ends[1], ends[3], (ends[5] + ends[6]) / 2, ends[7], ends[-1]])
    each = torch.stack([found(*x, t) for t in times])
    assert torch.allclose(each, torch.stack([exact(t) for t in times]), atol=2e-3)
    assert torch.allclose(found(*x, times.view(-1, *[1] * len(x))), each, atol=1e-13)
    assert torch.allclose(torch.vmap(lambda t: found(*x, t))(times), each, atol=1e-13)
    rates = (
        torch.func.jacrev(lambda t, f=f: f(t).real)(times[2])
        for f in (exact, lambda t: found(*x, t))
    )
    assert torch.allclose(*rates, atol=2e-2)
    if kind is growing.Flow:
        assert all(torch.allclose(found.at(t)(X), row, atol=1e-12) for t, row in zip(times, each))


def test_a_jump_between_segments_enters_the_bound(monkeypatch):
    def shifted(self, theta, steps):
        return self.layout, torch.cat([theta[:-1], theta[-1:] + 0.02])

    monkeypatch.setattr(growing.Flow, "grown", shifted)
    report = run_of("flow").report
    # The last bias moves the map by 0.02 half widths, twice, and that decays for up to a unit.
    assert 0.02 / math.e < report["error"] <= report["error_bound"] <= 1.6 * report["error"]


@pytest.mark.parametrize(
    "grown",
    [
        lambda self, theta, _: (self.layout, theta / 0),
        lambda self, theta, _: self.problem.linearize(0.0, theta / 0),
    ],
    ids=["in its first stage", "while it is chosen"],
)
def test_a_segment_that_cannot_start_keeps_what_was_computed(monkeypatch, grown):
    monkeypatch.setattr(growing.Flow, "grown", grown)
    run = Run(growing.Flow(growing.Flow.Options(**CASES["flow"][1])))
    with pytest.raises(nf.DivergenceError, match="next segment cannot start") as caught:
        list(run)
    assert result_of(run, caught.value).report["steps"] == 4


@pytest.mark.parametrize("order", [3, 50, 3000])
def test_errors_keep_their_place_and_size_on_new_nodes(order):
    network = Network(mlp(1, [2], 1, "tanh"), 1)
    old, new = (Sample(network, gauss(1, 1, n)) for n in (40, order))
    errors = old.cell_norms(old.sqrt_weights * (old.points.T > 0.5))[None]
    moved = new.remap_cell_norms(old, errors)[0]
    assert errors.norm() - 1e-12 <= moved.norm() <= 1.2 * errors.norm()
    assert moved[len(moved) * 2 // 3 :].norm() > 0.95 * moved.norm()


@pytest.mark.slow
def test_a_network_that_grows_twice_is_killed_and_resumes_to_the_same_bits(command, monkeypatch):
    arguments = [*QUICK, "monitor.checkpoint_seconds=0", "model.hidden=[3]"]
    with running(growing.__name__, *arguments, "hydra.run.dir=cut", KILL_AT="10") as process:
        assert exit_status(process) == -signal.SIGKILL
    with pytest.warns(nf.NeuralFlowWarning, match="interrupted"):
        assert nf.load("cut").history["parameters"].unique().tolist() == [17, 27, 37]
    monkeypatch.setitem(SUBJECTS, "flow_map", Schemes(Scheme(growing.Flow)))
    assert command("resume=cut").status == command(*arguments, "hydra.run.dir=whole").status == 0
    same(Record.read("cut"), Record.read("whole"))
    assert Path("cut/steps.csv").read_text() == Path("whole/steps.csv").read_text()
