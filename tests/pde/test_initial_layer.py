"""One component's rough start excuses no other."""

import math

import pytest
import torch

import neuralflow as nf
from neuralflow.pde.initial_layer import InitialLayer
from neuralflow.pde.measuring import ComponentErrors
from neuralflow.runs.components import ComponentSizes
from neuralflow.runs.verdict import Severity
from tests.helpers import doubles


def test_only_a_component_with_a_layer_is_excused_and_the_findings_name_each():
    ones = doubles(1, 1)
    absolute = torch.stack([doubles(0, 0.9), doubles(0.2, 0.5), doubles(1e-4, 2e-4)])
    errors = ComponentErrors(absolute, ComponentSizes(ones, ones, ones), [5.0, 4.9, 4.0])
    rough = torch.tensor([False, True])
    layer = InitialLayer(rough, rough)
    assert layer.peaks(errors, 1e-3).tolist() == [0.2, 2e-4]
    assert InitialLayer(rough, rough & False).peaks(errors, 1e-3).tolist() == [0.2, 0.9]
    texts = dict(layer.findings(errors, 1e-3))
    assert "initial layer of component 1," in texts[Severity.NOTE]
    assert "does not excuse component 0" in texts[Severity.EXPLANATION]


@pytest.mark.slow
def test_a_smooth_temperature_stays_accurate_beside_a_species_that_enters_through_the_walls():
    def temperature(t, x):
        return 300 + math.exp(-0.1 * math.pi**2 * t) * (math.pi * x[:, 0]).cos()

    with pytest.warns(nf.NeuralFlowWarning, match="clashes"):
        u = nf.solve_pde(
            lambda t, x, u, d: 0.1 * d(0, 0),
            lambda x: torch.stack([temperature(0, x), 0 * x[:, 0]], 1),
            [(0, 1)],
            boundary=nf.Robin([0, 1], [1, 0], [0, 1e-9]),
            rtol=1e-2,
        )
    x = torch.linspace(0, 1, 101, dtype=torch.float64)[:, None]
    assert u.status == "ok" and "initial layer of component 1" in u.report["message"]
    for t in (1e-4, 1e-3, 0.01, 0.1):
        truth = temperature(t, x)
        error = (u(x, t)[:, 0] - truth).square().mean().sqrt() / truth.std()
        assert error <= u.report["component_errors"][0] <= 1e-2
