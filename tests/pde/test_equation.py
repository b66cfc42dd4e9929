"""What is found out about a PDE before it is solved."""

import math

import pytest
import torch

import neuralflow as nf
from tests.helpers import doubles
from tests.pde.parts import CIRCLE, equation_of, heat, sine


def test_the_orders_are_those_of_the_equation_the_densities_and_the_conditions():
    equation = equation_of(
        lambda t, x, u, d: d(0, 0),
        lambda x: 1,
        [(0, 1)] * 3,
        boundary="neumann",
        conserve=[lambda x, u, d: d(1, 0)],
    )
    assert equation.orders.axes == [(), (0,), (1,), (2,), (0, 0), (0, 1)]


def test_a_complex_rate_makes_a_real_start_complex():
    form = equation_of(lambda t, x, u, d: 1j * d(0, 0), sine, CIRCLE).form
    assert form.complex and form.components == 2


def test_the_energy_and_the_frequency_of_a_stiff_string():
    def rhs(t, x, u, d):
        return -2 * u + 3 * d(0, 0) - 5 * d(0, 0, 0, 0) + d(0)

    equation = equation_of(rhs, sine, CIRCLE, velocity=0, t_end=10.0)
    coefficients = equation.energy_coefficients(doubles(0.3)[None])
    found = {axes: float(coefficient) for axes, coefficient in coefficients.items()}
    assert found == pytest.approx({(): 2, (0,): 3, (0, 0): 5})
    assert equation.form.frequency == pytest.approx(math.sqrt(2 + 3 / 4 + 5 / 16))


def test_a_forcing_or_boundary_data_set_the_scale_of_a_start_from_rest():
    forced = equation_of(lambda t, x, u, d: 1e-6 * sine(x), lambda x: 0, CIRCLE, t_end=2.0)
    assert forced.form.scale == pytest.approx(2e-6, rel=1e-2) and not forced.at_rest
    heated = equation_of(heat, lambda x: 0, [(0, 4)], boundary=nf.Neumann(50))
    assert heated.form.scale == pytest.approx(100) and not heated.at_rest
    assert equation_of(heat, lambda x: 0, CIRCLE).at_rest


def test_sides_with_the_same_condition_are_merged():
    boundary = [("neumann", "open"), ("dirichlet", "neumann"), "periodic"]
    equation = equation_of(heat, lambda x: 1, [(0, 1)] * 3, boundary=boundary)
    found = [(*condition.pairs[0], condition.sides) for condition in equation.conditions]
    assert found == [(0, 1, [0, 3]), (1, 0, [2])]


def test_initial_values_are_compared_with_robin_conditions():
    def incompatibility(g):
        sides = (nf.Robin(1, 2, -1), nf.Robin(1, 2, g))
        return equation_of(heat, lambda x: x[:, 0].exp(), [(0, 2)], boundary=sides).incompatibility

    assert incompatibility(3 * math.exp(2)) is None
    assert "at x = (2)" in incompatibility(3.1 * math.exp(2))


def test_time_derivatives_stay_within_a_backward_interval():
    def function(t):
        assert 0 <= t <= 1
        return doubles(math.sin(5 * t))

    equation = equation_of(lambda t, x, u, d: t, sine, CIRCLE, t_start=1.0, t_end=0.0)
    for t in (1.0, 0.4, 0.0):
        assert torch.allclose(equation.time_derivative(function, t), doubles(5 * math.cos(5 * t)))
