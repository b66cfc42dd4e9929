"""The true states against which a flow map's errors are reported.

A field that is not stiff is solved by torchdiffeq, which has no part in any fit. A stiff one, or
one on which torchdiffeq does not get through, is solved by the run's classical solver. The states
of trajectories that have failed are then NaN, as far as that solver's `max_failed_fraction` allows.
"""

from collections.abc import Sequence
from contextlib import suppress

import torch
from torch import Tensor

from neuralflow.flowmap.classical_solver import ClassicalSolver
from neuralflow.reference.dense_reference import DenseReference, ReferenceFailure
from neuralflow.reference.independent import independent_states

#: torchdiffeq may make this fraction of the calls that our solver may. Each takes three times as
#: long, and ours must still have time if it does not get through.
_CALL_FRACTION = 0.1


class TrueStates:
    """The solutions from the states x (n, d). Its methods raise `ReferenceFailure`.

    Args:
        interval: the start, and the latest time that will be asked for.
        tol: the solvers' tolerance.
    """

    def __init__(
        self, solver: ClassicalSolver, x: Tensor, interval: tuple[float, float], tol: float
    ) -> None:
        self.solver = solver
        self.x = x
        self.t_start, self.t_end = interval
        self.tol = tol
        self._calibrated = solver.rough_calls > 0
        self._classical: DenseReference | None = None
        self._latest_time = self.t_start
        self._latest_states = x
        self._kept_times: Sequence[float] = ()
        self._kept_states = x[:0]

    def at(self, t: float) -> Tensor:
        """Return the states (n, d) at one time. The solve goes on from the last such time."""
        if t == self.t_start:
            return self.x
        if abs(t - self.t_start) < abs(self._latest_time - self.t_start):
            self._latest_time = self.t_start
            self._latest_states = self.x
        if t != self._latest_time:
            self._latest_states = self._solve(self._latest_time, self._latest_states, [t])[0]
            self._latest_time = t
        return self._latest_states

    def along(self, times: Sequence[float]) -> Tensor:
        """Return the states (times, n, d). They do not depend on what was asked for before."""
        if times != self._kept_times:
            self._kept_states = self._solve(self.t_start, self.x, times)
            self._kept_times = times
        return self._kept_states

    @property
    def lost(self) -> DenseReference | None:
        """The classical solution, if there is one and some of its trajectories have failed."""
        return self._classical if self._classical and self._classical.failures() else None

    def by_classical_solver(self, x: Tensor, tol: float) -> DenseReference:
        """Return the solution from other initial states."""
        self._calibrate()
        return self.solver.solve(x, tol, self.t_start, self.t_end)

    def _solve(self, start: float, states: Tensor, times: Sequence[float]) -> Tensor:
        self._calibrate()
        solver = self.solver
        # torchdiffeq has one absolute tolerance for all trajectories, and can drop none.
        is_ordinary = solver.max_travel is None and solver.least_unit is None
        if not solver.stiff and is_ordinary and states.isfinite().all():
            ivp = solver.ivp(states, start, times[-1])
            max_calls = solver.max_calls(self.tol, len(states)) * _CALL_FRACTION
            found = independent_states(ivp, times, self.tol, max_calls, solver.floor is not None)
            if found is not None:
                return found
        if self._classical is None:
            self._classical = solver.solve(self.x, self.tol, self.t_start, self.t_end)
        return torch.stack([self._classical.at(t) for t in times])

    def _calibrate(self) -> None:
        """Find out whether the field is stiff. One that fails late may still be solved earlier."""
        if not self._calibrated:
            with suppress(ReferenceFailure):
                self.solver.calibrate(self.t_start, self.t_end)
            self._calibrated = True
