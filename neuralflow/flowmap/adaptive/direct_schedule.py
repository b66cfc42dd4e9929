"""Where the slabs of direct links end.

A *direct* link takes the map's inputs to the states at all times of its interval, its *slab*. Its
last hidden layer must span them all. So a slab is the longest whose states, over its times, have at
most `extra_rank` more principal components than those at its end alone. Where a front moves with
the inputs, slabs are short. The rule is our own.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from neuralflow.flowmap.adaptive.direct_samples import DirectSamples
from neuralflow.linalg.arrays import to_numpy
from neuralflow.stepping.clock import check_time


@dataclass(frozen=True)
class ScheduleTuning:
    """The constants of the rule. Slabs are made of *cells*, which are even in `progress`."""

    extra_rank: int = 9
    min_tail: float = 1e-3  # components below the goal, or below this, are not counted
    points: int = 256  # on which ranks are taken
    cells_per_step: float = 1.0  # of the pilot solve
    min_cells: int = 48
    max_cells: int = 384
    min_slab_cells: int = 3
    max_slab_times: int = 48  # at which the rank of a slab is taken
    sliver: float = 0.2  # a rest below this fraction of a slab joins it
    min_sweeps: float = 4.0  # of its range, by a component that oscillates


class DirectSchedule:
    """The slabs of a run. Nothing is computed before it is asked for."""

    def __init__(self, samples: DirectSamples, tuning: ScheduleTuning = ScheduleTuning()) -> None:
        self.samples = samples
        self.tuning = tuning
        self._slab_ends: dict[tuple[int, float], int] = {}

    def ends_after(self, t: float, goal: float) -> list[float]:
        """Return the ends of the slabs from t to the horizon, for the relative error `goal`."""
        times = self._times
        tail = max(goal, self.tuning.min_tail)
        direction = math.copysign(1.0, times[-1] - times[0])
        index = len([time for time in times if (time - t) * direction <= 0]) - 1
        ends = []
        while index < len(times) - 1:
            if (index, tail) not in self._slab_ends:
                self._slab_ends[index, tail] = self._last_of_slab(index, tail)
            index = self._slab_ends[index, tail]
            ends.append(times[index])
        return ends

    def oscillates(self) -> bool:
        """Return whether some component of a typical solution sweeps its range again and again."""
        paths = torch.stack([self.samples.checked.at(t)[: self.tuning.points] for t in self._times])
        variation = paths.diff(dim=0).abs().sum(0).mean(0)
        extent = (paths.amax(0) - paths.amin(0)).mean(0)
        return bool((variation > self.tuning.min_sweeps * extent)[self.samples.pilot.moves].any())

    @cached_property
    def _times(self) -> list[float]:
        tuning = self.tuning
        pilot = self.samples.pilot
        cells = round(tuning.cells_per_step * len(pilot.step_times))
        cells = min(max(cells, tuning.min_cells), tuning.max_cells)
        inner = (pilot.time_at(cell / cells) for cell in range(1, cells))
        return list(dict.fromkeys([pilot.t_start, *inner, pilot.horizon]))

    @cached_property
    def _table(self) -> np.ndarray:
        """(points, times, components that move): relative displacements, less their means."""
        pilot = self.samples.pilot
        solutions = self.samples.checked
        some = slice(self.tuning.points)
        starts = solutions.x[some, : pilot.family.state_count]
        rows = [(solutions.at(t)[some] - starts) / pilot.scale(t) for t in self._times]
        table = to_numpy(torch.stack(rows, 1)[..., pilot.moves]) * pilot.moving_count**0.5
        return table - table.mean(0)

    def _last_of_slab(self, first: int, tail: float) -> int:
        """Return the index of the slab's end among the times, by bisection."""
        table = self._table
        tuning = self.tuning
        last = table.shape[1] - 1
        low = min(first + tuning.min_slab_cells, last)
        high = last
        while low < high:
            middle = (low + high + 1) // 2
            count = min(middle - first + 1, tuning.max_slab_times)
            times = np.linspace(first, middle, count).round().astype(int)
            if _rank(table[:, times], tail) <= _rank(table[:, [middle]], tail) + tuning.extra_rank:
                low = middle
            else:
                high = middle - 1
        return last if last - low <= tuning.sliver * (low - first) else low


def _rank(block: np.ndarray, tail: float) -> int:
    """Return the principal components of (points, times, d) that leave `tail` at each time."""
    check_time()
    points, times, _ = block.shape
    matrix = block.reshape(points, -1)
    gram = matrix.T @ matrix if matrix.shape[1] < points else matrix @ matrix.T
    return int(np.count_nonzero(np.linalg.eigvalsh(gram).cumsum() > tail**2 * points * times))
