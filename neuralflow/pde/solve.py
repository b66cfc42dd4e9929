"""A PDE as one call."""

from collections.abc import Callable, Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn
from typing_extensions import Unpack

from neuralflow.linalg.ranks import ALONE, process_group
from neuralflow.optimize.first_fit import FirstFit
from neuralflow.pde.problem import Density, RightHandSide
from neuralflow.pde.solution import PDESolution
from neuralflow.pde.subject import PDESubject
from neuralflow.quadrature import Quadrature
from neuralflow.runs.run import solve
from neuralflow.stepping.settings import Options, Settings
from neuralflow.stepping.trainer import Step


def solve_pde(
    rhs: RightHandSide,
    initial: Callable[[Tensor], Any],
    domain: Any,
    t_end: float = 1.0,
    *,
    args: Any = (),
    boundary: str | Sequence[str] = "periodic",
    lipschitz: float | None = None,
    reference: Callable[[float, Tensor], Any] | None = None,
    hidden: Sequence[int] | None = None,
    activation: str = "tanh",
    model: nn.Module | None = None,
    jacobian: str = "auto",
    quadrature: Quadrature | None = None,
    first_fit: FirstFit | None = None,
    conserve: Sequence[Density] = (),
    seed: int = 0,
    device: str | torch.device = "cpu",
    callback: Callable[[Step], object] | None = None,
    **options: Unpack[Options],
) -> PDESolution:
    """Solve u_t = rhs(t, x, u, d) on a box.

    Args:
        rhs: acts point by point, in torch. x is (n, dimension); u is (n,), or (n, m) for a system;
            `d(0, 0)` is ∂²u/∂x₀², and `d.laplacian()` the Laplacian.
        initial: maps x to u at the start.
        boundary: periodic or dirichlet, for all axes or for each.
        lipschitz: ℓ with ⟨u − w, f(u) − f(w)⟩ ≤ ℓ ‖u − w‖². Without it there is no error bound.
        reference: the true solution as a function of (t, x), to measure the error against.
        hidden: widths of the hidden layers; by default (10, 10).
        conserve: densities (x, u, d) → (n,), whose integrals are then kept exactly.
        options: `t_start`, `eps`, `h`, `tol` and the stepper's other options.
    """

    def subject() -> PDESubject:
        return PDESubject(
            rhs,
            initial,
            domain,
            Settings.of(t_end, options),
            args=args,
            boundary=boundary,
            lipschitz=lipschitz,
            reference=reference,
            hidden=hidden,
            activation=activation,
            model=model,
            jacobian=jacobian,
            quadrature=quadrature,
            first_fit=first_fit,
            conserve=conserve,
            seed=seed,
            device=device,
        )

    return cast(
        PDESolution,
        solve(
            subject, callback, process_group(device) if options.get("distributed", True) else ALONE
        ),
    )
