"""The fit that starts a flow map or a PDE: θ₀ with Φ(θ₀) ≈ g, the initial function.

By default it is a damped Gauss–Newton descent on ½‖Φ(θ) − g‖², which starts again from perturbed
weights if it ends far from its tolerance. The paper's recipe (Section 10.1) is Adam, followed by
RK4 for the homotopy u' = g − u₀.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from neuralflow.checks import among, positive, whole
from neuralflow.optimize.descent import Descent
from neuralflow.optimize.energies import GradientFlow, Homotopy, Misfit
from neuralflow.optimize.options import DescentOptions
from neuralflow.options import CheckedOptions, option
from neuralflow.parametrizations.sample import Sample
from neuralflow.runs.run import Run
from neuralflow.stepping.clock import out_of_time
from neuralflow.stepping.problem import Problem
from neuralflow.stepping.settings import Settings


@dataclass(frozen=True)
class FirstFitRule:
    """Our own choices for the first fit's tolerance and its restarts."""

    #: The relative tolerance if the run has none.
    default_tol: float = 3e-6
    #: Otherwise it is the run's over this, rounded to a power of ten within these.
    tolerance_divisor: float = 50.0
    min_tol_exponent: int = -8
    max_tol_exponent: int = -4
    #: A fit whose error is above this many tolerances has probably met a local minimum.
    max_error_ratio: float = 1.5
    #: The standard deviation of the noise that a restart adds to θ₀.
    restart_noise: float = 0.5
    #: After so many restarts, one that ends within this factor of the best error ends the search.
    min_restarts: int = 2
    agreement_factor: float = 2.0
    #: Adam's first learning rate, which falls to zero on a half cosine.
    adam_rate: float = 1e-2


_RULE = FirstFitRule()


class Iterate(NamedTuple):
    """The end of a descent."""

    gradient_norm: float  # for a misfit, this is the L² error on the nodes
    theta: Tensor  # all parameters, also after steps on subsets


@dataclass(frozen=True)
class FirstFit(CheckedOptions):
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

    def unused(self) -> dict[str, str]:
        of_paper = ("adam_steps", "rk4_steps", "eps")
        others = ("tol", "steps", "starts") if self.method == "paper" else of_paper
        return dict.fromkeys(others, f"by first_fit.method={self.method}")

    def for_run(
        self, settings: Settings, problem: Problem, rule: FirstFitRule = _RULE
    ) -> "FirstFit":
        """Return this fit with a small fraction of the run's tolerance, unless it has its own."""
        run_tol = min((settings.tol or math.inf) / problem.unit, settings.rtol or math.inf)
        if self.tol is not None or math.isinf(run_tol):
            return self
        tol = run_tol / problem.hints.amplification / rule.tolerance_divisor
        # It is a power of ten, so that runs with nearly equal needs share one cached fit.
        exponent = math.floor(math.log10(tol) + 0.5)
        exponent = min(max(exponent, rule.min_tol_exponent), rule.max_tol_exponent)
        return replace(self, tol=10.0**exponent)

    def run(
        self,
        nodes: Sample,
        target: Tensor,
        seed: int,
        threads: int,
        start: Tensor | None = None,
        min_norm: float = 0.0,
        rule: FirstFitRule = _RULE,
    ) -> Tensor:
        """Return θ that fits the target values (outputs, nodes).

        It starts from `start`, or else from the network's own weights. The tolerance is relative to
        the target's norm, or to `min_norm` if that is larger.
        """
        misfit = Misfit(nodes, target)
        theta0 = nodes.network.theta0 if start is None else start
        if self.method == "paper":
            theta = _adam(misfit, theta0, self.adam_steps, rule.adam_rate)
            settings = Settings(eps=self.eps, method="rk4", max_steps=self.rk4_steps)
            return descend(Homotopy(nodes, target, theta), theta, settings, seed).theta
        norm = max(nodes.norm(target * nodes.sqrt_weights), min_norm) or 1.0
        tol = (self.tol or rule.default_tol) * norm
        settings = Settings(tol=tol, max_steps=self.steps, threads=threads)
        starts = 1 if nodes.network.subset else self.starts

        generator = torch.Generator().manual_seed(seed % 2**63)
        best = descend(misfit, theta0, settings, seed)
        for restart in range(1, starts):
            if best.gradient_norm <= rule.max_error_ratio * tol:
                break
            noise = torch.randn(len(theta0), generator=generator, dtype=torch.float64, device="cpu")
            perturbed = theta0 + rule.restart_noise * noise.to(theta0.device)
            other = descend(misfit, perturbed, settings, seed)
            # If another start ends at about the same error, the network can do no better.
            lowest = best.gradient_norm / rule.agreement_factor
            agrees = lowest <= other.gradient_norm <= rule.agreement_factor * best.gradient_norm
            if other.gradient_norm < best.gradient_norm:
                best = other
            if agrees and restart >= rule.min_restarts:
                break
        return best.theta


def descend(problem: GradientFlow, theta0: Tensor, settings: Settings, seed: int) -> Iterate:
    """Make one descent from θ₀, within another run. The seed is that of the subsets."""
    method = "gauss_newton" if settings.method == "auto" else settings.method
    options = settings.convert(DescentOptions, method=method, seed=seed)
    run = Run(Descent(options, None, problem), theta0)
    for _ in run:
        pass
    last = run.trainer.point
    return Iterate(problem.gradient_norm(last), last.problem.parameters(last.theta))


def _adam(misfit: Misfit, theta0: Tensor, steps: int, rate: float) -> Tensor:
    theta = theta0.clone().requires_grad_()
    optimizer = torch.optim.Adam([theta])
    for step in range(steps):
        if out_of_time():
            break
        optimizer.param_groups[0]["lr"] = rate * (1 + math.cos(math.pi * (step / steps))) / 2
        misfit.backward(theta)
        optimizer.step()
    return theta.detach()
