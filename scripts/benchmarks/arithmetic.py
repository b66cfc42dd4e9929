"""How near a compiled map comes to the processor's arithmetic peak, in float64 on one core."""

import statistics
from ctypes import CDLL, c_double, c_long
from functools import cache, partial
from pathlib import Path

import neuralflow as nf
from benchmarks.c_builds import build
from benchmarks.common import header, row
from benchmarks.kept_maps import CASES, STUDIES, batch_of, kept_map
from benchmarks.turns import Task, figure, in_turns, quickest_batch, ratio, with_range

OPERATIONS_PER_WEIGHT = 2
OPERATIONS_PER_LOGISTIC = 17  # its sums, products and one division
_MAPS = ("lotka_volterra_1", "lotka_volterra_7", *STUDIES)
_PEAK_PASSES = 10**6


@cache
def _peak_library() -> CDLL:
    library = build("peak.c")
    library.multiply_adds.argtypes = [c_long, c_double, c_double]
    library.multiply_adds.restype = c_double
    return library


def vector_bits() -> int:
    """Return the width of the widest vectors that the compiler's flags allow."""
    return 64 * _peak_library().lanes()


def operations(flow: nf.FlowMap) -> int:
    """Count the floating-point operations for one point at the end, in a self-sized map.

    The links before the last direct one are not evaluated. Only the networks count, and not the
    changes of coordinates, such as logarithms, nor the constraints. So the count errs low.
    """
    total = 0
    for link in flow.report["chain"]:
        inputs = link["inputs"]
        hidden = link["hidden"]
        inner_weights = sum(a * b for a, b in zip([inputs, *hidden], hidden))
        outer_weights = (hidden[-1] + inputs) * len(flow.outputs)
        weights = link["networks"] * inner_weights + outer_weights
        neurons = link["networks"] * sum(hidden)
        once = OPERATIONS_PER_WEIGHT * weights + OPERATIONS_PER_LOGISTIC * neurons
        earlier = 0 if link["direct"] else total
        total = earlier + link["repeats"] * once
    return total


def main(folder: Path) -> None:
    library = _peak_library()
    loop = partial(library.multiply_adds, _PEAK_PASSES, 0.5, 1.0)
    peak = Task(loop, _PEAK_PASSES * library.operations_per_pass())
    header("map", "operations", "ns for a point", "GFLOP/s", "the peak", "share of the peak")
    for name in _MAPS:
        flow = kept_map(name, folder)
        count = operations(flow)
        times, peak_times = in_turns([quickest_batch(flow.compiled(), batch_of(name)), peak])
        row(
            CASES[name].title if name in CASES else name,
            f"{count:,}",
            with_range([1e3 * microseconds for microseconds in times]),
            figure(1e-3 * count / statistics.median(times)),
            figure(1e-3 / statistics.median(peak_times)),
            f"{count * ratio(peak_times, times):.0%}",
        )
