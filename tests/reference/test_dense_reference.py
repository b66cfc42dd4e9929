"""The ensemble solver as a whole, against closed forms and SciPy."""

import math

import numpy as np
import pytest
import torch

from neuralflow.reference.dense_reference import Sizes
from tests.helpers import doubles, random
from tests.reference.parts import column, rotation, solution_of


def test_batches_that_share_their_steps_go_on_from_leg_to_leg():
    def field(t, y, p):
        return p * rotation(t, y) * (1 + math.cos(t))

    x = doubles(1, 0, 1).repeat(10, 1)
    x[0, 2] = 20
    solution = solution_of(field, x, 4.0, 1e-6, d=2, sizes=Sizes(leg_entries=0))
    for t in (4.0, 0.7, 2.9):
        angle = x[:, 2] * (t + math.sin(t))
        assert torch.allclose(solution.at(t)[:, 1], angle.sin(), atol=1e-4)
    assert len(solution._chunks[0]._starts) > 2


@pytest.mark.parametrize(("stiff", "end"), [(False, 40.0), (True, -4.0)])
def test_any_order_of_times_gives_the_same_right_states_in_little_memory(stiff, end):
    x = random(0, 6, 2) * column(1, 10, 100, 1, 1, 1e-3)
    times = [end * fraction for fraction in (0.9, 0.013, 1.0, 0.5, 0.0)]
    sizes = Sizes(chunk_entries=0, min_chunk=3, leg_entries=0, cached_legs=1)
    shuffled, in_order = (
        solution_of(rotation, x, end, 1e-9, stiff=stiff, sizes=sizes) for _ in range(2)
    )
    found = {t: shuffled.at(t) for t in times}
    for t in sorted(times, key=abs):
        exact = torch.view_as_real(torch.view_as_complex(x) * (1j * doubles(t)).exp())
        assert torch.equal(in_order.at(t), found[t])
        assert ((found[t] - exact).norm(dim=1) < 1e-7 * (1 + x.norm(dim=1))).all()
    assert shuffled.effort == in_order.effort and shuffled.taus == in_order.taus
    assert all(len(chunk._starts) > 2 and len(chunk._cached) == 1 for chunk in shuffled._chunks)


def test_a_stiff_solve_starts_amid_rates_of_1e12():
    def slaved(t, y):
        u, v = y.unbind(-1)
        return torch.stack([v - 2 * u, 1e12 * (u - v)], -1)

    found = solution_of(slaved, doubles(1, 0)[None]).at(1.0)
    assert np.allclose(found, 1 / math.e, rtol=0, atol=1e-7)
