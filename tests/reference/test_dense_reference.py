import math

import pytest
import torch

from neuralflow.errors import UserError
from neuralflow.reference.dense_reference import (
    DenseReference,
    LegSizes,
    ReferenceFailure,
    StepLimitReached,
)
from neuralflow.reference.scaled_ivp import ScaledIVP
from tests.helpers import doubles, random


def rotation(t, y):
    return torch.stack([-y[:, 1], y[:, 0]], -1)


def from_one(rate):
    return ScaledIVP(rate, doubles(1)[None], doubles(1), (0.0, 1.0))


@pytest.mark.parametrize("stiff", [False, True])
@pytest.mark.parametrize("end", [40.0, -40.0])
def test_any_order_of_times_gives_the_same_right_states(stiff, end):
    x = random(0, 5, 2)
    times = [end * fraction for fraction in (0.9, 0.013, 1.0, 0.5, 0.0)]
    small_cache = LegSizes(explicit_steps=16, stiff_steps=100, max_cached_entries=0)
    shuffled, in_order = (
        DenseReference(
            ScaledIVP(rotation, x, doubles(1, 2), (0.0, end)), 1e-11, stiff, sizes=small_cache
        )
        for _ in range(2)
    )
    found = {t: shuffled.at(t) for t in times}
    for t in sorted(times, key=abs):
        exact = torch.view_as_real(torch.view_as_complex(x) * (1j * doubles(t)).exp())
        assert torch.equal(in_order.at(t), found[t]) and torch.allclose(found[t], exact, atol=1e-6)
    assert shuffled.ivp.calls > in_order.ivp.calls  # some legs were solved twice


@pytest.mark.parametrize(
    ("rate", "words", "time"),
    [
        (lambda t, y: y**3, "blow up", 0.5),
        (lambda t, y: 100 * y, "times its width", 0.276),
        (lambda t, y: (1.25 - y).sqrt() * 0 + 1, "NaN", 0.25),
    ],
)
def test_a_failure_names_its_time_and_its_cause(rate, words, time):
    reference = DenseReference(from_one(rate), 1e-8, stiff=False)
    with pytest.raises(ReferenceFailure, match=words) as caught:
        reference.at(1.0)
    assert caught.value.t == pytest.approx(time, abs=0.01)
    assert reference.at(caught.value.safe_time).isfinite().all()


def test_a_stiff_field_uses_up_the_steps_of_the_explicit_solver_only():
    def decay(t, y):
        return -1e5 * y

    with pytest.raises(StepLimitReached, match="over 50 steps"):
        DenseReference(from_one(decay), 1e-8, stiff=False, max_steps=50).at(1.0)
    assert DenseReference(from_one(decay), 1e-8, stiff=True, max_steps=50).at(1.0).abs() < 1e-6


def test_the_error_of_a_field_is_passed_on_with_its_cause():
    def expiring(t, y):
        if t > 0.5:
            raise UserError("The table has ended") from KeyError()
        return -y

    with pytest.raises(ReferenceFailure, match="table has ended") as caught:
        DenseReference(from_one(expiring), 1e-8, stiff=False).at(1.0)
    assert caught.value.t == pytest.approx(0.5) and isinstance(caught.value.__cause__, KeyError)


def test_a_stiff_solve_restarts_amid_rates_of_1e12():
    def slaved(t, y):
        return torch.stack([y[:, 1] - 2 * y[:, 0], 1e12 * (y[:, 0] - y[:, 1])], 1)

    ivp = ScaledIVP(slaved, doubles(1, 0)[None], doubles(1, 1), (0.0, 1.0))
    reference = DenseReference(ivp, 1e-8, stiff=True, sizes=LegSizes(stiff_steps=50))
    assert torch.allclose(reference.at(1.0), doubles(1, 1) / math.e, rtol=0, atol=1e-6)
