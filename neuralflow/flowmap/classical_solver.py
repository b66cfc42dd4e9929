"""Classical solves of batches of states, which train and check a flow map.

A few trial trajectories decide between an explicit Runge–Kutta method and LSODA, and that choice
holds for the whole run. Each solve gets a limit on its steps, so that a field which stalls the
solver ends the run within its budget of work (see `work.py`).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from neuralflow.flowmap import work
from neuralflow.intake.field import Field
from neuralflow.reference.dense_reference import DenseReference, ReferenceFailure
from neuralflow.reference.scaled_ivp import FIRST_STEP, ScaledIVP


@dataclass(frozen=True)
class SolverTuning:
    """The tolerances of the classical solves, the limits on their steps, and the stiffness test."""

    rough_tolerance: float = 1e-5  # of the *rough* solves, which only explore
    stiff_margin: float = 4  # LSODA loses more over its many steps, so it is this much finer
    min_stiff_tolerance: float = 1e-13

    rough_budget_fraction: float = 0.03  # the work allowed to one rough solve
    fine_work_factor: float = 10  # a finer solve is allowed this many times as much
    min_step_limit: int = 1000  # so many steps are allowed beyond that,
    max_budget_fraction: float = 0.5  # if their states cost at most this much of the budget
    fine_call_factor: float = 2.5  # a finer solve usually calls the field so many times as often
    explicit_calls_per_step: int = 15
    stiff_calls_per_step: int = 2
    explicit_order: int = 8

    # A field is stiff if the explicit solver needs more calls than factor · LSODA's + offset.
    stiff_call_factor: int = 4
    stiff_call_offset: int = 3000
    stiff_min_lead: float = 1.01  # if both fail, LSODA is taken if it got this many times as far

    travel_samples: int = 33  # the times at which the states' spread is compared with their travel


@dataclass(frozen=True)
class SolverAccuracy:
    """The tolerance of the solves that the networks are fitted to, or measured against."""

    margin: float = 300  # it is this many times below the error to resolve
    min_tolerance: float = 1e-13
    max_tolerance: float = 1e-6


def solver_tolerance(
    error: float, margin: float | None = None, accuracy: SolverAccuracy = SolverAccuracy()
) -> float:
    """Return the tolerance of a solve whose own error is to be negligible beside `error`."""
    tolerance = error / (accuracy.margin if margin is None else margin)
    return min(max(tolerance, accuracy.min_tolerance), accuracy.max_tolerance)


class _RoughSteps(NamedTuple):
    """The steps of a rough solve over the whole interval."""

    t_start: float
    t_end: float
    fractions: np.ndarray  # (steps + 1,): their ends, as fractions of the interval


class ClassicalSolver:
    """Solves y' = field(t, y) for batches of states. Call `calibrate` first.

    Args:
        unit: (d,), the size of each component, to which tolerances refer.
        work_limit: The run's whole budget, of which one solve may take a fraction.
    """

    def __init__(
        self,
        field: Field,
        unit: Tensor,
        work_limit: float,
        tuning: SolverTuning = SolverTuning(),
    ) -> None:
        self.field = field
        self.unit = unit
        self.work_limit = work_limit
        self.tuning = tuning
        self.stiff = False
        #: The calls of the field that a rough solve of the whole interval takes.
        self.rough_calls = 0
        self._rtol_factor = 1.0
        self._rough_steps: _RoughSteps | None = None

    def ivp(self, x: Tensor, start: float, end: float) -> ScaledIVP:
        """Return the problem from the states x, of shape (n, d), at the time `start`."""
        field = self.field
        ivp = ScaledIVP(field, x, self.unit, (start, end), field.time_features, field.noise)
        ivp.rtol_factor = self._rtol_factor
        return ivp

    def max_calls(self, tol: float, states: int) -> float:
        """Return the calls of the field that an explicit solve of so many states may take."""
        return self._max_steps(tol, states) * self.tuning.explicit_calls_per_step

    def solve(self, x: Tensor, tol: float, start: float, end: float) -> DenseReference:
        """Return the solution from the states x, of shape (n, d), at the time `start`.

        It is computed as far as it is asked for, so `ReferenceFailure` comes from its `at`.
        """
        tuning = self.tuning
        ivp = self.ivp(x, start, end)
        max_steps = self._max_steps(tol, len(x))
        first_step = self._first_step(tol, start, end)
        if self.stiff:
            tol = max(tol / tuning.stiff_margin, tuning.min_stiff_tolerance)
        return DenseReference(ivp, tol, self.stiff, max_steps=max_steps, first_step=first_step)

    def solve_roughly(self, x: Tensor, start: float, end: float) -> DenseReference:
        return self.solve(x, self.tuning.rough_tolerance, start, end)

    def work(self, calls: int, states: int) -> float:
        """Return the work of a solve that calls the field `calls` times on `states` rows."""
        return work.of_solve(self.field, self.stiff, calls, states)

    def work_of(self, solution: DenseReference) -> float:
        """Return the work that a solution has taken so far."""
        return self.work(solution.ivp.calls, len(solution.ivp.x))

    def fine_work(self, states: int) -> float:
        """Return the work to expect of a fine solve of the whole interval."""
        return self.work(math.ceil(self.tuning.fine_call_factor * self.rough_calls), states)

    def affordable_states(self, fraction: float) -> float:
        """Return the number of states whose fine solve takes this fraction of the budget."""
        per_state = self.fine_work(1) - self.fine_work(0)
        return fraction * self.work_limit / per_state if per_state else math.inf

    def calibrate(self, start: float, end: float) -> None:
        """Choose the method for this interval, from rough solves of the field's few probe states.

        Raises `ReferenceFailure` if neither method gets to the end.
        """
        self._rough_steps = None
        solution = self._choose_method(start, end)

        # A solver's rtol refers to the distance travelled. Errors are to count against the states'
        # spread, however far they travel together, so rtol is scaled by the least ratio of the two.
        times = np.linspace(start, end, self.tuning.travel_samples).tolist()
        travel = torch.stack([solution.at(t) - solution.ivp.x for t in times]) / self.unit
        self._rtol_factor = float(((1 + travel.std(1)) / (1 + travel.abs().amax(1))).min())
        self.rough_calls = solution.ivp.calls
        self.remember_steps(solution)

    def remember_steps(self, rough: DenseReference) -> None:
        """Let later solves take their first step from this rough solve of the whole interval."""
        ivp = rough.ivp
        self._rough_steps = _RoughSteps(ivp.t_start, ivp.t_end, np.array(rough.taus))

    def _choose_method(self, start: float, end: float) -> DenseReference:
        """Set `stiff`, and return the chosen method's solution.

        The test is our own: it compares what the two methods cost. LSODA is tried only if the
        explicit method is not done after a few thousand calls, so most fields never pay for it.
        """
        tuning = self.tuning
        calls_per_step = tuning.explicit_calls_per_step
        self.stiff = False
        explicit = self.solve_roughly(self.field.probe, start, end)
        if _failure_of(explicit, end, tuning.stiff_call_offset / calls_per_step) is None:
            return explicit

        self.stiff = True
        implicit = self.solve_roughly(self.field.probe, start, end)
        implicit_failure = _failure_of(implicit, end)
        max_calls = math.inf
        if implicit_failure is None:
            max_calls = tuning.stiff_call_factor * implicit.ivp.calls + tuning.stiff_call_offset
        explicit_failure = _failure_of(explicit, end, max_calls / calls_per_step)
        if explicit_failure is None:
            self.stiff = False
            return explicit
        if implicit_failure is None:
            return implicit

        # Where both fail at about one time, the explicit method has crept closer to the cause.
        self.stiff = implicit.taus[-1] > tuning.stiff_min_lead * explicit.taus[-1]
        raise implicit_failure if self.stiff else explicit_failure

    def _max_steps(self, tol: float, states: int) -> float:
        tuning = self.tuning
        fraction = tuning.rough_budget_fraction
        if tol < tuning.rough_tolerance:
            fraction *= tuning.fine_work_factor
        calls = tuning.stiff_calls_per_step if self.stiff else tuning.explicit_calls_per_step
        step_work = self.work(calls, states)
        work_of_states = step_work - self.work(calls, 0)  # without the overhead of the calls
        most = tuning.max_budget_fraction * self.work_limit / work_of_states
        return max(min(tuning.min_step_limit, most), fraction * self.work_limit / step_work)

    def _first_step(self, tol: float, start: float, end: float) -> float:
        """Return the first step as a fraction of [start, end].

        It is the longest of the three rough steps around `start`, scaled by h ∝ tol^(1/order).
        """
        rough = self._rough_steps
        if start == end or rough is None or len(rough.fractions) < 2:
            return FIRST_STEP
        span = rough.t_end - rough.t_start
        steps = np.diff(rough.fractions)
        index = int(np.searchsorted(rough.fractions[1:], (start - rough.t_start) / span))
        index = min(index, len(steps) - 1)
        rough_step = steps[max(index - 1, 0) : index + 2].max() * span / (end - start)
        tuning = self.tuning
        return float(rough_step * (tol / tuning.rough_tolerance) ** (1 / tuning.explicit_order))


def _failure_of(
    solution: DenseReference, end: float, max_steps: float = math.inf
) -> ReferenceFailure | None:
    """Advance a solution to `end` within `max_steps`. Return what stopped it, if anything did."""
    own_limit = solution.max_steps
    solution.max_steps = min(own_limit, max_steps)
    try:
        solution.at(end)
    except ReferenceFailure as failure:
        return failure
    finally:
        solution.max_steps = own_limit
    return None
