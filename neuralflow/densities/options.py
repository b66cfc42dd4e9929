"""The options of a Fokker–Planck run, and the checks of its equation and its Gaussian start.

The equation is ρ_t = −∇·(drift(t, x) ρ) + Σᵢ diffusionᵢ ∂ᵢ²ρ on all of ℝᵈ.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from neuralflow import checks
from neuralflow.densities.whitening import Whitening
from neuralflow.errors import InputError
from neuralflow.options import REQUIRED, option
from neuralflow.runs.subject import EvolutionOptions
from neuralflow.stepping.settings import Settings, end_time

#: The quadratic alone has d²/2 terms, and a step costs their cube.
MAX_DIMENSION = 50
#: The largest |Σᵢⱼ − Σⱼᵢ| / √(Σᵢᵢ Σⱼⱼ) that passes for rounding in a covariance Σ.
_MAX_ASYMMETRY = 1e-6
#: The least width of the start on an axis, as a share of its mean's distance from zero.
_MIN_RELATIVE_WIDTH = 1e-9


@dataclass(frozen=True)
class DensityOptions(EvolutionOptions):
    """The arguments of `solve_fokker_planck`, which are also the keys of a configuration."""

    drift: Callable[..., Any] = option(
        REQUIRED, "from (t, x), for x of shape (..., d)", load="target"
    )
    diffusion: Any = option(REQUIRED, "the factor of ∂ᵢ²ρ: a number, or one for each axis")
    mean: Any = option(REQUIRED, "of the Gaussian start, with one number for each axis")
    covariance: Any = option(REQUIRED, "of that start: a matrix, its diagonal, or one variance")
    t_end: float = end_time()
    _: KW_ONLY
    max_steps: int = option(5000, "the most steps with `h=auto`", checks.whole)
    nodes: int | None = option(
        None,
        "their number, rounded down to an even one; null is self-sizing",
        partial(checks.whole, least=64),
    )
    seed: int = option(0, "of the nodes and the neurons", checks.natural)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.t_end < self.t_start:
            raise InputError("Diffusion cannot run backward. Give a t_end after t_start.")
        if self.tol is not None:
            raise InputError("A density's errors are all relative. Give rtol in place of tol.")
        if self.metric is not None or self.eps_rule != "newton" or self.h_rule != "error":
            raise InputError(
                "metric, eps_rule and h_rule do not apply to densities. Leave them out."
            )
        tableau = self.convert(Settings).tableau
        if tableau.implicit or (self.h == "auto" and tableau.embedded is None):
            raise InputError("Densities take dopri5 or bosh3; with a given h, any explicit method.")

    def start(self) -> tuple[Whitening, Tensor]:
        """Return the moments of the Gaussian start, and the diffusion on each axis."""
        device = checks.usable_device(self.device)
        mean = checks.real_tensor("mean", self.mean, device).detach().clone()
        covariance = checks.real_tensor("covariance", self.covariance, device).detach().clone()
        diffusion = checks.real_tensor("diffusion", self.diffusion, device).detach().clone()
        mean = _checked_mean(mean)
        diffusion = _checked_diffusion(diffusion, len(mean))
        return _checked_gaussian(mean, covariance), diffusion


def _checked_mean(mean: Tensor) -> Tensor:
    """Return the mean with shape (d,)."""
    d = mean.numel()
    if mean.ndim > 1 or d == 0 or not mean.isfinite().all():
        raise InputError("mean must hold one finite number for each axis.")
    if d > MAX_DIMENSION:
        raise InputError(
            f"{d} dimensions are beyond the limit of {MAX_DIMENSION}. Use random paths instead."
        )
    return mean.view(d)


def _checked_diffusion(diffusion: Tensor, d: int) -> Tensor:
    """Return the diffusion with shape (d,)."""
    in_range = (diffusion >= 0).all() and diffusion.isfinite().all()
    if not (_expands_to_axes(diffusion, d) and in_range):
        raise InputError(
            f"diffusion must be one number, or {d} as in mean: finite, and none negative. For "
            "noise that couples the axes, change to variables in which it does not."
        )
    return diffusion.expand(d)


def _checked_gaussian(mean: Tensor, covariance: Tensor) -> Whitening:
    """Factor the covariance, which is given as a matrix, as its diagonal, or as one variance."""
    d = len(mean)
    if _expands_to_axes(covariance, d):
        covariance = covariance.expand(d).diag()
    if covariance.shape != (d, d):
        raise InputError(f"covariance must be a number, {d} variances or a {d} × {d} matrix.")
    cholesky, failed = torch.linalg.cholesky_ex((covariance + covariance.T) / 2)
    gaussian = Whitening(mean, cholesky)
    asymmetry = (covariance - covariance.T) / gaussian.std / gaussian.std[:, None]
    if failed or not asymmetry.abs().max() <= _MAX_ASYMMETRY:  # NaN fails too
        raise InputError(
            "covariance must be symmetric and positive definite. For a start at one point, "
            "give a variance that is small beside the later ones."
        )
    if (cholesky.diagonal() < _MIN_RELATIVE_WIDTH * mean.abs()).any():
        raise InputError(
            "The start is too narrow for float64 at its distance from zero. Shift the "
            "variables, or widen it."
        )
    return gaussian


def _expands_to_axes(values: Tensor, d: int) -> bool:
    """Whether this is one number, or one for each axis."""
    return values.shape in ((), (1,), (d,))
