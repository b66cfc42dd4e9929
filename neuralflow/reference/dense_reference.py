"""The classical solution for a batch of states, at any time that is asked for.

The trajectories are solved in *chunks* that fit the processor's cache. A chunk is solved to the end
at once, unless its dense output grows too large. Then its interval is cut into *legs*. The start of
each leg is kept, but the dense output only of those that were used last, and any other is solved
again. So memory is bounded, and no result depends on what was asked for before.
"""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from neuralflow.reference.ensemble import ConstantMoves, Effort, Ensemble, Rates
from neuralflow.reference.failures import (
    Cause,
    Ending,
    FailedTrajectory,
    ReferenceFailure,
    StepLimitReached,
    too_many_failures,
)
from neuralflow.reference.front import Start
from neuralflow.reference.leg import Leg
from neuralflow.reference.march import March
from neuralflow.reference.scaled_ivp import FIRST_STEP
from neuralflow.reference.step_control import Limits

__all__ = ["DenseReference", "ReferenceFailure", "StepLimitReached"]


@dataclass(frozen=True)
class Sizes:
    """How large chunks and legs are."""

    chunk_entries: int = 2**16  # trajectories times components,
    min_chunk: int = 2048  # but at least so many trajectories,
    max_jacobian_entries: int = 2**23  # unless their full Jacobians are larger than this
    leg_entries: int = 2**24  # of the dense output of one leg of all chunks
    stiff_leg_factor: int = 3  # a stiff leg costs more to solve again, and is so much larger
    cached_legs: int = 2


def row_text(row: Tensor) -> str:
    return "[" + ", ".join(f"{value:.6g}" for value in row.tolist()) + "]"


@dataclass(frozen=True)
class SolveOptions:
    """How a solve starts, and when it gives up.

    Attributes:
        stiff: whether all trajectories start by the stiff method. Else each turns to it by itself.
        first_step: in τ, or None for one from each trajectory's rate.
        max_steps: of one trajectory.
        max_failed_fraction: of the trajectories, up to which their states are NaN.
        describe: it writes an initial row, of shape (d + m,), for a message.
    """

    stiff: bool = False
    first_step: float | None = None
    max_steps: float = math.inf
    max_failed_fraction: float = 0.0
    describe: Callable[[Tensor], str] = row_text
    sizes: Sizes = Sizes()


