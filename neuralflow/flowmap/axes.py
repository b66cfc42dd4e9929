"""The inputs of a flow map: the axes of its domain, each named or not, and fixed, linear or log.

Inputs x have the shape (..., m), in the user's units. The axes that are not fixed span a *box*, on
which points are drawn evenly. Its coordinate ξ is log x on a logarithmic axis, and x on any other.
"""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralflow import checks
from neuralflow.errors import InputError
from neuralflow.quadrature import check_axis
from neuralflow.spelling import did_you_mean
from neuralflow.stored import stored_as

#: A positive axis whose ends differ by at least this factor is logarithmic without being told.
_AUTOMATIC_RATIO = 999.999  # three decades, less what rounding may take
#: So is a cloud's, if its lowest and highest tenth lie this factor apart. Its very ends would not
#: do, since some of many points on (0, 1) come close to zero.
_AUTOMATIC_DECILE_RATIO = 100.0

_FORMS = (
    "domain needs a [low, high] pair for each axis, for example [[0.5, 2.5], [0.5, 2.5]], or a "
    "dict of them by name. An axis may also be Log(low, high), or a number that fixes it. Typical "
    "states are given as Cloud(points)."
)


@dataclass(frozen=True)
class Log:
    """An axis of a flow map's domain from `low` to `high`, on which each decade counts alike."""

    low: float
    high: float

    def __post_init__(self) -> None:
        low = checks.finite("The low end of a Log axis", self.low)
        high = checks.finite("The high end of a Log axis", self.high)
        if not 0 < low <= high:
            raise InputError(
                f"A Log axis needs 0 < low < high, not [{low:g}, {high:g}]. For a range that "
                "includes zero, give a plain pair."
            )
        object.__setattr__(self, "low", low)
        object.__setattr__(self, "high", high)


@dataclass(frozen=True)
class Axes:
    """The m axes, as a layout stores them. A fixed one has equal ends."""

    names: list[str] | None = stored_as("names")
    ranges: list[list[float]] = stored_as("ranges")
    is_log: list[bool] = stored_as("log")

    @classmethod
    def of_box(cls, domain: Any) -> "Axes":
        """Read the user's `domain`. Only the axes that it declares so are logarithmic."""
        names, entries = _named_entries(domain)
        labels = [repr(name) for name in names] if names else map(str, range(len(entries)))
        ranges = []
        is_log = []
        for label, entry in zip(labels, entries):
            axis = _axis_of(label, entry)
            low, high = (axis.low, axis.high) if isinstance(axis, Log) else axis
            if not (low == high and math.isfinite(low)):
                check_axis(label, low, high)
            ranges.append([low, high])
            is_log.append(isinstance(axis, Log) and low < high)
        axes = cls(names, ranges, is_log)
        if not axes.free:
            raise InputError(
                "Each axis of the domain is fixed, so it is empty, and there is only one solution. "
                "Give at least one axis as a [low, high] pair with low < high."
            )
        return axes

    @property
    def free(self) -> list[int]:
        """The indices of the axes that are not fixed."""
        return [axis for axis, (low, high) in enumerate(self.ranges) if low < high]

    @property
    def box_pairs(self) -> list[list[float]]:
        """The ends of the free axes, in ξ."""
        return [
            [math.log(end) if self.is_log[axis] else end for end in self.ranges[axis]]
            for axis in self.free
        ]

    def with_wide_ones_logarithmic(self) -> "Axes":
        is_wide = [0 < _AUTOMATIC_RATIO * low <= high for low, high in self.ranges]
        return replace(self, is_log=[told or wide for told, wide in zip(self.is_log, is_wide)])

    def inputs_at(self, xi: Tensor) -> Tensor:
        """Return the inputs (..., m) at the points ξ (..., k) of the box."""
        if len(self.free) == len(self.ranges) and not any(self.is_log):
            return xi
        columns = dict(zip(self.free, xi.unbind(-1)))
        inputs = []
        for axis, (low, high) in enumerate(self.ranges):
            column = columns.get(axis, torch.full_like(xi[..., 0], low))
            inputs.append(column.exp().clamp(low, high) if self.is_log[axis] else column)
        return torch.stack(inputs, -1)

    def in_box(self, x: Tensor) -> Tensor:
        """Return the points ξ (..., k) of the inputs x (..., m)."""
        if len(self.free) == len(self.ranges) and not any(self.is_log):
            return x
        columns = [x[..., axis].log() if self.is_log[axis] else x[..., axis] for axis in self.free]
        return torch.stack(columns, -1)

    def label(self, axis: int) -> str:
        return self.names[axis] if self.names else f"axis {axis}"

    def stacked(self, values: Mapping[Any, Any], names: list[str], device: torch.device) -> Tensor:
        """Return the inputs (..., m) from a dict of them by `names`. Fixed ones may be left out."""
        for name in values:
            if name not in names:
                raise InputError(
                    f"The map has no input {name!r}.{did_you_mean(str(name), names)} Its inputs "
                    f"are {', '.join(names)}."
                )
        columns = []
        for name, (low, high) in zip(names, self.ranges):
            if name not in values and low < high:
                raise InputError(f"The input {name!r} is missing. Give {', '.join(names)}.")
            columns.append(checks.real_tensor(f"The input {name!r}", values.get(name, low), device))
        try:
            return torch.stack(torch.broadcast_tensors(*columns), -1)
        except RuntimeError:
            shapes = ", ".join(f"{name} {tuple(c.shape)}" for name, c in zip(names, columns))
            raise InputError(f"The inputs' shapes do not broadcast: {shapes}.") from None


