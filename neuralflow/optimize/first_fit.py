"""The fit that starts a flow map or a PDE."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from neuralflow.checks import among, positive, whole
from neuralflow.optimize.descent import Descent, DescentOptions
from neuralflow.optimize.energies import ConstantPull, GradientFlow, Misfit
from neuralflow.options import Declared, option
from neuralflow.parametrizations.sample import Sample
from neuralflow.runs.clock import out_of_time
from neuralflow.runs.run import Run
from neuralflow.stepping.problem import Problem
from neuralflow.stepping.settings import Settings


@dataclass(frozen=True)
class FirstFit(Declared):
    """`gauss_newton` with restarts, or the `paper`'s recipe: Adam, then RK4 for u' = g − u₀."""

    prefix = "first_fit."
    method: str = option("gauss_newton", "or paper", among("gauss_newton", "paper"))
    tol: float | None = option(
        None, "its relative error; null is 3e-6, or a fiftieth of what is wanted", positive
    )
    steps: int = option(400, "the most steps from one start", whole)
    starts: int = option(6, "the most starts", whole)
    adam_steps: int = option(10_000, "of the paper's recipe", whole)
    rk4_steps: int = option(2_000, "of the paper's recipe", whole)
    eps: float = option(1e-6, "of those RK4 steps", positive)

    def aimed_at(self, settings: Settings, problem: Problem) -> "FirstFit":
        """This fit, with a small share of the run's tolerance unless it has its own."""
        wanted = min((settings.tol or math.inf) / problem.unit, settings.rtol or math.inf)
        if self.tol is not None or math.isinf(wanted):
            return self
        share = wanted / problem.hints.amplification / 50
        # A power of ten, so that runs with nearly equal needs share one cached fit.
        return replace(self, tol=10.0 ** min(max(math.floor(math.log10(share) + 0.5), -8), -4))

    def run(
        self,
        nodes: Sample,
        target: Tensor,
        seed: int,
        threads: int,
        start: Tensor | None = None,
        least: float = 0.0,
    ) -> Tensor:
        misfit, theta0 = Misfit(nodes, target), nodes.network.theta0 if start is None else start
        if self.method == "paper":
            theta = _adam(misfit, theta0, self.adam_steps)
            settings = Settings(eps=self.eps, method="rk4", max_steps=self.rk4_steps)
            return descend(ConstantPull(nodes, target, theta), theta, settings, seed)[1]
        tol = (self.tol or 3e-6) * (max(nodes.norm(target * nodes.root), least) or 1.0)
        settings = Settings(tol=tol, max_steps=self.steps, threads=threads)
        generator = torch.Generator().manual_seed(seed % 2**63)
        best = descend(misfit, theta0, settings, seed)
        for attempt in range(1, 1 if nodes.network.subset else self.starts):
            # A fit that ends far from tol has met a local minimum, unless a second start agrees.
            if best[0] <= 1.5 * tol:
                break
            noise = torch.randn(len(theta0), generator=generator, dtype=torch.float64, device="cpu")
            other = descend(misfit, theta0 + 0.5 * noise.to(theta0.device), settings, seed)
            agreed = attempt >= 2 and best[0] / 2 <= other[0] <= 2 * best[0]
            best = min(best, other, key=lambda fit: fit[0])
            if agreed:
                break
        return best[1]


def _adam(misfit: Misfit, theta0: Tensor, steps: int, rate: float = 1e-2) -> Tensor:
    optimizer = torch.optim.Adam([theta := theta0.clone().requires_grad_()])
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = rate * (1 + math.cos(math.pi * (step / steps))) / 2
        if out_of_time():
            break
        misfit.backward(theta)
        optimizer.step()
    return theta.detach()


def descend(
    problem: GradientFlow, theta0: Tensor, settings: Settings, seed: int
) -> tuple[float, Tensor]:
    """‖∇V‖ and θ at the end of a descent."""
    method = "gauss_newton" if settings.method == "auto" else settings.method
    options = settings.convert(DescentOptions, method=method, seed=seed)
    run = Run(Descent(options, None, problem), theta0)
    for _ in run:
        pass
    last = run.trainer.point
    return problem.gradient_norm(last), last.problem.parameters(last.theta)
