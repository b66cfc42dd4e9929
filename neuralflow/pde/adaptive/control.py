"""The controller of the adaptive PDE scheme: it chooses h, and stops a run that gets nowhere.

A PI controller keeps each step's error ratio below 1. That ratio holds only the errors that a
shorter step would remove (see `step_errors.py`). The others are left to the adaptation, which
changes the network and the nodes.
"""

from dataclasses import dataclass

from neuralflow.errors import Breakdown
from neuralflow.pde.adaptive.local_tolerances import LocalTolerances
from neuralflow.pde.adaptive.problem import TangentProblem
from neuralflow.pde.adaptive.refit import PreviousStep
from neuralflow.pde.adaptive.step import RosenbrockResult
from neuralflow.pde.adaptive.work import step_work
from neuralflow.runs.budget import Budget
from neuralflow.stepping.controllers.controller import Controller
from neuralflow.stepping.controllers.step_size import MIN_STEPS, StepSize, StepSizeState
from neuralflow.stepping.diagnosis import Stalled
from neuralflow.stepping.methods import rosenbrock
from neuralflow.stepping.stages import Point
from neuralflow.stepping.stall import StallTest
from neuralflow.stored import stored_as


@dataclass(frozen=True)
class ControlRules:
    """The first and the longest step, and when a run has stalled. These are our own heuristics."""

    first_step_fraction: float = 1 / 300  # of the interval
    rough_first_step_fraction: float = 1e-4  # the same, if rough data cause an initial layer
    #: A companion run, whose distance from the run estimates the error, must not take the same
    #: steps. So its first step is longer, and the run itself stays below the longest usual step.
    companion_first_step_factor: float = 2.0
    longest_step_factor: float = 0.7
    stall_window: float = 2.5  # the work, in about seconds, between two checks of the progress
    stall_patience: int = 2  # poor windows in a row that end the run
    max_budgets_left: float = 20.0  # a window is poor if the rest would cost more at its rate


CONTROL_RULES = ControlRules()


@dataclass
class ProgressState:
    """The present window of the stall test."""

    start_work: float = stored_as("control.looked", 0.0)
    start_time: float = stored_as("control.mark", 0.0)  # counted from t_start
    previous_rate: float = stored_as("control.pace", 0.0)  # simulated time per unit of work
    poor_windows: int = stored_as("control.strikes", 0)


@dataclass
class AllowanceState:
    #: The sum of the residuals' allowances, each over the solution's size. The same sum of the
    #: residuals themselves is the `defect_integral` of the step size's state.
    total: float = stored_as("control.allowed", 0.0)


class RosenbrockController(Controller[TangentProblem, RosenbrockResult]):
    """It charges each attempt to the `budget`, and records each step taken in `previous`."""

    def __init__(
        self,
        tolerances: LocalTolerances,
        previous: PreviousStep,
        budget: Budget,
        rules: ControlRules = CONTROL_RULES,
    ) -> None:
        self.tolerances = tolerances
        self.settings = tolerances.settings
        self.previous = previous
        self.budget = budget
        self.rules = rules
        self.step_size = StepSize(StepSizeState(self._first_h()), self.settings, rosenbrock.ORDER)
        self.progress = ProgressState(start_work=budget.spent)
        self.allowance = AllowanceState()

    def states(self) -> list[object]:
        own = [self.step_size.state, self.progress, self.allowance]
        return [*own, self.tolerances.state, self.previous, self.budget]

    @property
    def spatial_error_ratio(self) -> float:
        """How many times too large the residuals have been in sum, or the first fit's error.

        Above 1, the network has been too small for the tolerance.
        """
        residual_ratio = self.step_size.state.defect_integral / self.allowance.total
        return max(residual_ratio, self.tolerances.state.first_fit_error_ratio)

    def propose(self, start: Point[TangentProblem]) -> tuple[float, float]:
        settings = self.settings
        eps = self.tolerances.eps(start)
        if settings.h == "auto":
            self._check_progress(abs(start.t - settings.t_start))
            if not self.tolerances.tolerance.companion:
                longest_step = self.rules.longest_step_factor * settings.span / MIN_STEPS
                self.step_size.state.h = min(self.step_size.state.h, longest_step)
        return self.step_size.end_time(start), eps

    def accepts(self, result: RosenbrockResult) -> bool:
        self.budget.charge(step_work(result.start.problem.nodes))
        if self.settings.h != "auto":
            return True
        return self.step_size.adapt(abs(result.h), result.errors.error_ratio)

    def recover(self, start: Point[TangentProblem], failure: Breakdown) -> None:
        self.step_size.recover(start, failure)

    def commit(self, result: RosenbrockResult) -> None:
        errors = result.errors
        size = errors.allowed.size
        self.step_size.state.steps += 1
        self.step_size.state.defect_integral += errors.residual / size
        self.allowance.total += errors.allowed.residual / size
        self.tolerances.record_step(result.start, result.h)

        # This step's refit has caught up with the step before, so its change is over that one's h.
        previous = self.previous
        old_weights = result.start.problem.weights_in(result.start.theta)
        previous.weight_velocity = (result.refitted.weights - old_weights) / previous.h
        previous.h = abs(result.h)
        previous.damping = result.refitted.damping
        previous.residual_ratio = errors.residual_ratio

    def _first_h(self) -> float:
        if not isinstance(self.settings.h, str):
            return self.settings.h
        rules = self.rules
        rough = self.tolerances.rough
        fraction = rules.rough_first_step_fraction if rough else rules.first_step_fraction
        h = self.settings.span * fraction
        return h * rules.companion_first_step_factor if self.tolerances.tolerance.companion else h

    def _check_progress(self, elapsed: float) -> None:
        """Raise `Stalled` if, at the recent rate of progress, t_end would cost too much work.

        The trainer's own test counts steps, which for a large network would allow hours.
        """
        progress = self.progress
        window_work = self.budget.spent - progress.start_work
        if window_work < self.rules.stall_window:
            return
        rate = (elapsed - progress.start_time) / window_work
        test = StallTest(self.rules.max_budgets_left * self.budget.limit, self.rules.stall_patience)
        remaining = self.settings.span - elapsed
        window = test.judge(remaining, rate, progress.previous_rate, progress.poor_windows)
        progress.poor_windows = window.poor_windows
        progress.start_work = self.budget.spent
        progress.start_time = elapsed
        progress.previous_rate = rate
        if window.stalled:
            raise Stalled(f"at h = {self.step_size.state.h:.2g} the end is out of reach")
