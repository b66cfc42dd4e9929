"""Steps that each move a random subset of the parameters: its size, its draw, and the way back.

Each such step is a segment. Its layout holds the `subset`, and as `subset.index` its place in the
path. All share `subset.base`, the parameters at the start of the run.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralflow import checks, limits
from neuralflow.errors import InputError
from neuralflow.options import option
from neuralflow.parametrizations.network import Network
from neuralflow.stepping.path import Layout, Segment

#: The automatic size in one, two and more dimensions.
SIZES = 250, 600, 1000
#: A model has one if it is so many times larger, and has so many parameters.
_LARGER, _LEAST = 2, 1000
#: A tensor's share of a subset goes with this power of its size, so that small layers move too.
_POWER = 0.5


def subset_option() -> Any:
    def check(name: str, value: Any) -> int | bool:
        return value if isinstance(value, bool) else checks.natural(name, value)

    doc = "how many parameters a step moves; false is all, true a usual number, null what is faster"
    return option(None, doc, check)


def size_for(
    network: Network, dimension: int, options: Any, stored: Layout | None, barred: str = ""
) -> int | None:
    """`barred` names an option that needs all parameters. A stored run goes on as it began."""
    count, wanted = len(network.theta0), options.subset
    size = SIZES[min(dimension, len(SIZES)) - 1]
    if wanted and barred:
        raise InputError(f"{barred} needs all parameters in each step. Leave out it or subset.")
    if stored:
        wanted = len(stored.get("subset", ()))
    elif wanted is None:
        own = any(vars(options).get(name) is not None for name in ("model", "module", "hidden"))
        given = options.eps != "auto" or options.h != "auto" or not own
        wanted = not barred and count > (
            limits.MAX_PARAMETERS if given else max(_LARGER * size, _LEAST)
        )
    size = min(count, size if wanted is True else wanted or count)
    remedy = f"Leave out {barred}" if barred else "Leave out subset or give a small one"
    limits.check_parameters(size, f"{remedy}, so that a step moves only some.")
    return size if size < count else None


def drawn(network: Network, seed: list[int]) -> Tensor:
    """Ascending places in θ. NumPy's draws may change between versions, so layouts store them."""
    sizes, random = (
        np.array([shape.numel() for shape in network.shapes]),
        np.random.default_rng(seed),
    )
    counts = np.zeros_like(sizes)
    while left := network.moved - counts.sum():
        odds = (counts < sizes) * sizes**_POWER
        counts = np.minimum(counts + random.multinomial(left, odds / odds.sum()), sizes)
    parts = zip(sizes.cumsum() - sizes, sizes, counts)
    places = np.concatenate([first + random.choice(n, k, replace=False) for first, n, k in parts])
    return torch.from_numpy(np.sort(places)).to(network.theta0.device)


class Replay:
    """Such a path as one segment of all parameters. A carried w gets zeros for the others."""

    def __init__(self, path: list[Segment]) -> None:
        stepped = [each for each in path if each.steps] or path
        self.layout, first = path[-1].layout, stepped[0]
        self._base = self.layout["subset.base"]
        self._picked = torch.stack([each.layout["subset"] for each in stepped])
        self.times = torch.cat([first.times[:1], *(each.times[1:] for each in stepped)])
        thetas = torch.cat([first.thetas[:1], *(each.thetas[1:] for each in stepped)])
        bulges = [
            torch.cat([each.bulges, each.thetas[None, :1]], 1)[:, :4]
            for each in stepped
            if each.steps
        ]
        self._own = Segment(self.layout, self.times, thetas, torch.cat(bulges or [first.bulges]))
        self._written = torch.cat([self._base, thetas[1:, : self._picked.shape[1]].flatten()])
        self.last = self.at(self.times[-1:])[0]

    def at(self, t: Tensor) -> Tensor:
        (steps, size), count, step = self._picked.shape, len(self._base), self._own.step_at(t) - 1
        order = torch.arange(count + steps * size, device=t.device)
        # Each parameter has the value that the last step before this one has written.
        earlier = order[count:] * (order[count:] < count + size * step[:, None])
        places = self._picked.view(1, -1).expand(len(t), -1)
        newest = (order[:count] + 0 * step[:, None]).scatter_reduce(1, places, earlier, "amax")
        weights, parts = self._written[newest], self._own.at(t).split(size, 1)
        tables = zip((weights, torch.zeros_like(weights)), parts)
        return torch.cat([table.scatter(1, self._picked[step], part) for table, part in tables], 1)
