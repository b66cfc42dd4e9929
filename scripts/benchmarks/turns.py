"""Contenders at equal accuracy, timed in turns, so that a busy moment slows all of them."""

import statistics
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from benchmarks.common import row, seconds

Setting = TypeVar("Setting")
#: It takes inputs (n, m), and returns the states (n, d) at the end of the interval.
BatchFlow = Callable[[np.ndarray], np.ndarray]

ROUNDS = 5
#: Each contender gets its points in batches of the quickest of these sizes.
BATCH_SIZES = (256, 2048, 16384, 131072)
#: After a call of so many seconds, no larger batch is tried.
_LONG_CALL = 0.15


class Task(NamedTuple):
    """A call, and the number of points or trajectories that it computes."""

    call: Callable[[], Any]
    items: int

    def microseconds(self) -> float:
        """Return the time for one item."""
        return 1e6 * seconds(self.call) / self.items


class Entry(NamedTuple):
    """A contender in a race."""

    name: str
    setting: str
    error: float
    task: Task


def quickest_batch(flow: BatchFlow, inputs: np.ndarray) -> Task:
    """Return the call on those first rows of `inputs` for which a point takes the least time."""
    tried = []
    for size in BATCH_SIZES:
        task = Task(partial(flow, inputs[:size]), len(inputs[:size]))
        if not np.isfinite(task.call()).all():  # this call also lets JAX compile for the size
            raise RuntimeError("A contender fails on the inputs that are to be timed.")
        microseconds = task.microseconds()
        tried.append((microseconds, task))
        if 1e-6 * microseconds * size > _LONG_CALL:
            break
    return min(tried, key=lambda pair: pair[0])[1]


def loosest(settings: Iterable[Setting], error: Callable[[Setting], float], goal: float) -> Setting:
    """Return the first of the settings, which go from loose to fine, whose error meets the goal."""
    for setting in settings:
        if error(setting) <= goal:
            return setting
    raise RuntimeError(f"No setting of the solver reaches an error of {goal:.1e}.")


def in_turns(tasks: Sequence[Task]) -> list[Sequence[float]]:
    """Return for each task the microseconds of an item, in each of the rounds."""
    return list(zip(*([task.microseconds() for task in tasks] for _ in range(ROUNDS))))


def ratio(times: Sequence[float], base: Sequence[float]) -> float:
    """Return the median of the rounds' ratios."""
    return statistics.median(a / b for a, b in zip(times, base))


def figure(number: float) -> str:
    """Return three digits, or the whole number, and never an exponent for a large one."""
    return f"{number:.3g}" if number < 100 else f"{number:,.0f}"


def with_range(times: Sequence[float]) -> str:
    return f"{figure(statistics.median(times))} ({figure(min(times))}–{figure(max(times))})"


def print_race(title: str, entries: Sequence[Entry]) -> None:
    """Time the entries, and print a row for each. Its last cell is the time over the first's."""
    all_times = in_turns([entry.task for entry in entries])
    for index, (entry, times) in enumerate(zip(entries, all_times)):
        cells = (f"{entry.error:.1e}", with_range(times), figure(ratio(times, all_times[0])))
        row("" if index else title, entry.name, entry.setting, *cells)
