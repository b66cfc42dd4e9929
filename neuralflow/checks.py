"""Checks of plain arguments, and the limits on the size of a request."""

import math
import numbers
from collections.abc import Callable, Collection, Iterable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralflow.errors import InputError

MAX_NODES = 20_000_000
MAX_PARAMETERS = 20_000  # that a step moves
MAX_MODEL = 5_000_000
MAX_JACOBIAN = 2**29  # where it is kept whole
MAX_STEPS = 5_000_000
MAX_PATH_BYTES = 16 * 2**30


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


def limit_nodes(nodes: int, dimension: int) -> None:
    # Nodes, values, slopes and residuals of seven stages: about 40 arrays of this size.
    _limit("nodes", nodes, MAX_NODES, 40 * 8 * nodes * dimension, "Use fewer nodes.")


def limit_parameters(parameters: int, remedy: str = "Use a smaller model.") -> None:
    _limit("parameters", parameters, MAX_PARAMETERS, 6 * 8 * parameters**2, remedy)


def limit_model(parameters: int) -> None:
    # Copies of the weights, and the activations at a few thousand nodes.
    _limit("parameters", parameters, MAX_MODEL, 400 * parameters, "Use a smaller model.")


def limit_jacobian(entries: int, parameters: int) -> None:
    size = entries * parameters
    _limit(
        "entries of the Jacobian", size, MAX_JACOBIAN, 8 * size, "Use fewer values or parameters."
    )


def limit_steps(steps: int, parameters: int) -> None:
    per_step = 8 * (4 * parameters + 16)
    most = min(MAX_STEPS, MAX_PATH_BYTES // per_step)
    _limit("steps", steps, most, steps * per_step, "Use a larger h or a shorter interval.")


def _limit(what: str, count: int, most: int, needed_bytes: int, remedy: str) -> None:
    if count > most:
        raise InputError(
            f"{count:,} {what} are beyond the limit of {most:,}, and would need about "
            f"{max(1, needed_bytes // 2**30):,} GB of memory. {remedy}"
        )
