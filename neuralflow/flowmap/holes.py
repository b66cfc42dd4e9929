"""The *holes* of a flow map's domain: balls around the inputs whose trajectories failed.

The map is neither trained nor checked there. Each ball reaches to the nearest input that was
solved, since the edge of the failures may lie anywhere between the two. Distances are those of the
reference box [-1, 1]ᵏ. The rule is our own.
"""

import torch
from torch import Tensor

from neuralflow.flowmap.description.coverage import Balls
from neuralflow.flowmap.family import Family
from neuralflow.linalg.arrays import to_numpy
from neuralflow.reference.dense_reference import DenseReference
from neuralflow.runs.record import Record

#: A record's state has a row for each hole under this key, if there are any: its centre on all m
#: axes, and its radius.
_KEY = "holes"


def store_holes(record: Record, family: Family, solution: DenseReference) -> None:
    """Note the holes that a solve from points of the domain shows."""
    inputs = family.inputs_of(solution.ivp.x)
    z = torch.zeros_like(inputs)
    z[:, family.axes.free] = family.box.to_reference(family.axes.in_box(inputs))
    has_failed = torch.zeros_like(z[:, 0], dtype=torch.bool)
    has_failed[[failure.row for failure in solution.failures()]] = True
    centers = z[has_failed]
    radii = torch.cdist(centers, z[~has_failed]).amin(1)
    record.state[_KEY] = torch.cat([centers, radii[:, None]], 1)


def stored_holes(record: Record) -> Balls | None:
    rows: Tensor | None = record.state.get(_KEY)
    if rows is None:
        return None
    return Balls(to_numpy(rows[:, :-1]).copy(), to_numpy(rows[:, -1]) ** 2)
