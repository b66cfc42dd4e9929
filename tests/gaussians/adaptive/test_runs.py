"""Whole runs of the adaptive scheme, against closed forms and other solvers."""

import math

import pytest
import torch
from scipy.integrate import quad

import neuralflow as nf
from neuralflow.gaussians import potentials, reference
from neuralflow.gaussians.adaptive import subject
from neuralflow.runs.budget import WorkLimits
from tests.helpers import random

WELL = nf.Polynomial({2: -1 / 8, 4: 1 / 64})
X = torch.linspace(-8, 8, 33, dtype=torch.float64)


@pytest.fixture(scope="module")
def split():
    return nf.solve_schroedinger(potentials.eckart, -10, 12, momentum=2, width=2, tol=1e-2)


@pytest.mark.slow
def test_a_barrier_transmits_its_closed_form_share(split):
    def passing(k):
        rise = math.sinh(math.pi * k) ** 2
        top = math.cosh(math.pi / 2 * 15**0.5) ** 2
        return rise / (rise + top) * 2 / math.pi**0.5 * math.exp(-4 * (k - 2) ** 2)

    x = torch.linspace(0, 60, 1201, dtype=torch.float64)
    transmitted = float(torch.trapezoid(split(x).abs() ** 2, x))
    assert transmitted == pytest.approx(quad(passing, 0, 6)[0], abs=5e-3)
    assert split.status == "ok" and split.error <= min(1e-2, split.error_bound)
    assert split.history["gaussians"][0] == 1 < split.report["gaussians"]


@pytest.mark.slow
def test_a_run_that_multiplies_resumes_and_loads_to_the_same_bits(split, now, tmp_path):
    def pass_time(step):
        now.perf_counter = lambda: float(step.step)

    problem = {"potential": potentials.eckart, "position": -10, "momentum": 2, "width": 2}
    problem |= {"t_end": 12, "tol": 1e-2}
    with pytest.warns(nf.NeuralFlowWarning, match="max_seconds"):
        cut = nf.solve_schroedinger(**problem, max_seconds=30, callback=pass_time)
    cut.save(tmp_path / "cut")
    assert 1 < cut.report["segments"] < split.report["segments"]
    nf.solve_schroedinger(**problem, resume=tmp_path / "cut").save(tmp_path / "whole")
    resumed = nf.load(tmp_path / "whole")
    times = X.abs() * 1.5
    assert torch.equal(resumed(X, times), split(X, times)) and resumed.error == split.error


def test_a_packet_travels_far_in_any_units_whatever_the_origin():
    length = 1e-3
    time = 50.0
    options = {"width": length, "momentum": 8 / length, "kinetic": 0.5 * length**2 / time}
    with pytest.warns(nf.NeuralFlowWarning, match="origin is ignored"):
        psi = nf.solve_schroedinger(lambda x: 0 * x[:, 0], 5.0, -10 * time, origin=-3, **options)
    y = X - 80
    spread = 1 - 10j
    exact = (8j * (y + 40) - (y + 80) ** 2 / (2 * spread)).exp() / (spread * length) ** 0.5
    assert torch.allclose(psi(5 + length * y), exact / math.pi**0.25, atol=1e-3, rtol=0)
    assert psi.report["gaussians"] == 1 and psi.error <= 1e-4


def test_it_agrees_with_the_papers_step_between_its_steps():
    mine = nf.solve_schroedinger(WELL, -2, 1, tol=1e-4)
    papers = nf.solve_schroedinger(WELL, -2, 1, gaussians=9, tol=1e-4)
    assert torch.allclose(mine(X, 0.63), papers(X, 0.63), atol=1e-4, rtol=0)
    for key in ("energy", "position_0", "autocorrelation_imag"):
        assert mine.report[key] == pytest.approx(papers.report[key], abs=1e-4)


def test_a_function_is_taken_up_to_three_dimensions():
    known = potentials.henon_heiles(3)
    first, second = (nf.solve_schroedinger(v, [1, 0, 0.5], 0) for v in (known, lambda x: known(x)))
    assert second.report["energy"] == pytest.approx(first.report["energy"], rel=1e-12)
    with pytest.raises(nf.InputError, match="must be a neuralflow.Polynomial"):
        nf.solve_schroedinger(lambda x: x.square().sum(1), [0] * 4)


@pytest.mark.slow
def test_steps_on_a_grid_in_three_dimensions_are_those_with_exact_integrals():
    polynomial = potentials.henon_heiles(3)
    exact, on_grid = (
        nf.solve_schroedinger(potential, [1.0, 0.0, 0.5], 0.15, tol=0.03)
        for potential in (polynomial, lambda x: polynomial(x))
    )
    assert on_grid.report["gaussians"] > 1
    assert torch.allclose(exact(random(0, 9, 3)), on_grid(random(0, 9, 3)), atol=1e-4)


def test_four_oscillators_against_their_closed_form():
    psi = nf.solve_schroedinger(potentials.coupled_oscillators(4), [1, 0, 0, 0], 1, tol=0.05)
    assert psi.status == "ok" and 0 < psi.error <= min(0.05, psi.error_bound)


@pytest.mark.slow
def test_without_a_reference_the_bound_judges(monkeypatch):
    monkeypatch.setattr(reference, "grid_solution", lambda *_: None)
    psi = nf.solve_schroedinger(WELL, -2, 6, tol=3e-2)
    assert psi.error is None and "not measured" in psi.report["message"]
    assert psi.status == "ok" and psi.error_bound <= 3e-2 and psi.report["runs"] > 1


@pytest.mark.slow
def test_what_escapes_is_dropped_and_enters_the_bound(monkeypatch):
    monkeypatch.setattr(subject, "WORK_LIMITS", WorkLimits(1.0, 1.0))
    with pytest.warns(nf.NeuralFlowWarning, match="tol=0.05 was not met"):
        psi = nf.solve_schroedinger(nf.Polynomial({2: 0.5, 3: -0.06}), -2, 8, tol=5e-2)
    assert psi.t_end == 8 and psi.report["norm_error"] > 1e-3
    assert (psi.history["gaussians"].diff() < 0).any()
    assert psi.report["norm_error"] ** 0.5 <= psi.error_bound


def test_a_run_backward_mirrors_the_one_forward_and_an_empty_one_extends():
    empty = nf.solve_schroedinger(WELL, -2, 0, tol=1e-2)
    ahead = nf.solve_schroedinger(WELL, -2, 2, tol=1e-2, resume=empty)
    back = nf.solve_schroedinger(WELL, -2, -2, tol=1e-2)
    assert back.status == "ok" and torch.allclose(back(X), ahead(X).conj(), atol=1e-2, rtol=0)


def test_a_barrier_far_thinner_than_the_packet_shows_in_the_bound(monkeypatch):
    def spike(x):
        return 50 * (-(((x[:, 0] - 0.41) / 0.007) ** 2)).exp()

    monkeypatch.setattr(subject, "WORK_LIMITS", WorkLimits(0.1, 0.1))
    with pytest.warns(nf.NeuralFlowWarning, match="tol=0.01 was not met"):
        assert nf.solve_schroedinger(spike, 0, 0.3, tol=1e-2).error_bound > 0.1


def test_the_first_energy_is_right_on_top_of_a_narrow_barrier():
    psi = nf.solve_schroedinger(lambda x: (-25 * x[:, 0] ** 2).exp(), 0, 0.01, tol=1e-2)
    assert psi.report["energy"] == pytest.approx(0.25 + 26**-0.5, abs=5e-3)
    assert psi.report["energy_error"] < 5e-3
