"""When the paper's scheme starts the next link of a chain, and in which coordinates.

With `links=N` the interval is cut into N equal parts, and a link ends with the first step that
passes the end of its part. The next link starts as the identity, in a frame around the states that
the nodes have reached.
"""

from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from neuralflow.flowmap.link import AffineFrame
from neuralflow.flowmap.paper.problem import FlowProblem
from neuralflow.flowmap.pushforward import PushforwardSample
from neuralflow.flowmap.state_frame import StateFrame
from neuralflow.runs.adaptation import Adaptation, NextSegment
from neuralflow.stepping.path import Layout, Segment
from neuralflow.stepping.settings import Settings
from neuralflow.stepping.stages import Point

#: Rounding may leave a time short of a part's end. It counts as there within this share of the
#: interval, when a link is to end; and within the next share of a part, when one starts.
_END_SLACK = 1e-9
_START_SLACK = 1e-6


class EqualLinks(Adaptation[FlowProblem]):
    """Cuts the interval into `count` links.

    Args:
        nodes: the nodes, which give the states that enter each link.
        states: the states' frame, whose half widths are the least scale of a link's outputs.
        reads: the entries of a chain state that a link reads.
        identity_theta: the parameters with which a link's network is zero.
        first_only: the keys of the first layout that later ones leave out.
    """

    def __init__(
        self,
        count: int,
        settings: Settings,
        nodes: PushforwardSample,
        states: StateFrame,
        reads: Tensor,
        identity_theta: Tensor,
        first_only: Collection[str],
    ) -> None:
        self.count = count
        self.settings = settings
        self.nodes = nodes
        self.states = states
        self.reads = reads
        self.identity_theta = identity_theta
        self.first_only = first_only

    def next_segment(
        self, point: Point[FlowProblem], path: Sequence[Segment], steps: int
    ) -> NextSegment | None:
        layout = path[-1].layout
        time_left = (layout["link"]["turn"] - point.t) * self.settings.direction
        if time_left > _END_SLACK * self.settings.span:
            return None
        kept = {key: value for key, value in layout.items() if key not in self.first_only}
        return NextSegment(kept | self.link_entries(len(path), point.t), self.identity_theta)

    def link_entries(self, index: int, t: float) -> Layout:
        """Return the layout's entries for the link with this index, which starts at t."""
        settings = self.settings
        elapsed = abs(t - settings.t_start)
        parts_done = int(self.count * elapsed / (settings.span or 1.0) + _START_SLACK)
        end = settings.t_start + (settings.t_end - settings.t_start) * (parts_done + 1) / self.count
        x = self.nodes.after(index)
        half_widths = (x.amax(0) - x.amin(0)) / 2
        d = len(self.states.half)
        scale = self.states.half.maximum(half_widths[:d])
        of_inputs = half_widths[d:]
        unit = torch.cat([scale, of_inputs.where(of_inputs > 0, 1.0)])
        frame = AffineFrame.around(x, self.reads[None], unit, scale * ~self.states.is_copied)
        return frame.entries() | {"link": {"index": index, "turn": end, "repeats": 1}}
