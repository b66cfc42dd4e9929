"""What thin layers add to the errors of a finished adaptive flow map, and a note on decayed states.

A *thin layer* is a set of initial states across which the map all but jumps (see `thin_layers.py`).
No test point need lie in it, so its error is integrated apart, against a finer solve.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from neuralflow.flowmap.adaptive.thin_layers import LayerRule, find_thin_layers
from neuralflow.flowmap.classical_solver import solver_tolerance
from neuralflow.flowmap.family import Family
from neuralflow.flowmap.flow_map import FlowMap
from neuralflow.flowmap.measurement import Errors, as_judged
from neuralflow.flowmap.true_states import TrueStates
from neuralflow.reference.dense_reference import ReferenceFailure


@dataclass(frozen=True)
class EstimateTuning:
    """When and how finely layers are measured."""

    layer_time_count: int = 4  # of the measuring times, at which layers are searched for
    layer_margin: float = 1000  # a solver's error moves a layer, so it is this much finer there
    layer_budget_fraction: float = 0.05  # for the solve of the layers' points
    decayed_fraction: float = 0.1  # of the domain's half width, below which a component has decayed
    noted_fraction: float = 0.1  # it is noted if rtol is below this fraction of error / size


_TUNING = EstimateTuning()


class LayerErrors(NamedTuple):
    errors: Errors  # of the test points and the layers together
    rms_at_end: float  # of the layers alone
    explanation: str | None  # where a layer is, if one matters


def add_thin_layers(
    flow: FlowMap,
    family: Family,
    truth: TrueStates,
    errors: Errors,
    rtol: float | None,
    target: float,
    tuning: EstimateTuning = _TUNING,
) -> LayerErrors:
    """Add the errors in layers across which the map jumps by more than the relative `target`."""
    stride = max(1, (len(errors.times) - 1) // tuning.layer_time_count)
    searched = slice(-1 - stride * (tuning.layer_time_count - 1), None, stride)
    times = errors.times[searched]
    box = family.box
    scales = errors.sizes.scale(rtol)[searched]
    spreads = errors.sizes.spread[searched, None]
    max_points = truth.solver.affordable_states(tuning.layer_budget_fraction)

    def trajectories(xi: Tensor) -> Tensor:
        return flow.trajectory(family.axes.inputs_at(xi), xi.new_tensor(times))

    def in_spreads(xi: Tensor) -> Tensor:
        return family.coordinates.inward(trajectories(xi)) / spreads

    layers = find_thin_layers(in_spreads, box, target, max_points)
    if layers is None:
        return LayerErrors(errors, 0.0, None)

    x = layers.x.flatten(0, 1)
    images = trajectories(x)
    pointwise = _errors_in_layers(layers, family, truth, times, images, tuning)
    layer_rms = layers.mean_squares(pointwise).sqrt()
    rms = errors.rms.clone()
    rms[searched] = rms[searched].hypot(layer_rms)
    relative = as_judged(pointwise, images - pointwise, errors.floor)
    layer_judged = layers.mean_squares(relative).sqrt()
    judged = errors.judged.clone()
    judged[searched] = judged[searched].hypot(layer_judged)
    largest = errors.largest.clone()
    largest[searched] = largest[searched].maximum(pointwise.norm(dim=2).amax(1))

    explanation = None
    if (layer_judged / scales).max() > target:
        worst = x[(relative.abs() / scales[:, None]).amax((0, 2)).argmax()]
        rounded = (worst / box.half).round(decimals=3) * box.half + 0.0  # the sum turns −0 into 0
        place = family.place(family.axes.inputs_at(rounded.clamp(*box.bounds.T)))
        explanation = (
            f"The map is far off in a thin layer near {place}, across which it all but "
            "jumps. Choose a domain on one side of it, or an earlier t_end."
        )
    together = replace(errors, rms=rms, judged=judged, largest=largest)
    return LayerErrors(together, float(layer_rms[-1].norm()), explanation)


def _errors_in_layers(
    layers: LayerRule,
    family: Family,
    truth: TrueStates,
    times: list[float],
    images: Tensor,
    tuning: EstimateTuning,
) -> Tensor:
    """Return the errors of the images of the layers' points. Both are (times, points, d)."""
    tolerance = solver_tolerance(truth.tol, tuning.layer_margin)
    rows = family.rows_of(family.axes.inputs_at(layers.x.flatten(0, 1)))
    try:
        solution = truth.by_classical_solver(rows, tolerance)
        states = family.states_of(torch.stack([solution.at(t) for t in times]))
        return (images - states).where(states.isfinite(), 0.0)
    except ReferenceFailure:
        # Each point may then be on the wrong side, and so off by the whole jump.
        by_crossing = images.unflatten(1, layers.weights.shape)
        jumps = by_crossing.amax(2, keepdim=True) - by_crossing.amin(2, keepdim=True)
        return jumps.expand_as(by_crossing).flatten(1, 2)


def note_on_decay(
    family: Family, sizes: Tensor, rms_errors: Tensor, rtol: float, tuning: EstimateTuning = _TUNING
) -> str | None:
    """Name the component that has decayed so far that `rtol` leaves it the fewest digits, if any.

    `sizes` (d,) holds the root mean square of each component's true values at the end.
    """
    is_small = sizes.maximum(rms_errors) < tuning.decayed_fraction * family.states_of(family.unit)
    decayed = is_small & (tuning.noted_fraction * rms_errors > rtol * sizes)
    if not decayed.any():
        return None
    worst = int(torch.where(decayed, rms_errors / sizes, 0.0).argmax())
    names = family.outputs.names
    which = names[worst] if names else "The state" if len(sizes) == 1 else f"Component {worst}"
    return (
        f"{which} has shrunk to a size of {float(sizes[worst]):.2g}, and is off by "
        f"{float(rms_errors[worst]):.2g}. Its relative error refers to its earlier spread. To "
        "resolve it, give atol, tol or a smaller rtol."
    )
