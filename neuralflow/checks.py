"""Checks of plain arguments.

A check takes the argument's name and its value. It returns the value in a standard type, or raises
an `InputError` that names the argument.
"""

import math
import numbers
from collections.abc import Callable, Collection, Iterable
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from neuralflow.errors import InputError
from neuralflow.spelling import did_you_mean

_Instance = TypeVar("_Instance")


def finite(name: str, value: Any) -> float:
    if isinstance(value, Tensor | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    number = finite(name, value)
    if number <= 0:
        raise InputError(f"{name} must be positive, not {value!r}.")
    return number


def whole(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def natural(name: str, value: Any) -> int:
    """Accept 0, 1, 2 and so on."""
    return whole(name, value, least=0)


def positive_or_auto(name: str, value: Any) -> float | str:
    if not isinstance(value, str):
        return positive(name, value)
    if value != "auto":
        raise InputError(f"{name} must be a positive number or 'auto', not {value!r}.")
    return value


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        hint = did_you_mean(value, choices) if isinstance(value, str) else ""
        raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}.{hint}")
    return value


def among(*choices: str) -> Callable[[str, Any], str]:
    """Return a check that accepts only these strings."""
    return partial(one_of, choices=choices)


def instance_of(kind: type[_Instance]) -> Callable[[str, Any], _Instance]:
    """Return a check that accepts only instances of this class."""

    def check(name: str, value: Any) -> _Instance:
        if not isinstance(value, kind):
            raise InputError(f"{name} must be an instance of {kind.__name__}, not {value!r}.")
        return value

    return check


def several(name: str, value: Any) -> tuple[Any, ...]:
    """Return None, one thing or a list of things as a tuple."""
    if value is None:
        return ()
    # A string, or a module such as `nn.Sequential`, is one thing although it is iterable.
    if callable(value) or isinstance(value, str) or not isinstance(value, Iterable):
        return (value,)
    return tuple(value)


def usable_device(name: str | torch.device | None) -> torch.device:
    """Return the device, after making sure that it exists and can hold float64."""
    try:
        return torch.zeros(1, dtype=torch.float64, device=name).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"device={name} cannot hold float64 tensors ({cause}). Use cpu.") from None


def as_tensor(value: Any, axis: int = 0) -> Tensor:
    """Return numbers in any container as a tensor of float64 or complex128.

    The entries of a list are broadcast against each other, and stacked on `axis`. Derivatives pass
    through. What is not numbers raises TypeError, ValueError or RuntimeError.
    """
    if type(value) is Tensor and value.dtype is torch.float64:
        return value
    nested = isinstance(value, list | tuple) and not all(isinstance(v, float) for v in value)
    if nested and (axis != 0 or _holds_tensors(value)):
        parts = [as_tensor(part, axis) for part in value]
        return torch.stack(torch.broadcast_tensors(*parts), axis)
    if not isinstance(value, Tensor):
        array = np.asarray(value)
        if array.dtype.kind not in "biufc":  # boolean, integer, unsigned, float or complex
            raise TypeError(f"{type(value).__name__} is not a number")
        # This makes a copy, in this machine's byte order.
        value = torch.from_numpy(array.astype(complex if array.dtype.kind == "c" else float))
    return value.to(torch.complex128 if value.is_complex() else torch.float64)


def _holds_tensors(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(_holds_tensors(part) for part in value if type(part) is not float)
    return isinstance(value, Tensor)


def number_tensor(name: str, value: Any) -> Tensor:
    """Accept a tensor, an array or a nested list of real or complex numbers."""
    try:
        return as_tensor(value)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name} must be a tensor, an array or a list of numbers.") from None


def real_tensor(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """Accept a tensor, an array or a nested list of real numbers. Derivatives pass through."""
    tensor = number_tensor(name, value)
    if tensor.is_complex():
        raise InputError(f"{name} is complex. Give real and imaginary parts as separate entries.")
    return tensor.to(device=device)
