"""What a checkpoint stores of an adaptive link. Each link is one segment of the run's path.

A flow map is a chain of *links*: small networks, each of which approximates the flow over one
interval of time, its *slab*. An autonomous flow may apply a link several times in a row.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from neuralflow.flowmap.adaptive.plan import Plan
from neuralflow.flowmap.link import AffineFrame, Link, layer_key
from neuralflow.stepping.path import Layout, Segment
from neuralflow.stored import from_stored, required, stored_as, to_stored


@dataclass(frozen=True)
class LinkTiming:
    """Where a link lies in the chain and in time."""

    index: int = stored_as("index")
    start: float = stored_as("start")
    slab_end: float = stored_as("turn")  # the end of its first application
    end: float = stored_as("end")  # the end of its last application
    repeats: int = stored_as("repeats")
    horizon: float = stored_as("horizon")  # the time up to which it was planned

    @classmethod
    def of(cls, layout: Layout) -> "LinkTiming":
        return from_stored(cls, required(layout, "link"))

    @property
    def period(self) -> float:
        """The time that one application covers. It is negative in a backward run."""
        return self.slab_end - self.start

    def applications_until(self, t: float) -> int:
        """Return the number of applications that ends nearest to the time t."""
        return round((t - self.start) / self.period)

    def in_slab(self, t: float) -> bool:
        """Return whether a step from the time t belongs to the first application."""
        return t < self.slab_end if self.period > 0 else t > self.slab_end


@dataclass(frozen=True)
class LinkAccuracy:
    """The fit's regularization ε, and the error allowed within the slab, for the link's steps."""

    eps: float = stored_as("eps")
    allowed_interior_error: float = stored_as("within")

    @classmethod
    def of(cls, layout: Layout) -> "LinkAccuracy":
        return from_stored(cls, required(layout, "link"))


def link_entries(
    link: Link, timing: LinkTiming, plan: Plan, accuracy: LinkAccuracy | None = None
) -> Layout:
    """Return a link's own part of its segment's layout."""
    scalars = to_stored(timing) | (to_stored(accuracy) if accuracy else {})
    scalars |= {"depth": len(link.layers), "direct": link.is_direct}
    layers = {layer_key(index): layer for index, layer in enumerate(link.layers)}
    return link.frame.entries() | layers | {"link": scalars, "plan": to_stored(plan)}


def empty_link_entries(unit: Tensor, t_start: float, horizon: float) -> Layout:
    """Return the entries of a link without neurons or length, whose θ has 2d entries.

    A run starts with it, since choosing the first real link is long work that may be interrupted.
    """
    frame = AffineFrame(
        inputs=torch.zeros(1, 1, dtype=torch.long, device=unit.device),
        center=unit.new_zeros(1, 1, 1),
        axes=unit.new_zeros(1, 1, 1),
        scale=unit[:, None],
    )
    link = Link(frame, [unit.new_zeros(1, 0, 2)], None, t_start, 1)
    timing = LinkTiming(0, start=t_start, slab_end=t_start, end=t_start, repeats=1, horizon=horizon)
    return link_entries(link, timing, Plan())


def describe_link(segment: Segment) -> dict[str, Any]:
    """Return a link's entry in `report["chain"]`."""
    timing = LinkTiming.of(segment.layout)
    link = Link.of(segment.layout)
    networks, _, columns = link.layers[0].shape
    widths = [layer.shape[1] for layer in link.layers]
    return {
        "t": timing.start,
        "length": abs(timing.period),
        "repeats": timing.repeats,
        "networks": networks,
        "inputs": columns - 1,
        "width": widths[-1],
        "hidden": widths,
        "direct": link.is_direct,
    } | ({"points": segment.layout["plan"]["points"]} if link.is_direct else {})


def stored_count(segment: Segment) -> int:
    """Return the numbers that a checkpoint holds of a link's layers, at all its times."""
    hidden = parameter_count(segment) - segment.thetas.shape[1]
    return hidden + segment.thetas.numel() + segment.dense_coefficients.numel()


def parameter_count(segment: Segment) -> int:
    """Return the weights of a link's hidden and last layers together."""
    return sum(layer.numel() for layer in Link.of(segment.layout).layers) + segment.thetas.shape[1]
