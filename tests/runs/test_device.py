"""With `meta` as torch's default device, a tensor that misses the `device` setting fails."""

import pytest
import torch

import neuralflow as nf
from neuralflow.flowmap.fields import lotka_volterra
from neuralflow.parametrizations.mlp import mlp
from tests.helpers import SQUARE

OPTIONS = {"t_end": 0.02, "eps": 1e-2, "h": 0.01, "device": "cpu"}
FIT = {"first_fit": nf.FirstFit(tol=1e-2), "hidden": [4]}
CLOSE_FIT = FIT | {"first_fit": nf.FirstFit(tol=1e-4)}  # or it would drown the short step
WELL = nf.Polynomial({(2, 0): 0.5, (0, 4): 0.1})
RUNS = {
    "flow": lambda: nf.train_flow_map(lotka_volterra, SQUARE, **OPTIONS, **CLOSE_FIT)([1.0, 1.0]),
    "pde": lambda: nf.solve_pde(
        lambda t, x, u, d: 5 * d(0), lambda x: x[:, 0].sin(), [(0, 2 * torch.pi)], **OPTIONS, **FIT
    )([1.0]),
    "sized pde": lambda: nf.solve_pde(
        lambda t, x, u, d: d(0, 0),
        lambda x: (-40 * x[:, 0] ** 2).exp(),
        nf.Region(lambda x: x[:, 0].abs() - 1, [(-2, 2)]),
        0.01,
        boundary=nf.Neumann(0),
        rtol=1e-2,
        device="cpu",
    )([0.1]),
    "grid": lambda: nf.solve_schroedinger(nf.Polynomial({2: 0.5}), 1, gaussians=3, **OPTIONS)(
        [1.0]
    ),
    "analytic": lambda: nf.solve_schroedinger(
        WELL, [1, 0], gaussians=2, variant="quadratic", domain=[(-7, 7)] * 2, **OPTIONS
    )([1.0, 0.0]),
    "sized wave": lambda: nf.solve_schroedinger(
        lambda x: x.cosh().sum(1), [1, 0], 0.05, tol=1e-2, device="cpu"
    )([1.0, 0.0]),
    "sized moments": lambda: nf.solve_schroedinger(WELL, [1, 0], 0.05, tol=1e-2, device="cpu")(
        [1, 0]
    ),
    "density": lambda: nf.solve_fokker_planck(
        lambda t, x: -(x**3), 0.5, [1.0], 0.3, 0.05, nodes=256, device="cpu"
    )([1.0]),
    "low_rank": lambda: nf.solve_low_rank(lambda t, y: -y, [[1, 2], [3, 4]], 2, **OPTIONS)(),
    "fit": lambda: nf.fit(mlp(1, [3], 1, "tanh"), torch.sin, [(0, 1)], max_steps=3)[0].weight,
}


@pytest.mark.parametrize("name", RUNS)
def test_the_device_setting_reaches_every_tensor(name):
    with torch.device("meta"):
        values = RUNS[name]()
    assert torch.equal(values, RUNS[name]())
