"""Chaotic systems beside Adam and Chebyshev interpolation, at equal time and at equal size."""

import math
import statistics
import sys
import time
import warnings
from collections.abc import Iterator
from itertools import count, takewhile

import torch

import neuralflow as nf
from benchmarks.attractors import Attractor, attractors
from benchmarks.common import System, header, installed, row, spread
from benchmarks.flow_peers import Flow, chebyshev, regression
from neuralflow.parametrizations.mlp import mlp
from neuralflow.quadrature import sobol

#: The best of twelve settings of Adam on three other systems: hidden layers, nodes and rate.
ADAM = (32, 32), 512, 1e-2
_MOST_POINTS = 2**20


def _clock(seconds: float) -> Iterator[float]:
    """The share of so many seconds that has passed since this call."""
    began = time.perf_counter()
    return takewhile(
        lambda share: share < 1, ((time.perf_counter() - began) / seconds for _ in count())
    )


def _size(d: int, hidden: tuple[int, ...]) -> int:
    return sum(part.numel() for part in mlp(d, hidden, d, "tanh").parameters())


def _contenders(system: System) -> Iterator[tuple[str, Flow, int]]:
    """Each with the numbers that it stores."""
    d = len(system.domain)
    began = time.perf_counter()
    ours = nf.train_flow_map(system.field, system.domain, system.t_end, rtol=1e-4)
    seconds = time.perf_counter() - began
    size = ours.report["parameters"]
    yield "neuralflow", ours, size
    width = next(n for n in count(1) if _size(d, (n, n)) >= size)
    for name, hidden in (
        ("Adam, equal time", ADAM[0]),
        ("Adam, equal time and size", (width, width)),
    ):
        yield name, regression(system, 0, hidden, *ADAM[1:], _clock(seconds)), _size(d, hidden)
    points = max(2, round((size / d) ** (1 / d)))
    yield "Chebyshev, equal size", chebyshev(system, 0, points), d * points**d
    while True:  # each try has at least twice the points, until the next would take too long
        began = time.perf_counter()
        more = math.ceil(points * 2 ** (1 / d))
        flow = chebyshev(system, 0, points)
        if (time.perf_counter() - began) * (more / points) ** d > seconds or more**d > _MOST_POINTS:
            yield "Chebyshev, equal time", flow, d * points**d
            return
        points = more


def _compared(attractor: Attractor) -> dict[str, tuple[float, int]]:
    system = System(attractor.field, attractor.box.tolist(), attractor.facts["period"] / 10)
    x = system.box.from_reference(sobol(len(system.domain), 2048, 99).points)
    exact = system.solve(x, 1e-11)
    found = {}
    extent = float(torch.maximum(x.var(0), exact.var(0)).sum() * len(x)) ** 0.5
    for name, flow, size in _contenders(system):
        with torch.no_grad():
            found[name] = float((flow(x) - exact).norm()) / extent, size
    print(attractor.name, *(f"{e:.0e}" for e, _ in found.values()), file=sys.stderr, flush=True)
    return found


def main() -> None:
    if not installed("dysts"):
        return
    done = []
    left_out = []
    for attractor in filter(None, attractors()[1::3]):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                done.append(_compared(attractor))
        except (nf.NeuralFlowError, ValueError, RuntimeError) as error:
            left_out.append(f"\n{attractor.name} is left out: {error}")
    header("contender", "relative error", "within 1e-4", "better than ours", "stored numbers")
    for name in done[0]:
        errors, sizes = zip(*(each[name] for each in done))
        wins = sum(each[name][0] < each["neuralflow"][0] for each in done)
        met = f"{sum(error <= 1e-4 for error in errors)} of {len(done)}"
        row(name, spread(errors, ".1e"), met, wins, f"{statistics.median(sizes):,.0f}")
    print(*left_out, sep="\n")
