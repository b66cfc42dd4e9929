"""The paper's step in a chain of networks, each of which starts as the exact identity.

While link k is trained, the flow map is x ↦ y + s · N(A(y − c)). Here y is the image of x under the
finished links, (A, c, s) is the link's frame, and the network N has the parameters θ. N's last
layer starts at zero, so no fit of the identity is needed. The chain is our own addition.
"""

from typing import Any

from torch import Tensor

from neuralflow.errors import InputError
from neuralflow.flowmap.link import AffineFrame
from neuralflow.flowmap.options import FlowMapOptions
from neuralflow.flowmap.paper.adaptation import EqualLinks
from neuralflow.flowmap.paper.problem import FlowProblem
from neuralflow.flowmap.paper.subject import PaperFlowMap
from neuralflow.flowmap.pushforward import PushforwardSample
from neuralflow.parametrizations.sample import Ansatz
from neuralflow.quadrature import Rule
from neuralflow.stepping.path import Layout, Segment

#: By default a link has one hidden layer, with so many neurons for each dimension.
_NEURONS_PER_AXIS = 12
#: The factor on its random weights.
_GAIN = 2.0


class PaperChain(PaperFlowMap):
    """Each link is a segment, whose layout also holds the link's frame, index and end."""

    #: `first_layout` makes it, with the network.
    _links: EqualLinks

    def __init__(self, options: FlowMapOptions, stored: Layout | None = None) -> None:
        #: Each set of points is pushed on from link to link. The key is a hash of its values.
        self._pushforwards: dict[int, PushforwardSample] = {}
        super().__init__(options, stored)

    def first_layout(self) -> Layout:
        d = self.box.dimension
        layout = self.set_up(d, d, (_NEURONS_PER_AXIS * d,), _GAIN)
        identity_theta = self.network.zero_output_parameters()
        if identity_theta is None:
            raise InputError("A link starts at zero, so the model must end in a trainable Linear.")
        count = self.options.links
        assert count is not None, "only `links` selects this scheme"
        nodes = PushforwardSample(self, self.rules(self.quadrature, self.network)[0])
        self._links = EqualLinks(
            count, self.settings, nodes, self.box.half, identity_theta, self.first_layout_entries
        )
        return layout | self._links.link_entries(0, self.options.t_start)

    def unused_options(self) -> dict[str, str]:
        return super().unused_options() | {"first_fit": "with links, which need no first fit"}

    def first_fit(self) -> Tensor:
        return self._links.identity_theta

    def first_fit_key(self) -> list[Any] | None:
        """A rough solve that was cut short counts as a first fit: a resumed run makes it again."""
        return [] if self._outlook_cut_short else None

    def attach_path(self, path: list[Segment]) -> None:
        """Build the problem again, since it needs the finished links of a stored run."""
        super().attach_path(path)
        self.enter(path[-1].layout)

    def adaptation(self) -> EqualLinks:
        return self._links

    def problem_for(self, layout: Layout, ansatz: Ansatz | None = None) -> FlowProblem:
        frame = AffineFrame.of(layout)
        box = self.box

        def link_ansatz(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            """Return N's inputs, and the factor and offset of N in reference coordinates."""
            index = min(layout["link"]["index"], len(self.path))  # `attach_path` brings the path
            y = self._pushforward(z).after(index)
            factor = (frame.scale / box.half[:, None]).expand(-1, len(z))
            return frame.inward(y)[0].T, factor, box.to_reference(y).T

        return super().problem_for(layout, link_ansatz)

    def _pushforward(self, z: Tensor) -> PushforwardSample:
        key = hash(z.cpu().numpy().tobytes())
        if key not in self._pushforwards:
            self._pushforwards[key] = PushforwardSample(self, Rule(z, z.new_ones(len(z))))
        return self._pushforwards[key]
