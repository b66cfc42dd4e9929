"""The built-in multilayer perceptron, and its description in a checkpoint."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from neuralflow import checks, limits
from neuralflow.errors import InputError

ACTIVATIONS: dict[str, type[nn.Module]] = {
    "sigmoid": nn.Sigmoid,
    "tanh": nn.Tanh,
    "silu": nn.SiLU,
    "gelu": nn.GELU,
    "softplus": nn.Softplus,
}


def linear(weight: Tensor, bias: Tensor, trainable: bool = True) -> nn.Linear:
    """A layer with these values. Making it draws nothing from the global generator."""
    layer = nn.Linear(weight.shape[1], weight.shape[0], device="meta")
    layer.weight = nn.Parameter(weight.clone(), trainable)
    layer.bias = nn.Parameter(bias.clone(), trainable)
    return layer


def mlp(
    inputs: int,
    hidden: Sequence[int],
    outputs: int,
    activation: str,
    seed: int = 0,
    gain: float = 1.0,
) -> nn.Sequential:
    """A network for inputs in [-1, 1]. `gain` scales its weights.

    The biases are random: with zero biases an odd target traps a fit among odd functions.
    """
    if isinstance(hidden, str) or not isinstance(hidden, Sequence):
        raise InputError(f"hidden must be a list of layer widths, such as [8, 8], not {hidden!r}.")
    widths = [inputs, *(checks.whole("Each width in hidden", n) for n in hidden), outputs]
    limits.check_model(sum((m + 1) * n for m, n in pairwise(widths)))
    kind = ACTIVATIONS[checks.one_of("activation", activation, ACTIVATIONS)]
    generator = torch.Generator().manual_seed(checks.whole("seed", seed, 0) % 2**63)
    layers: list[nn.Module] = []
    for fan_in, fan_out in pairwise(widths):
        values = torch.randn(
            fan_out, fan_in + 1, generator=generator, dtype=torch.float64, device="cpu"
        )
        weight, bias = values[:, 1:] * (gain / fan_in**0.5), values[:, 0] / 2
        if layers:  # take out the constant that the activation before adds
            bias = bias - weight.sum(1) * kind()(bias.new_zeros(()))
        layers += [linear(weight, bias), kind()]
    return nn.Sequential(*layers[:-1])


def describe(module: nn.Module) -> dict[str, Any] | None:
    """The arguments with which `mlp` builds this architecture, or None if it cannot."""
    if type(module) is not nn.Sequential or len(module) % 2 == 0:
        return None
    layers, between = list(module)[::2], {repr(layer) for layer in list(module)[1::2]}
    names = [name for name, kind in ACTIVATIONS.items() if between <= {repr(kind())}]
    if not names or any(type(layer) is not nn.Linear or layer.bias is None for layer in layers):
        return None
    shapes = [layer.get_parameter("weight").shape for layer in layers]
    return {
        "inputs": shapes[0][1],
        "hidden": [shape[0] for shape in shapes[:-1]],
        "outputs": shapes[-1][0],
        "activation": names[0],
    }


def widened(
    old: dict[str, Any], new: dict[str, Any], vectors: Tensor, first: Tensor, x: Tensor, seed: Any
) -> Tensor:
    """Rows θ, w, ... for a network with wider layers, and the same Φ(θ) and Φ'(θ) w.

    `old` and `new` are descriptions, and `first` holds weights and bias of the first layer's new
    neurons. Each other one is as steep as its layer, and centred on one of the inputs x.
    """
    random, activation = np.random.default_rng(seed), ACTIVATIONS[old["activation"]]()
    before, after = ([each["inputs"], *each["hidden"], each["outputs"]] for each in (old, new))
    parts = iter(vectors.split([k for m, n in pairwise(before) for k in (m * n, n)], 1))
    found: list[Tensor] = []
    for (columns, rows), (wider, taller) in zip(pairwise(before), pairwise(after)):
        weight, bias = (vectors.new_zeros(len(vectors), taller, k) for k in (wider, 1))
        weight[:, :rows, :columns] = next(parts).view(-1, rows, columns)
        bias[:, :rows, 0] = next(parts)
        if found:
            slopes = x.new_tensor(random.standard_normal((taller - rows, wider)))
            weight[0, rows:] = slopes = slopes * weight[0, :rows, :columns].square().mean().sqrt()
            centres = x[random.integers(len(x), size=taller - rows).tolist()]
            bias[0, rows:, 0] = -(slopes * centres).sum(1)
        else:
            weight[0, rows:], bias[0, rows:] = first[:, :-1], first[:, -1:]
        x = activation(x @ weight[0].T + bias[0].T)
        found += [weight.flatten(1), bias.flatten(1)]
    return torch.cat(found, 1)
