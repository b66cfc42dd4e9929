import math
from types import SimpleNamespace

import pytest

from neuralflow.errors import Breakdown
from neuralflow.flowmap.adaptive.anchored import SlabDefect
from neuralflow.flowmap.adaptive.controller import AnchoredController
from neuralflow.flowmap.adaptive.link_layout import LinkAccuracy, LinkTiming
from neuralflow.stored import to_stored


def point(t, index=0, length=1.0, repeats=1, longest_step=math.inf):
    problem = SimpleNamespace(
        timing=LinkTiming(index, 0.0, length, repeats * length, repeats, repeats * length),
        link=SimpleNamespace(is_direct=False),
        accuracy=LinkAccuracy(1e-7, 1e-5),
        time_features=SimpleNamespace(longest_step=lambda t: longest_step),
    )
    return SimpleNamespace(t=t, problem=problem)


def result(h, error_ratio, start=None):
    return SimpleNamespace(h=h, error_ratio=error_ratio, start=start or point(0.0), delta=3.0)


@pytest.fixture
def controller():
    return AnchoredController(SlabDefect())


@pytest.mark.parametrize(("ratio", "factor"), [(0, 5), (1, 0.8), (32, 0.4), (1e20, 0.1)])
def test_h_follows_the_fifth_root_of_the_error_within_limits(controller, ratio, factor):
    assert controller.accepts(result(-2.0, ratio)) == (ratio <= 1)
    assert controller.step_size.h == pytest.approx(2 * factor)


def test_an_error_that_is_not_finite_is_a_breakdown(controller):
    with pytest.raises(Breakdown, match="not finite"):
        controller.accepts(result(1.0, math.nan))


@pytest.mark.parametrize("length", [1.0, -1.0])
def test_the_whole_slab_is_tried_first_and_then_equal_parts(controller, length):
    assert controller.propose(point(0.0, length=length)) == (length, 1e-7)
    controller.accepts(result(length, 32))
    assert controller.propose(point(0.0, length=length))[0] == pytest.approx(length / 3)


def test_no_step_passes_over_a_pulse(controller):
    assert controller.propose(point(0.0, longest_step=0.3))[0] == 0.25


def test_repeats_take_at_most_eight_steps(controller):
    ends = [1.0]
    while ends[-1] < 20:
        ends.append(controller.propose(point(ends[-1], repeats=20))[0])
    assert ends == [1, 4, 7, 10, 13, 16, 19, 20]


def test_only_steps_taken_in_the_slab_add_to_the_defect_and_a_new_link_starts_afresh(controller):
    def stored():
        step_size, slab_defect = controller.states()
        return to_stored(step_size) | to_stored(slab_defect)

    controller.propose(point(0.0))
    controller.accepts(result(0.5, 1, point(0.0)))
    controller.commit(result(0.5, 1, point(0.0)))
    controller.commit(result(1.0, 0, point(1.0, repeats=2)))
    assert stored() == {"control.link": 0, "control.h": 0.4, "control.defect": 1.5}
    controller.propose(point(0.0, index=1))
    assert stored() == {"control.link": 1, "control.h": math.inf, "control.defect": 0}
