"""Fokker–Planck equations, against closed forms and a finite-volume solver."""

import math
import warnings

import numpy as np
import pytest
import torch
from scipy.linalg import expm
from scipy.stats import multivariate_normal

import neuralflow as nf
from neuralflow.densities import picture
from neuralflow.densities.drifts import double_well
from neuralflow.densities.sizing import Sizing
from neuralflow.densities.subject import DensitySubject

F64 = {"dtype": torch.float64}
WELL = (double_well, 0.3, [0.4], 0.1)


def gaussian_at(matrix, diffusion, mean, covariance, t):
    """By Van Loan's block exponential."""
    d = len(mean)
    block = expm(t * np.block([[matrix, 2 * np.diag(diffusion)], [0 * matrix, -matrix.T]]))
    flow = block[:d, :d]
    return flow @ mean, flow @ covariance @ flow.T + block[:d, d:] @ flow.T


def finite_volumes(drift, diffusion, mean, variance, t):
    """Scharfetter–Gummel fluxes on a line."""
    x, width = np.linspace(-3, 3, 401, retstep=True)
    peclet = drift(0.0, torch.tensor(x[:-1, None] + width / 2))[:, 0].numpy() * width / diffusion
    right = diffusion / width**2 * -peclet / np.expm1(-peclet)
    left = diffusion / width**2 * peclet / np.expm1(peclet)
    matrix = np.diag(right, -1) + np.diag(left, 1)
    start = multivariate_normal(mean, variance).pdf(x)
    return x, expm(t * (matrix - np.diag(matrix.sum(0)))) @ start


@pytest.fixture(scope="module")
def well():
    return nf.solve_fokker_planck(*WELL, 1.5)


@pytest.mark.parametrize("d", [1, 2, 5])
def test_a_linear_drift_gives_the_closed_form_at_any_time_and_in_any_units(d):
    random = np.random.default_rng(d)
    units = 10.0 ** random.uniform(-5, 5, d)
    second = 10.0 ** random.uniform(-4, 4)
    plain = random.normal(size=(d, d)) - np.eye(d)
    root = random.normal(size=(d, d)) + 2 * np.eye(d)
    noise = random.uniform(0.1, 1, d)
    noise[1:2] = 0
    start = random.normal(size=d)
    matrix = torch.tensor(units[:, None] * plain / units / second)
    given = noise * units**2 / second, start * units, root @ root.T * np.outer(units, units)
    rho = nf.solve_fokker_planck(lambda t, x: x @ matrix.T, *given, 2 * second)
    assert rho.report["neurons"] == 0 and rho.report["relative_error_estimate"] < 1e-3
    for t in (0.0, 0.0123, 0.77, 2.0):
        mean, covariance = gaussian_at(plain, noise, start, root @ root.T, t)
        law = multivariate_normal(mean, covariance, seed=0)
        spread = covariance.diagonal() ** 0.5
        assert (abs(rho.mean(t * second).numpy() / units - mean) < 1e-3 * spread).all()
        found = rho.covariance(t * second).numpy() / np.outer(units, units)
        assert (abs(found - covariance) < 1e-3 * np.outer(spread, spread)).all()
        assert abs(rho.entropy(t * second) - law.entropy() - np.log(units).sum()) < 1e-3
        x = mean + 4 * (law.rvs(20).reshape(20, d) - mean)
        logs = rho.log_prob(x * units, t * second).numpy() + np.log(units).sum()
        assert np.allclose(logs, law.logpdf(x), 2e-3, 2e-3)


@pytest.mark.parametrize("t", [0.33, 1.5])
def test_a_double_well_agrees_with_finite_volumes(well, t):
    x, truth = finite_volumes(*WELL, t)
    width = x[1] - x[0]
    mean = truth @ x * width
    assert abs(well(x, t).numpy() - truth).sum() * width < 1.5e-2
    assert abs(well.mean(t) - mean) < 2e-3
    assert abs(well.covariance(t) / (truth @ (x - mean) ** 2 * width) - 1) < 3e-3
    assert abs(well.entropy(t) + truth @ np.log(abs(truth)) * width) < 5e-3


def test_the_report_gives_the_true_mass_and_the_tails_hold_none(well):
    x = torch.linspace(-60, 60, 24001, **F64)
    masses = well(x, well.history["t"][::4, None]).sum(1) * (x[1] - x[0])
    assert (masses - 1).abs().max() < well.report["mass_error"] + 2e-4 < 3e-3
    far = well.log_prob(torch.tensor([-math.inf, -1e3, 1e3, 1e200], **F64))
    assert far.isfinite().all() and (far < -500).all()
    assert well.report["neurons"] > 0 and well.error is None and well.error_bound is None


