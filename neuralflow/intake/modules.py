"""Private copies of users' modules."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from neuralflow.errors import InputError
from neuralflow.intake.modes import Interception, in_doubles

_RANDOM_FILLS = ("uniform_", "normal_", "kaiming_uniform_")


def private_copy(module: nn.Module, device: torch.device | None = None) -> nn.Module:
    """In float64 and in eval mode, with kept activations cut off from their graphs."""

    def detaching(function: Any, /, *arguments: Any, **keywords: Any) -> Any:
        if function is not Tensor.__deepcopy__:
            return function(*arguments, **keywords)
        tensor = arguments[0].detach().clone()
        return tensor.to(device, torch.float64 if tensor.is_floating_point() else None)

    try:
        with Interception(detaching):
            twin = copy.deepcopy(module)
    except Exception as error:
        raise InputError(
            f"The module {type(module).__name__} cannot be copied ({error}). Keep open files, "
            "locks and the like outside it."
        ) from error
    return twin.to(device=device, dtype=torch.float64).eval()


def is_lazy(module: nn.Module) -> bool:
    return any(map(nn.parameter.is_lazy, [*module.parameters(), *module.buffers()]))


def materialize(first_call: Callable[[], object], seed: int = 0) -> None:
    """Give lazy layers their weights by a first call. They come from a generator of their own."""
    generator = torch.Generator().manual_seed(seed % 2**63)

    def seeded(function: Any, /, *arguments: Any, **keywords: Any) -> Any:
        fills = getattr(function, "__name__", "") in _RANDOM_FILLS
        if fills and (arguments or [keywords["tensor"]])[0].is_cpu:
            keywords["generator"] = generator
        return in_doubles(function, *arguments, **keywords)

    with Interception(seeded):
        first_call()
