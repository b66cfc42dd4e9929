"""The points of a `Cloud` and the names of their axes, from an array or a table of columns."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from neuralflow import checks
from neuralflow.errors import InputError

_CPU = torch.device("cpu")


class NamedPoints(NamedTuple):
    points: Tensor  # (n, d), or (n,)
    names: tuple[str, ...] | None


def named_points(source: Any) -> NamedPoints:
    """Return what an array, a structured array, a dict of columns or a data frame holds."""
    if isinstance(source, np.ndarray) and source.dtype.names:
        source = {name: source[name] for name in source.dtype.names}
    if isinstance(source, Mapping):
        return NamedPoints(_stacked(source), _names(source))
    points = checks.real_tensor("A Cloud's points", source, _CPU)
    return NamedPoints(points, _names(getattr(source, "columns", ())))


def _stacked(columns: Mapping[Any, Any]) -> Tensor:
    tensors = {
        name: checks.real_tensor(f"A Cloud's column {name!r}", column, _CPU)
        for name, column in columns.items()
    }
    shapes = {tensor.shape for tensor in tensors.values()}
    if len(shapes) != 1 or len(shapes.pop()) != 1:
        found = ", ".join(f"{name!r} has {tuple(each.shape)}" for name, each in tensors.items())
        raise InputError(
            f"A Cloud's columns must all have one shape (n,), but {found or 'there are none'}. "
            "Give each axis one number for each point."
        )
    return torch.stack(list(tensors.values()), 1)


def _names(labels: Iterable[Any]) -> tuple[str, ...] | None:
    """Return the labels as names, or None unless they are different texts."""
    given = list(labels)
    names = tuple(str(label) for label in given if isinstance(label, str) and label)
    return names if names and len(set(names)) == len(given) else None
