"""The step sizes of anchored steps. Their ε is not controlled: it is that of the link's fit.

An *anchored* step refits the last layer of a network, the *link*, to the classical solution, and
interpolates it in time by a quartic (see `anchored.py`). A composed link's first attempt covers all
of its interval of time, its *slab*. From then on h follows the elementary controller

    hₙ₊₁ = hₙ · safety · eₙ^(−1/5),

where e is the quartic's error over what is allowed. A direct link's slab may span many decades of
time, so there the rule is applied to the pilot solve's *progress*, which follows them. The rest of
the slab is divided into equal steps no longer than that. The further applications of a repeated
link take a few steps in all, which serve only to record the error bound.
"""

import math
from dataclasses import dataclass

from neuralflow.errors import Breakdown
from neuralflow.flowmap.adaptive.anchored import AnchoredResult, SlabDefect
from neuralflow.flowmap.adaptive.problem import LinkProblem
from neuralflow.stepping.controllers.controller import Controller
from neuralflow.stepping.diagnosis import diverged
from neuralflow.stepping.stages import Point
from neuralflow.stored import stored_as


@dataclass(frozen=True)
class StepTuning:
    """The constants of the controller."""

    error_order: int = 5  # of interpolation by a quartic
    safety: float = 0.8
    min_factor: float = 0.1
    max_factor: float = 5.0
    min_error_ratio: float = 1e-30  # it is added, since the ratio may be 0
    first_solver_steps: int = 3  # a direct link's first attempt is as long as so many of those
    max_repeat_steps: int = 8


@dataclass
class LinkStepSize:
    """The next step size, and the link for which it holds."""

    link_index: int = stored_as("control.link", -1)
    h: float = stored_as("control.h", math.inf)


def _stretch(result: AnchoredResult) -> float:
    """Return how much longer the next step is, if it makes the same progress as this one."""
    pilot = result.start.problem.context.pilot
    before = pilot.progress(result.start.t)
    after = pilot.progress(result.end.t)
    if not before < after < (1 + before) / 2:
        return 1.0
    return abs((pilot.time_at(2 * after - before) - result.end.t) / result.h)


class AnchoredController(Controller[LinkProblem, AnchoredResult]):
    """It also sums the defects of the steps that are taken, in `slab_defect`."""

    def __init__(self, slab_defect: SlabDefect, tuning: StepTuning = StepTuning()) -> None:
        self.step_size = LinkStepSize()
        self.slab_defect = slab_defect
        self.tuning = tuning

    def states(self) -> list[object]:
        return [self.step_size, self.slab_defect]

    def propose(self, start: Point[LinkProblem]) -> tuple[float, float]:
        problem = start.problem
        if self.step_size.link_index != problem.timing.index:
            self.step_size.link_index = problem.timing.index
            self.step_size.h = self._first_step(start)
            self.slab_defect.integral = 0.0
        if problem.timing.in_slab(start.t):
            return self._end_in_slab(start), problem.accuracy.eps
        return self._end_of_repeats(start), problem.accuracy.eps

    def accepts(self, result: AnchoredResult) -> bool:
        if not math.isfinite(result.error_ratio):
            raise Breakdown("the solution is not finite")
        tuning = self.tuning
        error_ratio = result.error_ratio + tuning.min_error_ratio
        factor = tuning.safety * error_ratio ** (-1 / tuning.error_order)
        self.step_size.h = abs(result.h) * min(max(factor, tuning.min_factor), tuning.max_factor)
        if result.error_ratio <= 1 and result.start.problem.link.is_direct:
            self.step_size.h *= _stretch(result)
        return result.error_ratio <= 1

    def commit(self, result: AnchoredResult) -> None:
        if result.start.problem.timing.in_slab(result.start.t):
            self.slab_defect.integral += abs(result.h) * result.delta

    def recover(self, start: Point[LinkProblem], failure: Breakdown) -> None:
        """A shorter step would not help, since θ(t) does not depend on the steps."""
        raise diverged(
            start, failure, "Use a shorter interval or a smaller domain."
        ) from failure.__cause__

    def _first_step(self, start: Point[LinkProblem]) -> float:
        if not start.problem.link.is_direct:
            return math.inf
        pilot = start.problem.context.pilot
        progress = pilot.progress(start.t) + self.tuning.first_solver_steps / len(pilot.step_times)
        return abs(pilot.time_at(progress) - start.t)

    def _end_in_slab(self, start: Point[LinkProblem]) -> float:
        problem = start.problem
        rest = problem.timing.slab_end - start.t
        max_h = min(self.step_size.h, problem.time_features.longest_step(start.t))
        max_h = max(max_h, math.ulp(start.t))  # no time lies within such a step, so it has no error
        steps = math.ceil(abs(rest) / max_h)
        return problem.timing.slab_end if steps <= 1 else start.t + rest / steps

    def _end_of_repeats(self, start: Point[LinkProblem]) -> float:
        timing = start.problem.timing
        per_step = math.ceil(timing.repeats / self.tuning.max_repeat_steps)
        applications = timing.applications_until(start.t) + per_step
        if applications >= timing.repeats:
            return timing.end
        return timing.start + applications * timing.period