def wide_columns(points: Tensor) -> list[bool]:
    """Return which axes of a cloud (n, m) are positive, and spread over many decades."""
    lower, upper = np.quantile(points.numpy(), [0.1, 0.9], axis=0)
    return ((points.amin(0).numpy() > 0) & (upper >= _AUTOMATIC_DECILE_RATIO * lower)).tolist()


def checked_names(what: str, names: Sequence[Any]) -> list[str]:
    for name in names:
        if not isinstance(name, str) or not name.strip():
            raise InputError(
                f"The names in {what} must be text, and not {name!r}. In YAML, put it in quotes."
            )
    return [str(name) for name in names]


def _named_entries(domain: Any) -> tuple[list[str] | None, list[Any]]:
    """Return the names if there are any, and an entry for each axis."""
    if isinstance(domain, Mapping) and domain:
        return checked_names("domain", list(domain)), list(domain.values())
    if isinstance(domain, Log):
        return None, [domain]
    entries = domain.tolist() if isinstance(domain, Tensor | np.ndarray) else domain
    if isinstance(entries, str) or not isinstance(entries, Sequence) or not entries:
        raise InputError(_FORMS)
    if all(map(_is_number, entries)):
        if len(entries) != 2:
            raise InputError(_FORMS)
        return None, [entries]  # the pair of the only axis
    return None, list(entries)


def _axis_of(label: str, entry: Any) -> Log | list[float]:
    if isinstance(entry, Log):
        return entry
    is_log = isinstance(entry, Mapping) and list(entry) == ["log"]
    try:
        ends = checks.real_tensor("domain", entry["log"] if is_log else entry)
    except InputError:
        ends = torch.empty(0)
    if ends.shape == () and not is_log and not isinstance(entry, bool):
        return [float(ends)] * 2
    if ends.shape != (2,):
        raise InputError(f"Axis {label} of the domain is {entry!r:.80}. {_FORMS}")
    try:
        return Log(*ends.tolist()) if is_log else ends.tolist()
    except InputError as error:
        raise InputError(f"Axis {label} of the domain: {error}") from None


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) or getattr(value, "ndim", None) == 0
