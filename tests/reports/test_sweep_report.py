"""The table and the figures of a sweep, from made-up results."""

import csv
import io

import pytest

from neuralflow.reports import sweep_page
from neuralflow.reports.slopes import predicted_order
from neuralflow.reports.sweep_figures import figures
from neuralflow.reports.sweep_table import SweepRun, SweepTable


def run(settings, status="ok", **result):
    return SweepRun("run", {"name": "own"} | settings, {"status": status} | result, {})


@pytest.mark.parametrize(
    ("settings", "key", "order"),
    [
        ({"method": "heun"}, "eps", 1),
        ({"method": "heun"}, "h", 2),
        ({"method": "auto"}, "h", 4),
        ({"method": "auto", "variant": "strang"}, "h", 2),
        ({"method": "rosenbrock"}, "h", 5),
        ({"method.order": 3}, "h", 3),
        ({"method": "heun"}, "seed", None),
    ],
)
def test_the_predicted_order(settings, key, order):
    assert predicted_order([run(settings)], key) == order


def test_a_slope_needs_three_values_and_takes_only_runs_that_reached_their_end():
    runs = [run({"h": h, "method": "heun"}, error=3 * h**2) for h in (0.1, 0.03, 0.01)]
    runs.append(run({"h": 0.3, "method": "heun"}, "diverged", error=3 * 0.3**2))
    (with_three,) = figures(runs, ["h"])
    (with_two,) = figures(runs[1:], ["h"])
    assert with_three.slopes == [
        "L² error against h: 2.00, fitted to 3 of 4 runs, with h from 0.01 to 0.1"
    ]
    assert with_two.slopes == [
        "L² error against h: no slope, since fewer than 3 values have an error"
    ]


def test_the_figure_marks_the_runs_of_the_fit_and_not_the_plateau():
    steps = [2.0**-k for k in range(8)]
    runs = [
        run({"h": h, "method": "rk4"}, "unreliable" if h > 0.1 else "ok", error=h**4 + 1e-5)
        for h in steps
    ]
    (drawn,) = figures(runs, ["h"])
    (squares,) = (line for line in drawn.figure.axes[0].lines if line.get_marker() == "s")
    assert list(squares.get_xdata()) == steps[:5] and ": 3.8" in drawn.slopes[0]


@pytest.mark.slow
def test_mixed_schemes_are_named_and_get_a_slope_each(tmp_path, capsys):
    runs = [
        run({"tol": tol, "scheme": "auto"}, error=tol**power, scheme=scheme, method=method)
        for scheme, method, power, tols in (
            ("paper", "dopri5", 0.5, (1e-1, 1e-2, 1e-3)),
            ("adaptive", "anchored", 1.0, (1e-4, 1e-5, 1e-6)),
        )
        for tol in tols
    ]
    sweep_page.write([*runs, run({"tol": 1e-7, "scheme": "auto"}, "unfinished")], tmp_path, [])
    for text in (capsys.readouterr().out, (tmp_path / "report.html").read_text(encoding="utf-8")):
        assert "mixes schemes: paper for 3 and adaptive for 3 of its 7 runs" in text
        assert "paper scheme: 0.50" in text and "adaptive scheme: 1.00" in text
        assert "anchored" in text
    alike = SweepTable(runs[:3])
    assert alike.note_on_schemes() is None and "scheme: paper\nmethod: dopri5" in alike.as_text()


def test_the_table_names_the_worst_component_and_the_csv_lists_all():
    many = [1e-6] * 499 + [1e-3]
    results = [{"component_errors": errors} for errors in (many, [0.1, None], [0.1], None)] + [{}]
    table = SweepTable([run({"seed": k}, **result) for k, result in enumerate(results)])
    rows = list(csv.DictReader(io.StringIO(table.as_csv())))
    assert [row["worst_component"] for row in rows] == ["499", "1", "", "", ""]
    assert [float(error) for error in rows[0]["component_errors"].split()] == many
    assert "worst_component" in table.as_text() and "component_errors" not in table.as_text()


def test_runs_without_a_positive_error_are_marked_or_left_out():
    runs = [
        run({"rank": 1}, error=0.0),
        run({"rank": 2}, "diverged", error=1.0),
        run({"rank": 3}, "interrupted", error=None),
        run({"rank": 4}, "unfinished"),
    ]
    (drawn,) = figures(runs, ["rank"])
    drawn.figure.savefig(io.BytesIO(), format="png", dpi=30)
    marks = {line.get_marker(): list(line.get_xdata()) for line in drawn.figure.axes[0].lines}
    assert drawn.name == "error_vs_rank" and marks["v"] == [1] and marks["x"] == [2]


def test_among_experiments_a_key_is_swept_only_if_it_varies_within_one():
    runs = [
        run({"name": name, "t_end": t_end, "seed": seed, "monitor.figures": bool(seed)})
        for name, t_end in (("kdv", 1.0), ("heat", 2.0))
        for seed in (0, 1)
    ]
    assert SweepTable(runs).swept_keys == ["name", "seed"]
    assert SweepTable(runs[:2]).fixed_settings() == {"name": "kdv", "t_end": 1.0}
