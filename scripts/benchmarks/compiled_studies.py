"""The compiled maps of four parameter studies, beside CVODE and LSODA at equal accuracy.

The error is that of docs/errors.md, against SciPy's solutions for the study's fresh inputs, at the
times that are asked for. A solver is tuned for each table anew, on those same inputs.
"""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch

from benchmarks.c_fields import model_in_c
from benchmarks.c_solvers import StiffSolver, stiff_solvers
from benchmarks.common import header
from benchmarks.kept_maps import STUDIES, batch_of, kept_map
from benchmarks.study_problems import Study, Truth
from benchmarks.turns import BatchFlow, Entry, Task, print_race, quickest_batch

#: A trajectory has so many of the study's times, of which half are spaced by their logarithm.
_TRAJECTORY_TIMES = 20
_COLUMNS = ("study", "contender", "setting", "error")

#: It takes inputs (..., m) and times, and returns the states (times, ..., d).
Trajectory = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _tuned_solvers(truth: Truth, at: np.ndarray, goal: float) -> Iterator[tuple[StiffSolver, str]]:
    """Yield each with its setting. A state's size is its largest at these times, in the median."""
    study = truth.study
    sizes = np.median(np.abs(truth.states[at]).max(0), 0)
    error = partial(truth.error, at=at)
    model = model_in_c(study.field, list(study.domain), list(study.initial.values()))
    for solver in stiff_solvers(model):
        yield solver, solver.tune(truth.inputs, study.times[at], error, goal, sizes)


def _trajectory_rows(name: str, folder: Path) -> None:
    truth = Truth.of(Study.of_experiment(name), folder)
    last = len(truth.study.times) - 1
    at = np.linspace(0, last, _TRAJECTORY_TIMES + 1)[1:].round().astype(int)
    times = truth.study.times[at]
    inputs = list(truth.inputs)

    def measured(trajectory: Trajectory) -> tuple[float, Task]:
        def one_by_one() -> None:
            for p in inputs:
                trajectory(p, times)

        states = np.stack([trajectory(p, times) for p in inputs], 1)
        return truth.error(states, at), Task(one_by_one, len(inputs))

    goal, task = measured(kept_map(name, folder).compiled().trajectory)
    entries = [Entry("compiled", "", goal, task)]
    for solver, setting in _tuned_solvers(truth, at, goal):
        entries.append(Entry(solver.name, setting, *measured(solver.solve)))
    print_race(name, entries)


@torch.no_grad()
def _batch_rows(name: str, folder: Path) -> None:
    truth = Truth.of(Study.of_experiment(name), folder)
    at = np.array([-1])
    end = truth.study.times[at]
    batch = batch_of(name)

    def measured(flow: BatchFlow) -> tuple[float, Task]:
        return truth.error(flow(truth.inputs)[None], at), quickest_batch(flow, batch)

    flow = kept_map(name, folder)
    goal, task = measured(flow.compiled())
    entries = [
        Entry("compiled", "", goal, task),
        Entry("torch", "", *measured(lambda p: flow(torch.from_numpy(p)).numpy())),
    ]
    for solver, setting in _tuned_solvers(truth, at, goal):
        task = Task(partial(solver.solve, truth.inputs, end), len(truth.inputs))
        entries.append(Entry(solver.name, setting, truth.error(task.call(), at), task))
    print_race(name, entries)


def trajectories(folder: Path) -> None:
    """One trajectory for each call from Python, with other inputs each time."""
    header(*_COLUMNS, f"µs for {_TRAJECTORY_TIMES} times", "times compiled")
    for name in STUDIES:
        _trajectory_rows(name, folder)


def batches(folder: Path) -> None:
    """The states at the end, for many inputs in one call.

    A solver's loop in C gains nothing from a larger batch, so it solves the inputs of its tuning.
    """
    header(*_COLUMNS, "µs for a point", "times compiled")
    for name in STUDIES:
        _batch_rows(name, folder)
