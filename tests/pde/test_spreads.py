"""What each component's error is relative to: from a whole solution, and before there is one."""

import math

import pytest
import torch

import neuralflow as nf
from neuralflow.pde.adaptive import balance
from neuralflow.pde.spreads import solution_sizes
from tests.helpers import doubles
from tests.pde.parts import CIRCLE, equation_of, heat, samples_of, sine

ROOT_3 = 3**0.5  # √3 x has the standard deviation 1 on [−1, 1]


def sizes_of(function, noise=0.0, sure_to_move=False):
    initial = samples_of(lambda t, x: function(0.0, x))
    noises = doubles(noise, noise)[:, None]
    sure = torch.tensor([sure_to_move])
    return solution_sizes(samples_of(function), initial, noises, sure, doubles(7.0))


@pytest.mark.parametrize(
    ("function", "spreads_by_index"),
    [
        (lambda t, x: 300 + (2 - t) * ROOT_3 * x, {0: 2, 20: 1}),
        (lambda t, x: (3 + 4j) * ROOT_3 * x + t, {0: 5, 20: 5}),
        (lambda t, x: 300 + 1e-3 * t * t * ROOT_3 * x, {0: 1e-4, 5: 1e-4, 10: 2.5e-4, 20: 1e-3}),
        (lambda t, x: math.exp(-10 * t) * ROOT_3 * x, {10: math.exp(-5), 20: 1e-3}),
        (lambda t, x: (t - 0.5) * ROOT_3 * x, {10: 0.05}),
        (lambda t, x: 300 + 2 * t + 0 * x, {0: 2, 20: 2}),
        (lambda t, x: math.exp(-5 * t) + 0 * x, {20: math.exp(-5)}),
        (lambda t, x: 300 + 0 * x, {0: 300, 20: 300}),
        (lambda t, x: 0 * x, {0: 7, 20: 7}),
    ],
    ids=[
        "offset",
        "complex",
        "flat-start",
        "decay",
        "passing",
        "uniform",
        "uniform-decay",
        "constant",
        "zero",
    ],
)
def test_the_spread_of_each_kind_of_component(function, spreads_by_index):
    spreads = sizes_of(function).spread[list(spreads_by_index), 0]
    assert spreads.tolist() == pytest.approx(list(spreads_by_index.values()))


def test_a_change_within_the_noise_counts_only_if_the_component_is_sure_to_move():
    def creeping(t, x):
        return ROOT_3 * x + 1e-8 * t

    assert sizes_of(creeping, noise=1e-8).scale(1e-5)[-1] == pytest.approx(1)
    assert sizes_of(creeping, 1e-8, sure_to_move=True).scale(1e-5)[-1] == pytest.approx(1e-5)
    assert sizes_of(creeping, noise=1e-10).scale(1e-5)[-1] == pytest.approx(1e-5)


def orders_of_magnitude(sizes):
    return sizes.log10().tolist()


def test_sizes_are_passed_along_a_chain_of_species():
    def rhs(t, x, u, d):
        return torch.stack([1e-3 * u[:, 1], 1e-9 * u[:, 2], d(0, 0)[:, 2], 0 * u[:, 3]], 1)

    def initial(x):
        return torch.stack([0 * sine(x), 0 * sine(x), sine(x), 5 + 0 * sine(x)], 1)

    equation = equation_of(rhs, initial, CIRCLE)
    assert orders_of_magnitude(equation.form.scales) == pytest.approx([-12, -9, 0, 0.7], abs=0.5)
    assert equation.expected.sizes[3] == 0


def test_a_wave_over_many_periods_does_not_seem_to_grow():
    def initial(x):
        return torch.stack([sine(x), 0 * sine(x)], 1)

    equation = equation_of(
        lambda t, x, u, d: u.flip(1) * doubles(1, -1), initial, CIRCLE, t_end=1e4
    )
    assert orders_of_magnitude(equation.form.scales) == pytest.approx([0, 0], abs=0.7)


def test_boundary_data_set_the_scale_of_their_own_component_without_its_offset():
    walls = nf.Dirichlet(lambda t, x: doubles(300, 0) + t * doubles(1e-2, 1e-9) + 0 * x)
    equation = equation_of(heat, lambda x: doubles(300, 0) + 0 * x, [(0, 1)], boundary=walls)
    assert orders_of_magnitude(equation.form.scales) == pytest.approx([-2, -9], abs=0.1)


def test_a_short_interval_tightens_the_tolerance_and_a_steady_state_does_not():
    short = equation_of(heat, sine, CIRCLE, t_end=1e-5).expected
    steady = equation_of(lambda t, x, u, d: d(0, 0) + u, sine, CIRCLE, t_end=1e-5).expected
    assert short.tolerance_factor(1e-5) == pytest.approx(1e-2, rel=0.5)
    assert steady.tolerance_factor(1e-5) == 1


def test_weights_are_renewed_when_the_sizes_have_drifted_apart():
    ones = doubles(1, 1)
    assert balance.renewed_weights(ones, doubles(1, 0.5)) is None
    sizes = doubles(1, 0.01)
    assert balance.renewed_weights(ones, sizes) == pytest.approx([1, 100])
    assert balance.reference_size(ones, sizes, sizes) == pytest.approx(0.01 * 2**0.5)
    assert balance.reference_size(doubles(1, 100), sizes, sizes) == pytest.approx(2**0.5)
