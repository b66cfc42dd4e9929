"""A quantum run as one call."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, cast

import torch
from typing_extensions import Unpack

from neuralflow.gaussians.subject import QuantumSubject
from neuralflow.gaussians.wave_function import WaveFunction
from neuralflow.runs.run import solve
from neuralflow.stepping.settings import Options, Settings
from neuralflow.stepping.trainer import Step


def solve_schroedinger(
    potential: Callable[..., Any],
    position: Any,
    t_end: float = 1.0,
    *,
    args: Any = (),
    momentum: Any = 0.0,
    width: Any = 1.0,
    kinetic: Any = 0.5,
    gaussians: int | None = None,
    widths: str = "auto",
    variant: str = "plain",
    integrals: str = "auto",
    domain: Any = None,
    grid_points: int | None = None,
    origin: Any = None,
    conserve: Sequence[str] = (),
    device: str | torch.device = "cpu",
    callback: Callable[[Step], object] | None = None,
    **options: Unpack[Options],
) -> WaveFunction:
    """Solve iψ' = −kinetic · Δψ + Vψ from ψ ∝ exp(−(x − q)²/(2 width²) + i momentum·(x − q)).

    Args:
        potential: a `Polynomial`; in one or two dimensions, any function from (n, d) to (n,).
        position: q, with one number for each axis.
        gaussians: how many; by default 36, 16 or 4 in one, two or more dimensions.
        widths: frozen or variable; `auto` freezes them for the plain variant.
        variant: plain, kinetic, quadratic, self_adjoint or strang.
        integrals: analytic, or rows on a grid of `grid_points` on each axis of `domain`.
        origin: the point about which the exponents are expanded; by default q.
        conserve: "norm", "energy" or both, to be kept exactly.
        options: `t_start`, `eps`, `h`, `tol` and the stepper's other options.
    """
    subject = partial(
        QuantumSubject,
        potential,
        position,
        Settings.of(t_end, options),
        args=args,
        momentum=momentum,
        width=width,
        kinetic=kinetic,
        gaussians=gaussians,
        widths=widths,
        variant=variant,
        integrals=integrals,
        domain=domain,
        grid_points=grid_points,
        origin=origin,
        conserve=conserve,
        device=device,
    )
    return cast(WaveFunction, solve(subject, callback))
