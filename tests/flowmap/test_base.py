"""What the schemes for flow maps share, and how the paper's scheme cuts a chain into links."""

from types import SimpleNamespace

import pytest
import torch

from neuralflow.flowmap.api import FLOW_MAP
from neuralflow.flowmap.base import is_autonomous
from neuralflow.flowmap.options import FlowMapOptions
from neuralflow.intake.field import Field
from neuralflow.stepping.path import Segment
from tests.helpers import doubles, random


def subject_of(domain, **options):
    return FLOW_MAP.subject(FlowMapOptions(lambda t, y: -y, domain, hidden=[2], **options))


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda t, y: -y, True),
        (lambda t, y: t - y, False),
        (lambda t, y: y if t > 50 else -y, False),
        (lambda t, y: y if t > 500 else -y, None),
    ],
)
def test_whether_a_field_is_autonomous(function, expected):
    field = Field(function, random(0, 33, 1), doubles(1), (0.0, 1.0), ())
    assert is_autonomous(field, 0.0, 1.0) is expected


@pytest.mark.parametrize("direction", [1, -1])
def test_a_link_ends_with_the_first_step_past_its_part_of_the_interval(direction):
    subject = subject_of([(1, 2)], links=4, t_end=float(direction))
    theta = subject.first_fit()
    path = [Segment.starting(subject.layout, 0.0, theta)]
    subject.attach_path(path)

    def segment_at(t):
        return subject.adaptation().next_segment(SimpleNamespace(t=direction * t), path, 1)

    assert segment_at(0.24) is None
    for t, end in ((0.25 - 1e-12, 0.5), (0.6, 0.75)):
        following = segment_at(t)
        assert following.layout["link"] == {"index": 1, "turn": direction * end, "repeats": 1}
        assert torch.equal(following.theta, theta)
