"""When an axis over many decades becomes logarithmic, and what the report says."""

import pytest
import torch

from neuralflow.flowmap.api import FLOW_MAP
from neuralflow.flowmap.options import FlowMapOptions
from neuralflow.flowmap.wide_axes import notes_on_wide_axes
from tests.helpers import doubles


def logistic(t, y):
    return torch.stack([y[..., 0] * (1 - y[..., 0]) * y[..., 1], 0 * y[..., 1]], -1)


@pytest.mark.parametrize(
    ("domain", "t_end", "options", "is_log"),
    [
        ([(0.1, 1), (1e-3, 1)], 0.1, {}, [False, True]),
        ([(0.1, 1), (1e-3, 1)], 0.1, {"tol": 1e-2}, [False, False]),
        ([(1e-6, 1), (0.5, 1)], 0.1, {}, [False, False]),
        ([(1e-6, 1), (0.5, 1)], 0.1, {"atol": 1e-9}, [True, False]),
        ([(1e-6, 1), (0.5, 1)], 10.0, {}, [True, False]),
    ],
)
def test_a_parameter_is_logarithmic_and_a_state_if_its_low_decades_matter(
    domain, t_end, options, is_log
):
    family = FLOW_MAP.subject(FlowMapOptions(logistic, domain, t_end, rtol=0.01, **options)).family
    (note,) = notes_on_wide_axes(family)
    assert family.axes.is_log == is_log
    assert ("as logarithmic" if any(is_log) else "as linear") in note
    assert family.coordinates.entering(doubles(0, 0)).isfinite().all()
