"""Boundary conditions and regions, against closed forms."""

import math

import pytest
import torch

import neuralflow as nf
from tests.helpers import ROUGH_FIT, points_in
from tests.pde.parts import heat

LINE = [(0, 1)]
SQUARE = [(-1, 1)] * 2
X = torch.linspace(0, 1, 201, dtype=torch.float64)[:, None]
DISC = nf.Region(lambda x: x.square().sum(1) - 1, SQUARE)


def thermal_wave(t, x):
    """The temperature behind a left end that is heated periodically."""
    return (-x[:, 0]).exp() * (2 * t - x[:, 0]).cos()


def normal_derivative(t, x):
    """The derivative of `thermal_wave` along the outward normal of [0, 1]."""
    angle = 2 * t - x[:, 0]
    return (-x[:, 0]).exp() * (angle.sin() - angle.cos()) * (2 * x[:, 0] - 1)


def relative_error(u, exact, x=X):
    times = (0.37 * u.t_end, u.t_end)
    return max(float((u(x, t) - exact(t, x)).norm() / exact(t, x).norm()) for t in times)


@pytest.mark.slow
def test_data_that_depend_on_time():
    robin = nf.Robin(2, 0.5, lambda t, x: 2 * thermal_wave(t, x) + normal_derivative(t, x) / 2)
    sides = (robin, nf.Neumann(normal_derivative))
    u = nf.solve_pde(
        heat,
        lambda x: thermal_wave(0, x),
        LINE,
        boundary=sides,
        reference=thermal_wave,
        lipschitz=0,
    )
    assert u.status == "ok" and relative_error(u, thermal_wave) <= 1e-5 and u.error <= u.error_bound


@pytest.mark.parametrize("method", ["implicit_midpoint", "rk4"])
@pytest.mark.slow
def test_the_papers_step_holds_such_data_too(method):
    def exact(t, x):
        return (2 * x[:, 0] - t).sin()

    options = {"hidden": [5], "eps": 1e-4, "first_fit": ROUGH_FIT, "method": method, "h": 0.02}
    sides = nf.Dirichlet(exact), "open"
    u = nf.solve_pde(
        lambda t, x, u, d: -d(0) / 2, lambda x: exact(0, x), LINE, boundary=sides, **options
    )
    assert relative_error(u, exact) <= 1e-3


def test_insulated_ends_in_other_units():
    def exact(t, x):
        return 300 + 20 * math.exp(-0.1 * math.pi**2 * t) * (1e3 * math.pi * x[:, 0]).cos()

    def rhs(t, x, u, d):
        return 1e-7 * d(0, 0)

    u = nf.solve_pde(rhs, lambda x: exact(0, x), [(0, 1e-3)], 2, boundary="neumann")
    assert relative_error(u, exact, X / 1e3) <= 1e-7


@pytest.mark.slow
def test_a_disc_keeps_values_that_are_not_multilinear(tmp_path):
    def exact(t, x):
        mode = torch.special.bessel_j0(2.404825557695773 * x.norm(dim=1))
        return x[:, 0].exp() * x[:, 1].cos() + math.exp(-(2.404825557695773**2) * t) * mode

    u = nf.solve_pde(heat, lambda x: exact(0, x), DISC, 0.1, boundary="dirichlet", rtol=1e-3)
    x = torch.from_numpy(points_in(SQUARE, 2000))
    assert u.status == "ok" and relative_error(u, exact, x[DISC.level(x) < 0]) <= 1e-3
    u.save(tmp_path / "u")
    with pytest.warns(nf.NeuralFlowWarning, match="outside the Region"):
        nf.load(tmp_path / "u")([0.9, 0.9])


@pytest.mark.slow
def test_a_string_reflects_a_pulse():
    def exact(t, x):
        places = torch.stack([x[:, 0] - t, x[:, 0] + t])
        direct = (places + 0.5) % 2 - 1
        mirrored = (0.5 - places) % 2 - 1
        return ((-60 * direct**2).exp() - (-60 * mirrored**2).exp()).mean(0)

    options = {"boundary": "dirichlet", "velocity": 0, "rtol": 1e-2, "lipschitz": 0}
    u = nf.solve_pde(heat, lambda x: exact(0, x), LINE, 0.8, reference=exact, **options)
    assert u.status == "ok" and relative_error(u, exact) <= 1e-2 and u.error <= u.error_bound


@pytest.mark.slow
def test_values_that_clash_are_warned_of_and_solved():
    def exact(t, x):
        k = math.pi * torch.arange(1, 99, 2, dtype=torch.float64)
        return (k * x).sin() @ (4 / k * (-k * k * t).exp())

    with pytest.warns(nf.NeuralFlowWarning, match=r"clashes .* at x = \([01]\)") as caught:
        u = nf.solve_pde(heat, lambda x: 1, LINE, 0.1, boundary=nf.Dirichlet(0), rtol=1e-3)
    assert caught[0].filename == __file__ and u.status == "ok" and relative_error(u, exact) <= 1e-3


@pytest.mark.slow
def test_a_missing_condition_shows_in_the_estimate():
    with pytest.warns(nf.NeuralFlowWarning, match="boundary conditions"):
        nf.solve_pde(heat, lambda x: (3 * x[:, 0]).sin(), LINE, 0.1, boundary="open", rtol=3e-2)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"boundary": "robin"}, "one of periodic, dirichlet"),
        ({"boundary": ("periodic", "neumann")}, "on one side only"),
        ({"boundary": ["neumann"] * 3}, "one for each of the 1 axes"),
        ({"boundary": nf.Dirichlet([0, 1])}, "1 values for each point"),
        ({"boundary": nf.Neumann(lambda x: x)}, r"g\(t, x\)"),
        ({"domain": DISC}, "Region needs one condition"),
        ({"domain": nf.Region(lambda x: x[:, 0] + 2, SQUARE)}, "negative inside"),
        ({"domain": DISC, "boundary": "neumann", "conserve": [lambda x, u, d: u]}, "needs a box"),
        ({"rhs": lambda t, x, u, d: d.velocity()}, "give `velocity`"),
        ({"velocity": lambda x: x.repeat(1, 2)}, "shape of initial"),
    ],
)
def test_bad_arguments(options, words):
    with pytest.raises(nf.InputError, match=words):
        nf.solve_pde(**{"rhs": heat, "initial": lambda x: 1, "domain": LINE} | options)


def test_a_condition_that_says_nothing_is_refused():
    with pytest.raises(nf.InputError, match="both zero"):
        nf.Robin(0, 0)
