"""Where a flow map stops short of the few trajectories that blow up.

Their neighbours reach the end, but with values as large as one likes. Those would hold all of the
spread and all of the error, and spoil the map everywhere else. So a trajectory counts as failed
once it has gone several times further than nine in ten of all do. The rule is our own.
"""

import numpy as np
import torch

from neuralflow.flowmap.classical_solver import ClassicalSolver
from neuralflow.linalg.arrays import to_numpy
from neuralflow.reference.dense_reference import DenseReference

_TYPICAL_QUANTILE = 0.9
_MAX_OVER_TYPICAL = 3.0
#: With those neighbours, so many times as many trajectories may fail.
_FAILURE_ALLOWANCE = 1.5


def limit_travel(solver: ClassicalSolver, solution: DenseReference, times: list[float]) -> bool:
    """Set the solver's `max_travel` if the solution is the first to blow up. Return whether so."""
    if solver.max_travel is not None or not any(each.blows_up for each in solution.failures()):
        return False
    d = solver.field.state_count
    rows = torch.stack([solution.at(t) for t in times])
    travel = to_numpy((rows - rows[0])[..., :d].abs().amax(0))
    typical = np.quantile(travel[np.isfinite(travel).all(1)], _TYPICAL_QUANTILE, axis=0)
    solver.max_travel = _MAX_OVER_TYPICAL * np.maximum(typical, to_numpy(solver.unit[:d]))
    solver.max_failed_fraction *= _FAILURE_ALLOWANCE
    return True
