"""The points of a `Cloud` and the names of their axes, from a file, an array or columns."""

import io
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from neuralflow import checks
from neuralflow.errors import InputError
from neuralflow.flowmap.text_table import read_table
from neuralflow.spelling import did_you_mean

_CPU = torch.device("cpu")
_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".npy")
_REFUSED_SUFFIXES = (".xlsx", ".xls", ".ods", ".npz", ".pkl", ".pt", ".mat", ".parquet", ".gz")


class NamedPoints(NamedTuple):
    points: Tensor  # (n, d), or (n,)
    names: tuple[str, ...] | None


def is_file_name(text: str) -> bool:
    """Return whether a config's text is the path of a file of points, and no dotted name."""
    return text.lower().endswith(_SUFFIXES + _REFUSED_SUFFIXES)


def named_points(source: Any) -> NamedPoints:
    """Return what a file, an array, a structured array, a dict of columns or a data frame holds."""
    if isinstance(source, str | os.PathLike):
        return _read(Path(source).expanduser())
    if isinstance(source, np.ndarray) and source.dtype.names:
        source = {name: source[name] for name in source.dtype.names}
    if isinstance(source, Mapping):
        return NamedPoints(_stacked(source), _names(source))
    points = checks.real_tensor("A Cloud's points", source, _CPU)
    return NamedPoints(points, _names(getattr(source, "columns", ())))


def _read(path: Path) -> NamedPoints:
    if path.suffix.lower() in _REFUSED_SUFFIXES:
        raise InputError(f"A Cloud reads no {path.suffix} file. Save {path} as .csv or .npy.")
    try:
        data = path.read_bytes()
    except OSError as error:
        neighbours = [file.name for file in path.parent.glob("*") if is_file_name(file.name)]
        hint = "" if path.exists() else did_you_mean(path.name, neighbours)
        raise InputError(
            f"Cannot read {path.absolute()}: {error.strerror}.{hint} Give the path of a .csv or "
            ".npy file."
        ) from None
    if path.suffix.lower() == ".npy" or data.startswith(np.lib.format.MAGIC_PREFIX):
        return _read_npy(data, path)
    values, names = read_table(data, str(path))
    return NamedPoints(torch.from_numpy(values), names)


def _read_npy(data: bytes, path: Path) -> NamedPoints:
    try:
        array = np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)
    except (ValueError, MemoryError):
        raise InputError(
            f"{path} is damaged, or holds Python objects, which are never unpickled. Write it with "
            "np.save(path, np.asarray(points, float))."
        ) from None
    found = named_points(array)
    if found.points.ndim in (1, 2) and not found.points.isfinite().all():
        index = (~found.points.isfinite()).nonzero()[0].tolist()
        raise InputError(f"In {path}, the entry {index} is not finite. Leave out that row.")
    return found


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
