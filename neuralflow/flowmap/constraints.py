"""How a layout stores a flow map's constants, signs and linear invariants.

`adaptive/constraint_search.py` finds them, and `description/constraints.py` enforces them.
"""

from dataclasses import dataclass

import numpy as np

from neuralflow.flowmap.description.constraints import Constraints
from neuralflow.stepping.path import Layout
from neuralflow.stored import from_stored, required, stored_as


@dataclass(frozen=True)
class ConstraintList:
    """The constraints of d components, as a layout stores them."""

    constant: list[int] = stored_as("constant")  # the components that keep their initial value
    nonnegative: list[int] = stored_as("nonnegative")
    invariants: list[list[float]] = stored_as("invariants")  # the rows of C
    scale: list[float] = stored_as("scale")  # σ; with `atol` it is added to |y|


def stored_constraints(layout: Layout) -> Constraints | None:
    """Return those of a segment in NumPy, or None if it has none."""
    entries = required(layout, "constraints")
    if entries is None:
        return None
    found = from_stored(ConstraintList, entries)
    scale = np.array(found.scale, dtype=float)

    def mask(components: list[int]) -> np.ndarray | None:
        return np.isin(np.arange(len(scale)), components) if components else None

    invariants = tuple(np.array(row, dtype=float) for row in found.invariants)
    is_relative = required(required(layout, "outputs"), "floor") is not None
    rules = Constraints(
        mask(found.constant), mask(found.nonnegative), invariants, scale, is_relative
    )
    return rules.with_first_correction()
