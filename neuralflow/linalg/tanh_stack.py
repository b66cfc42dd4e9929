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
