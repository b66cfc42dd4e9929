"""A sound equation is never called NaN, singular or stiff, whatever ends its run."""

import re

import pytest
import torch

import neuralflow as nf
from neuralflow.gaussians.adaptive import subject as wave_subject
from neuralflow.runs.budget import WorkLimits

SMALL = {"hidden": [3], "quadrature": nf.Quadrature(order=16), "links": 1}
QUARTIC = nf.Polynomial({4: 1.0})


def spin(t, u):
    return 1e3 * torch.stack([u[..., 1], -u[..., 0]], -1)


def evolve(rhs, **options):
    return nf.evolve(lambda p: p, rhs, [1.0, 0.0], **options)


RUNS = {
    "an oscillation": lambda: evolve(spin, rtol=0.1, max_steps=30),
    "a long step": lambda: evolve(spin, h=0.1, eps=1e-6),
    "few steps": lambda: evolve(lambda t, u: -u, t_end=100.0, max_steps=12),
    "a huge rate": lambda: nf.train_flow_map(lambda t, y: 1e200 * y, [(1, 2)], 1e-200, **SMALL),
    "a late fast rate": lambda: nf.train_flow_map(
        lambda t, y: (t > 0.5) * 1e17 * spin(t, y), [(0, 1)] * 2
    ),
    "a wave": lambda: nf.solve_schroedinger(QUARTIC, 1.0, max_steps=2),
    "a density": lambda: nf.solve_fokker_planck(lambda t, x: -x, 0.5, [1.0], 1.0, max_steps=2),
    "a density's long step": lambda: nf.solve_fokker_planck(
        lambda t, x: -(x**3), 0.5, [1.0], 1.0, 50.0, h=5.0
    ),
}


@pytest.mark.parametrize("name", RUNS)
def test_a_sound_equation_is_not_blamed(name):
    with pytest.raises(nf.NeuralFlowError) as caught:
        RUNS[name]()
    assert not re.search("NaN|stiff|singular|pole|may have a jump|Mend", str(caught.value))


def test_a_warning_from_the_intake_points_at_the_users_call():
    with pytest.warns(nf.NeuralFlowWarning, match="one state at a time") as caught:
        nf.train_flow_map(lambda t, y: [-float(y[0])], [(0, 1)], 0.0)
    assert caught[0].filename == __file__


@pytest.mark.slow
def test_a_wave_that_escapes_is_named_and_given_up_within_its_budget(monkeypatch):
    monkeypatch.setattr(wave_subject, "WORK_LIMITS", WorkLimits(0.2, 0.2))
    with pytest.raises(nf.DivergenceError, match="beyond the budget.*falls faster than any"):
        nf.solve_schroedinger(nf.Polynomial({2: 0.5, 3: -0.3}), 2.0, t_end=10.0)


def test_a_run_that_lacks_only_a_few_steps_is_told_so():
    with pytest.raises(nf.DivergenceError, match=r"used up\. Use a larger max_steps\.$"):
        evolve(lambda t, u: -u, max_steps=8)


def test_a_self_sizing_map_follows_a_transient_however_short():
    flow = nf.train_flow_map(lambda t, y: -1e16 * y, [(0, 1)], rtol=1e-2)
    assert float(flow([0.5], 1e-16)) == pytest.approx(0.5 / torch.e, abs=1e-2)
