"""The typed configuration: one schema for each subject. docs/configuration.md explains the keys."""

from dataclasses import dataclass
from dataclasses import field as _field
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import MISSING

#: Text is allowed for `auto`, and for numbers such as 1/100.
Number = int | float | str


@dataclass
class Monitor:
    tensorboard: bool = True
    figures: bool = True
    progress: bool = True
    measurements: int = 3
    checkpoint_seconds: float = 2.0


@dataclass
class Model:
    hidden: list[int] | None = None
    activation: str = "tanh"
    jacobian: str = "auto"
    module: Any = None


@dataclass
class Nodes:
    order: int | None = None
    cells: int = 1
    sobol: int | None = None


@dataclass
class Fit:
    method: str = "gauss_newton"
    tol: Number | None = None
    steps: int = 400
    starts: int = 6
    adam_steps: int = 10_000
    rk4_steps: int = 2_000
    eps: Number = 1e-6


@dataclass
class Common:
    subject: str = MISSING
    name: str = "${hydra:runtime.choices.experiment}"
    eps: Number = "auto"
    h: Number = "auto"
    tol: Number | None = None
    method: Any = "auto"
    max_steps: int = 20_000
    threads: int = 1
    device: str = "cpu"
    resume: str | None = None
    cache: str | None = None
    monitor: Monitor = _field(default_factory=Monitor)


@dataclass
class Evolution(Common):
    t_start: Number = 0.0
    t_end: Number = 1.0
    solver: str = "auto"
    eps_rule: str = "newton"
    h_rule: str = "error"


@dataclass
class NetworkEvolution(Evolution):
    domain: list[Any] = MISSING
    seed: int = 0
    model: Model = _field(default_factory=Model)
    quadrature: Nodes = _field(default_factory=Nodes)
    first_fit: Fit = _field(default_factory=Fit)
    conserve: list[str] = _field(default_factory=list)


@dataclass
class FlowMapConfig(NetworkEvolution):
    subject: str = "flow_map"
    model: Model = _field(default_factory=lambda: Model(activation="sigmoid"))
    field: dict[str, Any] = MISSING
    refine: bool = False


@dataclass
class PDEConfig(NetworkEvolution):
    subject: str = "pde"
    equation: dict[str, Any] = MISSING
    boundary: Any = "periodic"
    lipschitz: Number | None = None


@dataclass
class QuantumConfig(Evolution):
    subject: str = "quantum"
    potential: dict[str, Any] = MISSING
    position: Any = MISSING
    momentum: Any = 0.0
    width: Any = 1.0
    kinetic: Any = 0.5
    gaussians: int | None = None
    widths: str = "auto"
    variant: str = "plain"
    integrals: str = "auto"
    domain: list[Any] | None = None
    grid_points: int | None = None
    origin: Any = None
    conserve: list[str] = _field(default_factory=list)


@dataclass
class LowRankConfig(Evolution):
    subject: str = "low_rank"
    equation: dict[str, Any] = MISSING
    rank: int = MISSING
    lipschitz: Number | None = None


@dataclass
class DescentConfig(Common):
    subject: str = "descent"
    method: Any = "gauss_newton"
    max_steps: int = 1000
    target: Any = None
    energy: Any = None
    domain: list[Any] = MISSING
    seed: int = 0
    model: Model = _field(default_factory=Model)
    quadrature: Nodes = _field(default_factory=Nodes)
    compare: bool = True


SCHEMAS: dict[str, type[Common]] = {
    schema.subject: schema
    for schema in (FlowMapConfig, PDEConfig, QuantumConfig, LowRankConfig, DescentConfig)
}


def register() -> None:
    for name, schema in SCHEMAS.items():
        ConfigStore.instance().store(group="schema", name=name, node=schema, package="_global_")
