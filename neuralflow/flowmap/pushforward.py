"""Points of a flow map's domain, as they pass through the finished links of its chain."""

from functools import cached_property

from torch import Tensor

from neuralflow.flowmap.base import FlowSubject
from neuralflow.flowmap.link import Link
from neuralflow.quadrature import Rule


class PushforwardSample:
    """A rule's points, and their *chain states*, as `coordinates.py` defines them."""

    def __init__(self, subject: FlowSubject, rule: Rule) -> None:
        self.subject = subject
        self.rule = rule
        #: The rule's weights, scaled to the sum one.
        self.weights = (rule.weights / rule.weights.sum()).to(subject.box.half)
        self.inputs = subject.family.inputs_at(rule.points)
        #: The chain states before the first link.
        self.start = subject.family.coordinates.entering(self.inputs)
        # The last answer is kept, since the links are mostly asked for in order.
        self._count = 0
        self._states = self.start

    @cached_property
    def rows(self) -> Tensor:
        """What a classical solver starts from."""
        return self.subject.family.rows_of(self.inputs)

    def after(self, count: int) -> Tensor:
        """Return the chain states after the first so many links."""
        if count < self._count:
            self._count = 0
            self._states = self.start
        states = self._states
        for segment in self.subject.path[self._count : count]:
            link = Link.of(segment.layout, self.subject.model)
            entering = self.start if link.is_direct else states
            states = link.repeated(segment.thetas[-1].clone(), entering, link.repeats)
        self._count = count
        self._states = states
        return states
