"""The paper's step in a chain of networks, each of which starts as the exact identity.

While link k is trained, the flow map is x ↦ y + s · N(A(y − c)). Here y is the image of x under the
finished links, (A, c, s) is the link's frame, and the network N has the parameters θ. N's last
layer starts at zero, so only an `initial` that is not affine needs a first fit. The chain is our
own addition.
"""

from typing import Any

import torch
from torch import Tensor

from neuralflow.errors import InputError
from neuralflow.flowmap.link import AffineFrame
from neuralflow.flowmap.options import FlowMapOptions
from neuralflow.flowmap.paper.adaptation import EqualLinks
from neuralflow.flowmap.paper.problem import FlowProblem
from neuralflow.flowmap.paper.subject import NEURONS_PER_AXIS, WIDE_GAIN, PaperFlowMap
from neuralflow.flowmap.pushforward import PushforwardSample
from neuralflow.parametrizations.sample import Ansatz
from neuralflow.quadrature import Rule
from neuralflow.stepping.path import Layout, Segment

#: Along a logarithmic axis a map changes within a decade, so the neurons are steeper.
_LOG_AXIS_GAIN = 4.0


class PaperChain(PaperFlowMap):
    """Each link is a segment, whose layout also holds the link's frame, index and end."""

    #: `first_layout` makes it, with the network.
    _links: EqualLinks

    def __init__(self, options: FlowMapOptions, stored: Layout | None = None) -> None:
        #: Each set of points is pushed on from link to link. The key is a hash of its values.
        self._pushforwards: dict[int, PushforwardSample] = {}
        super().__init__(options, stored)

    def first_layout(self) -> Layout:
        reads = self._entries_read()
        d = self.family.state_count
        widths = (NEURONS_PER_AXIS * max(self.box.dimension, d),)
        gain = _LOG_AXIS_GAIN if any(self.axes.is_log) else WIDE_GAIN
        layout = self.set_up(len(reads), d, widths, gain)
        identity_theta = self.network.zero_output_parameters()
        if identity_theta is None:
            raise InputError("A link starts at zero, so the model must end in a trainable Linear.")
        count = self.options.links
        assert count is not None, "only `links` selects this scheme"
        nodes = PushforwardSample(self, self.rules(self.quadrature, self.network)[0])
        self._links = EqualLinks(
            count,
            self.settings,
            nodes,
            self.frame,
            reads,
            identity_theta,
            self.first_layout_entries,
        )
        return layout | self._links.link_entries(0, self.options.t_start)

    def unused_options(self) -> dict[str, str]:
        unused = super().unused_options()
        if self._starts_exactly:
            unused["first_fit"] = "with links, which need no first fit"
        return unused

    def first_fit(self) -> Tensor:
        return self._links.identity_theta if self._starts_exactly else super().first_fit()

    def first_fit_key(self) -> list[Any] | None:
        """A rough solve that was cut short counts as a first fit: a resumed run makes it again."""
        if not self._starts_exactly:  # the link's frame then enters the fit too
            entries = AffineFrame.of(self.layout).entries().values()
            return [
                super().first_fit_key(),
                self.frame.entries(),
                [each.tolist() for each in entries],
            ]
        return [] if self._outlook_cut_short else None

    def attach_path(self, path: list[Segment]) -> None:
        """Build the problem again, since it needs the finished links of a stored run."""
        super().attach_path(path)
        self.enter(path[-1].layout)

    def adaptation(self) -> EqualLinks:
        return self._links

    def problem_for(self, layout: Layout, ansatz: Ansatz | None = None) -> FlowProblem:
        frame = AffineFrame.of(layout)
        states = self.frame

        def link_ansatz(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            """Return N's inputs, and the factor and offset of N in reference coordinates."""
            index = min(layout["link"]["index"], len(self.path))  # `attach_path` brings the path
            y = self._pushforward(z).after(index)
            factor = (frame.scale / states.half[:, None]).expand(-1, len(z))
            return frame.inward(y)[0].T, factor, states.to_reference(self.family.states_of(y)).T

        return super().problem_for(layout, link_ansatz)

    @property
    def _starts_exactly(self) -> bool:
        """Whether the chain states hold the whole start, and not only its affine part."""
        return self.family.initial is None or self.family.initial.is_affine

    def _entries_read(self) -> Tensor:
        """Return the entries of a chain state that a link reads.

        They are the states that it learns, and the inputs that are parameters or logarithmic.
        """
        family = self.family
        d = family.state_count
        learned = [k for k in range(d) if not self.frame.is_copied[k]]
        inputs = [k for k in self.axes.free if family.initial or self.axes.is_log[k]]
        return torch.tensor([*learned, *(d + k for k in inputs)], device=self.frame.half.device)

    def _pushforward(self, z: Tensor) -> PushforwardSample:
        key = hash(z.cpu().numpy().tobytes())
        if key not in self._pushforwards:
            self._pushforwards[key] = PushforwardSample(self, Rule(z, z.new_ones(len(z))))
        return self._pushforwards[key]
