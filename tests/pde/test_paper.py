"""Whole runs of the paper's step on PDEs, and what it shares with the adaptive scheme."""

import math

import pytest
import torch

import neuralflow as nf
from neuralflow.pde import equations
from tests.helpers import doubles, slope
from tests.pde.parts import CIRCLE, ByAutograd, sine

SMALL = {"hidden": [6], "quadrature": nf.Quadrature(order=48), "first_fit": nf.FirstFit(starts=1)}
X = torch.linspace(0, 2 * math.pi, 41, dtype=torch.float64)


def diffusion(t, x, u, d):
    return d(0, 0)


@pytest.mark.slow
def test_allen_cahn_against_the_spectral_solver():
    equation = equations.AllenCahn()
    u = nf.solve_pde(
        equation.rhs, equation.initial, CIRCLE, 2.5, lipschitz=1, reference=equation.reference
    )
    assert u.report["peak_relative_error"] <= u.report["relative_error_estimate"] <= 1e-5
    assert u.error <= u.error_bound
    assert torch.allclose(u(0.0, 2.2), u(2 * math.pi, 2.2), atol=1e-13)
    assert torch.allclose(equation.reference(4, X[:, None]), equation.reference(4, X[:, None], 768))


def test_third_derivatives_and_no_bound_without_a_constant():
    u = nf.solve_pde(lambda t, x, u, d: -d(0, 0, 0), sine, CIRCLE, 0.3, eps=1e-4, **SMALL)
    assert torch.allclose(u(X), (X + 0.3).sin(), atol=1e-3)
    assert u.error_bound is None and u.error is None
    assert u.report["local_error_sum"] > 0


def test_a_system_in_large_units(tmp_path):
    def waves(t, x, u, d):
        return d(0).flip(1)

    def initial(x):
        return 1e5 * torch.stack([3 + sine(x), 0 * sine(x)], 1)

    u = nf.solve_pde(waves, initial, CIRCLE, 0.5, eps=1e-4, **SMALL)
    exact = 1e5 * torch.stack([3 + X.sin() * math.cos(0.5), X.cos() * math.sin(0.5)], 1)
    assert torch.allclose(u(X), exact, atol=1e2)
    u.save(tmp_path / "u.safetensors")
    assert torch.equal(nf.load(tmp_path / "u.safetensors")(X, 0.2), u(X, 0.2))


def test_dirichlet_values_hold_exactly_beside_a_periodic_axis():
    def exact(t, x):
        return 2 + x[:, 0] + math.exp(-0.2 * t) * x[:, 0].sin() * x[:, 1].cos()

    u = nf.solve_pde(
        lambda t, x, u, d: 0.1 * d.laplacian(),
        lambda x: exact(0, x),
        [(0, math.pi), *CIRCLE],
        boundary=["dirichlet", "periodic"],
        reference=exact,
        lipschitz=0,
        hidden=[8],
        eps=1e-3,
        first_fit=nf.FirstFit(tol=1e-4, starts=1),
    )
    assert u.error <= min(u.error_bound, 1e-2)
    assert torch.allclose(u([[0, 1.0], [math.pi, 2.0]], 0.7), doubles(2, 2 + math.pi), rtol=1e-14)


@pytest.mark.parametrize(
    "options", [SMALL | {"eps": 1e-2}, {"rtol": 1e-2}], ids=["paper", "adaptive"]
)
@pytest.mark.slow
def test_mass_and_an_energy_with_derivatives_are_held(options):
    equation = equations.KdV()
    totals = []
    conserve = [equations.mass, equations.kdv_energy]
    u = nf.solve_pde(
        equation.rhs, lambda x: 0.3 * sine(x), CIRCLE, 0.2, conserve=conserve, **options
    )
    for t in (0, 0.2):
        x = torch.linspace(0, 2 * math.pi, 129, dtype=torch.float64)[:-1, None].requires_grad_()
        values = u(x, t)
        d = ByAutograd(values, x)
        totals.append(torch.stack([density(x, values, d).mean() for density in conserve]))
    assert torch.allclose(*totals, atol=1e-10, rtol=0)


@pytest.mark.filterwarnings("ignore:The result is unreliable. The step size")
@pytest.mark.parametrize(("method", "order"), [("implicit_euler", 1), ("implicit_midpoint", 2)])
@pytest.mark.slow
def test_orders_of_the_implicit_methods_on_the_heat_equation(method, order):
    steps = [0.1, 0.05]
    runs = [
        nf.solve_pde(diffusion, sine, CIRCLE, 0.4, method=method, eps=1e-4, h=h, **SMALL)
        for h in steps
    ]
    errors = [(u(X) - math.exp(-0.4) * X.sin()).norm() for u in runs]
    assert slope(steps, errors) == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"initial": lambda x: x[:, 0]}, "not periodic"),
        ({"rhs": lambda t, x, u, d: u * x}, "shape of u"),
        ({"rhs": lambda t, x, u, d: d(1)}, "axis outside"),
        ({"conserve": [lambda u: u]}, "density"),
    ],
)
def test_bad_arguments(options, words):
    with pytest.raises(nf.InputError, match=words):
        nf.solve_pde(**{"rhs": diffusion, "initial": sine, "domain": CIRCLE} | options)
