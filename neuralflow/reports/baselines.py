"""Our descent beside torch.optim, from one start and for the same wall time."""

import math
import time
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from neuralflow.errors import Breakdown
from neuralflow.optimize.descent import Descent, floor_of
from neuralflow.runs.clock import time_limit
from neuralflow.runs.drawing import Panels
from neuralflow.runs.run import Run
from neuralflow.threads import threads

#: Learning rates to search. L-BFGS has a line search, for which the rate is the first guess.
RATES = {
    "sgd": (1e-3, 3e-3, 1e-2, 3e-2, 1e-1, 3e-1),
    "adam": (1e-3, 3e-3, 1e-2, 3e-2, 1e-1, 3e-1),
    "lbfgs": (0.3, 1.0),
}
_OPTIMIZERS: dict[str, Any] = {
    "sgd": torch.optim.SGD,
    "adam": torch.optim.Adam,
    "lbfgs": partial(
        torch.optim.LBFGS,
        max_iter=10,
        history_size=50,
        tolerance_grad=0.0,
        tolerance_change=0.0,
        line_search_fn="strong_wolfe",
    ),
}


@dataclass
class Curve:
    theta: Tensor
    rate: float | None = None
    iterations: list[int] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    energies: list[float] = field(default_factory=list)

    def add(self, iteration: int, began: float, energy: float) -> None:
        self.iterations.append(iteration)
        self.seconds.append(time.perf_counter() - began)
        self.energies.append(energy)


def our_curve(descent: Descent, seconds: float) -> Curve:
    began, curve, descent.stop = time.perf_counter(), Curve(descent.first_fit()), None
    descent.enter(descent.begun)
    with time_limit(seconds):
        for step in (run := Run(descent)):
            curve.theta = step.theta
            curve.add(step.step, began, run.history["energy"][-1])
    return curve


def torch_curve(descent: Descent, name: str, rate: float, seconds: float) -> Curve:
    """An L-BFGS step is ten iterations. Adam's rate falls on a half cosine, its best practice."""
    theta = descent.first_fit().clone().requires_grad_()
    curve, optimizer = Curve(theta.detach(), rate), _OPTIMIZERS[name]([theta], rate)
    # torch's L-BFGS skips updates below an absolute 1e-10, and a large V keeps it going.
    boost, stride = (1e12, 10) if name == "lbfgs" else (1.0, 1)
    closure, began = partial(descent.posed.backward, theta, boost), time.perf_counter()
    with threads(descent.settings.threads), suppress(Breakdown):
        while (used := (time.perf_counter() - began) / seconds) < 1:
            if name == "adam":
                optimizer.param_groups[0]["lr"] = rate * (1 + math.cos(math.pi * used)) / 2
            energy = optimizer.step(closure) / boost
            curve.add(stride * (len(curve.energies) + 1), began, energy)
    return curve


def best_torch_curve(descent: Descent, name: str, seconds: float) -> Curve:
    """The run with the lowest final V. Each rate gets the whole time."""
    curves = [torch_curve(descent, name, rate, seconds) for rate in RATES[name]]
    return min(curves, key=lambda curve: curve.energies[-1] if curve.energies else math.inf)


def draw(descent: Descent, panels: Panels) -> str:
    # Each of the fourteen runs of the search takes as long again as ours.
    curves = {"neuralflow": (ours := our_curve(descent, 2.0))}
    for name, label in (("sgd", "gradient descent"), ("adam", "Adam"), ("lbfgs", "L-BFGS")):
        curve = best_torch_curve(descent, name, ours.seconds[-1])
        curves[f"{label}, rate {curve.rate:g}"] = curve
    floor, label = floor_of([energy for curve in curves.values() for energy in curve.energies])
    left, right = panels(2)
    for name, curve in curves.items():
        left.loglog(curve.iterations, excess := [v - floor for v in curve.energies], label=name)
        right.semilogy(curve.seconds, excess)
    left.set(xlabel="iterations", ylabel=label)
    right.set(xlabel="seconds", ylabel=label)
    left.legend()
    return "descent"
