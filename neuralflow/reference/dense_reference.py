"""The classical solution for a batch of states, at any time that is asked for.

Where the solver cannot get that far, this file also says why: a blow-up, too many steps, or a field
that fails.
"""

import math
from bisect import bisect_left
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from neuralflow.errors import DivergenceError, time_text
from neuralflow.reference.scaled_ivp import ESCAPE_SIZE, FIRST_STEP, ScaledIVP
from neuralflow.stepping.diagnosis import USERS_FUNCTION_REMEDY

if TYPE_CHECKING:
    from scipy.integrate import DenseOutput


@dataclass(frozen=True)
class LegSizes:
    """How many steps make a leg, and how many legs are cached."""

    explicit_steps: int = 32
    stiff_steps: int = 400  # after a restart, LSODA needs dozens of steps to regain its order
    max_cached_entries: int = 2**21  # the entries of w, summed over all cached steps
    min_cached_legs: int = 2


@dataclass(frozen=True)
class FailureThresholds:
    """Our own rules for why a solve has ended early, and for how far a new one can safely go."""

    #: At a blow-up the last step is at most this fraction of the time so far, and |w| is large.
    max_blow_up_step: float = 1e-6
    min_blow_up_size: float = 1e3
    #: Where the steps collapse, the field may be singular if it has grown by this factor.
    min_singular_growth: float = 1e3
    #: These fractions of the time are safe: up to a blow-up or an escape; up to the end of the
    #: first steps of a solve that took too many; and up to a failure of the field.
    safe_before_escape: float = 0.9
    safe_before_step_limit: float = 0.9
    safe_before_field_failure: float = 0.99
    affordable_steps: float = 0.25  # the fraction of all steps that counts as those first ones


_LEG_SIZES = LegSizes()
_FAILURE_THRESHOLDS = FailureThresholds()


def escape_message(t: float, sudden: bool) -> str:
    """Return a message that goes on from "Solutions". With `sudden` they blow up, and else grow."""
    fate = "blow up" if sudden else f"pass {ESCAPE_SIZE:g} times its width"
    remedy = "Choose an earlier t_end or a smaller domain."
    return f"from the domain {fate} near t = {time_text(t)}. {remedy}"


class ReferenceFailure(Exception):
    """The solver did not get beyond the time `t`. A solve up to `safe_time` should succeed."""

    def __init__(self, t: float, safe_time: float, cause: str) -> None:
        super().__init__(cause)
        self.t = t
        self.safe_time = safe_time

    def as_divergence(self, t: float) -> DivergenceError:
        """Return the error with which a run that has reached t ends for this cause."""
        return DivergenceError(f"The run stopped at t = {time_text(t)}. {self}")


class StepLimitReached(ReferenceFailure):
    """The solver has taken all the steps that it was allowed."""


