"""Problems, timing and tables."""

import importlib.util
import multiprocessing
import os
import statistics
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torchdiffeq import odeint

from neuralflow.flowmap.fields import lotka_volterra, pendulum_chain
from neuralflow.quadrature import Box, sobol


@dataclass
class System:
    """An ODE on a box of half width 1, up to t = 1."""

    field: Callable[[Any, Tensor], Tensor]
    domain: list[tuple[float, float]]

    @property
    def box(self) -> Box:
        return Box(self.domain)

    def solve(self, x: Tensor, tol: float = 1e-10, t: float = 1.0) -> Tensor:
        times = x.new_tensor([0.0, t])
        return odeint(self.field, x, times, rtol=tol, atol=tol, options={"step_t": times[1:]})[1]

    @cached_property
    def test(self) -> tuple[Tensor, Tensor]:
        x = self.box.from_reference(sobol(len(self.domain), 8192, 99).points)
        return x, self.solve(x)

    def error(self, flow: Callable[[Tensor], Tensor]) -> float:
        """The L² error, on the same points for every contender."""
        x, exact = self.test
        with torch.no_grad():
            return float((2 ** len(self.domain) * (flow(x) - exact).square().sum(1).mean()).sqrt())


PLANE = System(lotka_volterra, [(0.5, 2.5)] * 2)
CHAIN = System(pendulum_chain, [(-1.0, 1.0)] * 6)


def installed(package: str) -> bool:
    if found := importlib.util.find_spec(package) is not None:
        return found
    print(f"({package} is not installed, and is left out.)\n")
    return False


def _one_core() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    torch.set_num_threads(1)


def own_process(pinned: bool = True) -> ProcessPoolExecutor:
    """Each contender gets one, on the same single core: some change torch's defaults on import."""
    return ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), _one_core if pinned else None
    )


def seconds(task: Callable[[], object], budget: float = 0.1) -> float:
    """The median time of a task that is repeated for about `budget` seconds."""
    times: list[float] = []
    while sum(times) < budget:
        began = time.perf_counter()
        task()
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def spread(values: Sequence[float], form: str = ".3g") -> str:
    """The median, and the range."""
    return f"{statistics.median(values):{form}} ({min(values):{form}}–{max(values):{form}})"


def header(*names: str) -> None:
    row(*names)
    row(*["---"] * len(names))


def row(*cells: object) -> None:
    print(
        "| " + " | ".join(f"{c:.2g}" if isinstance(c, float) else str(c) for c in cells) + " |",
        flush=True,
    )
