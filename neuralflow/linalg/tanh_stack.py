"""A stack of tanh layers, as a list of arrays.

Each layer is (width, inputs + 1), with its biases last. The first reads the inputs z, of shape
(k, nodes), whose last row is 1. Each later one reads the neurons of the layer before.
"""

from collections.abc import Sequence

import numpy as np


def activations_of(layers: Sequence[np.ndarray], z: np.ndarray) -> list[np.ndarray]:
    """Return what each layer reads, (inputs + 1, nodes), and then the features.

    The features are the last layer's neurons, followed by z.
    """
    activations = [z]
    for depth, layer in enumerate(layers, 1):
        appended = z if depth == len(layers) else z[-1:]
        output = np.empty((len(layer) + len(appended), z.shape[1]))
        output[len(layer) :] = appended
        neurons = output[: len(layer)]
        np.matmul(layer, activations[-1], out=neurons)
        np.tanh(neurons, out=neurons)
        activations.append(output)
    return activations


def layer_sizes(inputs: int, widths: Sequence[int]) -> list[int]:
    """Return how many weights and biases each layer has."""
    return [width * (before + 1) for before, width in zip([inputs, *widths], widths)]


def random_stack(
    inputs: int, widths: Sequence[int], weight: float, bias: float, random: np.random.Generator
) -> list[np.ndarray]:
    """Return normal layers, in which a neuron's weights have a norm of about `weight`.

    `bias` is the standard deviation of the biases, and `inputs` does not count the row of ones.
    """
    layers = []
    for before, width in zip([inputs, *widths], widths):
        layer = random.normal(size=(width, before + 1))
        layer[:, :-1] *= weight / before**0.5
        layer[:, -1] *= bias
        layers.append(layer)
    return layers


def widened(layers: Sequence[np.ndarray], wider: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return `wider` with the neurons of `layers` in place of its first ones.

    Those read none of the new neurons, so every feature of `layers` remains one of the result.
    """
    merged = [layer.copy() for layer in wider]
    for old, new in zip(layers, merged, strict=True):
        width, columns = old.shape
        new[:width] = 0.0
        new[:width, : columns - 1] = old[:, :-1]
        new[:width, -1] = old[:, -1]
    return merged
