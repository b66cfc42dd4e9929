"""Conversions that let one piece of code serve both tensors and NumPy arrays.

On small arrays a NumPy call costs half as much as a torch call. So the hot paths compute on NumPy
views of their tensors wherever the device and autograd allow it.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from neuralflow.threads import has_avx512

#: A tensor or a NumPy array.
Array = Any

#: `polar` raises smaller logarithms to this one. Otherwise products of the far tails of Gaussians
#: would be subnormal numbers, on which arithmetic is slow.
_MIN_LOG_MODULUS = -150.0


def numpy_if_possible(*tensors: Tensor) -> list[Array]:
    """Return NumPy views of the tensors, unless the device, autograd or a tracer needs tensors."""
    plain = all(type(t) is Tensor and t.is_cpu and not t.requires_grad for t in tensors)
    if plain and not (is_recording() or is_transformed()):
        return [*map(host_array, tensors)]
    return list(tensors)


def is_recording() -> bool:
    """Whether a graph is being recorded, in which a value that Python reads would be frozen.

    Tracers such as `make_fx` show only as a dispatch mode.
    """
    return torch.compiler.is_compiling() or torch.jit.is_tracing() or is_in_torch_dispatch_mode()


def is_transformed() -> bool:
    """Whether tensors may carry more than `requires_grad` shows: a tangent, or vmap's batch."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def readable(tensor: Tensor) -> np.ndarray | None:
    """Return the values, or None while a graph is recorded, and for a tensor that vmap maps."""
    if is_recording():
        return None
    if not is_transformed():
        return tensor.numpy(force=tensor.requires_grad or not tensor.is_cpu or tensor.is_neg())
    try:
        return np.array(tensor.tolist()).reshape(tensor.shape)
    except RuntimeError:
        return None


def to_numpy(tensor: Tensor) -> np.ndarray:
    """Return the values as a NumPy array, from any device."""
    return tensor.numpy(force=True)


def host_array(tensor: Tensor) -> Array:
    """Return a CPU tensor as a NumPy array, which drops its derivatives, and any other as it is."""
    if not tensor.is_cpu:
        return tensor
    return tensor.numpy(force=tensor.requires_grad or tensor.is_conj() or tensor.is_neg())


def tensor_of(values: Array) -> Tensor:
    return values if isinstance(values, Tensor) else torch.from_numpy(values)


def polar(log_modulus: Array, angle: Array) -> Array:
    """Return exp(log_modulus + i angle), as the kind of array that `angle` is.

    It is computed in real arithmetic, which unlike the complex exponential is vectorized.
    """
    if not isinstance(angle, np.ndarray):
        return _polar_by_sine_and_cosine(log_modulus, angle)
    if has_avx512():
        return _polar_by_half_angle(log_modulus, angle)
    return _polar_by_sine_and_cosine(log_modulus, angle).numpy()


def _polar_by_sine_and_cosine(log_modulus: Array, angle: Array) -> Tensor:
    modulus = tensor_of(log_modulus).clamp_min(_MIN_LOG_MODULUS).exp()
    angle = tensor_of(angle)
    return torch.complex(modulus * angle.cos(), modulus * angle.sin())


@np.errstate(all="ignore")
def _polar_by_half_angle(log_modulus: np.ndarray, angle: np.ndarray) -> np.ndarray:
    """With τ = tan(φ/2) and c = 2 / (1 + τ²), cos φ = c − 1 and sin φ = c τ.

    With AVX-512, that one tangent takes a fifth of the time of a sine and a cosine.
    """
    modulus = np.exp(np.maximum(log_modulus, _MIN_LOG_MODULUS))
    tangent = np.tan(0.5 * angle)
    result = np.empty(angle.shape, complex)
    modulus_times_c = modulus / (0.5 + 0.5 * (tangent * tangent))
    np.subtract(modulus_times_c, modulus, out=result.real)
    np.multiply(modulus_times_c, tangent, out=result.imag)
    return result
