"""The maps whose evaluation is timed. Each is trained once, and then read from a folder."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import neuralflow as nf
from benchmarks.common import PLANE, System
from benchmarks.studies import GROUPS
from benchmarks.study_problems import Study
from benchmarks.turns import BATCH_SIZES
from neuralflow.flowmap.fields import robertson
from neuralflow.quadrature import sobol


class Case(NamedTuple):
    """A map from the states in a box, with the default settings or with given hidden layers."""

    title: str
    system: System
    hidden: tuple[int, ...] | None = None


_LONG_PLANE = replace(PLANE, t_end=7.0)
_KINETICS = System(robertson, ((0.5, 1), (0, 4e-5), (0.05, 0.5)), 40.0, stiff=True)
CASES = {
    "lotka_volterra_1": Case("Lotka–Volterra, t = 1", PLANE),
    "lotka_volterra_1_paper": Case("the same, `hidden=[4,4,4]`", PLANE, (4, 4, 4)),
    "lotka_volterra_7": Case("Lotka–Volterra, t = 7", _LONG_PLANE),
    "lotka_volterra_7_paper": Case("the same, `hidden=[8,8,8]`", _LONG_PLANE, (8, 8, 8)),
    "robertson_40": Case("Robertson, t = 40", _KINETICS),
}
STUDIES = GROUPS["tuned"]
_BATCH_SEED = 7


def kept_map(name: str, folder: Path) -> nf.FlowMap:
    """Return the map of one of the `CASES` or `STUDIES`."""
    path = folder / "maps" / f"{name}.safetensors"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        _train(name).save(path)
    flow = nf.load(path)
    assert isinstance(flow, nf.FlowMap)
    return flow


def batch_of(name: str) -> np.ndarray:
    """Return the inputs (n, m) of the largest batch, spread evenly over the domain."""
    if name in CASES:
        system = CASES[name].system
        z = sobol(len(system.domain), BATCH_SIZES[-1], _BATCH_SEED).points
        return system.box.from_reference(z).numpy()
    study = Study.of_experiment(name)
    return study.inputs_at(sobol(len(study.domain), BATCH_SIZES[-1], _BATCH_SEED).points.numpy())


def _train(name: str) -> nf.FlowMap:
    if name not in CASES:
        return nf.train_flow_map(**Study.of_experiment(name).arguments)
    _, system, hidden = CASES[name]
    options: dict[str, Any] = {"hidden": hidden} if hidden else {}
    return nf.train_flow_map(system.field, system.domain, system.t_end, **options)
