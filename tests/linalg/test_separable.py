import numpy as np
import pytest
import torch

from neuralflow.linalg.separable import LastLayers, Ridge


@pytest.mark.parametrize("eps", [1e-2, 1e-9])
@pytest.mark.parametrize("seed", range(3))
def test_last_layers_agree_with_the_stacked_problem(seed, eps):
    random = np.random.default_rng(seed)
    features = random.normal(size=(2, 7, 40))
    b = random.normal(size=(40, 6))
    solver = LastLayers(lambda: [Ridge(each, eps) for each in features])
    matrix = np.block(
        [[np.kron(f.T, np.eye(3)) * (g == k) for k in range(2)] for g, f in enumerate(features)]
    )
    flat = np.concatenate([part.ravel() for part in np.split(b, 2, 1)])
    stacked = np.vstack([matrix, eps * np.diag(np.arange(42) % 21 < 18)])
    v, (square,), *_ = np.linalg.lstsq(stacked, np.append(flat, np.zeros(42)), rcond=None)
    best = solver.solve(eps, torch.tensor(b))
    columns = random.normal(size=(42, 2))
    assert np.allclose(best.v, v) and np.allclose(solver.minimizer(torch.tensor(b)), v)
    assert best.delta == pytest.approx(square**0.5)
    assert float(solver.norms(best.v).norm()) == pytest.approx(np.linalg.norm(stacked @ v))
    inverse = solver.inverse(eps, torch.tensor(columns))
    assert np.allclose(inverse, np.linalg.solve(stacked.T @ stacked, columns))
