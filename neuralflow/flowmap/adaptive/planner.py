"""The choice of a flow map's next composed link: its length, its width, and whether it is repeated.

A *link* is a small network that approximates the flow over one interval of time, its *slab*. The
*pilot solve* is a rough classical solve that was made beforehand. Its *horizon* is the time up to
which the flow can be followed, and its *progress* runs from 0 to 1, faster where its steps are
short.

One number sets both the length and the width: `slabs_per_interval`, the count of such slabs that
the whole interval would take. It is controlled much as an ODE solver controls 1/h. A link is fitted
on trial. If its error is too large the number rises, until a fit meets its allowed error or the
budget can pay for no more. After an easy fit it falls. The rules and their constants are our own.

If the field does not depend on t, one link that is right on all the states that the flow sweeps can
be applied again and again, up to the horizon. The same search looks for such a *repeated* link.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from neuralflow.flowmap.adaptive import slab_ends
from neuralflow.flowmap.adaptive.candidate import Candidate
from neuralflow.flowmap.adaptive.error_allocation import allowed_errors
from neuralflow.flowmap.adaptive.fit_problem import FitProblem
from neuralflow.flowmap.adaptive.pilot_solve import PilotSolve
from neuralflow.flowmap.adaptive.plan import Plan, Prospect
from neuralflow.flowmap.adaptive.sparsity import choose_inputs
from neuralflow.flowmap.adaptive.time_slab import ComposedSlab
from neuralflow.flowmap.adaptive.width import affordable_width, desired_width
from neuralflow.flowmap.link import MAX_REPEATS
from neuralflow.linalg.ranks import SINGLE_RANK, Ranks
from neuralflow.reference.dense_reference import ReferenceFailure
from neuralflow.runs.budget import Budget
from neuralflow.stepping.clock import check_time


@dataclass(frozen=True)
class PlannerTuning:
    """The constants of the search. An error ratio is an error over what is allowed."""

    # The number of slabs changes by the factor (error ratio / desired_ratio)^(1/order).
    order: int = 5
    desired_ratio: float = 0.5
    min_increase: float = 1.4  # after a failed trial
    max_increase: float = 4.0
    min_factor: float = 0.6  # from one link to the next
    sliver: float = 0.2  # a smaller fraction of a slab is spread over the others
    min_remaining: float = 1e-9  # of the interval

    # When a fit ends.
    accept_ratio: float = 1.3  # passes if the fit is finished or costly; later links make up for it
    abandon_ratio: float = 5.0  # a larger prediction ends a trial in its first round
    max_useful_error: float = 1e-2  # neurons with a larger error are no better than random ones

    # The use of the budget.
    reserve_fraction: float = 0.1  # of the budget; it is granted even once the budget is spent
    costly_fraction: float = 0.1  # if the fits to come take more, shorter slabs are cheaper ...
    brief_rounds: int = 2  # ... than many rounds, and so each gets only these
    typical_rounds: int = 4  # the rounds by which the work of the fits to come is predicted
    costly_fit_fraction: float = 0.05  # a single fit that has taken more is costly

    # Repeated links.
    min_slabs_to_repeat: int = 3  # fewer good links are not worth replacing
    min_relative_length: float = 0.5  # a slab below this of the mean length lies in a transient
    repeat_work_factor: float = 3.0  # being smaller, it may cost this many times what it replaces
    repeat_max_fraction: float = 0.6  # but only this much of the work that is left
    repeat_retry_factor: float = 2  # after a failure, the next search needs so much more work
    repeat_test_ratio: float = 5.0  # below this prediction it is applied, and its error measured


class RepeatMeasurement(NamedTuple):
    """The outcome of applying a repeated link up to the horizon."""

    error: float  # the largest on the way, of the whole chain, on the pilot solve's scale
    work: float  # that the measurement took


@dataclass
class Trial:
    """A candidate for the next link, with what the planner knows about it."""

    candidate: Candidate
    slab_count: int  # of such slabs, up to the horizon
    fit_count: int  # that they take: one for each, or one for all if the link is repeated
    planned_rounds: int
    narrowed: bool  # whether it is narrower than desired
    error_ratio: float = math.inf

    @property
    def predicted_ratio(self) -> float:
        """The error ratio to expect after the planned rounds."""
        return self.error_ratio * self.candidate.predicted_reduction(self.planned_rounds)

    @property
    def attainable_ratio(self) -> float:
        """The error ratio to expect after all rounds. Trials with different plans compare by it."""
        max_rounds = self.candidate.problem.tuning.max_rounds
        return self.error_ratio * self.candidate.predicted_reduction(max_rounds)


class Planner:
    """Chooses the link that starts at the time t. Each link has a planner of its own.

    Args:
        target: The error that all links together may make, on the pilot solve's scale.
        plan: What the choice of the link before left.
        warm_start: The hidden layer of the link before.
        measure_repeated: It measures a repeated link's error. Without it no link is repeated.
    """

    #: What the link that has been chosen lets one expect of the whole map.
    prospect: Prospect

    def __init__(
        self,
        pilot: PilotSolve,
        target: float,
        t: float,
        plan: Plan,
        seed: list[int],
        warm_start: list[np.ndarray] | None = None,
        measure_repeated: Callable[[Candidate], RepeatMeasurement] | None = None,
        ranks: Ranks = SINGLE_RANK,
        tuning: PlannerTuning = PlannerTuning(),
    ) -> None:
        self.pilot = pilot
        self.target = target
        self.t = t
        self.plan = plan
        self.seed = seed
        self.warm_start = warm_start
        self.measure_repeated = measure_repeated
        self.ranks = ranks
        self.tuning = tuning
        self.budget = Budget(pilot.work_limit, plan.work_spent)
        #: The fraction of the interval that is left, by the pilot solve's progress.
        self.remaining = max(1 - pilot.progress(t), tuning.min_remaining)
        self._repeat_allowance = plan.repeat_allowance

    def next_link(self) -> tuple[Candidate, Plan]:
        """Return the fitted link, and the plan for the link after it."""
        tuning = self.tuning
        reserve = tuning.reserve_fraction * self.budget.limit * self.remaining
        work_left = max(self.budget.remaining, reserve)
        slab_count = max(1, self._whole_slabs(self.plan.slabs_per_interval * self.remaining))
        single = self._search(slab_count, work_left, repeated=False)
        chosen = self._search_repeated(single, work_left) or single
        self._finish_fit(chosen, work_left / chosen.fit_count)
        return self._outcome(chosen)

    def repeated_link(self, slab_count: int, allowed_work: float) -> tuple[Candidate, Plan]:
        """Do the same for one link that is applied so many times, or more, up to the horizon."""
        work_at_end = self.budget.spent + allowed_work
        chosen = self._search(min(slab_count, MAX_REPEATS), allowed_work, repeated=True)
        self._finish_fit(chosen, chosen.candidate.work + work_at_end - self.budget.spent)
        if chosen.predicted_ratio > self.tuning.repeat_test_ratio:
            self._measure_repeats(chosen)
        return self._outcome(chosen)

    def _outcome(self, chosen: Trial) -> tuple[Candidate, Plan]:
        tuning = self.tuning
        candidate = chosen.candidate
        grown_error = candidate.errors.end * candidate.problem.slab.growth
        squared_error = self.plan.squared_error + grown_error**2
        error_ratio = chosen.error_ratio
        if candidate.problem.slab.repeats == 1:  # a repeated link's is measured, and has this in it
            error_ratio = max(error_ratio, squared_error**0.5 / self.target)
        self.prospect = Prospect(
            error_ratio=error_ratio / tuning.accept_ratio,
            work=(chosen.fit_count - 1) * candidate.work,
            neurons=chosen.slab_count * candidate.link.neuron_count,
        )
        decrease = max(tuning.min_factor, min(1.0, self._slab_factor(chosen)))
        return candidate, replace(
            self.plan,
            slabs_per_interval=chosen.slab_count / self.remaining * decrease,
            squared_error=squared_error,
            work_spent=self.budget.spent,
            repeat_allowance=self._repeat_allowance,
        )

    def _search(self, slab_count: int, allowed_work: float, repeated: bool) -> Trial:
        """Try ever shorter slabs. Return the first trial that passes, or else the best."""
        tuning = self.tuning
        work_at_end = self.budget.spent + allowed_work
        best: Trial | None = None
        while True:
            trial = self._new_trial(slab_count, work_at_end - self.budget.spent, repeated)
            self._try_fit(trial)
            if self._passes(trial):
                return trial
            useless = max(trial.candidate.errors) > tuning.max_useful_error
            if best is None or useless or trial.attainable_ratio < best.attainable_ratio:
                best = trial
            elif trial.narrowed:
                return best  # a shorter slab no longer makes up for the width that is lacking

            increase = min(max(self._slab_factor(trial), tuning.min_increase), tuning.max_increase)
            slab_count = math.ceil(slab_count * increase)
            problem = trial.candidate.problem
            least_width = min(desired_width(problem, 1), trial.candidate.widths[0])
            fit_count = 1 if repeated else slab_count
            least_work = problem.predicted_work(least_width, tuning.brief_rounds) * fit_count
            if least_work > work_at_end - self.budget.spent or slab_count > MAX_REPEATS:
                return best

    def _search_repeated(self, single: Trial, work_left: float) -> Trial | None:
        """Return one link in place of `single` and all that would follow, if that pays."""
        if self.measure_repeated is None:
            return None
        tuning = self.tuning
        single_passes = self._passes(single)
        if single_passes and single.slab_count < tuning.min_slabs_to_repeat:
            return None
        length = single.candidate.problem.slab.end - self.t
        repeats = self._whole_slabs((self.pilot.horizon - self.t) / length)
        if single.slab_count < tuning.min_relative_length * repeats:
            return None  # a transient gets links of its own

        allowed_work = tuning.repeat_max_fraction * work_left
        if single_passes:
            worth = tuning.repeat_work_factor * single.slab_count * single.candidate.work
            allowed_work = min(worth, allowed_work)
        if allowed_work < tuning.repeat_retry_factor * self._repeat_allowance:
            return None
        self._repeat_allowance = allowed_work

        # It must cover more states, and its errors add up in step, so it starts with shorter slabs.
        slab_count = min(math.ceil(tuning.min_increase * repeats), MAX_REPEATS)
        try:
            trial = self._search(slab_count, allowed_work, repeated=True)
        except ReferenceFailure:  # on later states, which `single` does not need
            self.budget.charge(allowed_work)
            return None
        if self._passes(trial):
            return trial
        measured = trial.predicted_ratio <= tuning.repeat_test_ratio
        if not single_passes and measured and trial.attainable_ratio < single.attainable_ratio:
            return trial
        return None

    def _new_trial(self, slab_count: int, allowed_work: float, repeated: bool) -> Trial:
        """Set up the first of `slab_count` slabs, and a link for it that is not yet fitted."""
        tuning = self.tuning
        solver = self.pilot.solver
        slab = self._first_slab(slab_count, repeated)
        allowed = allowed_errors(
            self.target,
            squared_error=self.plan.squared_error,
            remaining=self.remaining,
            slab_count=slab_count,
            growth=slab.growth,
            noise=slab.solution.rows.ivp.noise_floor,
        )
        inputs, sparsity_work = choose_inputs(slab, allowed.end)
        problem = FitProblem(slab, inputs, allowed)

        fit_count = 1 if repeated else slab_count
        desired = desired_width(problem, slab_count / self.remaining)
        width = affordable_width(
            problem,
            desired,
            fit_count=fit_count,
            rounds=tuning.brief_rounds,
            allowed_work=allowed_work,
        )
        typical_work = fit_count * problem.predicted_work(width, tuning.typical_rounds)
        costly = typical_work > tuning.costly_fraction * self.budget.limit
        planned_rounds = tuning.brief_rounds if costly else problem.tuning.max_rounds

        candidate = Candidate(
            problem, [width], [*self.seed, slab_count], self.warm_start, self.ranks
        )
        setup_work = sparsity_work + candidate.work
        if repeated:  # its states were drawn from the whole of the pilot solve
            setup_work += solver.work(solver.rough_calls, len(self.pilot.points.train.points))
        self.budget.charge(setup_work)
        return Trial(candidate, slab_count, fit_count, planned_rounds, narrowed=width < desired)

    def _first_slab(self, slab_count: int, repeated: bool) -> ComposedSlab:
        """Divide the rest of the interval: evenly in time for a repeated link, else in progress."""
        pilot = self.pilot
        if repeated:
            repeats = slab_ends.most_slabs(self.t, pilot.horizon, slab_count)
            end = slab_ends.end_of_first_repeat(self.t, pilot.horizon, repeats, self.target)
            return ComposedSlab(pilot, self.t, end, repeats, self.target)
        end = pilot.horizon
        if slab_count > 1:
            end = pilot.time_at(1 - self.remaining * (1 - 1 / slab_count))
        return ComposedSlab(
            pilot, self.t, slab_ends.after(self.t, end, pilot.horizon), 1, self.target
        )

    def _try_fit(self, trial: Trial) -> None:
        """Fit until the trial passes, or is not expected to."""
        tuning = self.tuning
        candidate = trial.candidate

        def hopeless() -> bool:
            reduction = candidate.predicted_reduction(trial.planned_rounds)
            return candidate.error_ratio * reduction > tuning.abandon_ratio

        while self._needs_round(trial):
            self._run_round(trial, hopeless)
            max_ratio = tuning.abandon_ratio if candidate.rounds == 1 else tuning.accept_ratio
            if trial.predicted_ratio > max_ratio:
                break
        if max(candidate.errors) < tuning.max_useful_error:
            self.warm_start = candidate.layers

    def _finish_fit(self, trial: Trial, allowed_work: float) -> None:
        """Fit the chosen link until it passes, or the next round would overrun `allowed_work`."""
        candidate = trial.candidate
        while self._needs_round(trial):
            # The next round may double the work so far.
            if candidate.complete and 2 * candidate.work > allowed_work:
                break
            self._run_round(trial, abandon=lambda: False)

    def _run_round(self, trial: Trial, abandon: Callable[[], bool]) -> None:
        """Run one round of the fit, charge for it, and bring the trial's error ratio up to date."""
        tuning = self.tuning
        candidate = trial.candidate
        check_time(f"error {max(candidate.errors):.0e}" if candidate.rounds else "first round")
        work_before = candidate.work
        candidate.run_round(abandon)
        self.budget.charge(candidate.work - work_before)
        trial.error_ratio = candidate.error_ratio

        # How the errors of many applications add up is hard to predict, so it is measured.
        promising = trial.predicted_ratio <= tuning.repeat_test_ratio
        if promising:
            self._measure_repeats(trial)

    def _measure_repeats(self, trial: Trial) -> None:
        candidate = trial.candidate
        if self.measure_repeated and candidate.problem.slab.repeats > 1:
            measured = self.measure_repeated(candidate)
            self.budget.charge(measured.work)
            allowed = max(self.target, self.tuning.accept_ratio * self.plan.squared_error**0.5)
            interior_ratio = candidate.errors.interior / candidate.problem.allowed.interior
            trial.error_ratio = max(interior_ratio, measured.error / allowed)

    def _needs_round(self, trial: Trial) -> bool:
        candidate = trial.candidate
        return candidate.rounds < candidate.problem.tuning.max_rounds and not self._passes(trial)

    def _passes(self, trial: Trial) -> bool:
        tuning = self.tuning
        finished = trial.candidate.rounds >= trial.planned_rounds
        costly = trial.candidate.work > tuning.costly_fit_fraction * self.budget.limit
        return trial.error_ratio <= (tuning.accept_ratio if finished or costly else 1)

    def _slab_factor(self, trial: Trial) -> float:
        """Return the factor on the number of slabs that would give the desired error ratio."""
        return (trial.predicted_ratio / self.tuning.desired_ratio) ** (1 / self.tuning.order)

    def _whole_slabs(self, count: float) -> int:
        return math.ceil(count - self.tuning.sliver)
