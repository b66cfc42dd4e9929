"""What a function does, found by comparing its values at and near a probe."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from neuralflow.errors import InputError

Function = Callable[[Tensor], Tensor]

#: Relative noise below this is float64's own rounding, however it was amplified.
_CLEAN = 1e-10
FLOAT32 = 2.0**-24
#: Differences of this order, at this relative spacing, leave nothing of a smooth function.
_ORDER, _SPACING = 6, 1e-5
COARSE = (
    "computes in float32, which is too coarse for its derivatives. Remove casts such as .float(), "
    "and keep to float64."
)
MIXES = (
    "mixes its points: a value changes with the other points of the batch, as with mean(), max(), "
    "any() or an FFT. It must act on each point alone."
)


def ripple(like: Tensor) -> Tensor:
    """Fixed numbers in [-1, 1] of this shape, with no pattern that a function could share."""
    count = torch.arange(1, like.numel() + 1, dtype=torch.float64, device=like.device)
    return torch.sin(count * count).view(like.shape)


def differ(first: Tensor, second: Tensor, tolerance: float, least: Tensor | float = 0.0) -> bool:
    """Whether any column of two results is further apart than this share of its size."""
    first, second = (_columns(part).nan_to_num(0.0, 0.0, 0.0) for part in (first, second))
    sizes = first.abs().amax(0) + least
    return bool(((first - second).abs() > tolerance * (sizes + 1e-4 * sizes.max())).any())


def tolerance_for(noise: float) -> float:
    """How far two ways of computing the same values may be apart."""
    return 1e-9 + 100 * noise


def noise_of(along: Callable[[float, Tensor], Tensor], probe: Tensor, scale: Tensor) -> float:
    """The relative rounding error of `along(shift, probe)`, or 0 if it is float64's.

    The probe and the shift, a share of the interval, move in even steps.
    """
    step = ripple(probe) * torch.minimum(_SPACING * (scale + probe.abs()), 1e-3 * scale)
    rows = [_columns(along(k * _SPACING, probe + k * step)) for k in range(_ORDER + 1)]
    values = torch.stack(rows).nan_to_num(0.0, 0.0, 0.0)
    rough = values.diff(_ORDER, 0)[0].abs().median(0)[0] / math.comb(2 * _ORDER, _ORDER) ** 0.5
    sizes = values[0].abs().amax(0)
    noise = float((4 * rough / (sizes + 1e-4 * sizes.max())).nan_to_num(0.0).max())
    # A float32 result may not change at all over steps so short.
    if torch.equal(values.float().double(), values) and len(values.unique()) > 2 * len(sizes) + 4:
        noise = max(noise, FLOAT32 * (not torch.equal(values.half().double(), values)))
    return min(noise, 1e-3) if noise > _CLEAN else 0.0


def refuse_random(name: str, first: Tensor, again: Tensor, tolerance: float = 1e-6) -> None:
    if differ(first, again, tolerance):
        raise InputError(
            f"{name} gives other values when it is called again: it is random, or keeps a state. "
            "Make it deterministic; for dropout, call .eval() on the module."
        )


def mixes(function: Function, probe: Tensor, tolerance: float, least: Tensor | float = 0.0) -> bool:
    """Whether a row of the result changes with the other rows of the probe."""
    cut = max(len(probe) // 3, 4)
    parts = [part for part in (probe[:2], probe[2:cut], probe[cut:]) if len(part) > 1]
    if not parts:
        return False
    apart = torch.cat([function(part.flip(0)).flip(0) for part in parts])
    return differ(function(probe)[: len(apart)], apart, tolerance, least)


def refuse_wrong_gradient(name: str, function: Function, probe: Tensor) -> None:
    """Compares autograd with differences. The probe's entries must have a scale of about 1."""
    if not function(probe).isfinite().all():
        raise InputError(f"{name} is NaN or infinite at the start. Check where it is defined.")
    # The second try is for steep functions, and for a start that sits on a kink.
    for step, at in ((1e-6, probe), (1e-8, probe + 1e-4 * ripple(probe))):
        with torch.enable_grad():
            values = real_pairs(function(leaf := at.detach().clone().requires_grad_()))
            weights, slope = 2 + ripple(values), 0.0
            if (total := (weights * values).sum()).requires_grad:
                (gradient,) = torch.autograd.grad(total, leaf, materialize_grads=True)
                slope = float((gradient * ripple(at)).sum().real)
        ahead, behind = (real_pairs(function(at + s * ripple(at))).detach() for s in (step, -step))
        changes = weights * (ahead - behind) / 2
        room = 1e-3 * changes.abs().sum() + 1e-14 * ahead.abs().sum()
        if abs(changes.sum() - step * slope) <= room:
            return
    if noise_of(lambda _, near: function(near), probe, torch.ones_like(probe.real)):
        raise InputError(f"{name} {COARSE}")
    raise InputError(
        f"{name} has a derivative that disagrees with its values. Write it in torch, without "
        "detach, math, NumPy or torch.tensor([...]) (use torch.stack)."
    )


def real_pairs(values: Tensor) -> Tensor:
    """Complex numbers get a last axis for their two parts."""
    return torch.view_as_real(values.resolve_conj()) if values.is_complex() else values


def _columns(values: Tensor) -> Tensor:
    return real_pairs(values.detach()).reshape(len(values) if values.ndim else 1, -1)
