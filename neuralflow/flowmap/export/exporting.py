"""`flow.export` and `flow.compiled`: the checks of a request, and the choice of a writer."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from neuralflow.errors import InputError
from neuralflow.files import atomic_write, write_text
from neuralflow.flowmap.describing import check_built_in, coverage_of
from neuralflow.flowmap.description.layers import LayeredLink
from neuralflow.flowmap.description.whole import AnyLink, Description
from neuralflow.flowmap.evaluator import Evaluator
from neuralflow.flowmap.export.c_files import GUARD_ENDING, ONE_TIME_REMEDY, c_header, c_source
from neuralflow.flowmap.export.identifiers import RESERVED_IN_C, identifier
from neuralflow.flowmap.export.python_file import python_source
from neuralflow.flowmap.export.single_precision import added_error, warn_if_too_large
from neuralflow.flowmap.export.summary import Summary
from neuralflow.runs.record import Record

_SUFFIXES = (".c", ".onnx", ".py")


def in_layers(
    record: Record, description: Description[AnyLink], t: float | None
) -> Description[LayeredLink]:
    """Return the description for all times or for one, or say why its links cannot be exported."""
    check_built_in(record)
    if t is not None:
        return description.frozen(t)
    links = tuple(link for link in description.links if isinstance(link, LayeredLink))
    if len(links) < len(description.links):
        raise InputError(f"This map's path has too many weights and steps. {ONE_TIME_REMEDY}")
    return description.with_links(links, description.schedule)


def export(
    record: Record,
    description: Description[AnyLink],
    evaluator: Evaluator,
    summary: Summary,
    path: str | os.PathLike[str],
    dtype: Any,
) -> None:
    """Write the map of this record. The `evaluator` gives what float32 is compared with."""
    file = checked_path(path)
    precision = _checked_dtype(dtype)
    is_single = precision == np.float32
    layered = in_layers(record, description, summary.fixed_time)
    layered = replace(layered, coverage=coverage_of(record, layered.schedule.interval, is_single))
    if is_single:
        added = added_error(record, evaluator, layered, summary.fixed_time)
        summary = replace(summary, added_error=added.relative)

    if file.suffix == ".c":
        name = identifier(file.stem, RESERVED_IN_C)
        write_text(file, c_source(name, layered, summary, precision))
        write_text(file.with_suffix(".h"), c_header(name, summary, precision))
    elif file.suffix == ".py":
        write_text(file, python_source(file.stem, layered, summary, precision))
    else:
        data = _onnx_bytes(layered, summary, precision)
        with atomic_write(file) as temporary:
            temporary.write_bytes(data)
    if is_single:  # last, since the caller may turn warnings into errors
        warn_if_too_large(added, record.report)


def checked_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"export needs the path of a file, such as 'flow.c', and not {path!r}.")
    file = Path(os.path.expanduser(path))
    if file.suffix not in _SUFFIXES:
        raise InputError(
            f"The ending of {str(file)!r} names no format. Use .c, .onnx or .py. For a checkpoint, "
            "use flow.save."
        )
    if not file.parent.is_dir():
        raise InputError(f"The folder {str(file.parent)!r} does not exist. Make it first.")
    if file.is_dir():
        raise InputError(f"{str(file)!r} is a folder. Choose another name.")
    header = file.with_suffix(".h")
    if file.suffix == ".c" and header.exists() and GUARD_ENDING.encode() not in header.read_bytes():
        raise InputError(
            f"The map's header would replace {str(header)!r}, which is not that of an exported "
            "map. Choose another name, or delete that file."
        )
    return file


def _checked_dtype(dtype: Any) -> np.dtype:
    for name in ("float64", "float32"):
        if dtype in (getattr(torch, name), getattr(np, name), name):
            return np.dtype(name)
    raise InputError(f"dtype must be torch.float64 or torch.float32, not {dtype!r}.")


def _onnx_bytes(description: Description[LayeredLink], summary: Summary, dtype: np.dtype) -> bytes:
    try:
        from neuralflow.flowmap.export.onnx_file import onnx_model
    except ImportError as error:
        raise InputError(
            f"Writing ONNX needs the package onnx ({error}). Install it: pip install onnx"
        ) from None
    return onnx_model(description, summary, dtype).SerializeToString()
