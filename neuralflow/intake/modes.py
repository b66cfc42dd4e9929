"""Changes to torch's behaviour for the length of one call of a user's function.

Each is a handler for `Interception`. Unlike a change of torch's default dtype, it affects only the
thread that makes the call.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.overrides import TorchFunctionMode

#: The functions of torch that make a tensor in the default dtype.
_FACTORIES = {
    *("tensor", "as_tensor", "asarray", "scalar_tensor", "zeros", "ones", "empty", "full", "eye"),
    *("arange", "linspace", "logspace"),
}


class Interception(TorchFunctionMode):
    """A context in which each call of torch goes to `handler(function, *arguments, **keywords)`."""

    def __init__(self, handler: Callable[..., Any]) -> None:
        super().__init__()
        self.handler = handler

    def __torch_function__(self, call: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self.handler(call, *args, **(kwargs or {}))


def in_float64(function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    """Make new tensors in float64, and convert a float32 tensor where it meets a float64 one."""
    name = getattr(function, "__name__", "")
    # An operation in place, such as add_, += or item assignment, must not be given a copy.
    in_place = name.startswith(("__i", "__set")) if name.startswith("__") else name.endswith("_")
    if not in_place and any(getattr(a, "dtype", None) == torch.float64 for a in arguments):
        arguments = tuple(_as_operand(a) if isinstance(a, Tensor) else a for a in arguments)
    result = function(*arguments, **keywords)
    if name in _FACTORIES and result.dtype == torch.float32 and not keywords.get("dtype"):
        return function(*arguments, **keywords | {"dtype": torch.float64})
    return result


def _as_operand(tensor: Tensor) -> Tensor:
    if is_lazy(tensor):
        return tensor
    if tensor.dtype == torch.float32:
        return tensor.double()
    # Autograd refuses a tensor that was made in inference mode, but not a copy of it.
    return tensor.clone() if tensor.is_inference() else tensor


class NumPyUsed(Exception):
    """NumPy was given a tensor. That works, but may bring a warning with each call."""


def without_numpy(function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    """Raise `NumPyUsed` where NumPy converts a tensor to an array, or `.T` is used as NumPy's."""
    if function is Tensor.__array__:
        raise NumPyUsed
    if getattr(function, "__self__", None) is Tensor.T and arguments[0].ndim != 2:
        raise NumPyUsed
    return function(*arguments, **keywords)


def explicit_layer_norm(function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    """Compute layer norms by their formula. Torch's own has wrong derivatives from the third on."""
    if function in (torch.layer_norm, torch.nn.functional.layer_norm):
        return _layer_norm(*arguments, **keywords)
    return function(*arguments, **keywords)


def _layer_norm(
    input: Tensor,
    normalized_shape: Sequence[int],
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    eps: float = 1e-5,
    *_: object,
) -> Tensor:
    """Return (x − mean) / √(variance + eps) · weight + bias. The parameters' names are torch's."""
    axes = tuple(range(-len(normalized_shape), 0))
    centred = input - input.mean(axes, keepdim=True)
    normalized = centred * (centred.square().mean(axes, keepdim=True) + eps).rsqrt()
    return normalized * (1 if weight is None else weight) + (0 if bias is None else bias)
