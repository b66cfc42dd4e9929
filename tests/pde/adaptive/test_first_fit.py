"""The fit of the initial values, which also sizes the network and places the nodes."""

from dataclasses import replace

import pytest

from tests.pde.adaptive.helpers import subject_of


def test_the_fit_reports_its_true_error_and_leaves_most_of_the_tolerance():
    subject = subject_of(hidden=None, rtol=1e-5)
    theta = subject.first_fit()
    fit = subject.initial_fit
    true_error = subject.measure(0.0, theta)["error"] / subject.problem.unit
    size = float(subject.problem.component_sizes(subject.problem.nodes.initial_rows))
    assert fit.relative_error == pytest.approx(true_error / size, rel=0.1)
    assert fit.error_ratio == pytest.approx(fit.relative_error / 1e-5)
    assert fit.error_ratio <= 0.15
    assert subject.budget.spent > 0


def test_the_nodes_gather_at_a_narrow_pulse():
    def pulse(x):
        return (-(((x[:, 0] - 0.3) / 0.01) ** 2)).exp()

    subject = subject_of(initial=pulse, domain=[(-1, 1)], hidden=[6], rtol=1e-8)
    subject.initial_fit.rules = replace(subject.initial_fit.rules, max_rounds=2)
    subject.first_fit()
    near = (subject.problem.nodes.z[:, 0] - 0.3).abs() < 0.05
    assert near.double().mean() > 3 * 0.05


def test_a_network_that_is_too_small_ends_the_fit_by_a_stall():
    subject = subject_of(hidden=[1], rtol=1e-8)
    layouts = []
    enter = subject.enter

    def counting_enter(layout):
        layouts.append(layout)
        enter(layout)

    subject.enter = counting_enter
    subject.first_fit()
    assert subject.initial_fit.error_ratio > 10
    rounds = len(layouts) + 1
    assert 3 < rounds < subject.initial_fit.rules.max_rounds
