"""The fit of the next direct link: its size, its training points, and its share of the work.

A *direct* link takes the map's inputs to the states of one interval of time, its *slab*. No error
passes from one such link to the next, so each has the same *goal*. The rules are our own.

- A link has two tanh layers. It starts from the link before, and is fitted in rounds.
- If at the pace of its last two rounds it would need many more, both layers widen.
- The training points double if they are few for its size, or if held-out points fare worse.
- It ends at the goal, or when its even share of the budget is spent. Its error is then the goal of
  the later links, which would gain nothing by being better.
"""

import math
from dataclasses import dataclass, replace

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
    rounds_after_growth: int = 4  # and if its share pays for so many
    max_hidden_parameters: int = 2400
    #: The last hidden layer stops growing where the map would store more numbers than this,
    max_stored: int = 185_000
    max_stored_per_state: int = 8000  # or than this for each component, if that is more.

    #: A quartic in t errs by about this on the steps of the pilot solve.
    error_at_solver_steps: float = 2e-5

    points_per_parameter: float = 4.0
    overfit_ratio: float = 1.25  # of the error on held-out points over that on training points
    max_solve_fraction: float = 0.3  # of the work that is left, for one doubling

    #: Of the run's budget. Their error falls so slowly with more work that the rest gains little.
    budget_fraction: float = 0.6
    near_ratio: float = 2.0  # a link whose error is within this factor of the first goal
    near_shares: float = 3.0  # may take so many shares
    reserve_fraction: float = 0.1  # of the budget; it is granted even once the budget is spent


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
        self.work_limit = tuning.budget_fraction * pilot.work_limit
        self.samples = DirectSamples(pilot, target, check)
        self.schedule = DirectSchedule(self.samples)

    @property
    def usual_widths(self) -> list[int]:
        first, last = self.tuning.usual_widths
        return [max(first, len(self.pilot.inputs.direct)), last]

    def problem(self, start: float, end: float, count: int, goal: float) -> FitProblem:
        """Return the least-squares problem of one slab, on so many training points."""
        slab = DirectSlab(self.samples, start, end, count)
        return FitProblem(slab, self.pilot.inputs.direct[None], SlabErrors(goal, goal), DIRECT_FIT)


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
        self._progress = links.pilot.progress(t)
        self.warm_start = warm_start
        self.stored = stored
        self.plan = plan
        self.goal = max(links.goal, plan.squared_error**0.5)
        self.ends = links.schedule.ends_after(t, self.goal)
        #: It is charged with solves at once, and with the fit at its end.
        self.budget = Budget(links.work_limit, plan.work_spent)
        self.count = max(plan.point_count, links.samples.first_count)
        if not plan.point_count:
            self.budget.charge(links.samples.work(self.count))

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
        self._fit(candidate)

        self.budget.charge(candidate.work)
        # A spike at one held-out point is no reason to give up on the later links.
        discount = self.tuning.overfit_ratio / max(
            candidate.overfit_ratio, self.tuning.overfit_ratio
        )
        reached = discount * max(candidate.errors)
        return candidate, replace(
            self.plan,
            squared_error=max(self.plan.squared_error, reached**2),
            work_spent=self.budget.spent,
            point_count=self.count,
            damping=float(candidate.dampings[0]),
        )

    def _fit(self, candidate: Candidate) -> None:
        """Run rounds, and keep the best. A spike between the training points may come in any."""
        errors = [max(candidate.errors)]  # since the link last widened
        best_error = math.inf
        best_layers = candidate.layers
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
                best_error = math.inf  # it was measured on other points
            announce(f"fitting link {self.index + 1}")
            check_time(f"error {errors[-1]:.1e}")
            candidate.run_round()
            errors.append(max(candidate.errors))
            if errors[-1] < best_error:
                best_error = errors[-1]
                best_layers = [layer.copy() for layer in candidate.layers]
        if best_error < errors[-1]:
            candidate.layers = best_layers
            candidate.evaluate()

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
        solver_steps = len(pilot.step_times) * (1 - self._progress)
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
        is_near = max(candidate.errors) < tuning.near_ratio * self.links.goal
        shares = tuning.near_shares if is_near else 1.0
        reserve = tuning.reserve_fraction * self.budget.limit * (1 - self._progress)
        allowed = max(self.budget.remaining, reserve) * shares / (shares + len(self.ends) - 1)
        return candidate.work + rounds * candidate.problem.work_of_round(widths) <= allowed
