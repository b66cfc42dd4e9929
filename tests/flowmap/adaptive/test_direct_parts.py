"""The time grid, the slabs and the samples of direct links, and the rule for the kinds of links."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import neuralflow as nf
from neuralflow.flowmap.adaptive.link_kinds import KindChoice, _beats
from neuralflow.flowmap.adaptive.plan import Prospect
from neuralflow.flowmap.adaptive.point_sets import favours_faces, training_points
from neuralflow.flowmap.adaptive.time_grid import resolving_grid
from neuralflow.flowmap.assessment import note_on_sign_changes
from neuralflow.quadrature import Box
from neuralflow.runs.conclusion import result_of
from tests.flowmap.adaptive.parts import UNIT, enter_link, pilot_of, run_of
from tests.flowmap.closed_form import ClosedForm, family_of, measured
from tests.helpers import doubles


def decay(t, y):
    return torch.stack([-y[..., 1] * y[..., 0], 0 * y[..., 1]], -1)


def spring(t, y, p):
    return torch.stack([y[..., 1], -p[..., 0] * y[..., 0]], -1)


def as_if_hopeless(choice, plan):
    return replace(plan, direct_work=1e9)


def finished(run):
    for _ in run:
        pass
    return run


def test_the_grid_resolves_the_fast_few_and_leaves_straight_motion_alone():
    rates = doubles(*[1.0] * 9, 1e6)[:, None]
    steps = np.array([0, 0.5, 1.0])
    grid = resolving_grid(steps, lambda t: torch.exp(-rates * t), lambda t: doubles(0.3))
    assert 1e-7 < grid[1] < 2e-6 and len(grid) < 30
    assert list(resolving_grid(steps, lambda t: rates * t, lambda t: doubles(1e-3))) == list(steps)


def test_more_training_points_start_with_the_same_and_some_lie_at_the_faces():
    box = Box([(0, 1), (2, 5), (-1, 1)])
    z = training_points(box, 1024)
    assert torch.equal(z[:256], training_points(box, 256))
    at_faces = (z.abs() > 0.997).any(1).double()
    outer = favours_faces(box, 1024)
    assert z.abs().max() < 1 and at_faces[outer].mean() > 0.7 > 0.05 > at_faces[~outer].mean()


@pytest.mark.parametrize(
    ("domain", "options", "direct", "composed", "favoured"),
    [
        ([(1, 2), (1, 2)], {}, [0, 1], [0, 1], False),
        ([(1, 1), (1, 2)], {}, [1], [0, 1], True),
        ([(1, 2), (1e-3, 1)], {}, [2, 3], [0, 3], True),
        ([(1e-3, 1), (1, 2)], {}, [2, 3], [0, 3], False),
        ({"k": (1, 2), "y": 3}, {"initial": ["y", "k"]}, [2], [0, 2], True),
    ],
)
def test_what_each_kind_of_link_reads(domain, options, direct, composed, favoured):
    inputs = pilot_of(decay, domain, **options).inputs
    assert (inputs.direct.tolist(), inputs.composed.tolist()) == (direct, composed)
    assert inputs.favour_direct is favoured


def test_slabs_are_short_where_a_front_moves_with_the_input():
    def front(t, y, p):
        return 40 / torch.cosh(40 * (t - p)) ** 2

    direct = run_of(front, [(1, 2)], 3.0, initial=[0], rtol=1e-3).subject.context.direct
    ends = direct.schedule.ends_after(0.0, 1e-3)
    assert len(ends) >= 4 and ends[-1] == 3 and all(1 < end < 2.1 for end in ends[:-1])
    assert direct.schedule.ends_after(ends[1], 1e-3) == ends[2:]
    assert len(direct.schedule.ends_after(0.0, 0.1)) < len(ends)
    assert not direct.schedule.oscillates()


@pytest.mark.parametrize(
    ("winner", "loser"),
    [
        (Prospect(0.9, 1.0, 900), Prospect(1.1, 1.0, 30)),
        (Prospect(0.9, 1.0, 30), Prospect(0.1, 1.0, 900)),
        (Prospect(2.0, 1.0, 900), Prospect(3.0, 1.0, 30)),
    ],
)
def test_the_target_counts_first_and_then_the_cost_of_a_call(winner, loser):
    assert _beats(winner, loser) and not _beats(loser, winner)


@pytest.mark.slow
def test_a_repeated_link_wins_where_direct_ones_miss_the_target(monkeypatch):
    run = run_of(spring, [(0.5, 2)], 16.0, initial=[1, 0], rtol=1e-2)
    monkeypatch.setattr(KindChoice, "_direct_slabs", lambda self: [(0.0, 16.0)] * 12)
    monkeypatch.setattr(KindChoice, "_with_direct_trial", as_if_hopeless)
    flow = run.solution(result_of(finished(run)))
    (link,) = flow.report["chain"]
    stiffness = doubles(0.6, 1.0, 1.9)
    assert not link["direct"] and link["repeats"] >= 12 and flow.status == "ok"
    assert torch.allclose(flow(stiffness)[:, 0], (16 * stiffness.sqrt()).cos(), atol=0.02)


@pytest.mark.slow
def test_direct_links_take_over_where_composed_ones_miss_the_target():
    run = run_of(lambda t, y: -(y**3), [(1, 2)], 1.0, rtol=1e-3)
    enter_link(run, 0.25)
    run.trainer.problem.layout["plan"]["spent"] = 1.0  # as if that link were far off
    flow = run.solution(result_of(finished(run)))
    x = doubles(1.1, 1.9)
    assert [link["direct"] for link in flow.report["chain"]] == [False, True]
    assert torch.allclose(flow(x), x / (1 + 2 * x * x).sqrt(), atol=3e-4)


@pytest.mark.slow
def test_a_state_that_grows_through_twelve_decades_is_right_from_each():
    def logistic(t, y):
        return y * (1 - y)

    flow = nf.train_flow_map(logistic, [(1e-12, 1)], 30.0, rtol=1e-2)
    x = torch.logspace(-12, 0, 25, dtype=torch.float64)
    assert flow.report["chain"][-1]["direct"]
    for t in (10.0, 20.0, 30.0):
        assert torch.allclose(flow(x, t), 1 / (1 + (1 / x - 1) * np.exp(-t)), atol=2e-2)


def test_with_conserve_the_links_are_composed_and_keep_the_integral():
    def energy(y):
        return y.square().sum(-1)

    def rotation(t, y, p):
        return p * torch.stack([y[..., 1], -y[..., 0]], -1)

    flow = nf.train_flow_map(rotation, UNIT, 0.5, initial=[1, 0], conserve=[energy], rtol=1e-2)
    nodes, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(64))
    assert not any(link["direct"] for link in flow.report["chain"])
    assert float(weights @ energy(flow(nodes))) == pytest.approx(2, abs=1e-9)


@pytest.mark.parametrize(("off_by", "expected"), [(1e-3, 1e-3), (0.0, 1e-4)])
def test_with_atol_an_error_is_relative_to_each_value_down_to_the_floor(off_by, expected):
    family = family_of(lambda t, y: -20 * y, [(1, 2)], rtol=1e-2, atol=1e-6)
    absolute = 0.0 if off_by else 1e-8

    def flow(x, t):
        return x * math.exp(-20 * t) * (1 + off_by) + absolute

    _, errors = measured(family, ClosedForm(flow), [0.1, 1.0])
    assert float(errors.relative(1e-2).max()) == pytest.approx(expected, rel=0.01)


def test_a_state_that_passes_zero_under_a_small_atol_is_named():
    family = family_of(spring, [(1, 2)], initial={"x": 1, "v": 0}, rtol=1e-2, atol=1e-5)
    assert "sign of v changes" in note_on_sign_changes(family, doubles([[1, 1], [-1e-3, -1]]))
    assert note_on_sign_changes(family, doubles([[1, 0], [-1e-3, -1]])) is None
