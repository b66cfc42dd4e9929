"""The choice of h and ε for each attempt, and the verdict on it."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

from neuralflow.errors import Breakdown
from neuralflow.stepping.attempt import Attempt, Method
from neuralflow.stepping.diagnosis import diverged
from neuralflow.stepping.problem import Problem, Velocity
from neuralflow.stepping.regularization import EPS_RULES
from neuralflow.stepping.settings import Settings
from neuralflow.stepping.stages import Point

#: The defect is not pushed below this multiple of δ at the smallest ε.
_DEFECT_FACTOR, _DEFECT_FACTOR_WITH_TOL = 2.0, 1.4
#: Relative to the ∫δ dt aimed at. Below it, a little accuracy costs several times the steps.
_LEAST_EPS_WITHOUT_TOL = 1e-3
#: Without `tol`, methods of order 1 and 2 aim lower, since they would need too many steps.
_LOW_ORDER_ACCURACY = {1: 2e-2, 2: 2e-3}


class Control(Protocol):
    #: A dataclass of floats: all that a resumed run needs.
    state: Any

    def propose(self, start: Point) -> tuple[float, float]:
        """The end time and the ε of the next attempt."""

    def accepts(self, attempt: Attempt) -> bool:
        """Judge an attempt, and prepare the next one."""

    def recover(self, start: Point, failure: Breakdown) -> None:
        """Prepare another try after a breakdown, or raise `DivergenceError`."""


@dataclass
class _State:
    h: float
    size: float  # ‖u‖ at the start
    eps: float = 1e-4
    eps_floor: float = 0.0  # what a fixed h, or the budget of steps, has been seen to need
    last_excess: float = 1.0
    retried: float = 0.0
    spent: float = 0.0  # ∫δ dt so far
    steps: float = 0.0


class ErrorControl:
    """Keeps curvature and time error under half of what the defect costs anyway, hδ/2."""

    def __init__(self, problem: Problem, settings: Settings, method: Method, size: float) -> None:
        self.problem, self.settings, self.method = problem, settings, method
        h = settings.span / 1000 if isinstance(settings.h, str) else settings.h
        self.state = _State(h, size or 1.0)
        span = (settings.span or 1.0) * problem.hints.amplification
        if settings.tol is not None:
            self.wanted = settings.tol / (2 * problem.unit * span)
        else:
            accuracy = max(
                problem.hints.accuracy, _LOW_ORDER_ACCURACY.get(settings.tableau.order, 0.0)
            )
            self.wanted = accuracy * self.state.size / span * (settings.eps == "auto")

    def propose(self, start: Point) -> tuple[float, float]:
        settings, state = self.settings, self.state
        state.eps = self._choose_eps(start) if isinstance(settings.eps, str) else settings.eps
        if settings.h != "auto":
            # Multiples of h from the start, so that rounding does not pile up.
            blur = 1e-9 + 8 * math.ulp(start.t) / state.h
            steps = math.floor(abs(start.t - settings.t_start) / state.h + blur) + 1
            if steps >= settings.span / state.h - blur:
                return settings.t_end, state.eps
            return settings.t_start + settings.direction * steps * state.h, state.eps
        if settings.h_rule == "paper" and not state.retried:
            state.h = self._printed_rule(start)
        state.h = min(state.h, settings.span / 10, self.problem.course.longest_step(start.t))
        if abs(settings.t_end - start.t) <= 1.05 * state.h:
            return settings.t_end, state.eps
        return start.t + settings.direction * state.h, state.eps

    def accepts(self, attempt: Attempt) -> bool:
        if accepted := self._judge(attempt):
            self.state.spent += abs(attempt.h) * attempt.delta
            self.state.steps += 1
            if self.settings.h == self.settings.eps == "auto":
                self._mind_cost(attempt)
        return accepted

    def _judge(self, attempt: Attempt) -> bool:
        h, error = abs(attempt.h), attempt.curvature + attempt.time_error
        if not math.isfinite(error):
            raise Breakdown("the solution is not finite")
        size = self.problem.norm(attempt.start.linear.value)
        deltas = [stage.predicted or stage.velocity.delta for stage in attempt.stages]
        allowed = self._allowance(h, min(deltas)) + 30 * self.problem.precision * size + 1e-300
        if self.settings.h == "auto":
            if self.settings.h_rule == "paper":
                return self._adapt(h, attempt.time_error / (4 * allowed), grow=False)
            # An implicit stage that has not converged is a matter of step size too.
            unconverged = h * max(s.velocity.delta - 2 * d for s, d in zip(attempt.stages, deltas))
            return self._adapt(
                h, (attempt.lasting * error + max(0.0, unconverged)) / allowed, grow=True
            )
        if self.settings.eps == "auto":
            swamped = attempt.curvature > 4 * (allowed + attempt.time_error)
            if swamped and self._raise_eps():
                return False
            self.state.eps_floor *= 0.9
        if error > 10 * max(size, self.state.size) + 10 * h * deltas[0]:
            raise Breakdown("the error of one step is many times the size of the solution")
        return True

    def recover(self, start: Point, failure: Breakdown) -> None:
        if self.settings.h == "auto":
            self.state.h /= 4
            self.state.retried = 1.0
        elif not (self.settings.eps == "auto" and self._raise_eps()):
            raise diverged(start, failure) from failure.__cause__

    def _mind_cost(self, attempt: Attempt) -> None:
        """Give up some accuracy sooner than the run, if a small ε drives the steps too short."""
        state, span = self.state, self.settings.span
        hopeless = span / abs(attempt.h) > self.settings.max_steps / 2
        if hopeless and attempt.curvature > attempt.time_error:
            state.eps_floor = min(2 * state.eps, self.wanted * span / 3)
        else:
            state.eps_floor *= 0.999

    def _shares(self) -> float:
        """Each step may spend one such share of the run's defect, however short it is.

        That gets a run past a fast transient. The shares add up to a logarithm of the steps.
        """
        return self.state.steps + (50 if self.settings.tableau.implicit else 1500)

    def _allowance(self, h: float, delta: float) -> float:
        whole = max(self.state.spent, self.wanted * self.settings.span)
        return max(h * max(delta, self.wanted), whole / self._shares()) / 2

    def _adapt(self, h: float, excess: float, grow: bool) -> bool:
        """A proportional–integral rule: steps near the stability limit then rarely fail."""
        state, power = self.state, 1 / max(self.method.error_order - 1, 1)
        excess = max(excess, 1e-10)
        if excess > 1:
            state.h, state.retried = h * max(0.2, 0.85 * excess**-power), 1.0
            return False
        if grow:
            factor = 0.9 * excess ** (-0.6 * power) * state.last_excess ** (0.2 * power)
            state.h = h * min(max(factor, 0.5), 1.0 if state.retried else 3.0)
        state.last_excess, state.retried = max(excess, 1e-3), 0.0
        return True

    def _printed_rule(self, start: Point) -> float:
        """The h at which ‖Φ''[hv, hv]‖ ≈ hδ, with limited growth since Φ'' may vanish."""
        problem, h = self.problem, self.state.h
        velocity = start.free_velocity(self.state.eps)
        ahead = problem.linearize(start.t, start.theta + self.settings.direction * h * velocity.v)
        bend = problem.norm(problem.tangent(ahead, velocity.v) - velocity.slope)
        return h * (velocity.delta / bend if bend > velocity.delta / 2 else 2.0)

    def _raise_eps(self) -> bool:
        if self.state.eps >= 0.1:
            return False
        self.state.eps_floor = 3 * self.state.eps
        return True

    def _choose_eps(self, start: Point) -> float:
        state, settings = self.state, self.settings

        def trial(eps: float) -> Velocity:
            return self.method.trial(start, settings.direction * state.h, eps)

        star = self.problem.hints.smallest_eps
        factor = _DEFECT_FACTOR if settings.tol is None else _DEFECT_FACTOR_WITH_TOL
        target = max(factor * trial(star).delta, self.wanted)
        if settings.h == "auto":
            # A short step costs as much work as a long one, and may spend as much of the defect.
            share = self.wanted * settings.span / (self._shares() * state.h)
            target = max(target, min(share, 0.01 * self.problem.norm(start.linear.rhs)))
        low = max(star, state.eps_floor)
        if settings.tol is None:
            low = max(low, _LEAST_EPS_WITHOUT_TOL * self.wanted * settings.span)
        # Where f happens to be small at the start of a step, any ε would meet the target.
        high = max(low, target * settings.span)
        return EPS_RULES[settings.eps_rule](trial, target, state.eps, low, high)
