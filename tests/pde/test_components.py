"""Whole runs in which one norm over all components would hide an error."""

import math
from functools import partial

import numpy as np
import pytest
import torch

import neuralflow as nf
from tests.helpers import doubles
from tests.pde.parts import CIRCLE, sine

X = torch.linspace(0, 2 * math.pi, 129, dtype=torch.float64)[:-1, None]
PAPER = {"method": "rk4", "hidden": [6], "quadrature": nf.Quadrature(order=48)}
PAPER["first_fit"] = nf.FirstFit(starts=1)


def errors_of(values, truth):
    return ((values - truth).square().mean(0).sqrt() / truth.std(0, correction=0)).reshape(-1)


def fed(t, x):
    """The solution of `feeding`, whose second component starts at zero."""
    first = math.exp(-t / 2) * sine(x)
    return torch.stack([first, t * first], 1)


def feeding(t, x, u, d):
    return d(0, 0) / 2 + torch.stack([0 * u[:, 0], u[:, 0]], 1)


def reacted(t, x):
    """The solution of `reacting`, whose first component moves to the right as it decays."""
    first = 1 / (2 + t + sine(x - t))
    return torch.stack([first, sine(x - t) - first], 1)


def reacting(t, x, u, d):
    return doubles(-1, 1) * u[:, :1] ** 2 - d(0)


def in_units(rhs, exact, scales, offsets):
    """Return the equation and the solution for offsets + scales · u."""

    def scaled_rhs(t, x, u, d):
        return scales * rhs(t, x, (u - offsets) / scales, lambda *axes: d(*axes) / scales)

    return scaled_rhs, lambda t, x: offsets + scales * exact(t, x)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "rhs", "exact"), [(0, feeding, fed), (1, reacting, reacted)])
def test_units_and_offsets_change_neither_the_status_nor_the_errors(seed, rhs, exact):
    random = np.random.default_rng(seed)
    scales = doubles(*10 ** random.uniform(-12, 12, 2))
    offsets = scales * doubles(*random.uniform(-1e4, 1e4, 2))
    estimates = []
    for each_rhs, each_exact in ((rhs, exact), in_units(rhs, exact, scales, offsets)):
        u = nf.solve_pde(each_rhs, partial(each_exact, 0.0), CIRCLE, rtol=1e-3)
        estimates.append(doubles(*u.report["component_errors"]))
        assert (
            u.status == "ok" and u.report["relative_error_estimate"] == estimates[-1].max() <= 1e-3
        )
        for t in (0.3, 1.0):
            assert (errors_of(u(X, t), each_exact(t, X)) <= estimates[-1]).all()
    assert estimates[1].tolist() == pytest.approx(estimates[0].tolist(), rel=0.5)


@pytest.mark.slow
def test_a_trace_that_appears_only_above_a_threshold():
    def rhs(t, x, u, d):
        return torch.stack([1 + 0 * u[:, 0], 1e-15 * (u[:, 0] - 1).relu() ** 4], 1)

    u = nf.solve_pde(rhs, lambda x: doubles(0.1, 0) * sine(x)[:, None], CIRCLE, 2.0, rtol=1e-2)
    trace = 1e-15 * (1 + 0.1 * sine(X)) ** 5 / 5
    assert u.status == "ok" and errors_of(u(X)[:, 1], trace) <= u.report["component_errors"][1]


@pytest.mark.slow
def test_a_small_warming_between_walls_at_300_kelvin_at_a_unix_time():
    start = 1.7e9

    def exact(t, x):
        return 300 + 1e-3 * (1 - math.exp(start - t)) * sine(x)

    u = nf.solve_pde(
        lambda t, x, u, d: d(0, 0) + 1e-3 * sine(x),
        lambda x: 300.0,
        [(0, math.pi)],
        start + 1,
        t_start=start,
        boundary=nf.Dirichlet(300),
        reference=exact,
        rtol=1e-3,
    )
    error = float(errors_of(u(X / 2), exact(start + 1, X / 2)))
    assert u.status == "ok" and u.report["peak_relative_error"] <= 1e-3
    assert u.report["component_errors"] == [u.report["relative_error"]]
    assert u.report["relative_error"] == pytest.approx(error, rel=0.3)


@pytest.mark.slow
def test_a_run_whose_weights_change_resumes_to_the_same_bits(now, tmp_path):
    def rhs(t, x, u, d):
        return doubles(0, -6) * u

    def pass_time(step):
        now.perf_counter = lambda: float(step.step)

    problem = rhs, lambda x: sine(x)[:, None].repeat(1, 2), CIRCLE
    options = {"method": "rosenbrock", "hidden": [4], "h": 0.1}
    whole = nf.solve_pde(*problem, **options)
    with pytest.warns(nf.NeuralFlowWarning, match="max_seconds"):
        nf.solve_pde(*problem, max_seconds=4.5, callback=pass_time, **options).save(tmp_path / "u")
    resumed = nf.solve_pde(*problem, resume=tmp_path / "u", **options)
    assert whole.report["segments"] > 2 and torch.equal(resumed(X), whole(X))


def test_the_papers_step_sizes_itself_by_component_and_says_that_it_measured_nothing():
    rhs, exact = in_units(feeding, fed, doubles(1, 1e-9), doubles(300, 0))
    u = nf.solve_pde(rhs, lambda x: exact(0.0, x), CIRCLE, 0.2, rtol=1e-2, **PAPER)
    assert u.status == "ok" and (errors_of(u(X), exact(0.2, X)) <= 1e-2).all()
    assert u.report["component_errors"] is None and "give `reference`" in u.report["message"]


def test_a_result_that_is_further_off_than_it_has_moved_is_unreliable():
    with pytest.warns(nf.NeuralFlowWarning, match="about as large as"):
        u = nf.solve_pde(
            lambda t, x, u, d: -d(0),
            sine,
            CIRCLE,
            1e-10,
            reference=lambda t, x: sine(x - t),
            h=1e-10,
            eps=1e-3,
            **PAPER,
        )
    assert u.status == "unreliable"


def test_a_reference_that_fails_at_a_unix_time_is_named_at_the_users_call():
    start = 1.7e9

    def reference(t, x):
        if t > start:
            raise ValueError("no data")
        return sine(x)

    problem = lambda t, x, u, d: -u, sine, CIRCLE, start + 0.125
    with pytest.warns(nf.NeuralFlowWarning, match=r"measured at t = 1700000000\.125\.") as caught:
        u = nf.solve_pde(*problem, t_start=start, reference=reference, h=0.125, eps=1e-3, **PAPER)
    assert {each.filename for each in caught} == {__file__}
    assert "The reference has failed" in u.report["message"]


def test_a_tolerance_that_only_the_local_errors_miss_does_not_blame_the_network():
    options = {"method": "rosenbrock", "hidden": [2], "rtol": 1e-4}
    with pytest.warns(nf.NeuralFlowWarning, match="local error sum is .* give `reference` to"):
        u = nf.solve_pde(lambda t, x, u, d: -u, lambda x: sine(x) ** 3, CIRCLE, 0.01, **options)
    assert u.status == "unreliable" and "too small" not in str(u.report)


def test_a_doubt_from_the_local_errors_alone_claims_no_measured_error():
    with pytest.warns(nf.NeuralFlowWarning, match="moves by only .* and may be off by"):
        u = nf.solve_pde(lambda t, x, u, d: -d(0), sine, CIRCLE, 1e-10, h=1e-10, eps=1e-3, **PAPER)
    assert u.status == "unreliable" and u.error is None
