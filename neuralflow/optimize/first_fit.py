"""The fit that starts a flow map or a PDE."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from neuralflow import checks
from neuralflow.optimize.descent import Descent
from neuralflow.optimize.energies import ConstantPull, GradientFlow, Misfit
from neuralflow.parametrizations.sample import Sample
from neuralflow.runs.run import Run
from neuralflow.stepping.problem import Problem
from neuralflow.stepping.settings import Settings


@dataclass(frozen=True)
class FirstFit:
    """`gauss_newton` takes up to `steps` steps from each of up to `starts` starts.

    It ends once the L² error on the reference box, relative to the target, is within `tol`.
    `paper` takes `adam_steps` of Adam, then `rk4_steps` of u' = g − u₀ at `eps`.
    """

    method: str = "gauss_newton"
    tol: float | None = None
    steps: int = 400
    starts: int = 6
    adam_steps: int = 10_000
    rk4_steps: int = 2_000
    eps: float = 1e-6

    def __post_init__(self) -> None:
        checks.one_of("first_fit.method", self.method, ("gauss_newton", "paper"))
        for name in ("steps", "starts", "adam_steps", "rk4_steps"):
            checks.whole(f"first_fit.{name}", getattr(self, name))
        checks.positive("first_fit.eps", self.eps)
        if self.tol is not None:
            checks.positive("first_fit.tol", self.tol)

    def aimed_at(self, tol: float | None, problem: Problem) -> "FirstFit":
        """This fit, with a small share of the run's `tol` unless it has its own."""
        if self.tol is not None or tol is None:
            return self
        share = tol / (problem.unit * problem.amplification) / 50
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
            return descend(ConstantPull(nodes, target, theta), theta, settings)[1]
        tol = (self.tol or 3e-6) * (max(nodes.norm(target * nodes.root), least) or 1.0)
        settings = Settings(tol=tol, max_steps=self.steps, threads=threads)
        generator = torch.Generator().manual_seed(seed % 2**63)
        best = descend(misfit, theta0, settings)
        for attempt in range(1, self.starts):
            # A fit that ends far from tol has met a local minimum, unless a second start agrees.
            if best[0] <= 1.5 * tol:
                break
            noise = torch.randn(len(theta0), generator=generator, dtype=torch.float64, device="cpu")
            other = descend(misfit, theta0 + 0.5 * noise.to(theta0.device), settings)
            agreed = attempt >= 2 and best[0] / 2 <= other[0] <= 2 * best[0]
            best = min(best, other, key=lambda fit: fit[0])
            if agreed:
                break
        return best[1]


def _adam(misfit: Misfit, theta0: Tensor, steps: int, rate: float = 1e-2) -> Tensor:
    optimizer = torch.optim.Adam([theta := theta0.clone().requires_grad_()])
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = rate * (1 + math.cos(math.pi * (step / steps))) / 2
        misfit.backward(theta)
        optimizer.step()
    return theta.detach()


def descend(problem: GradientFlow, theta0: Tensor, settings: Settings) -> tuple[float, Tensor]:
    """‖∇V‖ and θ at the end of a descent."""
    run = Run(Descent(problem, theta0, settings), theta0)
    for _ in run:
        pass
    return problem.gradient_norm(run.trainer.point), run.trainer.point.theta
