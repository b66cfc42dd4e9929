"""A finished flow map, and its evaluation: inputs → chain states → links → states → constraints."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Generic, Protocol, TypeVar

import numpy as np

from neuralflow.flowmap.description.constraints import Constraints
from neuralflow.flowmap.description.coordinates import Coordinates
from neuralflow.flowmap.description.coverage import Coverage
from neuralflow.flowmap.description.layers import LayeredLink
from neuralflow.flowmap.description.operations import NUMPY, Array, Operations
from neuralflow.flowmap.description.schedule import Schedule, Span


class AnyLink(Protocol):
    """What evaluation asks of a link. `LayeredLink` says what each means."""

    def at_end(self, x: Array) -> Array: ...

    def at_time(self, x: Array, tau: float) -> Array: ...

    def at_times(self, x: Array, tau: Array, rows: Array | None = None) -> Array: ...

    def frozen(self, tau: float | None) -> LayeredLink: ...


LinkType = TypeVar("LinkType", bound=AnyLink, covariant=True)


@dataclass(frozen=True)
class Description(Generic[LinkType]):
    """Inputs x are (..., n, m), and states (..., n, d). No method checks its arguments."""

    coordinates: Coordinates
    links: tuple[LinkType, ...]
    schedule: Schedule
    constraints: Constraints | None
    coverage: Coverage
    width: int  # the largest of the links'
    coefficients_per_step: int  # likewise
    ops: Operations = NUMPY

    def covers(self, x: Array) -> Array:
        """Return for each of the inputs (n, m) whether the map was trained and checked there."""
        return self.coverage.covers(x, self.coordinates)

    def at_time(self, x: Array, t: float) -> Array:
        """Return the states (n, d) at one time."""
        schedule = self.schedule
        tau = schedule.direction * t
        index = schedule.locate(tau)
        link, shift, origin = schedule.applications[index]
        states = self._through(self.coordinates.entering(x).T, origin, index)
        if tau == schedule.end:
            u = self.links[link].at_end(states)
        else:
            u = self.links[link].at_time(states, tau - shift)
        return self.leaving(u.T, x)

    def at_times(self, x: Array, tau: Array, indices: np.ndarray) -> Array:
        """Return the states (k, n, d) at k times.

        Args:
            x: (n, m) for the same points at all times, or else (k, n, m).
            tau: (k,), the times as τ.
            indices: (k,), the applications that cover them, in ascending order.
        """
        ops = self.ops
        applications = self.schedule.applications
        counts = np.bincount(indices).tolist()
        entering = self._entering(self.coordinates.entering(x).swapaxes(-1, -2), counts)
        images = []
        first = 0
        for link, group in groupby(entering, lambda pair: applications[pair[0]].link):
            needed, parts = zip(*group)
            sizes = [counts[index] for index in needed]
            last = first + sum(sizes)
            link_times = tau[first:last]
            if applications[needed[-1]].shift:
                shifts = np.array([applications[index].shift for index in needed])
                link_times = link_times - ops.array(shifts.repeat(sizes))
            rows = None
            if len(parts) == 1:
                states = parts[0]
            elif x.ndim == 3:
                states = ops.concatenate(list(parts), 0)
            else:
                rows = ops.array(np.arange(len(parts)).repeat(sizes))
                states = ops.concatenate([part[None] for part in parts], 0)
            images.append(self.links[link].at_times(states, link_times, rows))
            first = last
        u = images[0] if len(images) == 1 else ops.concatenate(images, 0)
        return self.leaving(u.swapaxes(-1, -2), x)

    def frozen(self, t: float) -> "Description[LayeredLink]":
        """Return the description whose interval is this one time, with only what that needs."""
        schedule = self.schedule
        tau = schedule.direction * t
        index = schedule.locate(tau)
        last, shift, origin = schedule.applications[index]
        links = []
        spans = []
        for link, group in groupby(each.link for each in schedule.applications[origin:index]):
            links.append(self.links[link].frozen(None))
            spans.append(Span(tau, 0.0, len(list(group)), is_direct=False))
        links.append(self.links[last].frozen(None if tau == schedule.end else tau - shift))
        spans.append(Span(tau, 0.0, 1, is_direct=False))
        frozen = self.with_links(tuple(links), Schedule(schedule.direction, tau, spans))
        return replace(frozen, coverage=replace(self.coverage, times=(t, t)))

    def with_links(
        self, links: tuple[LayeredLink, ...], schedule: Schedule
    ) -> "Description[LayeredLink]":
        return Description(
            coordinates=self.coordinates,
            links=links,
            schedule=schedule,
            constraints=self.constraints,
            coverage=self.coverage,
            width=max(link.width for link in links),
            coefficients_per_step=max(link.coefficients_per_step for link in links),
        )

    def after(self, link: int, states: Array) -> Array:
        """Return the chain states (..., d + carried, n) after one whole application of a link."""
        return self.carrying(self.links[link].at_end(states), states)

    def carrying(self, u: Array, states: Array) -> Array:
        """Return the chain states with a new u."""
        if not self.coordinates.carried:
            return u
        return self.ops.concatenate([u, states[..., self.coordinates.state_count :, :]], -2)

    def leaving(self, u: Array, x: Array) -> Array:
        """Return the states that the last link's u (..., n, d) stands for."""
        y = self.coordinates.states(u)
        if self.constraints is None:
            return y
        return self.constraints.enforce(y, self.coordinates.start(x))

    def _through(self, states: Array, first: int, last: int) -> Array:
        for application in self.schedule.applications[first:last]:
            states = self.after(application.link, states)
        return states

    def _entering(self, start: Array, counts: list[int]) -> Iterator[tuple[int, Array]]:
        """Yield each application that covers some times, with the chain states that enter it.

        If each time has its own points, only those of later times are carried further.
        """
        is_shared = start.ndim == 2
        states = start
        reached = 0
        for index, count in enumerate(counts):
            if not count:
                continue
            origin = self.schedule.applications[index].origin
            if origin >= reached:
                states = start
                reached = origin
            states = self._through(states, reached, index)
            reached = index
            if is_shared:
                yield index, states
            else:
                yield index, states[:count]
                states = states[count:]
                start = start[count:]
