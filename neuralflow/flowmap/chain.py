"""A flow map as a composition of links, and the way from a time to the link that covers it.

The interval is cut at t₀, t₁, …, and one *application* of a link, Lₖ, takes the states at tₖ to
those at tₖ₊₁. For a time t between tₖ and tₖ₊₁ the flow map is

    φₜ = Lₖ(θ(t)) ∘ Lₖ₋₁ ∘ … ∘ L₀,

where the earlier links have their final parameters. A *direct* link reads the map's inputs, so the
composition starts at the last such link. A link of an autonomous field may be applied
several times in a row. Its θ(t) is stored for the first application, and shifted in time for the
others.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from neuralflow.flowmap.link import Link
from neuralflow.runs.arguments import batch_of, in_chunks
from neuralflow.stepping.path import Segment

#: The most applications of one link. It also keeps a damaged file from asking for endless work.
MAX_REPEATS = 4096


class Application(NamedTuple):
    """A link with fixed parameters."""

    link: Link
    theta: Tensor


class Location(NamedTuple):
    """Where some times lie in a chain. Both tensors have the shape of those times."""

    application: Tensor  # the index of the one that covers the time
    link_time: Tensor  # the corresponding time within the first application of the same link


class Chain:
    """The applications of a path's links, in order. Each segment of the path has one link."""

    def __init__(self, links: Sequence[Link], path: Sequence[Segment]) -> None:
        forward = float(path[-1].times[-1]) >= float(path[0].times[0])
        self._direction = 1.0 if forward else -1.0
        self.applications: list[Application] = []
        rows = []
        for link, segment in zip(links, path):
            start, end = segment.times[[0, -1]].tolist()
            period = link.first_end - start
            if link.repeats > 1:
                count = max(1, round((end - start) / period))  # the run may have stopped early
                first_end = link.first_end
            else:
                count = 1
                first_end = end
            if count > MAX_REPEATS:
                raise ValueError(f"a link is applied {count} times")
            self.applications += [Application(link, segment.thetas[-1])] * count
            low, high = sorted((start, first_end))
            rows += [(start + n * period, n * period, low, high) for n in range(count)]
        #: For each application, the first of those that it needs.
        self.origins: list[int] = []
        for index, (link, _) in enumerate(self.applications):
            self.origins.append(index if link.is_direct or not index else self.origins[-1])
        # For each application: its start, and the shift to its link's first one and that interval.
        columns = path[0].times.new_tensor(rows).T.contiguous()
        self._starts, self._shifts, self._lows, self._highs = columns

    def locate(self, times: Tensor) -> Location:
        """Find the application that covers each time. A time between two belongs to the later."""
        detached = times.detach()
        ascending_starts = self._direction * self._starts
        started = torch.searchsorted(ascending_starts, self._direction * detached, right=True)
        index = (started - 1).clamp_min(0)

        def selected(column: Tensor) -> Tensor:
            # The index is flattened, since vmap cannot index with a tensor that has no axes.
            return column[index.reshape(-1)].view(index.shape)

        shifted = detached - selected(self._shifts)
        clamped = shifted.maximum(selected(self._lows)).minimum(selected(self._highs))
        return Location(index, clamped + (times - detached))  # with the derivative 1 in t

    def entering(self, points: Tensor, indices: Tensor) -> Tensor:
        """Return the chain states that enter the applications with these indices.

        `points` are the chain states at the start, and `indices` broadcasts against their batch.
        """
        batch_of(points, indices)  # raises if it does not
        distinct = list(range(len(self.applications)))
        with suppress(RuntimeError):  # under vmap the indices cannot be read, and any may occur
            distinct = [int(index) for index in indices.unique()]
        result = points
        states = points
        reached = 0
        for index in distinct:
            origin = self.origins[index]
            if origin >= reached:
                states = points
                reached = origin
            for link, theta in self.applications[reached:index]:
                states = in_chunks(link.values, theta, states)
            reached = index
            if index > origin:
                result = torch.where((indices == index)[..., None], states, result)
        return result
