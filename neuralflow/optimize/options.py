"""The options of descents: the shared ones, those of each public function, and the command's."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from neuralflow.checks import instance_of, natural, positive, whole
from neuralflow.optimize.energies import Energy
from neuralflow.options import REQUIRED, option
from neuralflow.parametrizations.options import ModelOptions, box, nodes
from neuralflow.parametrizations.subsets import subset_option
from neuralflow.quadrature import Quadrature
from neuralflow.runs.subject import RunOptions
from neuralflow.stepping.settings import method_among
from neuralflow.stepping.tableaux import Tableau

#: The methods that only a descent has, with the stepper's `method` for each.
METHOD_TABLEAUX = {"gauss_newton": "auto", "gradient_flow": "euler", "constant_rhs": "rk4"}


@dataclass(frozen=True, kw_only=True)
class DescentOptions(RunOptions):
    tol: float | None = option(None, "the L² norm of ∇V to stop at; a fit's error", positive)
    method: str | Tableau = option(
        "gauss_newton",
        "or gradient_flow, constant_rhs, or an explicit tableau",
        partial(method_among, names=tuple(METHOD_TABLEAUX)),
    )
    max_steps: int = option(1000, "the budget of steps", whole)
    device: str | torch.device | None = option(None, "of every tensor; null is the module's")
    subset: int | bool | None = subset_option()
    seed: int = option(0, "of the first weights, and of the subsets", natural)

    def unused(self) -> dict[str, str]:
        unused = super().unused()
        runs_to_its_end = self.method == "constant_rhs" and not isinstance(self.h, str)
        if runs_to_its_end and float(self.h) * self.max_steps < 1:
            unused["max_steps"] = "by method=constant_rhs with a given h, which takes 1/h steps"
        return unused


def _module() -> Any:
    doc = "from (n, d) to (n, outputs), in your own units"
    return option(REQUIRED, doc, instance_of(nn.Module))


@dataclass(frozen=True, kw_only=True)
class _FitOutput(DescentOptions):
    full_output: bool = option(False, "return the `Minimum`, and not only its module")


@dataclass(frozen=True)
class FitOptions(_FitOutput):
    module: nn.Module = _module()
    target: Callable[[Tensor], Any] = option(REQUIRED, "from (n, d) to (n, outputs)")
    domain: Any = box()
    _: KW_ONLY
    quadrature: Quadrature | None = nodes()


@dataclass(frozen=True)
class SampleOptions(_FitOutput):
    module: nn.Module = _module()
    x: Any = option(REQUIRED, "the points, (n, d)")
    y: Any = option(REQUIRED, "the values, (n, outputs)")
    weights: Any = option(None, "(n,); the norm is the weighted RMS")


@dataclass(frozen=True)
class MinimizeOptions(DescentOptions):
    module: nn.Module = _module()
    energy: Energy = option(REQUIRED, "V from (u, x, weights)")
    domain: Any = box()
    _: KW_ONLY
    quadrature: Quadrature | None = nodes()


@dataclass(frozen=True, kw_only=True)
class BoxOptions(ModelOptions, DescentOptions):
    """The command's options, to which `fit` and `minimize` convert theirs."""

    domain: Any = box()
    target: Any = option(None, "a function to fit; beside an energy, the truth", load="target")
    energy: Any = option(None, "an energy to minimize", load="target")
    compare: bool = option(True, "draw torch.optim's runs beside ours, which takes half a minute")
