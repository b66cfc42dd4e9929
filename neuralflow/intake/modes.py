"""Changes to torch's behaviour around one call. Unlike the default dtype, they stay in a thread."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.overrides import TorchFunctionMode

_FACTORIES = {
    *("tensor", "as_tensor", "asarray", "scalar_tensor", "zeros", "ones", "empty", "full", "eye"),
    *("arange", "linspace", "logspace"),
}


class Interception(TorchFunctionMode):
    """Hands each torch call to `handler(function, *arguments, **keywords)`."""

    def __init__(self, handler: Callable[..., Any]) -> None:
        super().__init__()
        self.handler = handler

    def __torch_function__(self, call: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self.handler(call, *args, **kwargs or {})


def in_doubles(function: Any, /, *arguments: Any, **keywords: Any) -> Any:
    """Makes new tensors in float64, and widens float32 where it meets float64."""
    name = getattr(function, "__name__", "")
    writes = name.endswith("_") and not name.startswith("__") or name.startswith(("__i", "__set"))
    if not writes and any(getattr(a, "dtype", None) == torch.float64 for a in arguments):
        arguments = tuple(_widened(a) if isinstance(a, Tensor) else a for a in arguments)
    result = function(*arguments, **keywords)
    if name in _FACTORIES and result.dtype == torch.float32 and not keywords.get("dtype"):
        return function(*arguments, **keywords | {"dtype": torch.float64})
    return result


def _widened(tensor: Tensor) -> Tensor:
    if is_lazy(tensor):
        return tensor
    if tensor.dtype == torch.float32:
        return tensor.double()
    return tensor.clone() if tensor.is_inference() else tensor  # autograd refuses those


class NumPyUsed(Exception):
    """NumPy was handed a tensor. That works, but may bring a warning with each call."""


def without_numpy(function: Any, /, *arguments: Any, **keywords: Any) -> Any:
    if function is Tensor.__array__:
        raise NumPyUsed
    return function(*arguments, **keywords)


def norms_written_out(function: Any, /, *arguments: Any, **keywords: Any) -> Any:
    """torch's own layer norm has wrong derivatives from the third on."""
    own = (
        _layer_norm if function in (torch.layer_norm, torch.nn.functional.layer_norm) else function
    )
    return own(*arguments, **keywords)


def _layer_norm(
    input: Tensor,
    normalized_shape: Any,
    weight: Any = None,
    bias: Any = None,
    eps: float = 1e-5,
    *_: Any,
) -> Tensor:
    axes = tuple(range(-len(normalized_shape), 0))
    centred = input - input.mean(axes, keepdim=True)
    found = centred * (centred.square().mean(axes, keepdim=True) + eps).rsqrt()
    return found * (1 if weight is None else weight) + (0 if bias is None else bias)
