"""The step size control of the ensemble solver, in which each trajectory has its own steps.

All trajectories attempt one step at once, so that the field gets whole batches. One that has
arrived or failed leaves the batch. One whose explicit steps are limited by stability is set aside,
and goes on by the stiff method afterwards.
"""

import math
from dataclasses import dataclass
from itertools import count

import numpy as np

from neuralflow.reference.dormand_prince import DormandPrince, Step
from neuralflow.reference.ensemble import Rates
from neuralflow.reference.failures import Cause, Ending
from neuralflow.reference.front import RULE, Front, Start, ending_of, faces_jump
from neuralflow.reference.leg import StepRecord
from neuralflow.reference.rodas import Rodas
from neuralflow.stepping.clock import check_time


@dataclass(frozen=True)
class StepControl:
    """hₙ₊₁ = hₙ · safety · e^(−1/k), where e = error / tolerance = O(hᵏ), and its exceptions."""

    safety: float = 0.85
    min_factor: float = 0.1
    max_factor: float = 8.0
    undefined_factor: float = 0.2  # after a step in which the field was NaN or raised an error
    rough_order: float = 2.0  # k after two rejections in a row, which suggest a kink or a jump
    stretch: float = 1.1  # a step may be this much longer, to arrive

    min_step_ulps: float = 8.0  # of τ
    min_step: float = 1e-100
    #: No step is shorter, so at a jump in t such a one may err by this much of a component's size.
    max_forced_error: float = 1e-3
    max_forced_steps: int = 4
    #: A trajectory is at the edge of the field's domain if the field fails in a step that is this
    #: fraction of the time so far, and that moves it by at most so many tolerances.
    edge_step: float = 1e-7
    edge_distance: float = 100.0
    max_overshoot: float = 1e-12  # below zero, of a component's scale, where f is not defined

    #: Stability limits an explicit step if |h λ| exceeds this; the method is stable up to about 6.
    #: Such a step adds 1 to a score, and any other takes 2 off.
    min_stiffness: float = 3.0
    min_stiffness_score: int = 6
    #: The stiff method takes over if the rest would need more explicit steps than
    #: factor · tol^(−1/5) · (1 + d / dimension), which is about what its own steps cost.
    switch_factor: float = 5.0
    switch_dimension: float = 20.0

    watch_interval: int = 64  # attempts between two looks at the progress
    stalled_steps: float = 5000.0  # a trajectory is stalled if at its pace the rest takes more
    sliding_sightings: int = 2
    #: Once only the trajectories that may fail are left, they get this multiple of the attempts.
    straggler_factor: int = 10
    min_straggler_attempts: int = 1000
    min_leg_attempts: int = 16


@dataclass(frozen=True)
class Limits:
    max_steps: float  # of one trajectory
    max_entries: int  # of the dense output, beyond which a leg ends early
    max_failed_fraction: float


