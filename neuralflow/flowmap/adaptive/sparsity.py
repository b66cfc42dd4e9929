"""Which inputs each output of a link needs.

A *link* approximates the flow over one interval of time, its *slab*. Over a short one, a component
of a lattice depends on a few neighbours only. The link then gets one small network for each output,
in place of one large network for all. The dependence is read from finite differences of the slab's
flow.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from neuralflow.flowmap.adaptive.time_slab import ComposedSlab


@dataclass(frozen=True)
class SparsityTuning:
    """When and how the dependence of outputs on inputs is measured."""

    min_dimension: int = 4  # below it, one network always serves all outputs
    probe_count: int = 64  # the states at which differences are taken
    perturbation: float = 1e-4  # as a fraction of the component's standard deviation
    neglected_fraction: float = 0.5  # of the allowed error, for all inputs that are left out


class InputChoice(NamedTuple):
    inputs: Tensor  # the components that each network reads: (1, k), or (d, k) with 2k ≤ d
    work: float  # that the choice took


def choose_inputs(
    slab: ComposedSlab, allowed_error: float, tuning: SparsityTuning = SparsityTuning()
) -> InputChoice:
    """Return the inputs of the networks of a link for this slab."""
    dimension = len(slab.scale)
    inputs = slab.pilot.inputs.composed
    if dimension < tuning.min_dimension or not len(inputs) == slab.x.shape[1] == dimension:
        return InputChoice(inputs[None], 0.0)
    sensitivities, work = _squared_sensitivities(slab, tuning)
    inputs = strongest_inputs(sensitivities, tuning.neglected_fraction * allowed_error)
    return InputChoice(inputs, work)


def strongest_inputs(sensitivities: Tensor, max_neglected: float) -> Tensor:
    """Return (d, k): the k inputs that matter most to each output, or else (1, d): all inputs.

    `sensitivities` is (outputs, inputs), and holds squares. k is the least number for which those
    left out, over all outputs, sum to at most `max_neglected`². Separate networks are used only if
    k is at most half of d.
    """
    dimension = len(sensitivities)
    components = torch.arange(dimension, device=sensitivities.device)
    descending, order = sensitivities.sort(dim=1, descending=True, stable=True)
    neglected = descending.sum(0).flip(0).cumsum(0).flip(0).sqrt()  # entry k: if k are kept
    count = max(1, int((neglected > max_neglected).sum()))
    if 2 * count > dimension:
        return components[None]
    # They are ordered by their cyclic offset from the output, so a lattice's networks are alike.
    origins = components[:, None] - dimension // 2
    offsets = ((order[:, :count] - origins) % dimension).sort(1).values
    return (offsets + origins) % dimension


def _squared_sensitivities(slab: ComposedSlab, tuning: SparsityTuning) -> tuple[Tensor, float]:
    """Return (d, d): the mean of (σⱼ ∂uᵢ/∂xⱼ)² over some states, and the work that it took.

    u is the displacement on the slab's scale, and σⱼ the standard deviation of the input j. Each
    entry is the larger of those at the middle and at the end of the slab.
    """
    x = slab.x[: tuning.probe_count]
    # Steps point inward, since the field may not be defined beyond the extreme states.
    inward = torch.where(x > slab.x.mean(0), -tuning.perturbation, tuning.perturbation)
    steps = torch.diag_embed(inward * slab.x.std(0)).transpose(0, 1)
    starts = torch.cat([x[None], x + steps])  # (1 + d, states, d)
    solution = slab.solve(starts.flatten(0, 1), copies=len(starts))

    mean_squares = []
    for t in ((slab.start + slab.end) / 2, slab.end):
        displacements = (solution.at(t).view_as(starts) - starts) / slab.scale
        differences = displacements[1:] - displacements[0]
        mean_squares.append(differences.square().nanmean(1).T)
    sensitivities = torch.stack(mean_squares).amax(0) / tuning.perturbation**2
    return sensitivities, slab.pilot.solver.work_of(solution.rows)
