"""An option that a run will not act on gets a warning."""

from functools import partial

import pytest
import torch

import neuralflow as nf
from neuralflow.subjects import SUBJECTS

POSED = {
    "flow_map": {"field": lambda t, y: -y, "domain": [(0, 1)]},
    "pde": {"rhs": lambda t, x, u, d: -u, "initial": lambda x: 1.0, "domain": [(0, 1)]},
    "quantum": {"potential": nf.Polynomial([(2, 0.5)]), "position": 1.0},
    "descent": {"target": lambda x: x[:, 0], "domain": [(0, 1)]},
}
IN_3D = {"potential": nf.Polynomial({(2, 0, 0): 0.5}), "position": [0, 0, 0]}


@pytest.mark.parametrize(
    ("name", "options", "ignored"),
    [
        ("pde", {"method": "rosenbrock", "metric": [1.0]}, "metric"),
        ("pde", {"method": "rosenbrock", "eps_rule": "factor3"}, "eps_rule"),
        ("pde", {"method": "rosenbrock", "h": 0.1, "h_rule": "paper"}, "h_rule"),
        ("pde", {"t_end": -1, "lipschitz": 0}, "lipschitz"),
        ("quantum", {"origin": 0.0}, "origin"),
        ("quantum", IN_3D | {"grid_points": 20}, "grid_points"),
        ("flow_map", {"eps": 1e-3, "eps_rule": "factor3"}, "eps_rule"),
        ("flow_map", {"h": 0.1, "max_steps": 5}, "max_steps"),
        ("flow_map", {"model": torch.nn.Linear(1, 1), "activation": "tanh"}, "activation"),
        ("flow_map", {"links": 2, "first_fit": nf.FirstFit(starts=1)}, "first_fit"),
        ("flow_map", {"first_fit": nf.FirstFit(adam_steps=5)}, "first_fit.adam_steps"),
        ("flow_map", {"first_fit": nf.FirstFit("paper", tol=0.1)}, "first_fit.tol"),
        ("flow_map", {"quadrature": nf.Quadrature(cells=2, sobol=64)}, "quadrature.cells"),
        ("flow_map", {"refine": True, "conserve": lambda y: y[..., 0]}, "conserve"),
        ("descent", {"quadrature": nf.Quadrature(cells=2, sobol=64)}, "quadrature.cells"),
        ("descent", {"method": "constant_rhs", "h": 0.1, "max_steps": 5}, "max_steps"),
    ],
)
def test_it_is_named(name, options, ignored):
    schemes = SUBJECTS[name]
    with pytest.warns(nf.NeuralFlowWarning) as caught:
        schemes.subject(schemes.Options(**POSED[name] | options))
    assert [str(each.message).partition(" is ignored ")[0] for each in caught] == [ignored]


def test_the_warning_points_at_the_call_and_the_run_is_as_without_the_option():
    solve = partial(nf.evolve, torch.exp, lambda t, u: -u, [0.0], 0.1, h=0.05)
    with pytest.warns(nf.NeuralFlowWarning, match="h_rule is ignored with a given h") as caught:
        warned = solve(h_rule="paper")
    assert caught[0].filename == __file__ and torch.equal(warned(), solve()())
