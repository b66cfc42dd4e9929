"""The dense output of many trajectories over one part of the interval, a *leg*."""

from typing import NamedTuple

import numpy as np


class _Steps(NamedTuple):
    """One step each of some trajectories."""

    labels: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    coefficients: np.ndarray  # (steps, terms, d), in the form of `Step`


class StepRecord:
    """The accepted steps, in the order in which they were taken."""

    def __init__(self) -> None:
        self.parts: list[_Steps] = []
        self.entries = 0

    def add(
        self,
        labels: np.ndarray,
        accepted: np.ndarray,
        starts: np.ndarray,
        ends: np.ndarray,
        coefficients: np.ndarray,
    ) -> None:
        """Keep the accepted ones of n steps, whose coefficients are (terms, d, n)."""
        kept = np.flatnonzero(accepted)
        by_step = coefficients.transpose(2, 0, 1)[kept]
        self.parts.append(_Steps(labels[kept], starts[kept], ends[kept], by_step))
        self.entries += by_step.size


class Leg:
    """The steps of `count` trajectories, which it takes out of a record.

    It keeps at hand the step of each that was used last, since the next time is often in it too.
    """

    def __init__(self, record: StepRecord, count: int) -> None:
        parts = record.parts
        labels = np.concatenate([part.labels for part in parts])
        self._places = labels.argsort(kind="stable")
        self.labels = labels[self._places]
        self.starts = np.concatenate([part.starts for part in parts])[self._places]
        self.ends = np.concatenate([part.ends for part in parts])[self._places]
        # NumPy orders complex numbers by their real parts first, so one search finds any step.
        self._keys = self.labels + 1j * self.ends

        terms, d = max(part.coefficients.shape[1:] for part in parts)
        self._coefficients = np.zeros((len(labels), terms, d))
        filled = len(labels)
        while parts:
            values = parts.pop().coefficients
            self._coefficients[filled - len(values) : filled, : values.shape[1]] = values
            filled -= len(values)

        self._near_starts = np.full(count, np.inf)
        self._near_ends = np.full(count, np.inf)
        self._near = np.full((terms, d, count), np.nan)

    def step_at(self, labels: np.ndarray, tau: float) -> np.ndarray:
        """Return the index of the step in which each of these trajectories gets to τ."""
        return self._keys.searchsorted(labels + 1j * tau)

    def first_states(self, steps: np.ndarray) -> np.ndarray:
        """Return the states (d, n) at which these steps start."""
        return self._coefficients[self._places[steps], 0].T

    def at(self, tau: float, alive: np.ndarray) -> np.ndarray:
        """Return the states (d, count). Only those of the trajectories that are `alive` count."""
        elsewhere = (tau <= self._near_starts) | (tau > self._near_ends)
        labels = np.flatnonzero(elsewhere & alive)
        if len(labels):
            steps = self.step_at(labels, tau)
            self._near_starts[labels] = self.starts[steps]
            self._near_ends[labels] = self.ends[steps]
            found = self._coefficients.take(self._places[steps], 0)
            self._near[:, :, labels] = found.transpose(1, 2, 0)

        with np.errstate(all="ignore"):
            theta = (tau - self._near_starts) / (self._near_ends - self._near_starts)
            factors = (theta, 1 - theta)
            states = self._near[-1].copy()
            for term in reversed(range(len(self._near) - 1)):
                states *= factors[term % 2]
                states += self._near[term]
        return states

    def typical_ends(self, begin: float, end: float) -> list[float]:
        """Return quantiles of all step ends between two times, as many as the median count."""
        inner = (self.ends > begin) & (self.ends < end)
        if not inner.any():
            return []
        counts = np.bincount(self.labels[inner], minlength=self.labels[-1] + 1)
        median = int(np.median(counts[np.bincount(self.labels) > 0]))
        ends = np.sort(self.ends[inner])
        return ends[((np.arange(median) + 0.5) * len(ends) / max(median, 1)).astype(int)].tolist()
