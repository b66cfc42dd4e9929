"""Classical solves of batches of states, which train and check a flow map.

They are those of the ensemble solver in `reference/`, in which each trajectory has its own steps. A
few trial trajectories show whether the field is stiff, and what a solve costs. Each solve gets a
limit on its steps, so that a field which stalls the solver ends the run within its budget of work
(see `work.py`).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from neuralflow.flowmap import work
from neuralflow.intake.ensemble_field import EnsembleField
from neuralflow.intake.field import Field
from neuralflow.intake.moving_pulses import features_along, may_hide_pulses
from neuralflow.reference import dormand_prince
from neuralflow.reference.dense_reference import DenseReference, SolveOptions, row_text
from neuralflow.reference.ensemble import Dependence, Ensemble
from neuralflow.reference.rodas import Rodas
from neuralflow.reference.scaled_ivp import ScaledIVP


@dataclass(frozen=True)
class SolverTuning:
    """The tolerances of the classical solves, and the limits on their steps."""

    rough_tolerance: float = 1e-5  # of the *rough* solves, which only explore
    min_stiff_tolerance: float = 1e-12
    #: If a larger fraction of the trial trajectories turns stiff, all later ones start so.
    min_stiff_fraction: float = 0.5

    rough_budget_fraction: float = 0.03  # the work allowed to one rough solve
    fine_work_factor: float = 10  # a finer solve is allowed this many times as much
    min_step_limit: int = 1000  # so many steps are allowed beyond that,
    max_budget_fraction: float = 0.5  # if their states cost at most this much of the budget
    fine_call_factor: float = 2.5  # a finer solve usually calls the field so many times as often
    stiff_calls_per_step: int = 20  # with those for the Jacobian

    scanned_rows: int = 32  # in which pulses are looked for, if the field reads t
    scanned_slow_rows: int = 4
    travel_samples: int = 33  # the times at which the states' spread is compared with their travel


@dataclass(frozen=True)
class SolverAccuracy:
    """The tolerance of the solves that the networks are fitted to, or measured against."""

    margin: float = 60  # it is this many times below the error to resolve
    min_tolerance: float = 1e-13
    max_tolerance: float = 1e-5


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
    """Solves y' = field(t, y, p) for batches of rows (y, p). Call `calibrate` first.

    Args:
        unit: the size of each component, to which tolerances refer. Parameters need none.
        work_limit: The run's whole budget, of which one solve may take a fraction.
        floor: (d,). With it, tolerances refer to |y| + floor at each point instead.

    Attributes:
        stiff: whether a trial trajectory has needed the stiff method.
        rough_calls: the calls of the field that a rough solve of the whole interval takes.
        max_failed_fraction: a solution gives NaN for the states of trajectories that have failed,
            as long as they are at most this fraction of all.
        least_unit: (d,), or None. A state that starts below its unit is resolved down to this.
        max_travel: (d,), or None. A trajectory that goes further from its start has failed.
        describe: it writes a row (d + m,) from which a trajectory has failed, for a message.
    """

    def __init__(
        self,
        field: Field,
        unit: Tensor,
        work_limit: float,
        floor: Tensor | None = None,
        tuning: SolverTuning = SolverTuning(),
    ) -> None:
        self.field = field
        self.unit = unit
        self.work_limit = work_limit
        self.floor = floor
        self.tuning = tuning
        self.stiff = False
        self.rough_calls = 0
        self.max_failed_fraction = 0.0
        self.max_travel: np.ndarray | None = None
        self.least_unit: np.ndarray | None = None
        self.describe: Callable[[Tensor], str] = row_text
        self.ensemble_field = EnsembleField(field)
        self._time_features = field.time_features
        self._dependence = Dependence.unknown(field.state_count)
        self._starts_stiff = False
        self._travel_factor = np.ones(field.state_count)
        self._rough_steps: _RoughSteps | None = None

    def ivp(self, x: Tensor, start: float, end: float) -> ScaledIVP:
        """Return the problem from the rows x at the time `start`, for other solvers than ours.

        Its scale is the floor, if there is one.
        """
        d = self.field.state_count
        of_states = (self.unit if self.floor is None else self.floor)[:d]
        scale = torch.cat([of_states, 1 + x[:, d:].abs().amax(0)])
        ivp = ScaledIVP(self.field, x, scale, (start, end), self._time_features, self.field.noise)
        ivp.rtol_factor = float(self._travel_factor.min())
        return ivp

    def max_calls(self, tol: float, states: int) -> float:
        """Return the calls of the field that an explicit solve of so many states may take."""
        return self._max_steps(tol, states) * dormand_prince.CALLS_PER_STEP

    def solve(
        self, x: Tensor, tol: float, start: float, end: float, copies: int = 1
    ) -> DenseReference:
        """Return the solution from the rows x, of shape (n, d + m), at the time `start`.

        It is computed when it is asked for, so `ReferenceFailure` comes from its `at`.

        Args:
            copies: x is so many stacked blocks, whose corresponding rows share their steps. The
                solver's error then cancels in their differences.
        """
        d = self.field.state_count
        least = self.tuning.min_stiff_tolerance if self.stiff else 0.0
        tol = max(tol, least)
        ensemble = Ensemble(
            self.ensemble_field,
            x,
            start,
            end,
            unit=self.unit[:d].numpy(force=True),
            time_features=self._time_features,
            dependence=self._dependence,
            floor=None if self.floor is None else self.floor[:d].numpy(force=True),
            travel_factor=self._travel_factor.clip(least / tol),
            max_travel=self.max_travel,
            least_unit=self.least_unit,
            copies=copies,
        )
        options = SolveOptions(
            stiff=self._starts_stiff,
            first_step=self._first_step(tol, start, end),
            max_steps=self._max_steps(tol, len(x)) + ensemble.forced_steps,
            max_failed_fraction=self.max_failed_fraction,
            describe=self.describe,
        )
        return DenseReference(ensemble, tol, options)

    def solve_roughly(self, x: Tensor, start: float, end: float, copies: int = 1) -> DenseReference:
        return self.solve(x, self.tuning.rough_tolerance, start, end, copies)

    def work(self, calls: int, states: int) -> float:
        """Return the work of a solve that calls the field `calls` times on `states` rows."""
        return work.of_solve(self.field, self._starts_stiff, calls, states)

    def work_of(self, solution: DenseReference) -> float:
        """Return the work that a solution has taken so far."""
        effort = solution.effort
        explicit = effort.explicit_rows * work.of_rate(self.field, stiff=False)
        stiff = effort.stiff_rows * work.of_rate(self.field, stiff=True)
        return self.work(effort.calls, 0) + explicit + stiff

    def fine_work(self, states: int) -> float:
        """Return the work to expect of a fine solve of the whole interval."""
        return self.work(math.ceil(self.tuning.fine_call_factor * self.rough_calls), states)

    def affordable_states(self, fraction: float) -> float:
        """Return the number of states whose fine solve takes this fraction of the budget."""
        per_state = self.fine_work(1) - self.fine_work(0)
        return fraction * self.work_limit / per_state if per_state else math.inf

    def calibrate(self, start: float, end: float, x: Tensor | None = None) -> None:
        """Learn from a rough solve of a few rows x, by default those of the field's probe.

        Raises `ReferenceFailure` if too many of them do not get to the end.
        """
        x = self.field.probe if x is None else x
        self._rough_steps = None
        self._starts_stiff = False
        self._travel_factor = np.ones(self.field.state_count)
        self._dependence = Dependence.unknown(self.field.state_count, learns=True)
        solution = self.solve_roughly(x, start, end)
        times = np.linspace(start, end, self.tuning.travel_samples).tolist()
        try:
            may_have_pulses = start != end and may_hide_pulses(self.ensemble_field)
            if may_have_pulses and self._finds_pulses(solution):
                solution = self.solve_roughly(x, start, end)
            solution.at(end)
        finally:
            self._dependence = Dependence(self._dependence.pattern, self._dependence.curved)
            self.stiff = solution.stiff_fraction > 0
            self._starts_stiff = solution.stiff_fraction > self.tuning.min_stiff_fraction
        rows = torch.stack([solution.at(t) for t in times])
        rows = rows[:, rows[-1].isfinite().all(1)]

        # Errors are to count against the states' spread, however far they travel together. So the
        # tolerance for the distance travelled is scaled by the least ratio of the two.
        d = self.field.state_count
        travel = ((rows - rows[0])[..., :d] / self.unit[:d]).numpy(force=True)
        self._travel_factor = ((1 + travel.std(1)) / (1 + np.abs(travel).max(1))).min(0)
        effort = solution.effort
        self.rough_calls = math.ceil((effort.explicit_rows + effort.stiff_rows) / len(x))
        self.remember_steps(solution)

    def remember_steps(self, rough: DenseReference) -> None:
        """Let later solves take their first step from this rough solve of the whole interval."""
        ivp = rough.ivp
        self._rough_steps = _RoughSteps(ivp.t_start, ivp.t_end, np.array(rough.taus))

    def _finds_pulses(self, trial: DenseReference) -> bool:
        """Scan rows from along a solution. Return whether they need shorter steps somewhere."""
        tuning = self.tuning
        ivp = trial.ivp
        count = tuning.scanned_slow_rows if self.field.slow else tuning.scanned_rows
        rows = []
        for k, tau in enumerate(np.linspace(0, 1, count) ** 2):
            index = k % len(ivp.x)
            row = trial.known_at(ivp.time_at(float(tau)))[index]
            rows.append(torch.where(row.isfinite(), row, ivp.x[index]))
        before = self._time_features
        scanned = torch.stack(rows, 1).numpy(force=True)
        self._time_features = features_along(self.ensemble_field, scanned)
        return self._time_features.pieces != before.pieces

    def _max_steps(self, tol: float, states: int) -> float:
        tuning = self.tuning
        fraction = tuning.rough_budget_fraction
        if tol < tuning.rough_tolerance:
            fraction *= tuning.fine_work_factor
        calls = tuning.stiff_calls_per_step if self._starts_stiff else dormand_prince.CALLS_PER_STEP
        step_work = self.work(calls, states)
        work_of_states = step_work - self.work(calls, 0)  # without the overhead of the calls
        most = tuning.max_budget_fraction * self.work_limit / work_of_states
        return max(min(tuning.min_step_limit, most), fraction * self.work_limit / step_work)

    def _first_step(self, tol: float, start: float, end: float) -> float | None:
        """Return the first step as a fraction of [start, end], if a rough solve suggests one.

        It is the longest of the three rough steps around `start`, scaled by h ∝ tol^(1/order).
        """
        rough = self._rough_steps
        if start == end or rough is None or len(rough.fractions) < 2:
            return None
        span = rough.t_end - rough.t_start
        steps = np.diff(rough.fractions)
        index = int(np.searchsorted(rough.fractions[1:], (start - rough.t_start) / span))
        index = min(index, len(steps) - 1)
        rough_step = steps[max(index - 1, 0) : index + 2].max() * abs(span / (end - start))
        order = (Rodas if self._starts_stiff else dormand_prince.DormandPrince).error_order
        return float(rough_step * (tol / self.tuning.rough_tolerance) ** (1 / order))
