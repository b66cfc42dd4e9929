"""A subject whose Φ is a given network, of which each step may move a subset."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from neuralflow.parametrizations import subsets
from neuralflow.parametrizations.layouts import restored
from neuralflow.parametrizations.network import Network
from neuralflow.parametrizations.part import Part
from neuralflow.runs.subject import History, Subject
from neuralflow.stepping.path import Layout, Segment
from neuralflow.stepping.stages import Point


class OnNetwork(Subject):
    """A first fit gives all parameters, and its layout has no subset yet."""

    #: The network at the start. Its `subset` holds for the run.
    network: Network
    #: The run's segments, once it has begun.
    path: Sequence[Segment] = ()
    _restored: tuple[Any, Network] | None = None
    #: The parameters before a segment, with its index and the base that they came from.
    _replayed: tuple[Any, int, Any] = None, 0, None

    @property
    def subset(self) -> int | None:
        return self.network.subset if "network" in vars(self) else None

    def network_of(self, layout: Layout) -> Network:
        """Segments that differ in their nodes or their subset alone share the module."""
        if self._restored is None or self._restored[0] is not layout["model"]:
            self._restored = layout["model"], restored(layout, self.model, self.network.kind)
            self._restored[1].subset = self.subset
        whole = self._restored[1]
        return Part(whole, self._before(layout), layout["subset"]) if "subset" in layout else whole

    def take_up(self, path: list[Segment]) -> None:
        self.path, self._replayed = path, (None, 0, None)
        if self.subset and "subset" not in path[0].layout:
            layout, theta = self.first_subset(path[0].last)
            path[0] = Segment.starting(layout, float(path[0].times[0]), theta)
        if self.subset:
            self.enter(path[-1].layout)

    def first_subset(self, weights: Tensor, attempt: int = 0) -> tuple[Layout, Tensor]:
        picked = subsets.drawn(self.network, [self.options.seed, 0, attempt])
        entries = {"subset": picked, "subset.index": 0, "subset.base": weights.clone()}
        return self.layout | entries, weights[picked]

    def next_segment(self, point: Point, history: History) -> tuple[Layout, Tensor] | None:
        if not (self.subset and self.path[-1].steps):
            return None
        picked = subsets.drawn(self.network, [self.options.seed, len(self.path)])
        layout = self.layout | {"subset": picked, "subset.index": len(self.path)}
        return layout, self._before(layout)[picked]

    def _before(self, layout: Layout) -> Tensor:
        (base, done, weights), index = self._replayed, layout["subset.index"]
        if base is not layout["subset.base"] or done > index:
            base, done, weights = layout["subset.base"], 0, layout["subset.base"]
        # A stored run's path comes with `take_up`, and nothing is computed before that.
        for segment in self.path[done:index]:
            picked = segment.layout["subset"]
            weights = weights.index_put((picked,), segment.last[: len(picked)])
        self._replayed = base, index, weights
        return weights
