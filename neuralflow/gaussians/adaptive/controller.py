"""The choice of h in the adaptive scheme, and the defect δ that the scheme targets.

δ is the regularized residual of the Schrödinger equation (see `problem.py`). A PI controller keeps
the time error τ of a step well below the error hδ that the defect causes anyway. ε and the number
of Gaussians are chosen between steps, in `growth.py`.
"""

import math
from dataclasses import dataclass

from neuralflow.errors import Breakdown
from neuralflow.gaussians.adaptive.problem import GaussianProblem
from neuralflow.gaussians.adaptive.work import step_work
from neuralflow.runs.budget import Budget
from neuralflow.stepping.controllers.controller import Controller
from neuralflow.stepping.controllers.step_size import StepSize, StepSizeState
from neuralflow.stepping.diagnosis import Stalled
from neuralflow.stepping.settings import Settings
from neuralflow.stepping.stages import Point
from neuralflow.stepping.step_result import StagedResult
from neuralflow.stored import stored_as


@dataclass(frozen=True)
class StepRule:
    """Our own heuristics. σ is the initial packet's spread of energies, and 1/σ its time scale."""

    #: τ may be this share of hδ.
    time_error_share: float = 0.2
    #: Gaussians join only between steps. So a step is rejected if its mean δ outgrows both the
    #: target and the δ at its start by this factor.
    max_defect_growth: float = 1.5
    #: h is at most 1/σ, to resolve the autocorrelation, unless that takes more steps than these.
    max_steps_for_sampling: int = 2000
    #: The first h is the interval over so many steps, or this share of 1/σ if that is less.
    first_steps: int = 100
    first_step_share: float = 0.05
    #: Before there are steps to go by, they are expected to be this share of the longest.
    expected_step_share: float = 0.3
    #: ε is at most this share of the target over σ. Above it, no number of Gaussians would do.
    max_eps_share: float = 0.08
    #: In that limit on ε, the target over σ counts as at most this.
    max_relative_target: float = 0.1
    #: An escaping wave is given up once this share of the budget is spent, if h has fallen to
    #: this share of its mean, and the rest would then take so many budgets.
    min_spent_share: float = 0.5
    collapsed_step_share: float = 0.25
    max_budgets_left: float = 10.0


_STEP_RULE = StepRule()


@dataclass
class DefectState:
    """The part of the controller's state that is set between steps."""

    eps: float = stored_as("control.eps", 0.0)
    #: The δ that the budget allows. It is the target where it exceeds the requested δ.
    affordable_defect: float = stored_as("control.afforded", 0.0)


class WaveController(Controller[GaussianProblem, StagedResult[GaussianProblem]]):
    """It charges each attempt to the budget.

    Args:
        requested_defect: the δ for the tolerance.
        may_escape: whether the potential lets a wave speed up without bound.
    """

    def __init__(
        self,
        settings: Settings,
        error_order: int,
        requested_defect: float,
        energy_spread: float,
        budget: Budget,
        rule: StepRule = _STEP_RULE,
        may_escape: bool = False,
    ) -> None:
        self.settings = settings
        self.requested_defect = requested_defect
        self.energy_spread = energy_spread
        self.budget = budget
        self.rule = rule
        self.may_escape = may_escape
        self.longest_step = max(1 / energy_spread, settings.span / rule.max_steps_for_sampling)
        by_interval = settings.span / rule.first_steps or math.inf
        first_step = min(by_interval, rule.first_step_share / energy_spread)
        self.step_size = StepSize(StepSizeState(first_step), settings, error_order)
        self.state = DefectState()
        self.state.eps = self.max_eps / 2

    @property
    def target_defect(self) -> float:
        return max(self.requested_defect, self.state.affordable_defect)

    @property
    def max_eps(self) -> float:
        relative_target = self.target_defect / self.energy_spread
        return self.rule.max_eps_share * min(relative_target, self.rule.max_relative_target)

    def steps_left(self, t: float) -> float:
        """Predict the number of steps after t, from the present h or the mean h if that is more."""
        state = self.step_size.state
        elapsed = abs(t - self.settings.t_start)
        mean_step = (elapsed + self.rule.expected_step_share * self.longest_step) / (
            state.steps + 1
        )
        return abs(self.settings.t_end - t) / max(state.h, mean_step)

    def states(self) -> list[object]:
        return [self.step_size.state, self.state, self.budget]

    def propose(self, start: Point[GaussianProblem]) -> tuple[float, float]:
        state = self.step_size.state
        state.h = min(state.h, self.longest_step)
        if self.may_escape and self._is_out_of_reach(start):
            raise Stalled(f"at h = {state.h:.2g} the end is far beyond the budget")
        return self.step_size.end_time(start), self.state.eps

    def accepts(self, result: StagedResult[GaussianProblem]) -> bool:
        if not math.isfinite(result.time_error + result.delta):
            raise Breakdown("the solution is not finite")
        self.budget.charge(step_work(result.start.linear))
        h = abs(result.h)
        defects = [stage.velocity.delta for stage in result.stages]
        unavoidable_defect = max(self.target_defect, min(defects))
        error_ratio = result.time_error / (self.rule.time_error_share * h * unavoidable_defect)

        allowed_defect = self.rule.max_defect_growth * max(self.target_defect, defects[0])
        defect_ratio = result.delta / allowed_defect
        if defect_ratio > 1:
            error_ratio = max(error_ratio, defect_ratio**2)
        return self.step_size.adapt(h, error_ratio)

    def commit(self, result: StagedResult[GaussianProblem]) -> None:
        self.step_size.state.steps += 1

    def recover(self, start: Point[GaussianProblem], failure: Breakdown) -> None:
        self.step_size.back_off()

    def _is_out_of_reach(self, start: Point[GaussianProblem]) -> bool:
        rule = self.rule
        state = self.step_size.state
        elapsed = abs(start.t - self.settings.t_start)
        has_collapsed = state.h * state.steps < rule.collapsed_step_share * elapsed
        if self.budget.spent < rule.min_spent_share * self.budget.limit or not has_collapsed:
            return False
        work_left = step_work(start.linear) * (self.settings.span - elapsed) / state.h
        return work_left > rule.max_budgets_left * self.budget.limit
