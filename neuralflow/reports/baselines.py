"""Compares a descent with the optimizers of `torch.optim`, from one start and for equal wall time.

Each optimizer runs once for each of several learning rates, and its best run is shown.
"""

import math
import time
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from neuralflow.errors import Breakdown
from neuralflow.optimize.descent import Descent, energy_floor
from neuralflow.runs.drawing import Panels
from neuralflow.runs.run import Run
from neuralflow.stepping.clock import time_limit
from neuralflow.threads import threads

#: The learning rates to search. L-BFGS has a line search, for which the rate is the first guess.
RATES = {
    "sgd": (1e-3, 3e-3, 1e-2, 3e-2, 1e-1, 3e-1),
    "adam": (1e-3, 3e-3, 1e-2, 3e-2, 1e-1, 3e-1),
    "lbfgs": (0.3, 1.0),
}
_LABELS = {"sgd": "gradient descent", "adam": "Adam", "lbfgs": "L-BFGS"}

#: The time that our descent gets. Each of the fourteen runs of the search takes as long again.
_MAX_SECONDS = 2.0
_LBFGS_ITERATIONS_PER_STEP = 10
_LBFGS_HISTORY_SIZE = 50
#: torch's L-BFGS skips updates below an absolute 1e-10. This factor on the energy keeps it going.
_LBFGS_ENERGY_SCALE = 1e12


@dataclass
class Curve:
    """One optimizer's energy V after each step, and its last parameters."""

    theta: Tensor
    rate: float | None = None
    iterations: list[int] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    energies: list[float] = field(default_factory=list)

    def add(self, iteration: int, start_time: float, energy: float) -> None:
        self.iterations.append(iteration)
        self.seconds.append(time.perf_counter() - start_time)
        self.energies.append(energy)

    @property
    def final_energy(self) -> float:
        return self.energies[-1] if self.energies else math.inf


def our_curve(descent: Descent, seconds: float) -> Curve:
    """Run the descent again from its start, for at most this time."""
    start_time = time.perf_counter()
    curve = Curve(descent.first_fit())
    descent.stop = None
    descent.enter(descent.first_layout)
    with time_limit(seconds):
        run = Run(descent)
        for step in run:
            curve.theta = step.theta
            curve.add(step.step, start_time, run.history["energy"][-1])
    return curve


def torch_curve(descent: Descent, name: str, rate: float, seconds: float) -> Curve:
    """Lower the descent's energy with the optimizer "sgd", "adam" or "lbfgs", for this time.

    Adam's rate falls to zero along a half cosine, which is the best practice for it.
    """
    theta = descent.first_fit().clone().requires_grad_()
    curve = Curve(theta.detach(), rate)  # it shares the memory that the optimizer updates
    optimizer = _optimizer(name, theta, rate)
    energy_scale = _LBFGS_ENERGY_SCALE if name == "lbfgs" else 1.0
    iterations_per_step = _LBFGS_ITERATIONS_PER_STEP if name == "lbfgs" else 1
    closure = partial(descent.base_problem.backward, theta, energy_scale)
    iterations = 0
    start_time = time.perf_counter()
    with threads(descent.settings.threads), suppress(Breakdown):
        while True:
            time_share = (time.perf_counter() - start_time) / seconds
            if time_share >= 1:
                break
            if name == "adam":
                optimizer.param_groups[0]["lr"] = rate * (1 + math.cos(math.pi * time_share)) / 2
            energy = optimizer.step(closure) / energy_scale
            iterations += iterations_per_step
            curve.add(iterations, start_time, energy)
    return curve


def _optimizer(name: str, theta: Tensor, rate: float) -> torch.optim.Optimizer:
    if name == "lbfgs":
        return torch.optim.LBFGS(
            [theta],
            rate,
            max_iter=_LBFGS_ITERATIONS_PER_STEP,
            history_size=_LBFGS_HISTORY_SIZE,
            tolerance_grad=0.0,
            tolerance_change=0.0,
            line_search_fn="strong_wolfe",
        )
    kind = {"sgd": torch.optim.SGD, "adam": torch.optim.Adam}[name]
    return kind([theta], rate)


def best_torch_curve(descent: Descent, name: str, seconds: float) -> Curve:
    """Return the optimizer's run with the lowest final energy. Each rate gets the whole time."""
    curves = [torch_curve(descent, name, rate, seconds) for rate in RATES[name]]
    return min(curves, key=lambda curve: curve.final_energy)


def draw(descent: Descent, panels: Panels) -> str:
    """Draw each optimizer's energy against iterations and seconds, and name the picture."""
    ours = our_curve(descent, _MAX_SECONDS)
    curves = {"neuralflow": ours}
    for name, label in _LABELS.items():
        curve = best_torch_curve(descent, name, ours.seconds[-1])
        curves[f"{label}, rate {curve.rate:g}"] = curve
    all_energies = [energy for curve in curves.values() for energy in curve.energies]
    floor, energy_label = energy_floor(all_energies)
    by_iterations, by_seconds = panels(2)
    for label, curve in curves.items():
        above_floor = [energy - floor for energy in curve.energies]
        by_iterations.loglog(curve.iterations, above_floor, label=label)
        by_seconds.semilogy(curve.seconds, above_floor)
    by_iterations.set(xlabel="iterations", ylabel=energy_label)
    by_seconds.set(xlabel="seconds", ylabel=energy_label)
    by_iterations.legend()
    return "descent"
