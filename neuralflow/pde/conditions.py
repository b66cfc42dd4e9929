"""Boundary conditions as users state them. `sides.py` says which side of the domain gets which."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from neuralflow import checks
from neuralflow.errors import InputError

#: One number for all components, or a number for each.
Coefficient = float | Sequence[float]
#: A number, or a function g(t, x).
Datum = Callable[..., Any] | complex
#: One of those for all components, or one for each.
BoundaryData = Datum | Sequence[Datum]


@dataclass(frozen=True)
class Robin:
    """a u + b ∂u/∂n = g, with the outward normal. g is a constant, or a function g(t, x).

    In a system, each of a, b and g may be a list with an entry for each component. So
    `Robin([1, 0], [0, 1], [300, 0])` holds the first at 300 and insulates the second. An entry of g
    may be a function too. A component whose a and b are both 0 has no condition.
    """

    a: Coefficient
    b: Coefficient
    g: BoundaryData = 0.0

    def __post_init__(self) -> None:
        a = coefficients_of("a", self.a)
        b = coefficients_of("b", self.b)
        g = data_entries(self.g)
        if not any(a) and not any(b):
            raise InputError("Robin's a and b are both zero. For no condition, write 'open'.")
        lengths = {len(a)} if is_list(self.a) else set()
        if is_list(self.b):
            lengths.add(len(b))
        if len(g) > 1:
            lengths.add(len(g))
        if len(lengths) > 1:
            raise InputError(
                f"Robin's a, b and g have {len(a)}, {len(b)} and {len(g)} entries. Each list needs "
                "one for each component of u."
            )
        if len(g) == 1:
            return
        for component, (pair, datum) in enumerate(zip(coefficient_pairs(self, len(g)), g)):
            if not any(pair) and datum != 0:
                raise InputError(
                    f"Robin's a and b are both zero for component {component}, which leaves it "
                    "without a condition, but its g is not 0. Give it an a or a b, or the g 0."
                )


class Dirichlet(Robin):
    """u = g, for a constant or a function g(t, x), or a list with one for each component."""

    def __init__(self, g: BoundaryData = 0.0) -> None:
        super().__init__(1.0, 0.0, g)


class Neumann(Robin):
    """∂u/∂n = g with the outward normal. g is as for `Dirichlet`."""

    def __init__(self, g: BoundaryData = 0.0) -> None:
        super().__init__(0.0, 1.0, g)


#: A condition with its data, or the name of one.
Condition = Robin | str


def is_list(value: object) -> bool:
    """Return whether the value is a list, a tuple or an array, as opposed to one thing."""
    if isinstance(value, Tensor | np.ndarray):
        return value.ndim > 0
    return isinstance(value, Sequence) and not isinstance(value, str)


def coefficients_of(name: str, value: Any) -> tuple[float, ...]:
    """Check Robin's a or b, and return its entries. A plain number is one entry."""
    entries = list(value) if is_list(value) else [value]
    if not entries or any(is_list(entry) or callable(entry) for entry in entries):
        raise InputError(
            f"Robin's {name} must be a finite number, or a list with one for each component. It "
            "cannot vary along a side or in time, or couple the components."
        )
    return tuple(checks.finite(f"Robin's {name}", entry) for entry in entries)


def coefficient_pairs(robin: Robin, components: int) -> list[tuple[float, float]]:
    """Return (a, b) for each component. A list in a or b must have that many entries."""
    a = coefficients_of("a", robin.a)
    b = coefficients_of("b", robin.b)
    return list(zip(a * (components // len(a)), b * (components // len(b)), strict=True))


def data_entries(g: Any) -> list[Datum]:
    """Check g, and return its numbers and functions. A plain number or function is one entry."""
    if callable(g):
        return [g]
    if isinstance(g, list | tuple) and any(callable(entry) for entry in g):
        return [datum for entry in g for datum in data_entries(entry)]
    try:
        values = checks.as_tensor(g)
        if values.numel() and values.isfinite().all():
            return values.flatten().tolist()
    except (TypeError, ValueError, RuntimeError):
        pass
    raise InputError(
        "A boundary value g must be finite: a number or a function g(t, x), or a list with one of "
        f"them for each component; got {g!r}. To hold one component and insulate another, write "
        "Robin([1, 0], [0, 1], g). One whose a and b are both 0 has no condition."
    )
