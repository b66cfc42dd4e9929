"""Time and memory as the nodes grow, and what threads do."""

import multiprocessing
import time
from contextlib import ExitStack
from typing import Any

import torch

import neuralflow as nf
from benchmarks.common import PLANE, header, own_process, row, seconds, spread
from benchmarks.stage import ours
from neuralflow.threads import threads


def _stage(cells: int, solver: str) -> tuple[list[float], float]:
    import resource

    with threads(1), torch.no_grad():
        task = ours((8, 8, 8), nf.Quadrature(4, cells), solver)
        times = [seconds(task) for _ in range(3 if cells < 250 else 2)]
    return times, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20  # Linux counts kB


def main() -> None:
    header("solver", "nodes", "seconds for a stage", "peak memory of the process, GB")
    for solver in ("cholesky", "qr"):
        for cells in (25, 79, 250):
            with own_process() as pool:
                times, memory = pool.submit(_stage, cells, solver).result()
            row(solver, f"{(4 * cells) ** 2:,}", spread(times), memory)


def _spin(limit: float) -> None:
    end = time.monotonic() + limit
    while time.monotonic() < end:
        pass


def _train(hidden: tuple[int, ...], options: dict[str, int]) -> float:
    settings: dict[str, Any] = {"eps": 1e-2, "h": 0.02, "hidden": hidden, **options}
    fit = nf.FirstFit(tol=1e-2, starts=1)
    flow = nf.train_flow_map(PLANE.field, PLANE.domain, 0.06, first_fit=fit, **settings)
    return flow.report["seconds"]


def threading() -> None:
    header("hidden", "other core", "default (one thread), s", "threads=2, s")
    for hidden in ((4, 4, 4),):
        for busy in (False, True):
            with ExitStack() as stack:
                if busy:
                    spinner = multiprocessing.get_context("spawn").Process(
                        target=_spin, args=(600,)
                    )
                    spinner.start()
                    stack.callback(spinner.terminate)
                pool = stack.enter_context(own_process(pinned=False))
                rounds = [
                    [
                        pool.submit(_train, hidden, options).result()
                        for options in ({}, {"threads": 2})
                    ]
                    for _ in range(4)
                ]
            row(hidden, "busy" if busy else "idle", *map(spread, zip(*rounds[1:])))
