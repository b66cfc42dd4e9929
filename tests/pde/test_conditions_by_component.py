"""Systems whose components have different boundary conditions, against closed forms."""

import cmath
import math
import pickle

import pytest
import torch

import neuralflow as nf
from neuralflow.pde.boundary_nodes import BoundaryPenalty
from tests.helpers import ROUGH_FIT, doubles
from tests.pde.parts import collocation_of, equation_of, heat, series_of

LINE = [(0, 1)]
X = torch.linspace(0, 1, 101, dtype=torch.float64)[:, None]


def modes(t, x):
    """Two solutions of u_t = u_xx. The second has no flux at the ends of [0, 1]."""
    held = math.exp(-4 * t) * (2 * x[:, 0] + 0.3).sin()
    insulated = math.exp(-(math.pi**2) * t) * (math.pi * x[:, 0]).cos()
    return torch.stack([held, insulated], -1)


def held_and_insulated(exact):
    return nf.Robin([1, 0], [0, 1], [lambda t, x: exact(t, x)[:, 0], 0])


def component_errors(u, exact):
    true = exact(u.t_end, X)
    return (u(X) - true).square().mean(0).sqrt() / true.std(0)


def test_on_a_disc_each_component_has_its_own_equation_and_weight():
    def solution(x):
        return x.square().sum(1, keepdim=True).exp().repeat(1, 4)

    disc = nf.Region(lambda x: x.square().sum(1) - 1, [(-1, 1)] * 2)
    # On the circle u = e and ∂u/∂n = 2e. Each g is too large by √(a² + b²) times 1, 2 and 0.
    g = [11 * math.e + 5, 2e-9 * math.e + 2e-9, lambda t, x: solution(x)[:, 0], 0]
    equation = equation_of(
        heat, solution, disc, boundary=nf.Robin([3, 0, 1, 0], [4, 1e-9, 0, 0], g)
    )
    nodes = collocation_of(equation)
    scale = nodes.form.u_units
    residual = nodes.boundary_residual(0, series_of(nodes, lambda x: solution(x).T / scale))
    found = (residual * scale).norm(dim=1) / (BoundaryPenalty().weight * math.sqrt(2 * math.pi))
    assert found.tolist() == pytest.approx([1, 2, 0, 0], rel=1e-2, abs=1e-9)
    assert "of component 1" in equation.incompatibility


def test_complex_waves_meet_their_conditions_and_those_of_their_velocities():
    def wave(t, x, order=0):
        """exp(i(kx − kt)) for k = 1 and 2, differentiated by t."""
        k = doubles(1, 2)
        return (-1j * k) ** order * (1j * k * (x - t)).exp()

    data = [lambda t, x: cmath.exp(-1j * t), lambda t, x: (3 - 2j) * cmath.exp(-2j * t)]
    ends = nf.Robin([1, 3], [0, 1], data), "open"
    equation = equation_of(
        heat, lambda x: wave(0, x), LINE, velocity=lambda x: wave(0, x, 1), boundary=ends
    )
    nodes = collocation_of(equation)
    form = nodes.form

    def components(x):
        both = torch.stack([wave(0.3, x), wave(0.3, x, 1) / form.frequency])
        return (torch.view_as_real(both).flatten(2).mT / form.u_units).flatten(0, 1)

    assert equation.incompatibility is None
    assert nodes.norm(nodes.boundary_residual(0.3, series_of(nodes, components))) < 1e-8


def test_only_a_held_component_prescribes_its_initial_velocity():
    def incompatibility(*velocity):
        return equation_of(
            heat,
            lambda x: modes(0, x),
            LINE,
            velocity=lambda x: doubles(*velocity).expand(len(x), 2),
            boundary=held_and_insulated(lambda t, x: modes(0, x)),
        ).incompatibility

    assert incompatibility(0, 1) is None
    assert "velocity(x) clashes with the boundary condition of component 0" in incompatibility(1, 0)


def test_a_pulse_in_a_small_component_limits_the_steps_and_rounding_noise_does_not():
    def data(t, x):
        pulse = 1e-12 * math.exp(-(((t - 0.6) / 2e-3) ** 2))
        noise = math.sin(math.pi - t) + math.sin(math.pi + t)
        return doubles(300, pulse, noise).expand(len(x), 3)

    boundary = nf.Robin([1, 0, 1], [0, 1, 0], data)
    features = equation_of(heat, lambda x: data(0, x), LINE, boundary=boundary).time_features
    assert features.longest_step(0.595) < 1e-2 < features.longest_step(0.2)


@pytest.mark.parametrize(
    ("options", "accuracy"),
    [({"rtol": 1e-3}, 1e-3), ({"eps": 1e-3, "h": 1e-3, "method": "rk4"}, 3e-3)],
    ids=["adaptive", "paper"],
)
@pytest.mark.slow
def test_a_held_temperature_beside_an_insulated_trace_species(options, accuracy, tmp_path):
    def exact(t, x):
        return doubles(300, 0) + doubles(20, 1e-9) * modes(t, x)

    def solve(t_end, boundary, **more):
        known = {"reference": exact, "lipschitz": 0, "hidden": [6], "first_fit": ROUGH_FIT}
        return nf.solve_pde(
            heat, lambda x: exact(0, x), LINE, t_end, boundary=boundary, **known, **options, **more
        )

    boundary = held_and_insulated(exact)
    solve(0.01, boundary).save(tmp_path / "u")
    u = solve(0.02, boundary, resume=tmp_path / "u")
    assert u.status == "ok" and component_errors(u, exact).max() <= accuracy
    assert u.error <= u.error_bound
    assert torch.equal(pickle.loads(pickle.dumps(u))(X), u(X))
    with pytest.raises(nf.InputError, match="with this boundary"):
        solve(0.02, nf.Robin([1, 0], [0, 2], boundary.g), resume=tmp_path / "u")


@pytest.mark.slow
def test_two_streams_enter_at_opposite_ends():
    speeds = doubles(1, -0.5)

    def exact(t, x):
        return (2 * (x - speeds * t)).sin()

    low = nf.Robin([1, 0], 0, [lambda t, x: -math.sin(2 * t), 0])
    high = nf.Robin([0, 1], 0, [0, lambda t, x: math.sin(2 + t)])

    def rhs(t, x, u, d):
        return -speeds * d(0)

    u = nf.solve_pde(
        rhs, lambda x: exact(0, x), LINE, 0.3, boundary=(low, high), hidden=[6], rtol=1e-3
    )
    assert u.status == "ok" and component_errors(u, exact).max() <= 1e-3
