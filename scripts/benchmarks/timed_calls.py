"""The calls of a map that are timed from Python. This file runs in each release that is compared.

So it imports no other benchmark, and of the package only what release 2 has.
"""

import statistics
import time
from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor

import neuralflow as nf
from neuralflow.flowmap.fields import lotka_volterra, robertson

_PLANE = [(0.5, 2.5)] * 2
MAPS: dict[str, Callable[[], Any]] = {
    "Lotka–Volterra, t = 1": lambda: nf.train_flow_map(lotka_volterra, _PLANE, 1.0),
    "the same, `hidden=[4,4,4]`": lambda: nf.train_flow_map(
        lotka_volterra, _PLANE, 1.0, hidden=[4, 4, 4]
    ),
    "Lotka–Volterra, t = 7": lambda: nf.train_flow_map(lotka_volterra, _PLANE, 7.0),
    "Robertson, t = 40": lambda: nf.train_flow_map(
        robertson, [(0.5, 1), (0, 4e-5), (0.05, 0.5)], 40.0
    ),
}
CALLS = (
    "one state",
    "50 times of one state",
    "50 states, a time for each",
    "one state, with a gradient",
    "50 times, with a gradient",
    "65,536 states at the end",
)
_TIMES = 50
_LARGE_BATCH = 2**16
#: A pass makes so many calls, each with other states. The passes go on for so many seconds.
_CALLS_IN_PASS = 16
_BUDGET = 0.1


def _gradient(call: Callable[[Tensor, Any], Tensor]) -> Callable[[Tensor, Any], object]:
    return lambda x, t: torch.autograd.grad(call(x, t).sum(), x)


@cache
def _passes(name: str) -> dict[str, tuple[Callable[..., object], list[tuple[Tensor, Any]]]]:
    """Train a map. Return for each of `CALLS` the function, and the arguments of a pass.

    Single times are spread evenly inside the interval, and differ from call to call, so that no
    cache can serve them. A trajectory's times stay, as they do in a fit.
    """
    torch.set_num_threads(1)
    flow = MAPS[name]()
    torch.manual_seed(0)
    low, high = torch.tensor(flow.domain, dtype=torch.float64).T
    batch = low + (high - low) * torch.rand(_LARGE_BATCH, len(low), dtype=torch.float64)
    states = batch[:_CALLS_IN_PASS].unbind()
    leaves = [state.clone().requires_grad_() for state in states]
    inner_times = [flow.t_end * (k + 0.5) / _CALLS_IN_PASS for k in range(_CALLS_IN_PASS)]
    grid = torch.linspace(0, flow.t_end, _TIMES, dtype=torch.float64)
    random_times = flow.t_end * torch.rand(_CALLS_IN_PASS, _TIMES, dtype=torch.float64)
    passes: list[Any] = [
        (flow, list(zip(states, inner_times))),
        (flow.trajectory, [(state, grid) for state in states]),
        (flow, list(zip(batch.split(_TIMES), random_times))),
        (_gradient(flow), list(zip(leaves, inner_times))),
        (_gradient(flow.trajectory), [(leaf, grid) for leaf in leaves]),
        (flow, [(batch, None)]),
    ]
    return dict(zip(CALLS, passes, strict=True))


def microseconds(name: str, call: str) -> list[float]:
    """Return, as its one entry, the mean time of a call in the median pass."""
    function, arguments = _passes(name)[call]
    function(*arguments[0])
    times: list[float] = []
    while sum(times) < _BUDGET:
        began = time.perf_counter()
        for x, t in arguments:
            function(x, t)
        times.append(time.perf_counter() - began)
    return [1e6 * statistics.median(times) / len(arguments)]
