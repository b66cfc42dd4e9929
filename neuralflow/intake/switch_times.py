"""The times at which a function may switch, read from what it does with t.

It is called with a float that follows its own arithmetic for as long as that is linear in t. Each
comparison or subtraction then shows when its two sides are equal, as in `100 <= t < 100.02`,
`t % 24 < 0.01` or `(t - 100) / 0.01`. The method is our own.
"""

import math
import operator
from collections.abc import Callable
from contextlib import suppress
from functools import partialmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralflow.errors import UserError

_COMPARISONS = ("lt", "le", "gt", "ge")
_ARITHMETIC = ("add", "sub", "mul", "truediv", "mod")


class TracedTime(float):
    """A value with its slope in t. It adds to `delays` how far in t each switch is from it."""

    __array_priority__ = 1.0  # NumPy leaves its operators to this class
    slope: float
    delays: list[float]

    def __new__(cls, value: float, slope: float, delays: list[float]) -> "TracedTime":
        traced = super().__new__(cls, value)
        traced.slope = slope
        traced.delays = delays
        return traced

    def __neg__(self) -> "TracedTime":
        return TracedTime(-float(self), -self.slope, self.delays)

    def __abs__(self) -> "TracedTime":
        return -self if self < 0 else self

    def item(self) -> "TracedTime":
        return self

    @classmethod
    def __torch_function__(cls, call: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        """Let torch take it for a tensor, after noting where it equals the other operand."""
        if len(args) == 2 and call.__name__.strip("_") in (*_COMPARISONS, "sub"):
            traced, other = args if isinstance(args[0], cls) else args[::-1]
            traced._note_equality(other)
        plain = [torch.tensor(float(a), dtype=torch.float64) if type(a) is cls else a for a in args]
        return call(*plain, **(kwargs or {}))

    def _note_equality(self, other: Any) -> None:
        slope = self.slope - (other.slope if isinstance(other, TracedTime) else 0.0)
        if slope:
            values = other.numpy(force=True) if isinstance(other, Tensor) else other
            self.delays.extend(((np.ravel(values) - float(self)) / slope).tolist())

    def _apply(self, name: str, reflected: bool, other: Any) -> Any:
        if name in (*_COMPARISONS, "sub"):
            self._note_equality(other)
        value = float(self)
        operand = float(other) if isinstance(other, TracedTime) else other
        operation = getattr(operator, name)
        result = operation(operand, value) if reflected else operation(value, operand)
        if name in _COMPARISONS or isinstance(other, TracedTime) or not isinstance(result, float):
            return result
        if name in ("add", "sub"):
            slope = -self.slope if reflected and name == "sub" else self.slope
        elif name == "mul":
            slope = self.slope * other
        elif reflected:  # a quotient by t is not linear
            return result
        elif name == "truediv":
            slope = self.slope / other
        else:
            slope = self.slope
            TracedTime(result, slope, self.delays)._note_equality([0.0, other])
        return TracedTime(result, slope, self.delays)


for _name in (*_COMPARISONS, *_ARITHMETIC):
    setattr(TracedTime, f"__{_name}__", partialmethod(TracedTime._apply, _name, False))
for _name in _ARITHMETIC:
    setattr(TracedTime, f"__r{_name}__", partialmethod(TracedTime._apply, _name, True))


def switch_times(
    function: Callable[[float], object], start: float, end: float, gap: float, max_count: int
) -> list[float]:
    """Return the switches in their order. Each is found by a call `gap` after the one before."""
    sign = math.copysign(1.0, end - start)
    switches: list[float] = []
    t = start
    while len(switches) < max_count:
        delays: list[float] = []
        with suppress(UserError):  # what it has done with t until then still counts
            function(TracedTime(t, 1.0, delays))
        distance = min((sign * delay for delay in delays if sign * delay >= 0), default=math.inf)
        if distance + gap >= sign * (end - t):
            break
        switches.append(t + sign * distance)
        t = switches[-1] + sign * gap
    return switches