class March:
    """One leg of the solve of a chunk of trajectories, from the scaled time `begin`.

    Attributes:
        end: where the leg ends. It is 1, unless the dense output has grown too large.
        endings: by label, how the trajectories that have failed did so.
        switch_tau: by label, from where the stiff method was taken, or infinity.
        affordable_tau: by label, how far the first of the allowed steps have led.
    """

    def __init__(
        self, rates: Rates, begin: float, limits: Limits, control: StepControl = StepControl()
    ) -> None:
        self.rates = rates
        self.begin = begin
        self.limits = limits
        self.control = control
        self.end = 1.0
        self.record = StepRecord()
        self.endings: dict[int, Ending] = {}
        self.switch_tau = np.full(len(rates.labels), math.inf)
        self.affordable_tau = np.zeros(len(rates.labels))
        pieces = rates.ensemble.pieces
        self._piece_ends = np.array([*(piece.end for piece in pieces[:-1]), 1.0])
        self._piece_steps = np.array([piece.solver_step for piece in pieces])

    @np.errstate(all="ignore")
    def run(self, start: Start) -> None:
        rates = self.rates.of(start.labels)
        front = Front.at(rates, start)
        self.switch_tau[start.labels[start.stiff]] = 0.0
        self.affordable_tau[start.labels] = start.affordable_tau
        explicit = np.flatnonzero(~start.stiff)
        self._advance(DormandPrince(), rates.of(explicit), front.of(explicit), front, explicit)
        stiff = np.flatnonzero((self.switch_tau[start.labels] < self.end) & (front.tau < self.end))
        rates.stiff = True
        self._advance(Rodas(len(front.y)), rates.of(stiff), front.of(stiff), front, stiff)

    def _advance(
        self,
        method: DormandPrince | Rodas,
        rates: Rates,
        front: Front,
        waiting: Front,
        places: np.ndarray,
    ) -> None:
        """Step until no trajectory is left. Those that turn stiff go to `places` in `waiting`."""
        control = self.control
        may_fail = self.limits.max_failed_fraction * len(self.rates.labels)
        max_entries: float = self.record.entries + self.limits.max_entries
        max_attempts = math.inf
        for attempt in count(1):
            if not len(places):
                return
            check_time(f"solving {len(self.rates.labels):,} trajectories, step {attempt:,}")
            step, failed = self._attempt(method, rates, front)
            if attempt % control.watch_interval == 0:
                failed |= self._sliding(rates, front)
            failed |= self._out_of_steps(rates, front, attempt > max_attempts)
            failed = self._with_copies(rates, failed)

            if self.record.entries > max_entries and attempt >= control.min_leg_attempts:
                median = float(np.median(front.tau))
                if median > self.begin:
                    self.end = min(self.end, median)
                    max_entries = math.inf
            leaving = failed | (front.tau >= self.end)
            if step.stiffness is not None:
                switching = self._turns_stiff(rates, front, step.stiffness) & ~leaving
                if switching.any():
                    self.switch_tau[rates.labels[switching]] = front.tau[switching]
                    for name in ("tau", "h", "y", "rate", "steps"):
                        values = getattr(waiting, name).copy()
                        values[..., places[switching]] = getattr(front, name)[..., switching]
                        setattr(waiting, name, values)
                    leaving |= switching
            if leaving.any():
                staying = np.flatnonzero(~leaving)
                rates = rates.of(staying)
                front = front.of(staying)
                places = places[staying]
                are_few = len(places) + len(self.endings) <= may_fail
                if are_few and not np.isfinite(self.switch_tau).any() ^ rates.stiff:
                    patience = control.straggler_factor * attempt
                    max_attempts = min(max_attempts, max(patience, control.min_straggler_attempts))

    def _attempt(
        self, method: DormandPrince | Rodas, rates: Rates, front: Front
    ) -> tuple[Step, np.ndarray]:
        """Try one step, and move the front. Also return which trajectories have failed in it."""
        control = self.control
        tau = front.tau
        min_step = np.maximum(control.min_step_ulps * np.spacing(tau), control.min_step)
        tau_new = self._step_ends(tau, np.maximum(front.h, min_step))
        h = tau_new - tau
        rates.errors.clear()
        step = method.attempt(rates, tau, tau_new, front.y, front.rate)

        undefined = ~np.isfinite(step.error_ratio) | self._overshoots(rates, step.y)
        own_error = np.where(undefined, math.inf, step.error_ratio)
        shortest = front.h <= min_step
        forced = shortest & (own_error > 1)
        front.forced_steps = np.where(shortest, front.forced_steps + forced, 0)
        too_inexact = own_error * rates.tol > control.max_forced_error
        failed = forced & (too_inexact | (front.forced_steps > control.max_forced_steps))
        if undefined.any():
            front.last_undefined = np.where(undefined, front.steps, front.last_undefined)
            speed = (np.abs(front.rate) / rates.weights(front.y, front.y)).max(0)
            is_near = h * abs(rates.ensemble.span) * speed <= control.edge_distance
            failed |= undefined & (np.isnan(speed) | (is_near & (h <= control.edge_step * tau)))

        error = self._shared_maximum(rates, np.where(forced & ~failed, 1.0, own_error))
        accepted = error <= 1
        self.record.add(rates.labels, accepted, tau, tau_new, step.coefficients)
        front.tau = np.where(accepted, tau_new, tau)
        front.y = np.where(accepted, step.y, front.y)
        front.rate = np.where(accepted, step.rate, front.rate)
        front.steps += accepted
        self._adapt(front, h, error, method.error_order)

        failed |= np.abs(front.y - rates.start).max(0) > front.escape_size
        for column in np.flatnonzero(failed).tolist():
            ending = ending_of(rates, front, column, undefined[column])
            self.endings[int(rates.labels[column])] = ending
        return step, failed

    def _step_ends(self, tau: np.ndarray, h: np.ndarray) -> np.ndarray:
        """Return where steps of about h end, which pass over no pulse."""
        piece = self._piece_ends.searchsorted(tau, "right") if len(self._piece_ends) > 1 else 0
        piece_end = self._piece_ends[piece]
        h = np.minimum(h, self._piece_steps[piece])
        return np.where(tau + self.control.stretch * h >= piece_end, piece_end, tau + h)

    def _overshoots(self, rates: Rates, y: np.ndarray) -> np.ndarray | bool:
        """Return (n,): whether a state is truly negative where the field is not defined so."""
        kept = rates.nonnegative
        if not len(kept):
            return False
        lowest = np.minimum(rates.start[kept], 0) - self.control.max_overshoot * rates.scale[kept]
        return (y[kept] < lowest).any(0)

    def _adapt(self, front: Front, h: np.ndarray, error: np.ndarray, order: int) -> None:
        control = self.control
        rejected = error > 1
        was_rejected = front.rejections > 0
        exponent = np.where(rejected & was_rejected, -1 / control.rough_order, -1 / order)
        max_factor = np.where(was_rejected, 1.0, control.max_factor)
        factor = (control.safety * error**exponent).clip(control.min_factor, max_factor)
        factor[np.isinf(error)] = control.undefined_factor
        # A step that the end of a piece has cut short is no reason for a short one after it.
        front.h = np.where(factor >= max_factor, np.maximum(front.h, h * factor), h * factor)
        front.rejections = np.where(rejected, front.rejections + 1, 0)

    def _shared_maximum(self, rates: Rates, values: np.ndarray) -> np.ndarray:
        """Return (n,): the largest value among the trajectories with which each shares steps."""
        copies = rates.ensemble.copies if rates.field.own_times else len(values)
        return values if copies == 1 else np.tile(values.reshape(copies, -1).max(0), copies)

    def _with_copies(self, rates: Rates, failed: np.ndarray) -> np.ndarray:
        """Let the copies of each failed trajectory end with it."""
        copies = rates.ensemble.copies
        if copies == 1 or not failed.any():
            return failed
        blocks = failed.reshape(copies, -1)
        labels = rates.labels.reshape(copies, -1)
        for column in np.flatnonzero(blocks.any(0)):
            ending = self.endings[int(labels[blocks[:, column].argmax(), column])]
            self.endings.update(dict.fromkeys(labels[:, column].tolist(), ending))
        return np.tile(blocks.any(0), copies)

    def _turns_stiff(self, rates: Rates, front: Front, stiffness: np.ndarray) -> np.ndarray:
        control = self.control
        change = np.where(stiffness > control.min_stiffness, 1, -2) * (front.rejections == 0)
        front.stiffness_score = np.maximum(front.stiffness_score + change, 0)
        cost = control.switch_factor * rates.tol ** (-1 / Rodas.error_order)
        cost *= 1 + len(front.y) / control.switch_dimension
        is_limited = front.stiffness_score >= control.min_stiffness_score
        return self._shared_maximum(rates, is_limited & (1 - front.tau > cost * front.h))

    def _sliding(self, rates: Rates, front: Front) -> np.ndarray:
        """End the trajectories that are found stalled at a jump of the field again and again."""
        control = self.control
        pace = (front.tau - front.watched_tau) / control.watch_interval
        front.watched_tau = front.tau
        stalled = np.flatnonzero(1 - front.tau > control.stalled_steps * pace)
        at_jump = np.zeros(len(pace), bool)
        if len(stalled):
            step = np.maximum(pace * control.max_factor, front.h)[stalled]
            at_jump[stalled] = faces_jump(rates.of(stalled), front.of(stalled), step)
        sightings = front.jump_sightings[stalled] + at_jump[stalled]
        front.jump_sightings = np.zeros_like(front.jump_sightings)
        front.jump_sightings[stalled] = sightings
        sliding = front.jump_sightings >= control.sliding_sightings
        for label, tau in zip(rates.labels[sliding].tolist(), front.tau[sliding].tolist()):
            self.endings[label] = Ending(Cause.SLIDING, tau, RULE.safe_before_step_limit * tau)
        return sliding

    def _out_of_steps(self, rates: Rates, front: Front, are_late: bool) -> np.ndarray:
        max_steps = self.limits.max_steps
        early = front.steps <= max(1, RULE.affordable_steps * max_steps)
        self.affordable_tau[rates.labels[early]] = front.tau[early]
        ended = ((front.steps >= max_steps) | are_late) & (front.tau < 1)
        for column in np.flatnonzero(ended).tolist():
            label = int(rates.labels[column])
            steps = float(front.steps[column])
            beside_nan = steps - front.last_undefined[column] < self.control.watch_interval
            cause = Cause.STEP_LIMIT_BESIDE_NAN if beside_nan else Cause.STEP_LIMIT
            safe_tau = RULE.safe_before_step_limit * float(self.affordable_tau[label])
            self.endings.setdefault(label, Ending(cause, float(front.tau[column]), safe_tau, steps))
        return ended
