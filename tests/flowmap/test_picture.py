"""The figure of a flow map, and its choice of axes and components."""

from functools import partial

import numpy as np
import pytest
from matplotlib.figure import Figure

import neuralflow as nf
from neuralflow.flowmap.api import FLOW_MAP
from neuralflow.flowmap.trajectory_panels import (
    TimeAxis,
    Trajectories,
    components_to_show,
    draw_components,
)
from neuralflow.reports import pictures
from neuralflow.runs.conclusion import result_of
from neuralflow.runs.drawing import as_label
from neuralflow.runs.run import run_to_end

LINEAR = TimeAxis(np.linspace(0, 1, 41), 0.0, is_log=False)


def test_a_study_is_drawn_by_name_with_the_errors_of_its_report():
    domain = {"k": nf.Log(1, 2), "dose": (1, 2)}
    options = {"initial": {"$x^$": "dose", "_b": 1}, "rtol": 0.1, "atol": 1e-6}
    subject = FLOW_MAP.subject(FLOW_MAP.Options(lambda t, y, p: -p * y, domain, 1.0, **options))
    run = run_to_end(subject)
    flow = run.solution(result_of(run))
    assert subject.sketch(run.trainer.point) is None
    _, figure = pictures.compose(partial(subject.draw, flow))
    over_time, peaks, first, second = figure.axes
    assert (first.get_title(), second.get_title()) == (r"\$x^\$", " _b")
    assert sorted(over_time.get_legend_handles_labels()[1]) == [" _b", r"\$x^\$", "rtol"]
    assert peaks.patches[0].get_width() == flow.report["peak_relative_error"]
    t, truth = second.lines[-1].get_data()
    assert truth == pytest.approx(truth[-1] ** t, rel=1e-6)


@pytest.mark.parametrize(
    ("solution", "interval", "is_log"),
    [
        (lambda t: np.exp(-1e6 * t), (0.0, 1.0), True),
        (lambda t: np.exp(1e4 * (t - 5)), (5.0, 4.0), True),
        (lambda t: np.exp(-5 * t), (0.0, 1.0), False),
        (lambda t: np.sin(300 * t), (0.0, 1.0), False),
        (lambda t: 0 * t, (0.0, 0.0), False),
    ],
)
def test_time_is_logarithmic_only_for_a_fast_start(solution, interval, is_log):
    axis = TimeAxis.suiting(lambda times: solution(times)[:, None, None], *interval)
    assert axis.is_log == is_log
    assert axis.times[-1] == interval[1]
    if is_log:
        assert axis.places(axis.times).min() > 0
        assert solution(axis.times[0]) > 0.99


def test_values_over_decades_get_a_logarithm_and_a_lost_truth_is_left_out():
    t = LINEAR.times
    states = np.stack([np.exp(-9 * t), t**8, 1 + t], 1)[:, None]
    truth = np.where(t[:, None, None] < 0.5, states, np.nan)
    panels = Figure().subplots(1, 3)
    trajectories = Trajectories(LINEAR, states, truth, np.full(3, 1e-6))
    draw_components(panels, trajectories, [0, 1, 2], list("abc"))
    assert [panel.get_yscale() for panel in panels] == ["log", "symlog", "linear"]
    assert panels[1].get_ylim()[0] > -1e-6


def test_of_many_components_the_worst_and_the_liveliest_are_shown():
    rates = np.arange(40.0)
    states = np.array([0.0, 100.0])[:, None] + LINEAR.times[:, None, None] * rates
    errors = 1 / (1 + rates[None])
    shown = components_to_show(states, None, errors)
    assert shown == [*range(6), *range(34, 40)]


def test_a_label_keeps_both_ends_and_spells_out_what_the_font_lacks():
    assert as_label("α\\b\n浓") == r"α\b\n\u6d53"
    assert as_label("first" + 50 * "-" + "last") == "first------…-------last"
