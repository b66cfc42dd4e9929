"""Boundary conditions as users state them, and which side of the domain gets which."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from neuralflow import checks
from neuralflow.errors import InputError

Data = Callable[..., Any] | complex | Sequence[complex]

_WORDS = ("periodic", "dirichlet", "neumann", "open")


@dataclass(frozen=True)
class Robin:
    """a u + b ∂u/∂n = g, with the outward normal. g is a constant, or a function g(t, x)."""

    a: float
    b: float
    g: Data = 0.0

    def __post_init__(self) -> None:
        if not any([checks.finite("Robin's a", self.a), checks.finite("Robin's b", self.b)]):
            raise InputError("Robin's a and b are both zero. For no condition, write 'open'.")
        if not callable(self.g) and not checks.number_tensor("g", self.g).isfinite().all():
            raise InputError("A boundary value must be finite, or a function g(t, x).")


class Dirichlet(Robin):
    """u = g, for a constant or a function g(t, x)."""

    def __init__(self, g: Data = 0.0) -> None:
        super().__init__(1.0, 0.0, g)


class Neumann(Robin):
    """∂u/∂n = g with the outward normal, for a constant or a function g(t, x)."""

    def __init__(self, g: Data = 0.0) -> None:
        super().__init__(0.0, 1.0, g)


Condition = Robin | str


def sides_of(boundary: Any, dimension: int) -> list[Condition]:
    """The low and the high side of axis 0, those of axis 1, and so on."""
    axes = list(boundary) if _is_list(boundary) else [boundary] * dimension
    if dimension == 1 and len(axes) == 2:
        axes = [axes]
    pairs = [list(each) if _is_list(each) else [each, each] for each in axes]
    if len(pairs) != dimension or any(len(pair) != 2 for pair in pairs):
        raise InputError(
            f"boundary needs one condition, or one for each of the {dimension} axes. An axis may "
            "have a (low, high) pair."
        )
    for axis, pair in enumerate(pairs):
        for side in pair:
            if not (isinstance(side, Robin) or isinstance(side, str) and side in _WORDS):
                raise InputError(
                    f"boundary must be one of {', '.join(_WORDS)}, or a Dirichlet(g), Neumann(g) "
                    f"or Robin(a, b, g); got {side!r}."
                )
        if pair.count("periodic") == 1:
            raise InputError(f"Axis {axis} is periodic on one side only. It must be on both.")
    return [side for pair in pairs for side in pair]


def _is_list(value: Any) -> bool:
    return isinstance(value, Sequence) and not isinstance(value, str)
