"""A rough classical solve of a few trajectories, before the paper's scheme starts.

It tells how wide the image of the domain gets and how far it travels, which sets the weights in
the norms; how fast neighbouring solutions separate, which turns a tolerance into a defect; and
whether solutions blow up. Lengths are in the coordinates of a `StateFrame`.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from neuralflow.flowmap.state_frame import StateFrame
from neuralflow.intake.field import Field
from neuralflow.quadrature import sobol
from neuralflow.reference.failures import escape_message
from neuralflow.reference.scaled_ivp import ESCAPE_SIZE, ScaledIVP


@dataclass(frozen=True)
class RoughSolve:
    """The constants of `look_ahead`."""

    tolerance: float = 1e-7
    max_steps: int = 2000
    #: Each start has a neighbour, which is moved by up to this share of its direction.
    perturbation: float = 1e-4
    perturbation_seed: int = 4
    #: A blow-up makes the second half of its growth, in digits, within this share of the time.
    blow_up_time_share: float = 0.01


ROUGH_SOLVE = RoughSolve()


@dataclass(frozen=True)
class Outlook:
    """What the rough trajectories show. If they escape, the first half of their time counts."""

    spread: Tensor  # (d,): the largest half width of the domain's image
    drift: Tensor  # (d,): the largest distance of that image's centre from zero
    separation: Tensor  # (2, n, d): the differences between neighbours, at the start and the end
    safe_until: float  # a time up to which solutions keep well clear of any blow-up
    obstacle: tuple[float, str] | None  # when solutions escape, and the message that says so


def look_ahead(
    field: Field,
    frame: StateFrame,
    v: Tensor,
    interval: tuple[float, float],
    directions: Tensor | None = None,
    parameters: Tensor | None = None,
    constants: RoughSolve = ROUGH_SOLVE,
) -> Outlook:
    """Follow the solutions from the states v (n, d) of this frame, and from a neighbour of each.

    Args:
        directions: (n, d), where the neighbours lie. By default that is towards the centre.
        parameters: (n, m), those of the field.
    """
    count, d = v.shape
    t_start, t_end = interval
    span = t_end - t_start
    shares = sobol(d, count, constants.perturbation_seed).points.to(v.device).abs()
    perturbations = constants.perturbation * (-v if directions is None else directions) * shares
    starts = torch.cat([v, v + perturbations])
    x = frame.from_reference(starts)
    scale = frame.half
    if parameters is not None:
        x = torch.cat([x, parameters.repeat(2, 1)], 1)
        magnitudes = parameters.abs().amax(0)
        scale = torch.cat([scale, magnitudes.where(magnitudes > 0, 1.0)])
    ivp = ScaledIVP(field, x, scale, interval, field.time_features, field.noise)
    # Each step gives τ, the share of the interval that is done, and the displacements so far.
    steps = [(tau, w[:, :d]) for tau, w in ivp.steps(constants.tolerance, constants.max_steps)]
    last_tau, last_displacements = steps[-1]

    obstacle = None
    if last_displacements.abs().max() > ESCAPE_SIZE:
        halfway_tau = next(tau for tau, moved in steps if moved.abs().max() > ESCAPE_SIZE**0.5)
        blows_up = last_tau - halfway_tau < constants.blow_up_time_share * last_tau
        t_escape = t_start + last_tau * span
        obstacle = t_escape, f"solutions {escape_message(t_escape, blows_up)}"
        steps = [(tau, moved) for tau, moved in steps if tau <= last_tau / 2]

    images = starts + torch.stack([moved for _, moved in steps])  # (steps, 2n, d)
    low = images.amin(1)
    high = images.amax(1)
    return Outlook(
        spread=(high - low).amax(0) / 2,
        drift=(high + low).abs().amax(0) / 2,
        separation=torch.stack([perturbations, images[-1, count:] - images[-1, :count]]),
        safe_until=t_end if last_tau == 1 else t_start + last_tau * span / 2,
        obstacle=obstacle,
    )
