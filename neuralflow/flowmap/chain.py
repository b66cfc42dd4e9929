"""The links of a path, one after another, as a function of time."""

from collections.abc import Sequence
from contextlib import suppress

import torch
from torch import Tensor

from neuralflow.flowmap.link import Link
from neuralflow.runs.arguments import batch_of, in_chunks
from neuralflow.stepping.path import Segment

MOST_REPEATS = 4096


class Chain:
    """Each application of a link covers a stretch of time, within which θ(t) is the link's own."""

    def __init__(self, links: Sequence[Link], path: Sequence[Segment]) -> None:
        first, last = float(path[0].times[0]), float(path[-1].times[-1])
        self.sign = 1.0 if last >= first else -1.0
        self.applications: list[tuple[Link, Tensor]] = []
        rows = []
        for link, segment in zip(links, path):
            start, end = segment.times[[0, -1]].tolist()
            period, repeated = link.turn - start, link.repeats > 1
            count = max(1, round((end - start) / period)) if repeated else 1
            if count > MOST_REPEATS:
                raise ValueError(f"a link is applied {count} times")
            self.applications += [(link, segment.thetas[-1])] * count
            own = sorted((start, link.turn if repeated else end))
            rows += [(start + n * period, n * period, *own) for n in range(count)]
        table = path[0].times.new_tensor(rows).T.contiguous()
        self._starts, self._shifts, self._lows, self._highs = table

    def place(self, times: Tensor) -> tuple[Tensor, Tensor]:
        """The application that each time falls into, and the same moment in the link's first."""
        index = torch.searchsorted(self.sign * self._starts, self.sign * times.detach(), right=True)
        index = (index - 1).clamp_min(0)
        # Flat, since vmap cannot index with a tensor that has no axes.
        shift, low, high = (
            part[index.reshape(-1)].view(index.shape)
            for part in (self._shifts, self._lows, self._highs)
        )
        plain = times.detach()
        return index, torch.minimum((plain - shift).maximum(low), high) + (times - plain)

    def before(self, points: Tensor, index: Tensor) -> Tensor:
        """The points (..., d) after so many applications, which broadcast against them."""
        batch_of(points, index)
        wanted = set(range(len(self.applications)))
        with suppress(RuntimeError):  # under vmap, any may be needed
            wanted = {int(each) for each in index.unique()} or {0}
        found = points
        for count, (link, theta) in enumerate(self.applications[: max(wanted)], 1):
            points = in_chunks(link.values, theta, points)
            if count in wanted:
                found = torch.where((index == count)[..., None], points, found)
        return found
