"""The operations by which a flow map's formulas run on tensors, with their derivatives."""

from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from neuralflow.flowmap.description.operations import Operations
from neuralflow.linalg.arrays import is_recording


def torch_operations(device: torch.device) -> Operations:
    return Operations(
        array=torch.from_numpy if device.type == "cpu" else partial(_on_device, device),
        where=torch.where,
        maximum=torch.maximum,
        minimum=torch.minimum,
        abs=torch.abs,
        log=torch.log,
        sinh=torch.sinh,
        arcsinh=torch.asinh,
        concatenate=torch.cat,
        transpose=torch.permute,
        searchsorted=_searchsorted,
        split=lambda a, sizes: a.split_with_sizes(sizes, -1),
        dot=lambda a, b: (a * b).sum(-1, keepdim=True),
        affine=_affine,
        merged=lambda a, rows: a.flatten(-3, -2),
        activations={
            "sigmoid": torch.sigmoid_,
            "silu": functional.silu,
            "gelu": functional.gelu,
            "softplus": functional.softplus,
        },
        is_surely_none=_is_surely_none,
    )


def _on_device(device: torch.device, values: np.ndarray) -> Tensor:
    return torch.from_numpy(values).to(device)


def _searchsorted(ascending: Tensor, values: Tensor) -> Tensor:
    if is_recording():  # ONNX has no search
        return (ascending < values[..., None]).sum(-1)
    return torch.searchsorted(ascending, values.detach().contiguous())


def _affine(weight: Tensor, a: Tensor, bias: Tensor) -> Tensor:
    if weight.ndim == a.ndim == 2:
        return torch.addmm(bias, weight, a)
    return weight @ a + bias


def _is_surely_none(mask: Tensor) -> bool:
    if not isinstance(mask, Tensor) or is_recording():
        return False
    try:
        return not mask.any()
    except RuntimeError:  # under vmap
        return False
