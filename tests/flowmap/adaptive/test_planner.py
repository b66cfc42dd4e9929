import pytest

from neuralflow.errors import CheckpointError
from neuralflow.flowmap import fields
from neuralflow.flowmap.adaptive.planner import Plan, Planner, RepeatMeasurement
from neuralflow.stored import from_stored, to_stored
from tests.flowmap.adaptive.parts import UNIT, pilot_of


def next_link(pilot, target, plan, t=0.0, **options):
    return Planner(pilot, target, t, plan, [0], **options).next_link()


def test_a_plan_keeps_its_stored_keys_and_needs_them_all():
    stored = {
        "pace": 2.0,
        "spent": 3.0,
        "work": 4.0,
        "denied": 5.0,
        "direct": 0.0,
        "points": 0,
        "damping": 10.0,
    }
    plan = Plan(slabs_per_interval=2.0, squared_error=3.0, work_spent=4.0, repeat_allowance=5.0)
    assert to_stored(plan) == stored
    assert from_stored(Plan, stored) == plan
    del stored["denied"]
    with pytest.raises(CheckpointError, match="denied"):
        from_stored(Plan, stored)


def test_an_easy_interval_gets_one_link_whose_error_and_work_are_passed_on(pendulum_pilot):
    before = Plan(squared_error=1e-7, work_spent=1.0)
    candidate, after = next_link(pendulum_pilot, 1e-3, before)
    slab = candidate.problem.slab
    assert (slab.end, slab.repeats) == (1.0, 1) and candidate.error_ratio <= 1
    assert after.squared_error == pytest.approx(1e-7 + (slab.growth * candidate.errors.end) ** 2)
    assert after.work_spent == pytest.approx(1.0 + candidate.work)


def test_a_hard_interval_gets_a_shorter_slab_and_a_wider_link():
    candidate, plan = next_link(pilot_of(fields.pendulum, [(-2, 2)] * 2, t_end=4.0), 1e-3, Plan())
    assert candidate.problem.slab.end < 2.5 and candidate.widths[0] > 16
    assert candidate.error_ratio <= 1.3 and plan.slabs_per_interval > 1


def test_slabs_divide_the_progress_that_is_left_and_lengthen_after_an_easy_fit(growing_pilot):
    t = growing_pilot.time_at(0.5)
    candidate, plan = next_link(growing_pilot, 1e-3, Plan(slabs_per_interval=10.0), t)
    assert growing_pilot.progress(candidate.problem.slab.end) == pytest.approx(0.6)
    assert plan.slabs_per_interval == pytest.approx(6.0)


def test_an_overdrawn_budget_still_gives_a_narrow_link():
    pilot = pilot_of(fields.pendulum, UNIT * 2, work_limit=0.05)
    candidate, plan = next_link(pilot, 1e-9, Plan(work_spent=1.0))
    assert candidate.complete and candidate.widths[0] <= 4
    assert candidate.problem.slab.end == 1.0 and plan.work_spent < 1.05


class Measurement:
    """It reports a fixed error for any repeated link, and notes the repeats."""

    def __init__(self, error):
        self.error = error
        self.repeats = []

    def __call__(self, candidate):
        self.repeats.append(candidate.problem.slab.repeats)
        return RepeatMeasurement(self.error, work=0.0)


def test_a_repeated_link_is_taken_if_its_measured_error_passes(growing_pilot):
    plan = Plan(slabs_per_interval=5.0)
    candidate, _ = next_link(growing_pilot, 1e-3, plan, measure_repeated=Measurement(1e-4))
    slab = candidate.problem.slab
    assert slab.repeats >= 5 and slab.repeats * slab.end == pytest.approx(1.0)


def test_a_repeated_link_that_fails_is_not_tried_again_with_the_same_work(growing_pilot):
    measurement = Measurement(1.0)
    plan = Plan(slabs_per_interval=5.0)
    candidate, after = next_link(growing_pilot, 1e-3, plan, measure_repeated=measurement)
    assert candidate.problem.slab.repeats == 1 and measurement.repeats

    measurement = Measurement(1e-4)
    plan = Plan(slabs_per_interval=5.0, repeat_allowance=after.repeat_allowance)
    next_link(growing_pilot, 1e-3, plan, measure_repeated=measurement)
    assert measurement.repeats == []


def test_two_good_links_are_not_replaced_by_a_repeated_one(growing_pilot):
    measurement = Measurement(1e-4)
    next_link(growing_pilot, 1e-3, Plan(slabs_per_interval=2.0), measure_repeated=measurement)
    assert measurement.repeats == []
