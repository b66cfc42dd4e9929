"""The main job as one call."""

from collections.abc import Callable, Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn
from typing_extensions import Unpack

from neuralflow.flowmap.flow_map import FlowMap
from neuralflow.flowmap.subject import FlowMapSubject
from neuralflow.linalg.ranks import ALONE, process_group
from neuralflow.optimize.first_fit import FirstFit
from neuralflow.quadrature import Quadrature
from neuralflow.runs.run import solve
from neuralflow.stepping.settings import Options, Settings
from neuralflow.stepping.trainer import Step


def train_flow_map(
    field: Callable[..., Any],
    domain: Any,
    t_end: float = 1.0,
    *,
    args: Any = (),
    hidden: Sequence[int] | None = None,
    activation: str = "sigmoid",
    model: nn.Module | None = None,
    jacobian: str = "auto",
    quadrature: Quadrature | None = None,
    first_fit: FirstFit | None = None,
    conserve: Sequence[Callable[[Tensor], Tensor]] = (),
    refine: bool = False,
    seed: int = 0,
    device: str | torch.device = "cpu",
    callback: Callable[[Step], object] | None = None,
    **options: Unpack[Options],
) -> FlowMap:
    """Train the flow map of y' = field(t, y) on a box of initial values.

    Args:
        field: f(t, y) with y of shape (..., d), as a function or a module.
        domain: a (low, high) pair for each axis.
        hidden: widths of the hidden layers; by default (4, 4, 4), and wider above dimension 2.
        model: a module to use instead. It maps (n, d) to (n, d), and sees the box as [-1, 1]^d.
        conserve: invariants of the ODE, whose integrals over the domain are then kept exactly.
        refine: end with a fit to ODE solutions at the nodes.
        callback: called with the record of each accepted step.
        options: `t_start`, `eps`, `h`, `tol` and the stepper's other options.

    An unreliable result comes with a `NeuralFlowWarning`. A run that cannot reach `t_end` raises
    `DivergenceError`, whose `partial` is the flow map up to the last good step.
    """

    def subject() -> FlowMapSubject:
        return FlowMapSubject(
            field,
            domain,
            Settings.of(t_end, options),
            args=args,
            hidden=hidden,
            activation=activation,
            model=model,
            jacobian=jacobian,
            quadrature=quadrature,
            first_fit=first_fit,
            conserve=conserve,
            refine=refine,
            seed=seed,
            device=device,
        )

    return cast(
        FlowMap,
        solve(
            subject, callback, process_group(device) if options.get("distributed", True) else ALONE
        ),
    )
