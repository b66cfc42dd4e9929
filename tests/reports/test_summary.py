"""The closing summary, from made-up reports."""

from pathlib import Path

import pytest

from neuralflow.reports.summary import one_line, summary

REPORT = {"status": "ok", "reasons": [], "scheme": "paper", "method": "rk4", "t": 1.0, "steps": 4}
REPORT |= {"rejected_steps": 0, "seconds": 1.0, "error_bound": None}
REPORT |= {"error": 1e-3, "relative_error": 1e-3}


def text_of(**changes):
    return " ".join(summary(REPORT | changes, Path("nowhere"), "title").split())


def test_it_names_the_scheme_and_the_method():
    assert "Scheme: paper, with the method rk4 (RK4" in text_of()
    assert "fitted to classical solves" in text_of(scheme="adaptive", method="anchored")
    assert one_line(REPORT, Path("run")).endswith("(paper scheme, rk4)")


def test_it_names_the_worst_of_many_components_in_few_words():
    text = text_of(component_errors=[1e-6] * 300 + [1e-3, 1e-4] + [1e-6] * 198)
    assert "worst component is 300 (of 0 to 499), with a relative error of 1.00e-03" in text
    assert "Next, 301 has 1.00e-04" in text and len(text) < 500
    for errors in ([1e-3], None):
        assert text_of(component_errors=errors) == text_of()


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"runs": 2},
        {"runs": 2, "relative_error_estimate": 1e-3},
        {"status": "diverged"},
        {"message": "The error was not measured: it costs too much."},
    ],
)
def test_it_says_once_that_the_error_was_not_measured(changes):
    text = text_of(error=None, relative_error=None, **changes)
    assert text.count("was not measured") == 1 and "not measured" not in text_of()
    assert ("only estimated" in text) == ("relative_error_estimate" in changes)