def test_times_broadcast_and_derivatives_pass(well, tmp_path):
    times = torch.tensor([[0.0, 0.4], [1.0, 1.5]], **F64)
    assert well.mean(times).shape == (2, 2, 1) and well.covariance(times).shape == (2, 2, 1, 1)
    assert torch.allclose(well.entropy(times)[1, 0], well.entropy(1.0))
    x = torch.tensor([[0.1], [0.9]], **F64, requires_grad=True)
    assert torch.allclose(well(x, times)[1, 0], well(x[0], 1.0))
    assert torch.autograd.gradcheck(well.log_prob, (x, times[1].mul(0.77).requires_grad_()))
    well.save(tmp_path / "rho")
    assert torch.equal(nf.load(tmp_path / "rho")(x, times), well(x, times))


def test_a_resumed_run_has_the_same_bits_and_the_path_holds_no_nodes(well, now):
    def late(step):
        now.perf_counter = lambda: 100.0 if step.step >= 9 else 0.0

    with pytest.warns(nf.NeuralFlowWarning, match="interrupted"):
        part = nf.solve_fokker_planck(*WELL, 1.5, callback=late, max_seconds=50)
    assert part.report["steps"] < well.report["steps"]
    with pytest.raises(nf.InputError, match="not the one"):
        nf.solve_fokker_planck(lambda t, x: -x, *WELL[1:], 1.5, resume=part)
    whole = nf.solve_fokker_planck(*WELL, 1.5, resume=part)
    x = torch.linspace(-2, 2, 9)
    assert torch.equal(whole(x), well(x)) and torch.equal(whole.history["h"], well.history["h"])
    assert max(each.thetas.shape[1] for each in well._record.path) < 100


@pytest.mark.slow
def test_too_few_nodes_are_made_more_or_else_reported(monkeypatch):
    problem = (double_well, 0.3, [0.4, 0.0, -0.3], 0.1, 0.8)
    with pytest.warns(nf.NeuralFlowWarning, match="default rtol=0.02 was not reached"):
        few = nf.solve_fokker_planck(*problem, nodes=64)
    monkeypatch.setattr(DensitySubject, "sizing", Sizing(min_nodes=64, nodes_per_axis=16))
    grown = nf.solve_fokker_planck(*problem)
    assert grown.report["nodes"] > 64 == few.report["nodes"] and grown.report["runs"] > 1
    resumed = nf.solve_fokker_planck(*problem[:-1], 0.85, resume=grown)
    assert resumed.report["runs"] == grown.report["runs"]


@pytest.mark.slow
def test_a_jump_in_the_drift_is_never_ok_and_wrong():
    """Its stationary density is exp(−2|x|), with the variance 1/2."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            rho = nf.solve_fokker_planck(
                lambda t, x: -x.sign(), 0.5, [0.0], 0.5, 2.0, nodes=256, max_steps=100
            )
        except nf.DivergenceError as error:
            rho = error.partial
    assert rho.status != "ok"


@pytest.mark.slow
def test_a_given_step_has_the_order_of_its_method_and_marginals_are_right():
    def run(h):
        def drift(t, x, rate):
            return np.cos(t) - rate * np.asarray(x)

        return nf.solve_fokker_planck(drift, 0.5, [0, 1], 0.5, h=h, method="heun", args=(1.0,))

    exact = (math.cos(1) + math.sin(1) - math.exp(-1)) / 2
    coarse = run(0.1)
    fine = run(0.05)
    assert 3.5 < abs((coarse.mean()[0] - exact) / (fine.mean()[0] - exact)) < 4.5
    with pytest.warns(nf.NeuralFlowWarning, match="error of the time steps .* smaller h"):
        nf.solve_fokker_planck(lambda t, x: -x, 0.1, [1.0], 0.1, method="euler", h=0.03, rtol=1e-4)
    x, density = picture.marginal(fine, 1.0, 0, 121)
    assert np.allclose(density, multivariate_normal(exact, 0.5).pdf(x), atol=2e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"diffusion": -1}, "none negative"),
        ({"diffusion": [[1, 0], [0, 1]]}, "couples the axes"),
        ({"covariance": 0}, "start at one point"),
        ({"covariance": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"covariance": [1, 1, 1]}, "2 × 2"),
        ({"mean": [0, math.nan]}, "finite"),
        ({"mean": [0] * 51}, "limit of 50"),
        ({"t_end": -1}, "backward"),
        ({"tol": 1e-3}, "Give rtol"),
        ({"method": "implicit_euler"}, "dopri5"),
        ({"nodes": 10**8}, "limit"),
        ({"drift": lambda t, x: x.log()}, "The drift returned NaN"),
    ],
)
def test_bad_input_is_refused(change, message):
    usual = {"drift": lambda t, x: -x, "diffusion": 1, "mean": [0, 0], "covariance": 1}
    with pytest.raises(nf.InputError, match=message):
        nf.solve_fokker_planck(**usual | change)


def test_an_odd_number_of_nodes_is_reported_as_it_was_rounded():
    density = nf.solve_fokker_planck(lambda t, x: -x, 1.0, [1.0], 1.0, 0.01, nodes=101, h=0.01)
    rows = 3  # a node's position, log-density and weight
    assert density.report["nodes"] == len(density._record.state["theta"]) / rows == 100
