"""The paper's step, in turns with release 1. It needs the git history."""

import statistics

from benchmarks.checkouts import RELEASE_1, workers
from benchmarks.common import header, row, spread

_WELL = (
    "nf.solve_schroedinger(nf.Polynomial({{2: -1 / 8, 4: 1 / 64}}), -2, 12, origin=0, "
    "gaussians=36, domain=[(-12, 12)], grid_points=160, h={}, eps={!r})"
)
_FLOW = "nf.train_flow_map(lotka_volterra, [(0.5, 2.5)] * 2, hidden=[4, 4, 4], seed={})"
#: The call of each round. An automatic ε makes the error erratic, so those rounds differ.
CALLS = {
    f"double well, h = 0.004, ε = {eps}": [_WELL.format(0.004, eps)] * 3 for eps in (1e-3, 1e-4)
}
CALLS["the same, ε automatic, h = 0.004, 0.005, 0.006"] = [
    _WELL.format(h, "auto") for h in (0.004, 0.005, 0.006)
]
CALLS["Lotka–Volterra, 62 parameters, 11 seeds"] = [_FLOW.format(seed) for seed in range(11)]
_WORKER = """
import time, torchdiffeq, scipy.integrate, neuralflow as nf
from neuralflow.flowmap.fields import lotka_volterra
nf.load
def timed(call):
    began = time.perf_counter()
    error = call().error
    return time.perf_counter() - began, error
"""


def main() -> None:
    header("run", "seconds", "L² error", "release 1: seconds", "L² error", "times ours")
    with workers(RELEASE_1, _WORKER) as both:
        for name, calls in CALLS.items():
            rounds = [[worker(f"timed(lambda: {call})") for worker in both] for call in calls]
            cells = [
                spread(values, form)
                for runs in zip(*rounds)
                for values, form in zip(zip(*runs), (".3g", ".1e"))
            ]
            row(name, *cells, f"{statistics.median(old[0] / new[0] for new, old in rounds):.2f}")
