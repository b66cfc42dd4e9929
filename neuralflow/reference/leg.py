"""The dense output of many trajectories over one part of the interval, a *leg*."""

import numpy as np

#: A record first has room for twice the attempts that its first suggests, but at most so many.
_EXPECTED_ATTEMPTS = 256
#: If more than this fraction of the trajectories need another step, all fetch theirs anew.
_MAX_SCATTERED_FRACTION = 0.4


class StepRecord:
    """The accepted steps of `count` trajectories, in the order in which they were taken.

    Attributes:
        values: each attempt's coefficients (terms, d, n), in the form of `Step`, one after another.
        entries: how many of the values are in use.
        offsets, strides: for each step, where its coefficients begin, and how far apart they are.
    """

    def __init__(self, count: int, expected_entries: int) -> None:
        self.count = count
        self.expected_entries = expected_entries
        self.shape = (0, 0)  # terms and d
        self.values = np.empty(0)
        self.entries = 0
        self.labels: list[np.ndarray] = []
        self.starts: list[np.ndarray] = []
        self.ends: list[np.ndarray] = []
        self.offsets: list[np.ndarray] = []
        self.strides: list[int] = []

    def add(
        self,
        labels: np.ndarray,
        accepted: np.ndarray,
        starts: np.ndarray,
        ends: np.ndarray,
        coefficients: np.ndarray,
    ) -> None:
        """Keep the accepted ones of n steps. They may have fewer terms than the first had."""
        if not self.labels:
            self.shape = coefficients.shape[:2]
            attempts = int(min(2 / np.mean(ends - starts), _EXPECTED_ATTEMPTS))
            self.values = np.empty(min(attempts * coefficients.size, 2 * self.expected_entries))
        filled = self.entries + self.shape[0] * coefficients[0].size
        if filled > len(self.values):
            larger = np.empty(2 * filled)
            larger[: self.entries] = self.values[: self.entries]
            self.values = larger
        place = self.values[self.entries : filled]
        place[: coefficients.size] = coefficients.ravel()
        place[coefficients.size :] = 0

        kept = np.flatnonzero(accepted)
        self.labels.append(labels[kept])
        self.starts.append(starts[kept])
        self.ends.append(ends[kept])
        self.offsets.append(self.entries + kept)
        self.strides.append(len(labels))
        if len(kept):
            self.entries = filled


class Leg:
    """The steps of a record, ordered by trajectory and then by time.

    It keeps at hand the step of each that was used last, since the next time is often in it too.
    """

    def __init__(self, record: StepRecord) -> None:
        count = record.count
        labels = np.concatenate(record.labels)
        # Short integers are sorted in linear time.
        order = labels.astype(np.min_scalar_type(count)).argsort(kind="stable")
        self.starts = np.concatenate(record.starts)[order]
        self.ends = np.concatenate(record.ends)[order]
        self._offsets = np.concatenate(record.offsets)[order]
        self._strides = np.repeat(record.strides, [len(each) for each in record.labels])[order]
        self._values = record.values
        self._shape = record.shape
        #: (count,) each: how many steps a trajectory has, and the index of its first.
        self.counts = np.bincount(labels, minlength=count)
        self.firsts = self.counts.cumsum() - self.counts

        self._near_steps = np.zeros(count, int)
        self._near_starts = np.full(count, np.inf)
        self._near_ends = np.full(count, np.inf)
        self._near = np.full((*record.shape, count), np.nan)

    def step_at(self, labels: np.ndarray, tau: float) -> np.ndarray:
        """Return the index of the step in which each of these trajectories gets to τ."""
        low = self.firsts[labels]
        length = self.counts[labels]
        for _ in range(int(length.max(initial=1) - 1).bit_length()):  # a bisection for each
            half = length >> 1
            low += half * (self.ends[low + half - 1] < tau)
            length -= half
        return low

    def coefficients(self, steps: np.ndarray) -> np.ndarray:
        """Return (terms, d, n) for n steps. The first term is the state at which each starts."""
        terms, d = self._shape
        places = self._offsets[steps]
        strides = self._strides[steps]
        found = np.empty((terms * d, len(steps)))
        for row in found:
            self._values.take(places, out=row, mode="clip")
            places += strides
        return found.reshape(terms, d, -1)

    @np.errstate(all="ignore")
    def at(self, tau: float, alive: np.ndarray) -> np.ndarray:
        """Return the states (d, count). Only those of the trajectories that are `alive` count."""
        elsewhere = (tau <= self._near_starts) | (tau > self._near_ends)
        labels = np.flatnonzero(elsewhere & alive)
        if len(labels):
            steps = self.step_at(labels, tau)
            self._near_steps[labels] = steps
            self._near_starts[labels] = self.starts[steps]
            self._near_ends[labels] = self.ends[steps]
            if len(labels) > _MAX_SCATTERED_FRACTION * len(alive):
                self._near = self.coefficients(self._near_steps)
            else:
                self._near[:, :, labels] = self.coefficients(steps)

        theta = (tau - self._near_starts) / (self._near_ends - self._near_starts)
        factors = (theta, 1 - theta)
        states = self._near[-1].copy()
        for term in reversed(range(len(self._near) - 1)):
            states *= factors[term % 2]
            states += self._near[term]
        return states

    def typical_ends(self, begin: float, end: float) -> list[float]:
        """Return quantiles of all step ends between two times, as many as the median count."""
        is_inner = (self.ends > begin) & (self.ends < end)
        if not is_inner.any():
            return []
        median = int(np.median(np.add.reduceat(is_inner, self.firsts[self.counts > 0], dtype=int)))
        ends = np.sort(self.ends[is_inner])
        return ends[((np.arange(median) + 0.5) * len(ends) / max(median, 1)).astype(int)].tolist()
