"""The step size control of the ensemble solver, in which each trajectory has its own steps.

All trajectories attempt one step at once, so that the field gets whole batches. One that has
arrived or failed leaves the batch. One whose explicit steps are limited by stability is set aside,
and goes on by the stiff method afterwards.

If the field needs one time for a whole batch, its trajectories share their steps. Where a few of
them make those very short, the others are set aside too, and go on as a batch of their own.
"""

import math
from itertools import count

import numpy as np

from neuralflow.reference.dormand_prince import DormandPrince, Step
from neuralflow.reference.ensemble import Rates
from neuralflow.reference.failures import Cause, Ending
from neuralflow.reference.front import RULE, Front, Start, ending_of, traps_ahead
from neuralflow.reference.leg import StepRecord
from neuralflow.reference.rodas import Rodas
from neuralflow.reference.step_control import Limits, StepControl
from neuralflow.stepping.clock import check_time

_CONTROL = StepControl()


class March:
    """One leg of the solve of a chunk of trajectories, from the scaled time `begin`.

    Attributes:
        end: where the leg ends. It is 1, unless the dense output has grown too large.
        endings: by label, how the trajectories that have failed did so.
        switch_tau: by label, from where the stiff method was taken, or infinity.
        affordable_tau: by label, how far the first of the allowed steps have led.
    """

    def __init__(
        self, rates: Rates, begin: float, limits: Limits, control: StepControl = _CONTROL
    ) -> None:
        self.rates = rates
        self.begin = begin
        self.limits = limits
        self.control = control
        self.end = 1.0
        self.record = StepRecord(len(rates.labels), limits.max_entries)
        self.endings: dict[int, Ending] = {}
        self.switch_tau = np.full(len(rates.labels), math.inf)
        self.affordable_tau = np.zeros(len(rates.labels))
        pieces = rates.ensemble.pieces
        self._piece_ends = np.array([*(piece.end for piece in pieces[:-1]), 1.0])
        self._piece_steps = np.array([piece.max_step for piece in pieces])

    @np.errstate(all="ignore")
    def run(self, start: Start) -> None:
        rates = self.rates.of(start.labels)
        front = Front.at(rates, start)
        self.switch_tau[start.labels[start.stiff]] = 0.0
        self.affordable_tau[start.labels] = start.affordable_tau
        while True:
            waits = (front.tau < self.end) & ~np.isin(start.labels, list(self.endings))
            if not waits.any():
                return
            is_stiff = np.isfinite(self.switch_tau[start.labels])
            rates.stiff = bool(is_stiff[waits].all())  # the record needs the explicit steps first
            batch = waits & (is_stiff == rates.stiff)
            if not rates.field.own_times:
                batch &= front.tau == front.tau[batch].min()
                front.h[batch] = front.h[batch].min()
            places = np.flatnonzero(batch)
            self._advance(rates.of(places), front.of(places), front, places)

    def _advance(self, rates: Rates, front: Front, waiting: Front, places: np.ndarray) -> None:
        """Step until no trajectory is left. Each that leaves goes to its place in `waiting`."""
        method = Rodas(rates) if rates.stiff else DormandPrince()
        control = self.control
        may_fail = self.limits.max_failed_fraction * len(self.rates.labels)
        max_entries: float = self.record.entries + self.limits.max_entries
        max_attempts = math.inf
        for attempt in count(1):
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
                self.switch_tau[rates.labels[switching]] = front.tau[switching]
                leaving |= switching
            if not rates.field.own_times and attempt % control.split_interval == 0:
                leaving |= self._held_up(rates, front, step.error_ratio, method.error_order)
            if leaving.any():
                gone = np.flatnonzero(leaving)
                waiting.put(places[gone], front.of(gone))
            if leaving.all():
                return
            if leaving.any():
                staying = np.flatnonzero(~leaving)
                rates = rates.of(staying)
                front = front.of(staying)
                places = places[staying]
                if np.count_nonzero(waiting.tau < self.end) <= may_fail:  # with the failed ones
                    patience = control.straggler_factor * attempt
                    max_attempts = min(max_attempts, max(patience, control.min_straggler_attempts))

    def _attempt(
        self, method: DormandPrince | Rodas, rates: Rates, front: Front
    ) -> tuple[Step, np.ndarray]:
        """Try one step, and move the front. Also return which trajectories have failed in it."""
        control = self.control
        tau = front.tau
        min_step = control.min_relative_step * tau + control.min_step
        tau_new = self._step_ends(tau, np.maximum(front.h, min_step))
        h = tau_new - tau
        rates.errors.clear()
        step = method.attempt(rates, front, tau_new)

        undefined = ~np.isfinite(step.error_ratio) | self._overshoots(rates, step.y)
        own_error = np.where(undefined, math.inf, step.error_ratio)
        if front.layer_sightings.any():
            strictness = control.layer_strictness**front.layer_sightings
            own_error *= strictness.clip(max=max(1, rates.tol / control.min_layer_tolerance))
        shortest = front.h <= min_step
        forced = shortest & (own_error > 1)
        front.forced_steps = np.where(shortest, front.forced_steps + forced, 0)
        failed = forced & (undefined | (front.forced_steps > control.max_forced_steps))
        if forced.any():
            change = np.abs(step.y - front.y) / (rates.scale + np.abs(front.y))
            failed |= forced & (change.max(0) > control.max_forced_change)
        if undefined.any():
            front.last_undefined = np.where(undefined, front.steps, front.last_undefined)
            speed = (np.abs(front.rate) / rates.weights(front.y, front.y)).max(0)
            is_near = h * abs(rates.ensemble.span) * speed <= control.edge_distance
            failed |= undefined & (np.isnan(speed) | (is_near & (h <= control.edge_step * tau)))

        error = self._shared_maximum(rates, np.where(forced & ~failed, 1.0, own_error))
        accepted = error <= 1
        self.record.add(rates.labels, accepted, tau, tau_new, step.coefficients)
        rejected = np.flatnonzero(~accepted)
        for new, old in ((tau_new, tau), (step.y, front.y), (step.rate, front.rate)):
            new[..., rejected] = old[..., rejected]
        front.tau = tau_new
        front.y = step.y
        front.rate = step.rate
        front.steps += accepted
        if rates.stiff:
            speed = np.abs(step.coefficients[1] / (h * rates.ensemble.span))
            speed[:, rejected] = front.last_speed[:, rejected]
            front.last_speed = speed
        self._adapt(front, h, error, method.error_order)

        travel = np.abs(front.y - rates.start)
        failed |= travel.max(0) > front.escape_size
        if rates.ensemble.max_travel is not None:
            failed |= (travel > rates.max_travel).any(0)
        for column in np.flatnonzero(failed).tolist():
            suspected = Cause.NOT_FINITE if undefined[column] else Cause.SHORT_STEPS
            self.endings[int(rates.labels[column])] = ending_of(rates, front, column, suspected)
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
        lowest = (
            np.minimum(rates.start[kept], 0)
            - self.control.max_overshoot * rates.tol * rates.scale[kept]
        )
        return (y[kept] < lowest).any(0)

    def _adapt(self, front: Front, h: np.ndarray, error: np.ndarray, order: int) -> None:
        control = self.control
        rejected = error > 1
        was_rejected = front.rejections > 0
        factor = np.exp(np.log(error) / -order)
        again = np.flatnonzero(rejected & was_rejected)
        factor[again] = error[again] ** (-1 / control.rough_order)
        max_factor = np.where(was_rejected, 1.0, control.max_factor)
        factor = np.minimum(np.maximum(control.safety * factor, control.min_factor), max_factor)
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
        is_limited |= front.layer_sightings > 0
        return self._shared_maximum(rates, is_limited & (1 - front.tau > cost * front.h))

    def _held_up(self, rates: Rates, front: Front, error: np.ndarray, order: int) -> np.ndarray:
        """Return (n,): the trajectories that are to go on without a few much harder ones."""
        control = self.control
        copies = rates.ensemble.copies
        error = np.tile(np.nan_to_num(error, nan=1.0).reshape(copies, -1).max(0), copies)
        is_easy = error < min(error.max(), 1.0) * control.max_factor**-order
        is_worthwhile = is_easy.mean() >= control.min_easy_fraction
        return is_easy & is_worthwhile & (1 - front.tau > control.split_interval * front.h)

    def _sliding(self, rates: Rates, front: Front) -> np.ndarray:
        """End the trajectories that are found stalled at a jump of the field again and again."""
        control = self.control
        pace = (front.tau - front.watched_tau) / control.watch_interval
        front.watched_tau = front.tau
        is_stalled = 1 - front.tau > min(control.stalled_steps, self.limits.max_steps / 2) * pace
        is_stalled &= control.max_factor * pace < self._piece_steps.min()  # and not by pulses
        front.is_stalled = is_stalled
        front.jump_sightings[~is_stalled] = 0
        stalled = np.flatnonzero(is_stalled)
        if len(stalled):
            step = np.maximum(pace * control.max_factor, front.h)[stalled]
            traps = traps_ahead(rates.of(stalled), front.of(stalled), step)
            front.jump_sightings[stalled] += traps.jump
            front.layer_sightings[stalled] += traps.thin_layer
        sliding = front.jump_sightings >= control.sliding_sightings
        for column in np.flatnonzero(sliding).tolist():
            self.endings[int(rates.labels[column])] = ending_of(rates, front, column, Cause.SLIDING)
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
