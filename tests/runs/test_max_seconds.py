"""Stopping by the clock, going on from Python, and the progress bar. The clock is a made-up one."""

import math
from itertools import count

import pytest
import torch

import neuralflow as nf
from neuralflow.parametrizations.mlp import mlp
from tests.helpers import QUICK, ROUGH_FIT

SMALL = {"hidden": [3], "first_fit": ROUGH_FIT, "quadrature": nf.Quadrature(order=24)}
CIRCLE = [(0, 2 * math.pi)]


def decay(t, y):
    return -y


RUNS = {
    "flow": (lambda **o: nf.train_flow_map(decay, [(0, 1)], **SMALL | o), [0.3]),
    "pde": (
        lambda **o: nf.solve_pde(lambda t, x, u, d: d(0), torch.sin, CIRCLE, **SMALL | o),
        [0.3],
    ),
    "wave": (
        lambda **o: nf.solve_schroedinger(nf.Polynomial({2: 0.5}), 1, gaussians=1, **o),
        [0.3],
    ),
    "matrix": (lambda **o: nf.solve_low_rank(decay, [[1, 2], [3, 5]], 2, **o), []),
    "ansatz": (lambda **o: nf.evolve(torch.sinh, decay, [1.0], **o), []),
}
# Its forcing is zero at the time where it stops.
FORCED = SMALL | {
    "rhs": lambda t, x, u, d, a: d(0) + a * torch.sin(2 * math.pi * t),
    "initial": torch.sin,
    "domain": CIRCLE,
    "args": (1.0,),
}


@pytest.fixture(scope="module")
def stored():
    return nf.solve_pde(**FORCED, t_end=0.5)


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.slow
def test_a_run_stops_on_time_and_goes_on_to_the_same_bits(name, now, tmp_path):
    def pass_time(step):
        now.perf_counter = lambda: float(step.step)

    solve, x = RUNS[name]
    with pytest.warns(nf.NeuralFlowWarning, match="max_seconds.*resume"):
        cut = solve(max_seconds=2.5, callback=pass_time)
    assert (cut.status, cut.report["steps"]) == ("interrupted", 4)
    cut.save(tmp_path / "cut")
    whole = solve()
    for stored in (cut, tmp_path / "cut"):
        resumed = solve(resume=stored)
        assert torch.equal(resumed(*x), whole(*x)) and resumed.error_bound == whole.error_bound
    assert cut.report["steps"] == len(cut.history["t"]) == 4


def test_a_first_fit_that_is_cut_short_starts_again(now):
    solve = RUNS["flow"][0]
    now.perf_counter = count().__next__
    with pytest.warns(nf.NeuralFlowWarning, match="first fit had not ended"):
        cut = solve(max_seconds=3)
    assert cut.t_end == 0 and torch.equal(solve(resume=cut)(0.3), solve()(0.3))


def test_a_fit_takes_it_as_its_budget_and_goes_on(now):
    def fit(**options):
        net = mlp(1, [3], 1, "tanh")
        return nf.fit(net, torch.sin, [(0, 3)], max_steps=9, full_output=True, **options)

    now.perf_counter = count().__next__
    cut = fit(max_seconds=3)
    assert (cut.status, cut.stop, cut.report["steps"]) == ("ok", "budget", 3)
    assert torch.equal(fit(resume=cut)([1.0]), fit()([1.0]))


@pytest.mark.slow
def test_the_command_ends_cleanly_and_its_advice_finishes_the_run(command, result, now, tmp_path):
    arguments = ["experiment=low_rank", "rank=2", *QUICK[1:]]
    now.perf_counter = count().__next__
    outcome = command(*arguments, "max_seconds=5", "hydra.run.dir=cut")
    assert outcome.status == 0 and "Continue: neuralflow resume=" in outcome.text
    assert result(tmp_path / "cut")["status"] == "interrupted"
    assert command("resume=cut").status == command(*arguments, "hydra.run.dir=whole").status == 0
    assert torch.equal(nf.load("cut")(), nf.load("whole")())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"eps": 1e-3}, "this eps"),
        ({"t_end": 0.2}, "this interval"),
        ({"t_end": -1.0}, "this interval"),
        ({"lipschitz": 0}, "this lipschitz"),
        ({"hidden": [4]}, "this hidden"),
        ({"boundary": "dirichlet"}, "this boundary"),
        ({"args": (2.0,)}, "this args"),
        ({"initial": torch.cos}, "initial values"),
        ({"rhs": lambda t, x, u, d, a: d(0) + 2 * torch.sin(2 * math.pi * t)}, "not the one"),
        ({"resume": torch.nn.Identity()}, "full_output"),
        ({"resume": nf.solve_low_rank(decay, [[1.0]], 1, 0.1)}, "holds a low_rank"),
    ],
)
def test_another_run_cannot_pass_for_the_stored_one(stored, options, words):
    with pytest.raises(nf.InputError, match=words):
        nf.solve_pde(**FORCED | {"resume": stored} | options)


def test_nor_can_another_ansatz():
    with pytest.raises(nf.InputError, match="This phi"):
        nf.evolve(lambda p: -p.sinh(), decay, [1.0], 2, resume=RUNS["ansatz"][0]())


def test_a_bar_is_shown_on_request_only(capsys):
    RUNS["matrix"][0]()
    assert capsys.readouterr().err == ""
    RUNS["matrix"][0](progress=True)
    nf.fit(mlp(1, [3], 1, "tanh"), torch.sin, [(0, 1)], tol=1e-2, progress=True)
    assert all("100%" in line for line in capsys.readouterr().err.strip().split("\n"))


@pytest.mark.parametrize("name", ["flow", "wave", "matrix", "ansatz"])
def test_the_reference_is_stopped_too_and_a_resumed_run_measures_the_error(name, now):
    def pass_time_at_the_end(step):
        now.perf_counter = lambda: float(step.t == 0.1)

    solve, _ = RUNS[name]
    with pytest.warns(nf.NeuralFlowWarning, match="before the error is checked"):
        cut = solve(t_end=0.1, max_seconds=0.5, callback=pass_time_at_the_end)
    assert (cut.status, cut.t_end, cut.report["error"]) == ("interrupted", 0.1, None)
    now.perf_counter = count().__next__
    assert solve(t_end=0.1, max_seconds=0.5, resume=cut).report["error"] < 1e-2


@pytest.mark.parametrize("options", [{"rtol": 1e-2}, SMALL, {"links": 1, "hidden": [3]}])
def test_the_first_solve_of_a_field_that_takes_one_state_at_a_time_is_stopped(options, now):
    def solve(**more):
        def field(t, y):
            return [-math.sin(y[0])]

        with pytest.warns(nf.NeuralFlowWarning):
            return nf.train_flow_map(field, [(0, 1)], 1e6, **options, **more)

    now.perf_counter = count().__next__
    cut = solve(max_seconds=5)
    assert cut.status == "interrupted" and "start again" in cut.report["reasons"][0]
    assert now.perf_counter() < 20
