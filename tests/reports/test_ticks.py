"""The labels of logarithmic axes."""

from matplotlib.figure import Figure

from neuralflow.reports.ticks import simplify_log_ticks


def test_an_axis_around_one_power_of_ten_has_few_labels():
    figure = Figure()
    axes = figure.subplots()
    axes.set(xscale="log", xlim=(0.013, 0.6))
    simplify_log_ticks(figure)
    labels = [
        label.get_text()
        for label in axes.get_xticklabels(which="both")
        if label.get_text() and 0.013 < label.get_position()[0] < 0.6
    ]
    assert sorted(labels) == ["10⁻¹", "2×10⁻²", "2×10⁻¹", "5×10⁻²", "5×10⁻¹"]
