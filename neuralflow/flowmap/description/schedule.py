"""A flow map as a composition of links, and the way from a time to the link that covers it.

Let τ be the time, or its negative in a run that goes backward. The interval is cut at τ₀, τ₁, …,
and one *application* of a link, Lₖ, takes the states at τₖ to those at τₖ₊₁. For τₖ ≤ τ < τₖ₊₁ the
flow map is

    φ(τ) = Lₖ(τ) ∘ Lₖ₋₁ ∘ … ∘ L₀,

where the earlier links are those of their ends. A *direct* link reads the map's inputs, so the
composition starts at the last such link. A link of an autonomous field may be applied several times
in a row. Its polynomials are those of its first application, and are shifted in τ for the others.
"""

from bisect import bisect_right
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np


class Span(NamedTuple):
    """When a link is applied."""

    start: float
    period: float  # the length of one application
    repeats: int
    is_direct: bool


class Application(NamedTuple):
    link: int
    shift: float  # how much later it starts than the link's first application
    origin: int  # the first of the applications that it needs


@dataclass
class Schedule:
    direction: float  # τ / t, which is 1 or −1
    end: float  # of τ
    spans: list[Span]  # one for each link

    applications: list[Application] = field(init=False)
    starts: list[float] = field(init=False)  # of the applications

    def __post_init__(self) -> None:
        self.applications = []
        self.starts = []
        origin = 0
        for link, span in enumerate(self.spans):
            if span.is_direct:
                origin = len(self.applications)
            for repeat in range(span.repeats):
                self.applications.append(Application(link, repeat * span.period, origin))
                self.starts.append(span.start + repeat * span.period)
        self._later_starts = np.array(self.starts[1:])

    @property
    def interval(self) -> tuple[float, float]:
        """The least and the largest t."""
        low, high = sorted((self.direction * self.starts[0], self.direction * self.end))
        return low, high

    def locate(self, tau: float) -> int:
        """Return the index of the application that covers τ."""
        return bisect_right(self.starts, tau, 1) - 1

    def locate_all(self, tau: np.ndarray) -> np.ndarray:
        return self._later_starts.searchsorted(tau, "right")

    def is_passed_on(self, link: int) -> bool:
        """Whether the next link reads the states at the end of this one."""
        return link + 1 < len(self.spans) and not self.spans[link + 1].is_direct