class DenseReference:
    """The dense output of a `ScaledIVP`, computed on demand in bounded memory.

    The solver is restarted after a fixed number of steps, which make one *leg*. The state at the
    start of each leg is kept, but the interpolants only of the legs that were solved last. Any
    other leg is solved again from its start. So no result depends on what was asked for before.

    Args:
        max_steps: no new leg is begun once the solver has taken this many steps.
        first_step: the first step in τ.

    Attributes:
        taus: the scaled times τ at which the steps so far end, after a first 0.
    """

    def __init__(
        self,
        ivp: ScaledIVP,
        tol: float,
        stiff: bool,
        max_steps: float = math.inf,
        first_step: float = FIRST_STEP,
        sizes: LegSizes = _LEG_SIZES,
    ) -> None:
        self.ivp = ivp
        self.tol = tol
        self.stiff = stiff
        self.max_steps = max_steps
        self.first_step = first_step
        self.taus = [0.0]
        self._leg_steps = sizes.stiff_steps if stiff else sizes.explicit_steps
        leg_entries = self._leg_steps * ivp.x.numel()
        self._max_cached_legs = max(sizes.min_cached_legs, sizes.max_cached_entries // leg_entries)
        self._leg_starts = [np.zeros(ivp.x.numel())]
        self._cached_legs: dict[int, list[DenseOutput]] = {}
        self._solver_stopped = False

    def at(self, t: float) -> Tensor:
        """Return the states (n, d) at the time t, or raise `ReferenceFailure`."""
        if t == self.ivp.t_start:
            return self.ivp.x
        tau = self._tau_at(t)
        while self.taus[-1] < tau:
            if self._solver_stopped or len(self.taus) > self.max_steps:
                raise self._diagnose()
            self._leg(len(self._leg_starts) - 1)
        step = bisect_left(self.taus, tau, 1) - 1
        leg, step_in_leg = divmod(step, self._leg_steps)
        interpolant = self._leg(leg)[step_in_leg]
        return self.ivp.states(interpolant(tau), self.stiff)

    def steps_to(self, t: float) -> int:
        """Return the number of steps up to a time that has been asked for already."""
        return bisect_left(self.taus, self._tau_at(t))

    def _tau_at(self, t: float) -> float:
        return min(1.0, (t - self.ivp.t_start) / (self.ivp.span or 1.0))

    def _time_at(self, tau: float) -> float:
        return self.ivp.t_start + self.ivp.span * tau

    def _leg(self, index: int) -> list["DenseOutput"]:
        """Return the interpolant of each step of a leg."""
        if index not in self._cached_legs:
            self._cached_legs[index] = self._solve_leg(index)
            if len(self._cached_legs) > self._max_cached_legs:
                oldest = next(iter(self._cached_legs))
                del self._cached_legs[oldest]
        return self._cached_legs[index]

    def _solve_leg(self, index: int) -> list["DenseOutput"]:
        """Solve a leg. If it is a new one, also record its steps and the start of the next."""
        steps_before = index * self._leg_steps
        tau = self.taus[steps_before]
        step = tau - self.taus[steps_before - 1] if index else self.first_step
        w = self._leg_starts[index]
        interpolants = []
        with closing(self.ivp.integrate(self.tol, self.stiff, tau, w, step)) as solvers:
            for solver in islice(solvers, self._leg_steps):
                interpolants.append(solver.dense_output())
                w = solver.y
        if index == len(self._leg_starts) - 1:
            self.taus += [interpolant.t for interpolant in interpolants]
            self._leg_starts.append(w.copy())
            self._solver_stopped = (
                len(interpolants) < self._leg_steps or np.abs(w).max() > ESCAPE_SIZE
            )
        return interpolants

    def _diagnose(self) -> ReferenceFailure:
        """Return the reason why the solve cannot go on."""
        thresholds = _FAILURE_THRESHOLDS
        tau = self.taus[-1]
        t = self._time_at(tau)
        size = np.abs(self._leg_starts[-1]).max()
        last_step = tau - self.taus[-2] if len(self.taus) > 1 else 0.0
        steps_collapsed = last_step <= thresholds.max_blow_up_step * tau

        if size > ESCAPE_SIZE or (steps_collapsed and size > thresholds.min_blow_up_size):
            safe_time = self._time_at(thresholds.safe_before_escape * tau)
            return ReferenceFailure(t, safe_time, f"Solutions {escape_message(t, steps_collapsed)}")

        if not self._solver_stopped:
            affordable_tau = self.taus[int(thresholds.affordable_steps * len(self.taus))]
            safe_time = self._time_at(thresholds.safe_before_step_limit * affordable_tau)
            steps = f"{self.max_steps:,.0f} steps"
            cause = f"A classical solver needs over {steps} to pass t = {time_text(t)}."
            return StepLimitReached(t, safe_time, f"{cause} {self._remedy_for_many_steps()}")

        error = self.ivp.failure
        safe_time = self._time_at(thresholds.safe_before_field_failure * tau)
        cause = f"{error}. {USERS_FUNCTION_REMEDY}" if error else self._why_no_step_succeeds(t)
        failure = ReferenceFailure(t, safe_time, cause)
        failure.__cause__ = None if error is None else error.__cause__
        return failure

    def _why_no_step_succeeds(self, t: float) -> str:
        ivp = self.ivp
        where = f"near t = {time_text(t)}"
        if ivp.last_nan_tau >= self.taus[-1]:
            return f"The field is NaN or infinite {where}. {USERS_FUNCTION_REMEDY}"
        last_states = ivp.states(self._leg_starts[-1], self.stiff)
        first_speed = (ivp.rate(ivp.t_start, ivp.x) / ivp.scale).abs().max()
        last_speed = (ivp.rate(t, last_states) / ivp.scale).abs().max()
        growth = float(last_speed / first_speed)
        if _FAILURE_THRESHOLDS.min_singular_growth < growth < math.inf:
            return (
                f"No step succeeds {where}, where the field has grown {growth:.2g} times. If it "
                "is singular there, choose an interval and a domain that avoid that."
            )
        return (
            f"A classical solver needs steps {where} that are too short for float64, beside an "
            "interval of this length. Shorten the interval."
        )

    def _remedy_for_many_steps(self) -> str:
        last_leg_taus = self.taus[-self._leg_steps :]
        if self.ivp.last_nan_tau >= last_leg_taus[0]:
            return (
                "The field is NaN or infinite just beyond some of the states there. Extend it, for "
                "example with clamp, or shorten the interval."
            )
        return "Shorten the interval. If the field has a jump, smooth it."
