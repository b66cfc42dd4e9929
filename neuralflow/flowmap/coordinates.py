"""What a layout stores of a flow map's states, and the `Coordinates` that follow from it."""

from dataclasses import dataclass

import numpy as np

from neuralflow.flowmap.axes import Axes
from neuralflow.flowmap.description.coordinates import Coordinates
from neuralflow.stepping.path import Layout
from neuralflow.stored import from_stored, required, stored_as

_LEAST_FRACTION = 0.1  # of the low end of a logarithmic axis


@dataclass(frozen=True)
class Outputs:
    """What a layout stores of the d states. Each entry is None if the call gave no cause for it."""

    names: list[str] | None = stored_as("names")
    matrix: list[list[float]] | None = stored_as("matrix")  # A and b of y = A x + b at the start
    offset: list[float] | None = stored_as("offset")
    floor: list[float] | None = stored_as("floor")


def axes_and_outputs(layout: Layout) -> tuple[Axes, Outputs]:
    axes = from_stored(Axes, required(layout, "axes"))
    return axes, from_stored(Outputs, required(layout, "outputs"))


def coordinates_of(axes: Axes, outputs: Outputs) -> Coordinates:
    """Return them in NumPy."""

    def array(values: list | None) -> np.ndarray | None:
        return None if values is None else np.array(values, dtype=float)

    least = [
        _LEAST_FRACTION * low if log else 1.0 for (low, _), log in zip(axes.ranges, axes.is_log)
    ]
    carries_inputs = outputs.matrix is not None or any(axes.is_log)
    return Coordinates(
        state_count=len(outputs.offset or axes.ranges),
        carried=len(axes.ranges) if carries_inputs else 0,
        is_log=np.array(axes.is_log),
        matrix=array(outputs.matrix),
        offset=array(outputs.offset),
        floor=array(outputs.floor),
        least=array(least),
    )
