"""A trained map on a million points, against torchdiffeq at the same accuracy."""

import statistics
from collections.abc import Callable, Iterable
from functools import partial

import torch
from torch import Tensor
from torchdiffeq import odeint

import neuralflow as nf
from benchmarks.common import PLANE, header, row, seconds, spread
from neuralflow.quadrature import sobol
from neuralflow.threads import threads


def _solver(t: float, method: str, knob: float, x: Tensor) -> Tensor:
    """In chunks, which is about twice as fast as one batch."""
    times = x.new_tensor([0.0, t])
    setting = (
        {"options": {"step_size": t / knob}} if method == "rk4" else {"rtol": knob, "atol": knob}
    )
    return torch.cat(
        [odeint(PLANE.field, c, times, method=method, **setting)[1] for c in x.split(2**14)]
    )


def main() -> None:
    x = PLANE.box.from_reference(sobol(2, 10**6, 7).points)
    header("t", "contender", "L² error", "seconds", "times ours")
    for t, hidden in ((1.0, (4, 4, 4)), (7.0, (8, 8, 8))):
        exact = PLANE.solve(x[:4096], t=t)

        def error(flow: Callable[[Tensor], Tensor], exact: Tensor = exact) -> float:
            return 2 * float((flow(x[:4096]) - exact).square().sum(1).mean().sqrt())

        flow = nf.train_flow_map(PLANE.field, PLANE.domain, t, hidden=hidden)
        contenders: dict[str, Callable[[Tensor], Tensor]] = {f"neuralflow {hidden}": flow}
        knobs: dict[str, Iterable[float]] = {
            "dopri5": [10 ** (-k / 4) for k in range(12, 40)],
            "rk4": range(2, 999),
        }
        for method, values in knobs.items():
            solvers = (partial(_solver, t, method, knob) for knob in values)
            contenders[f"torchdiffeq {method}"] = next(
                s for s in solvers if error(s) <= error(flow)
            )
        with threads(1), torch.no_grad():
            rounds = [[seconds(partial(each, x)) for each in contenders.values()] for _ in range(3)]
        for (name, each), times in zip(contenders.items(), zip(*rounds)):
            ratio = statistics.median(a / first[0] for a, first in zip(times, rounds))
            row(f"{t:g}", name, error(each), spread(times), f"{ratio:.1f}")
