"""Our descent beside torch.optim, from one start and for the same wall time."""

import math
import time
from dataclasses import dataclass, field

from torch import Tensor

from neuralflow.optimize.baselines import torch_descent
from neuralflow.optimize.descent import Descent
from neuralflow.runs.run import Run
from neuralflow.threads import threads

#: Learning rates to search. L-BFGS has a line search, for which the rate is the first guess.
RATES = {
    "sgd": (1e-3, 3e-3, 1e-2, 3e-2, 1e-1, 3e-1),
    "adam": (1e-3, 3e-3, 1e-2, 3e-2, 1e-1, 3e-1),
    "lbfgs": (0.3, 1.0),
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


def our_curve(descent: Descent) -> Curve:
    began, curve, run = time.perf_counter(), Curve(descent.theta0), Run(descent)
    for step in run:
        curve.theta = step.theta
        curve.add(step.step, began, run.history["energy"][-1])
    return curve


def torch_curve(descent: Descent, name: str, rate: float, seconds: float) -> Curve:
    curve, stride = Curve(descent.theta0, rate), 10 if name == "lbfgs" else 1
    with threads(descent.settings.threads):
        steps = torch_descent(descent.problem, descent.theta0, name, rate, seconds=seconds)
        began = None
        for count, (energy, curve.theta) in enumerate(steps, 1):
            began = began or time.perf_counter()  # the first optimizer made imports for a second
            curve.add(count * stride, began, energy)
    return curve


def best_torch_curve(descent: Descent, name: str, seconds: float) -> Curve:
    """The run with the lowest final V. Each rate gets the whole time."""
    curves = [torch_curve(descent, name, rate, seconds) for rate in RATES[name]]
    return min(curves, key=lambda curve: curve.energies[-1] if curve.energies else math.inf)
