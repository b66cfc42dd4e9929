"""What a reader of the figures relies on."""

from functools import partial

import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import LogNorm

from neuralflow.flowmap.api import FLOW_MAP
from neuralflow.flowmap.fields import lorenz, lotka_volterra
from neuralflow.reports import pictures
from neuralflow.runs.conclusion import result_of
from neuralflow.runs.run import run_to_end
from tests.helpers import SQUARE


def drawn(field, domain):
    subject = FLOW_MAP.subject(FLOW_MAP.Options(field, domain, 0.05, rtol=1e-2), None)
    run = run_to_end(subject)
    flow = run.solution(result_of(run))
    return flow, pictures.compose(partial(subject.draw, flow))[1]


@pytest.mark.parametrize(("field", "domain"), [(lotka_volterra, SQUARE), (lorenz, [(-1, 1)] * 3)])
def test_legends_cover_no_panel_and_errors_are_logarithmic(field, domain):
    flow, figure = drawn(field, domain)
    measurements = [[0.02, 1e-5], [0.03, 2e-5]]
    _, history = pictures.compose(partial(pictures.draw_history, flow, measurements))
    for each in (figure, history):
        FigureCanvasAgg(each).draw()
        for box in (
            axes.get_legend().get_window_extent() for axes in each.axes if axes.get_legend()
        ):
            assert box.y0 >= 0 and not any(box.overlaps(axes.bbox) for axes in each.axes)
    (marks,) = (line for line in history.axes[1].lines if line.get_label() == "measured error")
    assert sorted(marks.get_xdata()) == [0.02, 0.03, 0.05]
    if len(domain) == 2:
        assert all(isinstance(axes.collections[0].norm, LogNorm) for axes in figure.axes[1:3])
    else:
        assert "truth" in figure.axes[0].get_legend_handles_labels()[1]
        assert figure.axes[1].get_yscale() == figure.axes[2].get_xscale() == "log"
