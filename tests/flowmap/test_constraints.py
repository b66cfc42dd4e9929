"""Signs and linear invariants: that they are found in the true states, and then hold."""

import pytest
import torch

import neuralflow as nf
from neuralflow.flowmap.description.constraints import Constraints
from neuralflow.flowmap.torch_operations import torch_operations
from tests.flowmap.adaptive.parts import UNIT, pilot_of, rotation
from tests.helpers import doubles, random

#: E + S ⇌ C → E + P keeps the enzyme and the substrate.
POOLS = doubles([1, 0, 1, 0], [0, 1, 1, 1])


def enzyme(t, y, p):
    e, s, c, _ = y.unbind(-1)
    binding = p[..., 0] * e * s - c
    release = p[..., 1] * c
    return torch.stack([release - binding, -binding, binding - release, release], -1)


def in_torch(*parts):
    return Constraints(*parts, torch_operations(torch.device("cpu")))


def found_for(function, domain, t_end=1.0, **options):
    return pilot_of(function, domain, t_end, **options).constraints


@pytest.mark.parametrize("is_relative", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_corrected_states_are_nonnegative_keep_their_pools_and_move_little(seed, is_relative):
    true = 10 ** (3 * random(seed, 500, 4).tanh() - 3)
    scale = torch.full((4,), 1e-5 if is_relative else 0.3).double()
    errors = 1e-3 * random(seed + 10, 500, 4) * (true + scale if is_relative else scale)
    rules = in_torch(None, torch.ones(4).bool(), tuple(POOLS), scale, is_relative)
    y = rules.enforce(true + errors, true)
    assert (y >= 0).all()
    pools = (y @ POOLS.T) / (true @ POOLS.T)
    assert ((pools - 1).abs() < 1e-12).all()
    assert (y - true).norm() < errors.norm()
    assert torch.allclose(rules.enforce(true, true), true, rtol=1e-12, atol=1e-15)


def test_a_start_below_zero_is_not_cut_off():
    rules = in_torch(None, torch.tensor([True]), (), doubles(1), False)
    assert rules.enforce(doubles([-0.2], [-0.2]), doubles([-0.5], [0.5])).tolist() == [[-0.2], [0]]


@pytest.mark.parametrize("atol", [None, 1e-12])
def test_the_pools_of_an_enzyme_are_found_with_whole_coefficients(atol):
    domain = {"on": nf.Log(1, 10), "cat": (1, 2), "substrate": (1, 2)}
    found = found_for(enzyme, domain, 50.0, initial=[0.5, "substrate", 0, 0], atol=atol)
    rows = doubles(*found.invariants)
    assert len(rows) == 2 and torch.equal(rows, rows.round())
    assert torch.linalg.matrix_rank(torch.cat([rows, POOLS])) == 2
    assert {1, 2, 3} <= set(found.nonnegative)


def test_a_mass_with_odd_weights_is_found_in_any_units():
    def field(t, y):
        return y[..., :1] * doubles(-1, 1e9 * 18.015 / 31.998)

    ((first, second),) = found_for(field, [(1, 2), (1e9, 2e9)]).invariants
    assert first / second == pytest.approx(1e9 * 18.015 / 31.998, rel=1e-12)


def test_a_slow_leak_is_no_invariant_and_a_state_that_passes_zero_has_no_sign():
    def leaky(t, y):
        return y[..., :1] * doubles(-1, 1) - y[..., 1:] * doubles(0, 1e-6)

    assert found_for(leaky, [(1, 2), (1, 2)]) is None
    assert found_for(rotation, UNIT * 2) is None
    assert found_for(lambda t, y: 0 * y - 1.00003, [(1, 2)]) is None


def test_a_decay_that_the_solver_takes_below_zero_is_still_never_negative():
    assert found_for(lambda t, y: -y, [(1, 2)], 100.0).nonnegative == [0]


@pytest.mark.parametrize("total", [0, 1e-9, 1e-4])
def test_a_total_below_the_errors_is_kept_too(total):
    start = doubles(total, 0, 0).expand(200, -1)
    scale = doubles(1, 0.1, 0.5)
    rules = in_torch(None, torch.ones(3).bool(), (doubles(1, 2, 1),), scale, False)
    y = rules.enforce(1e-2 * scale * random(0, 200, 3), start)
    assert (y >= 0).all() and (y @ doubles(1, 2, 1) - total).abs().max() < 1e-16


def test_an_overflow_in_one_corner_breaks_the_invariant():
    def overflowing(t, y):
        return y[..., :1] * doubles(-1, 1) - (y[..., 1:] - 3.23).relu() * doubles(0, 50)

    assert found_for(overflowing, [(1, 2), (1, 2)]) is None


def test_a_short_dip_below_zero_is_seen():
    def dipping(t, y):
        s = (t - 0.515) / 0.003
        return 0 * y + 2 * s * torch.exp(-s * s) / 0.003

    assert found_for(dipping, [(0, 1)]) is None
