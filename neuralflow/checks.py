"""Checks of plain arguments."""

import math
import numbers
from collections.abc import Callable, Collection, Iterable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralflow.errors import InputError


def finite(name: str, value: Any) -> float:
    if isinstance(value, Tensor | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if finite(name, value) <= 0:
        raise InputError(f"{name} must be positive, not {value!r}.")
    return float(value)


def whole(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def natural(name: str, value: Any) -> int:
    return whole(name, value, 0)


def positive_or_auto(name: str, value: Any) -> float | str:
    if isinstance(value, str) and value != "auto":
        raise InputError(f"{name} must be a positive number or 'auto', not {value!r}.")
    return value if isinstance(value, str) else positive(name, value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}.")
    return value


def among(*choices: str) -> Callable[[str, Any], str]:
    return partial(one_of, choices=choices)


def instance_of(kind: type) -> Callable[[str, Any], Any]:
    def check(name: str, value: Any) -> Any:
        if not isinstance(value, kind):
            raise InputError(f"{name} must be an instance of {kind.__name__}, not {value!r}.")
        return value

    return check


def several(name: str, value: Any) -> tuple[Any, ...]:
    """One thing, a list of them, or None."""
    alone = callable(value) or not isinstance(value, Iterable) or isinstance(value, str)
    return () if value is None else (value,) if alone else tuple(value)


def usable_device(name: str | torch.device | None) -> torch.device:
    try:
        return torch.zeros(1, dtype=torch.float64, device=name).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"device={name} cannot hold float64 tensors ({cause}). Use cpu.") from None


def as_tensor(value: Any, axis: int = 0) -> Tensor:
    """Numbers in any container, in double precision. A list of tensors is stacked on `axis`."""
    if type(value) is Tensor and value.dtype is torch.float64:
        return value
    nested = isinstance(value, list | tuple) and not all(isinstance(v, float) for v in value)
    if nested and (axis or _holds_tensors(value)):
        parts = [as_tensor(part, axis) for part in value]
        return torch.stack(torch.broadcast_tensors(*parts), axis)
    if not isinstance(value, Tensor):
        if (array := np.asarray(value)).dtype.kind not in "biufc":
            raise TypeError(f"{type(value).__name__} is not a number")
        # A copy, in this machine's byte order.
        value = torch.from_numpy(array.astype(complex if array.dtype.kind == "c" else float))
    return value.to(torch.complex128 if value.is_complex() else torch.float64)


def _holds_tensors(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(_holds_tensors(part) for part in value if type(part) is not float)
    return isinstance(value, Tensor)


def number_tensor(name: str, value: Any) -> Tensor:
    try:
        return as_tensor(value)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name} must be a tensor, an array or a list of numbers.") from None


def real_tensor(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """A tensor, array or nested list as a float64 tensor. Derivatives pass through."""
    tensor = number_tensor(name, value)
    if tensor.is_complex():
        raise InputError(f"{name} is complex. Give real and imaginary parts as separate entries.")
    return tensor.to(device=device)
