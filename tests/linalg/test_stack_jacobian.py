"""The Gauss–Newton equations of a tanh stack, against autograd."""

import numpy as np
import pytest
import torch

from neuralflow.linalg.stack_jacobian import Nodes, StackFit

NODES = 210  # more than one chunk
EPS = 0.05


def weighted_features(flat, shapes, z, roots):
    """Return [F; εD] for the hidden weights in `flat`."""
    neurons = z[:-1]
    for layer, shape in zip(flat.split([a * b for a, b in shapes]), shapes):
        neurons = (layer.reshape(shape) @ torch.cat([neurons, z[-1:]])).tanh()
    features = (torch.cat([neurons, z]) * roots).T
    return torch.cat([features, EPS * torch.eye(features.shape[1], dtype=z.dtype)[:-1]])


@pytest.mark.parametrize("outputs", [1, 7])
@pytest.mark.parametrize("widths", [(4,), (3, 4), (2, 5, 3), (3, 1, 2, 4)])
def test_the_equations_are_those_of_the_projected_jacobian(widths, outputs):
    random = np.random.default_rng(0)
    shapes = [(after, before + 1) for before, after in zip((2, *widths), widths)]
    layers = [random.normal(size=shape) for shape in shapes]
    z = np.vstack([random.uniform(-1, 1, (2, NODES)), np.ones(NODES)])
    roots = random.uniform(0.5, 1, NODES)
    targets = random.normal(size=(NODES, outputs))
    fit = StackFit(layers, Nodes(z, roots, targets, EPS))

    def features(flat):
        return weighted_features(flat, shapes, torch.tensor(z), torch.tensor(roots))

    flat = torch.tensor(np.concatenate([layer.ravel() for layer in layers]))
    matrix = features(flat).numpy()
    b = np.vstack([targets, np.zeros((len(matrix) - NODES, outputs))])
    last_layer = np.linalg.pinv(matrix) @ b
    residual = b - matrix @ last_layer
    projection = np.eye(len(matrix)) - matrix @ np.linalg.pinv(matrix)
    derivatives = torch.autograd.functional.jacobian(features, flat, vectorize=True).numpy()
    jacobian = np.einsum("mn,nph,po->moh", projection, derivatives, last_layer, optimize=True)
    jacobian = jacobian.reshape(-1, len(flat))

    expected = np.triu(jacobian.T @ jacobian)
    assert fit.cost == pytest.approx((residual**2).sum())
    assert np.allclose(np.triu(fit.normal_matrix()), expected, rtol=0, atol=1e-10)
    assert np.allclose(fit.descent(), jacobian.T @ residual.ravel())
