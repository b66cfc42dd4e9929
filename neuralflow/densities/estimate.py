"""Four estimates of a computed density's relative error, for which no reference or bound exists.

1. The mass error |∫ρ − 1|, since nothing in the method enforces the mass one.
2. The distance of ρ's own mean and covariance from those of the *nodes*, the weighted points
   to which it was fitted.
3. The distance of the nodes' moments from those of random paths of the stochastic equation.
4. The error of the time steps.

The run records the first two at each step, and the worst step counts. The largest of the four is
the report's `relative_error_estimate`.
"""

import math
from dataclasses import dataclass

import torch

from neuralflow.densities.ansatz import Snapshot
from neuralflow.densities.equation import FokkerPlanck
from neuralflow.densities.random_paths import distance_beyond_noise, sample_paths
from neuralflow.errors import UserError
from neuralflow.runs.record import Record
from neuralflow.runs.verdict import Estimate
from neuralflow.stepping.settings import Settings

_RESOLUTION_REMEDY = "Give more nodes, a larger rtol or a shorter interval."
_JUMP_REMEDY = "If the drift has a jump, smooth it."
_LOST_PATHS = (
    "Some paths overflowed, or went where the drift is not defined, so this check is missing. "
    "Define the drift on all of space, with moderate values far out."
)
_STEP_REMEDY = "Use a smaller h, or h=auto."


@dataclass(frozen=True)
class PathCheck:
    """The size of the comparison with random paths."""

    max_paths: int = 2**15
    max_coordinates: int = 2**17  # of all paths together, so there are fewer in high dimension
    slow_drift_paths: int = 256  # for a drift that takes one state at a time
    comparisons: int = 12  # at most so many steps are compared, and the last is among them
    seed: int = 1  # of the paths' starts


PATH_CHECK = PathCheck()


def error_estimates(equation: FokkerPlanck, record: Record, settings: Settings) -> list[Estimate]:
    """Return the four estimates for a run that has reached its end."""
    mass_error = worst(record, "mass_error")
    moment_gap = worst(record, "moment_gap")
    from_paths = distance_from_paths(equation, record, settings.t_start)
    paths_remedy = _JUMP_REMEDY if math.isfinite(from_paths) else _LOST_PATHS
    return [
        Estimate("rtol", "error of the mass", mass_error, _RESOLUTION_REMEDY),
        Estimate(
            "rtol", "gap between the moments of nodes and density", moment_gap, _RESOLUTION_REMEDY
        ),
        Estimate("rtol", "gap to the moments of random paths", from_paths, paths_remedy),
        Estimate("rtol", "error of the time steps", time_error(record, settings), _STEP_REMEDY),
    ]


def worst(record: Record, column: str) -> float:
    """Return the largest entry in a column of the history, or 0 if there are no steps."""
    return float(record.history[column].max()) if record.report["steps"] else 0.0


def time_error(record: Record, settings: Settings) -> float:
    """Return the sum of the steps' local errors if h was given, and else the largest.

    Under step control each is that of the embedded pair's lower order, and so far too large.
    """
    local_errors = record.history["time_error"].tolist() or [0.0]
    return max(local_errors) if settings.h == "auto" else sum(local_errors)


def distance_from_paths(
    equation: FokkerPlanck, record: Record, t_start: float, check: PathCheck = PATH_CHECK
) -> float:
    """Return the largest distance of the run's moments from random paths', beyond their noise."""
    if not record.report["steps"]:
        return 0.0
    d = equation.dimension
    count = min(check.max_paths, check.max_coordinates // d)
    if equation.drift.slow:
        count = check.slow_drift_paths
    generator = torch.Generator().manual_seed(check.seed)
    normal = torch.randn(d, count, generator=generator, dtype=torch.float64, device="cpu")
    starts = equation.initial.unwhiten(normal.to(equation.initial.mean))
    times = [t_start, *record.history["t"].tolist()]
    rates = record.history["rate"].tolist()
    positions = sample_paths(equation.drift, equation.diffusion, starts, times, rates)

    snapshots = [row for segment in record.path for row in segment.thetas[1:]]
    stride = 1 + len(snapshots) // check.comparisons
    distances = []
    try:
        for step, (snapshot, x) in enumerate(zip(snapshots, positions), 1):
            if (len(snapshots) - step) % stride == 0:
                moments = Snapshot.unpacked(snapshot, d).whitening
                distances.append(distance_beyond_noise(moments, x))
    except UserError:  # a path has gone where the drift is not defined
        return math.inf
    return max(distances)
