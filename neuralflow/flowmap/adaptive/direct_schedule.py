"""Where the slabs of direct links end, and how hard each of them is.

A *direct* link takes the map's inputs to the states at all times of its interval, its *slab*. Its
last hidden layer must span them all. So a slab is the longest whose states, over its times, have at
most `extra_rank` more principal components than those at its end alone. Where a front moves with
the inputs, slabs are short. The rule is our own.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from neuralflow.flowmap import work
from neuralflow.flowmap.adaptive.direct_samples import DirectSamples
from neuralflow.linalg.arrays import to_numpy
from neuralflow.stepping.clock import check_time


@dataclass(frozen=True)
class ScheduleTuning:
    """The constants of the rule. Slabs are made of *cells*, which are even in `progress`."""

    extra_rank: int = 9
    min_tail: float = 2e-4  # components below the goal, or below this, are not counted
    points: int = 256  # on which ranks are taken
    cells_per_step: float = 1.0  # of the pilot solve
    min_cells: int = 48
    max_cells: int = 384
    min_slab_cells: int = 3
    max_slab_times: int = 48  # at which the rank of a slab is taken
    sliver: float = 0.2  # a rest below this fraction of a slab joins it


class DirectSchedule:
    """The slabs for links whose relative error is to be `goal`.

    Attributes:
        work: what it has taken to find them.
    """

    def __init__(
        self, samples: DirectSamples, goal: float, tuning: ScheduleTuning = ScheduleTuning()
    ) -> None:
        self.samples = samples
        self.goal = goal
        self.tuning = tuning
        self.work = 0.0

    @cached_property
    def ends(self) -> list[float]:
        """The first time, and the end of each slab."""
        tuning = self.tuning
        pilot = self.samples.pilot
        cells = round(tuning.cells_per_step * len(pilot.step_times))
        cells = min(max(cells, tuning.min_cells), tuning.max_cells)
        inner = (pilot.time_at(cell / cells) for cell in range(1, cells))
        times = list(dict.fromkeys([pilot.t_start, *inner, pilot.horizon]))
        _, solutions = self.samples.solutions(self.samples.first_count)
        starts = solutions.x[: tuning.points, : pilot.family.state_count]
        displacements = [
            (solutions.at(t)[: tuning.points] - starts) / pilot.scale(t) for t in times
        ]
        table = to_numpy(torch.stack(displacements, 1)[..., pilot.moves]) * pilot.moving_count**0.5
        table -= table.mean(0)

        self.work = 0.0
        cuts = [0]
        while cuts[-1] < len(times) - 1:
            cuts.append(self._last_of_slab(table, cuts[-1]))
        return [times[cut] for cut in cuts]

    def ends_after(self, t: float) -> list[float]:
        """Return the ends of the slabs that are left at the time t."""
        direction = self.ends[-1] - self.ends[0]
        return [end for end in self.ends if (end - t) * direction > 0]

    def _last_of_slab(self, table: np.ndarray, first: int) -> int:
        """Return the index of the slab's end among the times of `table` (points, times, d)."""
        tuning = self.tuning
        last = table.shape[1] - 1
        low = min(first + tuning.min_slab_cells, last)
        high = last
        while low < high:
            middle = (low + high + 1) // 2
            count = min(middle - first + 1, tuning.max_slab_times)
            times = np.linspace(first, middle, count).round().astype(int)
            if self._rank(table[:, times]) <= self._rank(table[:, [middle]]) + tuning.extra_rank:
                low = middle
            else:
                high = middle - 1
        return last if last - low <= tuning.sliver * (low - first) else low

    def _rank(self, block: np.ndarray) -> int:
        """Return the principal components that leave a mean square of goal² at each time."""
        check_time()
        points, times, _ = block.shape
        matrix = block.reshape(points, -1)
        gram = matrix.T @ matrix if matrix.shape[1] < points else matrix @ matrix.T
        self.work += work.of_eigenvalues(len(gram), max(matrix.shape))
        tail = max(self.goal, self.tuning.min_tail) ** 2 * points * times
        return int(np.count_nonzero(np.linalg.eigvalsh(gram).cumsum() > tail))
