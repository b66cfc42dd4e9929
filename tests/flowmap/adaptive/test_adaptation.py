import pytest
import torch

import neuralflow as nf
from neuralflow.errors import OutOfTime
from neuralflow.flowmap.adaptive.adaptation import LinkAdaptation
from neuralflow.flowmap.adaptive.link_layout import LinkTiming
from neuralflow.stepping.clock import time_limit
from tests.flowmap.adaptive.parts import UNIT, enter_link, run_of


def next_segment(run, adaptation=None):
    trainer = run.trainer
    return (adaptation or run.adaptation).next_segment(trainer.point, trainer.path, trainer.steps)


def finish_link(run):
    while run.trainer.point.t != run.trainer.problem.timing.end:
        run.trainer.advance()


def test_the_first_link_replaces_the_empty_one_and_starts_as_the_identity():
    following = next_segment(run_of(lambda t, y: -y, UNIT))
    assert LinkTiming.of(following.layout) == LinkTiming(0, 0.0, 1.0, 1.0, 1, 1.0)
    x = following.problem.slab.x
    assert torch.equal(following.problem.link.values(following.theta, x), x)


def test_a_link_is_added_only_where_the_last_one_ends():
    run = run_of(lambda t, y: -y, UNIT)
    enter_link(run, 0.25)
    assert next_segment(run) is None
    finish_link(run)
    common = run.subject.layout_entries | {"all": 1}
    adaptation = LinkAdaptation(run.subject.context, common, {"first": 1}, 0)
    layout = next_segment(run, adaptation).layout
    assert LinkTiming.of(layout) == LinkTiming(1, 0.25, 1.0, 1.0, 1, 1.0)
    assert "all" in layout and "first" not in layout


def test_max_seconds_stops_the_planner():
    run = run_of(lambda t, y: -y, UNIT)
    with time_limit(1e-9), pytest.raises(OutOfTime):
        next_segment(run)


def test_at_the_horizon_the_run_ends_with_the_failure_of_the_pilot_solve():
    run = run_of(lambda t, y: y * y, [(1, 2)], rtol=1e-2)
    enter_link(run, run.subject.context.pilot.horizon)
    finish_link(run)
    with pytest.raises(nf.DivergenceError, match="blow up"):
        next_segment(run)
