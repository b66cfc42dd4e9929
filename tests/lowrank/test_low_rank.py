"""Whole low-rank runs."""

import numpy as np
import pytest
import torch
from scipy import linalg

import neuralflow as nf
from neuralflow.lowrank.equations import Lyapunov


def test_raising_the_rank_beyond_need_does_no_harm():
    equation = Lyapunov(size=12)
    generator = equation.generator.numpy()
    steady = linalg.solve_continuous_lyapunov(generator, -equation.source.numpy())
    propagator = linalg.expm(0.5 * generator)
    exact = steady + propagator @ (equation.initial.numpy() - steady) @ propagator.T
    errors = []
    singular_values = linalg.svdvals(exact)
    for rank in (2, 4, 6, 9, 12):
        found = nf.solve_low_rank(
            equation.field, equation.initial, rank, 0.5, lipschitz=0, eps=1e-5
        )
        errors.append(np.linalg.norm(found().numpy() - exact))
        best = np.linalg.norm(singular_values[rank:])
        assert found.error == pytest.approx(errors[-1], rel=1e-2)
        assert found.report["truncation_error"] == pytest.approx(best, abs=1e-9)
        assert errors[-1] <= min(found.error_bound, 10 * best + 1e-5)
    assert all(later <= 1.2 * earlier for earlier, later in zip(errors, errors[1:]))


def test_factors_of_a_wide_matrix():
    initial = torch.arange(12.0).reshape(3, 4)
    found = nf.solve_low_rank(lambda t, y: -t * y, initial, 2, eps=1e-6)
    left, right = found.factors(0.6)
    assert torch.allclose(left @ right.T, initial.double() * np.exp(-0.18), atol=1e-5)


def test_a_field_of_the_wrong_shape_is_named():
    with pytest.raises(nf.InputError, match="shape"):
        nf.solve_low_rank(lambda t, y: y.T, np.ones((3, 4)), 2)


def test_a_backward_run_has_no_bound():
    with pytest.warns(nf.NeuralFlowWarning, match="lipschitz is ignored in a backward run"):
        found = nf.solve_low_rank(lambda t, y: -y, np.eye(2), 2, -1.0, lipschitz=-1)
    assert found.error_bound is None and found.error < 1e-3


def test_the_reference_of_a_stiff_equation_is_left_out_before_it_outgrows_the_run():
    calls = []
    start = torch.ones(30, 30, dtype=torch.float64)

    def field(t, y):  # stiff only in a direction that factors of rank 1 do not have
        calls.append(t)
        wave = torch.tensor([1.0, -1.0] * 15, dtype=torch.float64) / 30**0.5
        return -y + (1e-6 - 1e6 * wave @ y @ wave) * torch.outer(wave, wave)

    found = nf.solve_low_rank(field, start, 1, eps=1e-4, h=0.05)
    assert torch.allclose(found(), start / np.e, atol=1e-5) and found.error is None
    assert len(calls) < 4096 + 2000  # the scan for pulses, and the rest
