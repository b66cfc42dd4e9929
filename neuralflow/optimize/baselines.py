"""torch.optim on the parameters: the start of the paper's recipe, and what we compare with."""

import math
import time
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from neuralflow.errors import Breakdown
from neuralflow.optimize.energies import GradientFlow

OPTIMIZERS: dict[str, Callable[[Tensor, float], torch.optim.Optimizer]] = {
    "sgd": lambda theta, rate: torch.optim.SGD([theta], rate),
    "adam": lambda theta, rate: torch.optim.Adam([theta], rate),
    "lbfgs": lambda theta, rate: torch.optim.LBFGS(
        [theta],
        rate,
        max_iter=10,
        history_size=50,
        tolerance_grad=0.0,
        tolerance_change=0.0,
        line_search_fn="strong_wolfe",
    ),
}


def torch_descent(
    problem: GradientFlow,
    theta0: Tensor,
    name: str,
    rate: float,
    steps: int = 10**9,
    seconds: float = math.inf,
) -> Iterator[tuple[float, Tensor]]:
    """Minimize V∘Φ, and yield V before and θ after each step; an L-BFGS step is ten iterations.

    Adam's rate falls to zero on a half cosine over the budget, which is its best practice.
    """
    theta = theta0.detach().clone().requires_grad_()
    optimizer = OPTIMIZERS[name](theta, rate)
    # torch's L-BFGS skips updates below an absolute 1e-10, and a large V keeps it going.
    nodes, boost = problem.nodes, 1e12 if name == "lbfgs" else 1.0

    def closure() -> float:
        with torch.enable_grad():
            values = nodes.values(theta)
            slope = -boost * nodes.weights * problem.rhs(0.0, theta, values.detach(), nodes)
            theta.grad = nodes.ranks.sum(torch.autograd.grad(values, theta, slope)[0])
        if not math.isfinite(energy := problem.energy(values.detach() * nodes.root)):
            raise Breakdown("the energy is not finite")
        return boost * energy

    began = time.perf_counter()
    for step in range(steps):
        if (used := max(step / steps, (time.perf_counter() - began) / seconds)) >= 1:
            return
        if name == "adam":
            optimizer.param_groups[0]["lr"] = rate * (1 + math.cos(math.pi * used)) / 2
        try:
            energy = optimizer.step(closure) / boost
        except Breakdown:
            return
        yield energy, theta.detach()
