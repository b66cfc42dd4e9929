"""The fit of the next direct link: its size, its training points, and its share of the work.

A *direct* link takes the map's inputs to the states of one interval of time, its *slab*. No error
passes from one such link to the next, so each has the same *goal*. The rules are our own.

- A link has two tanh layers. It starts from the link before, and is fitted in rounds.
- If at the pace of its last two rounds it would need many more, both layers widen.
- The training points double if they are few for its size, or if held-out points fare worse.
- It ends at the goal, or when its share of the budget is spent. Its error is then the goal of the
  later links, which would gain nothing by being better.

The shares follow from a *survey*: a few rounds of a small stack on every slab. That is made only
once some link turns out to be costly.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from neuralflow.flowmap.adaptive.candidate import Candidate
from neuralflow.flowmap.adaptive.chain_solution import ChainSolution
from neuralflow.flowmap.adaptive.direct_samples import DirectSamples
from neuralflow.flowmap.adaptive.direct_schedule import DirectSchedule
from neuralflow.flowmap.adaptive.error_allocation import AllocationTuning, SlabErrors
from neuralflow.flowmap.adaptive.fit_problem import DIRECT_FIT, FitProblem
from neuralflow.flowmap.adaptive.pilot_solve import PilotSolve
from neuralflow.flowmap.adaptive.plan import Plan
from neuralflow.flowmap.adaptive.point_sets import PointCounts
from neuralflow.flowmap.adaptive.time_slab import DirectSlab
from neuralflow.flowmap.work import of_iteration
from neuralflow.limits import MAX_PARAMETERS
from neuralflow.linalg.ranks import SINGLE_RANK, Ranks
from neuralflow.linalg.tanh_stack import layer_sizes
from neuralflow.runs.budget import Budget
from neuralflow.stepping.clock import announce, check_time


@dataclass(frozen=True)
class DirectTuning:
    """The constants of the rules."""

    goal_over_target: float = 1.3  # the rest of the tolerance is for the steps, and for chance

    usual_widths: tuple[int, int] = (6, 28)  # the first is at least the number of inputs
    starting_width: int = 12  # of the last layer; the earliest times often need no more
    growth: float = 1.25
    patience: float = 10.0  # a link widens if it would need more rounds than this,
    rounds_after_growth: int = 5  # and if its share pays for so many
    max_hidden_parameters: int = 2400
    #: The last hidden layer stops growing where the map would store more numbers than this,
    max_stored: int = 185_000
    max_stored_per_state: int = 8000  # or than this for each component, if that is more.

    #: A quartic in t errs by about this on the steps of the pilot solve.
    error_at_solver_steps: float = 2e-5

    points_per_parameter: float = 4.0
    overfit_ratio: float = 1.25  # of the error on held-out points over that on training points
    max_solve_fraction: float = 0.3  # of the work that is left, for one doubling

    survey_rounds: int = 3
    first_survey_rounds: int = 8  # on the first slab, which starts from random weights
    free_fraction: float = 0.2  # of an even share, which a link may take without a survey
    claim_power: float = 1.25  # a slab's claim is its error in the survey to this power,
    min_claim: float = 0.03  # and at least this fraction of the largest
    overdraft: float = 1.5  # on a link's claim, since the later ones start from it
    reserve_fraction: float = 0.1  # of the budget; it is granted even once the budget is spent


class Survey(NamedTuple):
    errors: np.ndarray  # of each slab
    work: float


class DirectLinks:
    """What the direct links of a run share. Nothing is computed before it is asked for."""

    def __init__(
        self,
        pilot: PilotSolve,
        target: float,
        check: ChainSolution,
        seed: int,
        ranks: Ranks = SINGLE_RANK,
        tuning: DirectTuning = DirectTuning(),
    ) -> None:
        self.pilot = pilot
        self.seed = seed
        self.ranks = ranks
        self.tuning = tuning
        limits = AllocationTuning()
        noise = limits.noise_margin * pilot.states.rows.noise_floor
        self.goal = max(tuning.goal_over_target * target, limits.min_error, noise)
        self.samples = DirectSamples(pilot, target, check)
        self.schedule = DirectSchedule(self.samples, self.goal)

    @property
    def usual_widths(self) -> list[int]:
        first, last = self.tuning.usual_widths
        return [max(first, len(self.pilot.inputs.direct)), last]

    def problem(self, start: float, end: float, count: int, goal: float) -> FitProblem:
        """Return the least-squares problem of one slab, on so many training points."""
        slab = DirectSlab(self.samples, start, end, count)
        return FitProblem(slab, self.pilot.inputs.direct[None], SlabErrors(goal, goal), DIRECT_FIT)

    @cached_property
    def survey(self) -> Survey:
        announce("surveying the interval")
        tuning = self.tuning
        errors = []
        work = 0.0
        last: Candidate | None = None
        for index, (start, end) in enumerate(pairwise(self.schedule.ends)):
            problem = self.problem(start, end, self.samples.first_count, self.goal)
            layers = None if last is None else last.layers
            seed = [self.seed, index]
            candidate = Candidate(problem, self.usual_widths, seed, layers, self.ranks)
            if last is not None:
                candidate.dampings = last.dampings
            for _ in range(tuning.survey_rounds if index else tuning.first_survey_rounds):
                candidate.run_round()
            errors.append(max(candidate.errors))
            work += candidate.work
            last = candidate
        return Survey(np.array(errors), work)

    def predicted_survey_work(self, slab_count: int) -> float:
        """Return about what the survey of so many slabs takes, with its solves."""
        tuning = self.tuning
        inputs = len(self.pilot.inputs.direct)
        widths = self.usual_widths
        nodes = DIRECT_FIT.values_per_parameter * sum(layer_sizes(inputs, widths))
        per_iteration = of_iteration(nodes, widths, inputs, widths[-1], DIRECT_FIT.acceleration)
        rounds = tuning.first_survey_rounds + (slab_count - 1) * tuning.survey_rounds
        solves = self.pilot.solver.fine_work(self.samples.first_count)
        return solves + rounds * DIRECT_FIT.round_iterations[-1] * per_iteration


class DirectPlanner:
    """Fits the direct link with this index, which starts at the time t.

    Args:
        plan: what the link before left.
        warm_start: its hidden layers, if it was direct.
        stored: the numbers that the map stores so far.
    """

    def __init__(
        self,
        links: DirectLinks,
        index: int,
        t: float,
        plan: Plan,
        warm_start: list[np.ndarray] | None = None,
        stored: int = 0,
    ) -> None:
        self.links = links
        self.tuning = links.tuning
        self.index = index
        self.t = t
        self.warm_start = warm_start
        self.stored = stored
        self.plan = plan
        self.goal = max(links.goal, plan.squared_error**0.5)
        self.ends = links.schedule.ends_after(t)
        #: It is charged with solves and the survey at once, and with the fit at its end.
        self.budget = Budget(links.pilot.work_limit, plan.work_spent)
        self.count = max(plan.point_count, links.samples.first_count)
        if not plan.point_count:
            self.budget.charge(links.samples.work(self.count) + links.schedule.work)

    def next_link(self) -> tuple[Candidate, Plan]:
        """Return the fitted link, and the plan for the link after it."""
        links = self.links
        widths = [links.usual_widths[0], self.tuning.starting_width]
        if self.warm_start is not None:
            widths = [layer.shape[1] for layer in self.warm_start]
        seed = [links.seed, self.index]
        candidate = Candidate(self._problem(), widths, seed, self.warm_start, links.ranks)
        candidate.dampings = [self.plan.damping]
        candidate.evaluate()
        errors = [max(candidate.errors)]  # since the link last widened
        while errors[-1] > self.goal:
            if candidate.rounds and not self._affords(candidate, candidate.widths, 1):
                break
            wider = self._wider(candidate) if self._is_slow(errors) else None
            if wider and self._affords(candidate, wider, self.tuning.rounds_after_growth):
                candidate.widen(wider)
                errors = [max(candidate.errors)]
            if self._needs_points(candidate):
                self.budget.charge(self._work_of_doubling())
                self.count *= 2
                candidate.take(self._problem())
            announce(f"fitting link {self.index + 1}")
            check_time(f"error {errors[-1]:.1e}")
            candidate.run_round()
            errors.append(max(candidate.errors))

        self.budget.charge(candidate.work)
        return candidate, replace(
            self.plan,
            squared_error=max(self.plan.squared_error, errors[-1] ** 2),
            work_spent=self.budget.spent,
            point_count=self.count,
            damping=candidate.dampings[0],
        )

    def _problem(self) -> FitProblem:
        return self.links.problem(self.t, self.ends[0], self.count, self.goal)

    def _is_slow(self, errors: list[float]) -> bool:
        if len(errors) < 3:
            return False
        pace = math.log(errors[-3] / errors[-1]) / 2
        return math.log(errors[-1] / self.goal) > self.tuning.patience * pace

    def _wider(self, candidate: Candidate) -> list[int] | None:
        """Return the next widths, if the map can store them. The first layer may grow alone."""
        tuning = self.tuning
        pilot = self.links.pilot
        d = pilot.family.state_count
        inputs = candidate.problem.input_count
        max_stored = max(tuning.max_stored, tuning.max_stored_per_state * d)
        links_left = len(self.ends)
        solver_steps = len(pilot.step_times) * (1 - pilot.progress(self.t))
        steps_left = links_left + solver_steps * (tuning.error_at_solver_steps / self.goal) ** 0.2
        if candidate.widths[-1] < self.links.usual_widths[-1]:
            return self.links.usual_widths
        grown = [round(tuning.growth * width) for width in candidate.widths]
        for widths in (grown, [*grown[:-1], candidate.widths[-1]]):
            hidden = sum(layer_sizes(inputs, widths))
            last_layer = d * (widths[-1] + inputs + 1)
            # Each step stores θ, and the three further coefficients of its quartic.
            stored = self.stored + links_left * hidden + 4 * steps_left * last_layer
            can_store = stored <= max_stored and last_layer <= MAX_PARAMETERS
            if hidden <= tuning.max_hidden_parameters and (can_store or widths is not grown):
                return widths
        return None

    def _needs_points(self, candidate: Candidate) -> bool:
        tuning = self.tuning
        parameters = sum(layer_sizes(candidate.problem.input_count, candidate.widths))
        too_few = self.count < tuning.points_per_parameter * parameters
        overfits = candidate.rounds > 1 and candidate.overfit_ratio > tuning.overfit_ratio
        if not (too_few or overfits) or self.count >= PointCounts().max_direct:
            return False
        work_left = self.budget.remaining - candidate.work
        return self._work_of_doubling() <= tuning.max_solve_fraction * work_left

    def _work_of_doubling(self) -> float:
        samples = self.links.samples
        return samples.work(2 * self.count) - samples.work(self.count)

    def _affords(self, candidate: Candidate, widths: list[int], rounds: int) -> bool:
        """Return whether the link's share pays for so many more rounds at these widths."""
        tuning = self.tuning
        wanted = candidate.work + rounds * candidate.problem.work_of_round(widths)
        if len(self.ends) == 1:
            return wanted <= self._work_left()
        if not self.plan.has_surveyed:
            if wanted <= tuning.free_fraction * self._work_left() / len(self.ends):
                return True
            self.budget.charge(self.links.survey.work)
            self.plan = replace(self.plan, has_surveyed=True)
        errors = self.links.survey.errors
        claims = np.maximum((errors / errors.max()) ** tuning.claim_power, tuning.min_claim)
        own, *later = claims[-len(self.ends) :]
        own *= tuning.overdraft
        return wanted <= self._work_left() * own / (own + sum(later))

    def _work_left(self) -> float:
        fraction_left = len(self.ends) / (len(self.links.schedule.ends) - 1)
        reserve = self.tuning.reserve_fraction * self.budget.limit * fraction_left
        return max(self.budget.remaining, reserve)
