"""Code for tensors and NumPy arrays alike. For small sizes NumPy's calls cost half as much."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from neuralflow.threads import has_avx512

Array = Any  # a tensor or a NumPy array
#: Sizes end at exp of this, lest products of far tails become subnormal numbers, which are slow.
_FAINTEST = -150.0


def cheapest(*tensors: Tensor) -> list[Array]:
    """As NumPy arrays, unless the device, autograd or a tracer needs tensors."""
    plain = all(type(t) is Tensor and t.is_cpu and not t.requires_grad for t in tensors)
    watched = torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0
    if plain and not (watched or torch.jit.is_tracing() or torch.compiler.is_compiling()):
        return [*map(host_array, tensors)]
    return list(tensors)


def array(tensor: Tensor) -> np.ndarray:
    return tensor.numpy(force=True)


def host_array(tensor: Tensor) -> Array:
    """As a NumPy array if it lies on the CPU, where no derivative is wanted."""
    if not tensor.is_cpu:
        return tensor
    return tensor.numpy(force=tensor.requires_grad or tensor.is_conj() or tensor.is_neg())


def tensor_of(array: Array) -> Tensor:
    return array if isinstance(array, Tensor) else torch.from_numpy(array)


def polar(logarithm: Array, angle: Array) -> Array:
    """exp(logarithm + i angle) in real arithmetic, which unlike the complex one is vectorized."""
    if isinstance(angle, np.ndarray):
        return (
            _by_tangent(logarithm, angle) if has_avx512() else _by_torch(logarithm, angle).numpy()
        )
    return _by_torch(logarithm, angle)


def _by_torch(logarithm: Array, angle: Array) -> Tensor:
    size, angle = tensor_of(logarithm).clamp_min(_FAINTEST).exp(), tensor_of(angle)
    return torch.complex(size * angle.cos(), size * angle.sin())


@np.errstate(all="ignore")
def _by_tangent(logarithm: np.ndarray, angle: np.ndarray) -> np.ndarray:
    """With AVX-512, one tangent of the half angle takes a fifth of a sine's and a cosine's time."""
    size, tangent = np.exp(np.maximum(logarithm, _FAINTEST)), np.tan(0.5 * angle)
    found, twice = np.empty(angle.shape, complex), size / (0.5 + 0.5 * (tangent * tangent))
    np.subtract(twice, size, out=found.real)
    np.multiply(twice, tangent, out=found.imag)
    return found
