"""A rough look at a few trajectories, which settles scales before the run starts."""

from dataclasses import dataclass

import torch
from torch import Tensor

from neuralflow.quadrature import Box, sobol
from neuralflow.runs.classical import ESCAPED, Field, Motion


@dataclass(frozen=True)
class Outlook:
    """What a few rough trajectories say about scales, in units of the box's half widths."""

    spread: Tensor  # (d,): how wide the image of the box gets
    drift: Tensor  # (d,): how far its middle moves
    separation: Tensor  # (2, n, d): small differences between neighbours, at the start and the end
    blow_up: float | None


def look_ahead(field: Field, box: Box, t_start: float, t_end: float) -> Outlook:
    inner = sobol(box.dimension, 16, 3).points.to(box.half.device)
    z = torch.cat([inner, inner.sign()])
    nudge = -1e-4 * z * sobol(box.dimension, 32, 4).points.to(z.device).abs()
    starts = torch.cat([z, z + nudge])
    motion = Motion(field, box.from_reference(starts), box.half, t_start, t_end)
    times, states = motion.any_stiffness(1e-7, 2000 if t_end != t_start else 0, keep=True)
    blow_up = None
    if states[-1].abs().max() > ESCAPED:
        blow_up = t_start + times[-1] * (t_end - t_start)
        states = [state for tau, state in zip(times, states) if tau <= times[-1] / 2]
    images = starts + torch.stack(states)
    low, high = images.amin(1), images.amax(1)
    separation = torch.stack([nudge, images[-1, len(z) :] - images[-1, : len(z)]])
    return Outlook((high - low).amax(0) / 2, (high + low).abs().amax(0) / 2, separation, blow_up)