class DenseReference:
    """The solution of an `Ensemble`, which is computed when it is first asked for.

    Attributes:
        effort: what it has taken so far, without the legs that were solved again.
    """

    def __init__(self, ivp: Ensemble, tol: float, options: SolveOptions = SolveOptions()) -> None:
        self.ivp = ivp
        self.tol = tol
        self.options = options
        self.effort = Effort()
        self._rows = np.ascontiguousarray(ivp.x.numpy(force=True).T)

        sizes = options.sizes
        d = ivp.field.state_count
        size = max(sizes.chunk_entries // d, sizes.min_chunk)
        size = max(min(size, sizes.max_jacobian_entries // d**2), 1)
        blocks = np.arange(len(ivp.x)).reshape(ivp.copies, -1)
        count = max(1, min(math.ceil(len(ivp.x) / size), blocks.shape[1]))
        entries = sizes.leg_entries * (sizes.stiff_leg_factor if options.stiff else 1)
        limits = Limits(options.max_steps, entries // count, options.max_failed_fraction)
        self._chunks = [
            _Chunk(self, part.ravel(), self._rows.take(part.ravel(), 1), limits)
            for part in np.array_split(blocks, count, 1)
        ]

    @property
    def noise_floor(self) -> float:
        return self.ivp.noise_floor

    @property
    def taus(self) -> list[float]:
        """0, and the scaled times at which a typical trajectory's steps end, as far as solved."""
        pooled = sorted(tau for chunk in self._chunks for tau in chunk.taus)
        return sorted({0.0, *pooled[:: -len(self._chunks)]})

    @property
    def stiff_fraction(self) -> float:
        """The fraction of the trajectories that have taken the stiff method so far."""
        return sum(int(chunk.turned_stiff.sum()) for chunk in self._chunks) / len(self.ivp.x)

    def at(self, t: float) -> Tensor:
        """Return the rows (n, d + m) at the time t, with NaN for the states of those that failed.

        Raises `ReferenceFailure` if more than `max_failed_fraction` have failed before t.
        """
        ivp = self.ivp
        tau = self._tau_at(t)
        rows = self.known_at(t)
        allowed = int(self.options.max_failed_fraction * len(ivp.x))
        if sum(int((chunk.last_tau < tau).sum()) for chunk in self._chunks) > allowed:
            endings = self._endings_before(tau)
            raise too_many_failures(endings, allowed, len(ivp.x), ivp.time_at, self._describe)
        return rows

    def known_at(self, t: float) -> Tensor:
        """Return what `at` does, however many trajectories have failed."""
        ivp = self.ivp
        tau = self._tau_at(t)
        if tau <= 0:
            return ivp.x
        rows = self._rows.copy()
        for chunk in self._chunks:
            chunk.solve_to(tau)
            rows[: ivp.field.state_count, chunk.columns] = chunk.at(tau)
        return torch.from_numpy(rows.T).to(ivp.x.device)

    def failures(self) -> list[FailedTrajectory]:
        """Return the trajectories that fail anywhere in the interval, the earliest first."""
        for chunk in self._chunks:
            chunk.solve_to(self._tau_at(self.ivp.t_end))
        failures = []
        for row, ending in self._endings_before(1.0):
            t = self.ivp.time_at(ending.tau)
            blows_up = ending.cause in (Cause.BLOW_UP, Cause.ESCAPE)
            failures.append(FailedTrajectory(row, t, ending.sentences(t), blows_up))
        return failures

    def steps_to(self, t: float) -> int:
        """Return a typical trajectory's steps up to a time that has been asked for already."""
        return bisect_left(self.taus, self._tau_at(t))

    def _tau_at(self, t: float) -> float:
        return min(1.0, (t - self.ivp.t_start) / self.ivp.span) if self.ivp.span else 0.0

    def _describe(self, row: int) -> str:
        return self.options.describe(self.ivp.x[row])

    def _endings_before(self, tau: float) -> list[tuple[int, Ending]]:
        endings = [each for chunk in self._chunks for each in chunk.endings if each[1].tau < tau]
        return sorted(endings, key=lambda each: (each[1].tau, each[0]))


class _Chunk:
    """Some of a solution's trajectories, whose initial rows (d + m, n) have these `indices`.

    Attributes:
        last_tau: (n,), up to where each is known, if it has failed.
        endings: the row and the ending of each that has.
    """

    def __init__(
        self, solution: DenseReference, indices: np.ndarray, rows: np.ndarray, limits: Limits
    ) -> None:
        self.ivp = solution.ivp
        self.tol = solution.tol
        self.options = solution.options
        self.effort = solution.effort
        self.indices = indices
        self.columns = slice(indices[0], indices[-1] + 1) if self.ivp.copies == 1 else indices
        self.rows = rows
        self.limits = limits
        self.taus: list[float] = []
        self.last_tau = np.full(len(indices), math.inf)
        self.turned_stiff = np.zeros(len(indices), bool)
        self.endings: list[tuple[int, Ending]] = []
        self._leg_ends = [0.0]
        self._starts: list[Start] = []
        self._cached: dict[int, tuple[Leg, np.ndarray]] = {}

    def solve_to(self, tau: float) -> None:
        while self._leg_ends[-1] < tau:
            if not self._starts:
                self._starts.append(self._first_start())
            index = len(self._leg_ends) - 1
            effort = Effort()
            march = self._march(index, effort)
            self._note(march, self._keep(index, march))
            self.effort.calls += effort.calls
            self.effort.explicit_rows += effort.explicit_rows
            self.effort.stiff_rows += effort.stiff_rows

    def at(self, tau: float) -> np.ndarray:
        """Return the states (d, n) at a time up to which the chunk has been solved."""
        index = bisect_left(self._leg_ends, tau) - 1
        if index not in self._cached:
            self._keep(index, self._march(index, Effort()))
        leg, moving = self._cached[index]
        field = self.ivp.field
        alive = self.last_tau >= tau
        states = leg.at(tau, alive)
        if len(moving) < field.state_count:
            of_moving = states
            states = self.rows[: field.state_count].copy()
            states[moving] = of_moving
        if field.nonnegative.any():  # they are below zero only within the tolerance
            states[field.nonnegative] = states[field.nonnegative].clip(0)
        if self.endings:
            states[:, ~alive] = np.nan
        return states

    @np.errstate(all="ignore")
    def _first_start(self) -> Start:
        """Start with the given step, or with one that moves no component by more than its size."""
        ivp = self.ivp
        count = len(self.indices)
        y = self.rows[: ivp.field.state_count]
        tau = np.zeros(count)
        h = np.full(count, self.options.first_step or FIRST_STEP)
        if self.options.first_step is None or self.options.stiff:
            rates = Rates(ivp, self.tol, self.rows, np.arange(len(y)), Effort())
            speed = (np.abs(rates(tau, y)) / (rates.scale + np.abs(y))).max(0)
            h = np.fmin(h, FIRST_STEP / (abs(ivp.span) * speed))
            sharing = ivp.copies if ivp.field.own_times else count
            h = np.tile(h.reshape(sharing, -1).min(0), sharing)
        stiff = np.full(count, self.options.stiff)
        return Start(np.arange(count), tau, h, y, np.zeros(count, int), tau, stiff)

    def _march(self, index: int, effort: Effort) -> March:
        """Solve a leg, without the constants unless one of them turns out to move."""
        start = self._starts[index]
        field = self.ivp.field
        has_moved = (start.y != self.rows[: field.state_count, start.labels]).any(1)

        def march_with(moving: np.ndarray) -> March:
            rates = Rates(self.ivp, self.tol, self.rows, moving, effort)
            march = March(rates, self._leg_ends[index], self.limits)
            march.run(start)
            return march

        try:
            return march_with(np.flatnonzero(~field.constant | has_moved))
        except ConstantMoves:
            return march_with(np.arange(field.state_count))

    def _keep(self, index: int, march: March) -> Leg:
        if len(self._cached) >= self.options.sizes.cached_legs:
            del self._cached[next(iter(self._cached))]
        leg = Leg(march.record)
        self._cached[index] = leg, march.rates.moving
        return leg

    def _note(self, march: March, leg: Leg) -> None:
        """Record a new leg's failures and steps, and where the next one starts."""
        start = self._starts[-1]
        for label, ending in march.endings.items():
            if ending.tau < march.end:  # a later one is met again in the next leg
                self.last_tau[label] = max(ending.tau, march.begin)
                noted = replace(ending, tau=float(self.last_tau[label]))
                self.endings.append((int(self.indices[label]), noted))
        self.turned_stiff |= march.switch_tau < march.end
        goes_on = np.isinf(self.last_tau[start.labels])
        end = march.end if goes_on.any() else 1.0
        self.taus += leg.typical_ends(march.begin, end)
        self._leg_ends.append(end)
        if end == 1:
            self.taus += [1.0] if goes_on.any() else []
            return

        # Each trajectory takes the step again in which it has passed the leg's end.
        labels = start.labels[goes_on]
        steps = leg.step_at(labels, end)
        tau = leg.starts[steps]
        y = start.y[:, goes_on]
        y[march.rates.moving] = leg.coefficients(steps)[0]
        taken = start.steps[goes_on] + steps - leg.firsts[labels]
        affordable_tau = np.minimum(march.affordable_tau[labels], end)
        stiff = march.switch_tau[labels] <= tau
        h = leg.ends[steps] - tau
        self._starts.append(Start(labels, tau, h, y, taken, affordable_tau, stiff))
