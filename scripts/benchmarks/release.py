"""The paper's step, in turns with release 1. It needs the git history."""

import statistics
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from benchmarks.common import header, row, spread

RELEASE, ROOT, ROUNDS = "5857379", Path(__file__).parents[2], 3
_WELL = (
    "nf.solve_schroedinger(nf.Polynomial({{2: -1 / 8, 4: 1 / 64}}), -2, 12, origin=0, "
    "gaussians=36, domain=[(-12, 12)], grid_points=160, h=0.004, eps={!r})"
)
CALLS = {f"double well, h = 0.004, ε = {eps}": _WELL.format(eps) for eps in (1e-3, 1e-4, "auto")}
CALLS["Lotka–Volterra, 62 parameters"] = (
    "nf.train_flow_map(lotka_volterra, [(0.5, 2.5)] * 2, hidden=[4, 4, 4])"
)
_WORKER = """
import sys, time, torchdiffeq, scipy.integrate, neuralflow as nf
from neuralflow.flowmap.fields import lotka_volterra
nf.load
for line in sys.stdin:
    began = time.perf_counter()
    error = eval(line).error
    print(time.perf_counter() - began, error, flush=True)
"""


def _asked(worker: subprocess.Popen[str], call: str) -> list[float]:
    assert worker.stdin and worker.stdout
    print(call, file=worker.stdin, flush=True)
    return [float(word) for word in worker.stdout.readline().split()]


def main() -> None:
    header("run", "seconds", "L² error", "release 1: seconds", "L² error", "times ours")
    with tempfile.TemporaryDirectory() as old, ExitStack() as stack:
        subprocess.run(["git", "clone", "--quiet", "--no-checkout", ROOT, old], check=True)
        subprocess.run(["git", "checkout", "--quiet", RELEASE], cwd=old, check=True)
        command, pipe = [sys.executable, "-c", _WORKER], subprocess.PIPE
        workers = [
            stack.enter_context(
                subprocess.Popen(command, cwd=f, stdin=pipe, stdout=pipe, text=True)
            )
            for f in (str(ROOT), old)
        ]
        for name, call in CALLS.items():
            rounds = [[_asked(worker, call) for worker in workers] for _ in range(ROUNDS)]
            cells = [
                cell
                for runs in zip(*rounds)
                for cell in (spread([seconds for seconds, _ in runs]), f"{runs[0][1]:.1e}")
            ]
            row(name, *cells, f"{statistics.median(old[0] / new[0] for new, old in rounds):.2f}")
