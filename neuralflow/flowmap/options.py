"""The options of a flow map, and which of them ask for the paper's step."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

from neuralflow.checks import whole
from neuralflow.network_subject import NetworkOptions
from neuralflow.optimize.first_fit import FirstFit
from neuralflow.options import REQUIRED, option
from neuralflow.parametrizations.options import activation_of
from neuralflow.quadrature import Quadrature
from neuralflow.stepping.settings import end_time

_OF_THE_STEP = ("eps", "h", "method", "solver", "eps_rule", "h_rule", "metric", "refine", "links")
_OF_THE_NETWORK = ("hidden", "model", "activation", "jacobian", "quadrature", "first_fit", "subset")


@dataclass(frozen=True)
class FlowMapOptions(NetworkOptions):
    field: Callable[..., Any] = option(REQUIRED, "f(t, y), for y of shape (..., d)", load="target")
    domain: Any = option(REQUIRED, "a [low, high] pair for each axis, or a `Cloud`", load="either")
    t_end: float = end_time()
    _: KW_ONLY
    activation: str = activation_of("sigmoid")
    refine: bool = option(False, "end with a fit to ODE solutions, for `t_end` alone")
    links: int | None = option(None, "the paper's step in a chain of so many networks", whole)

    def leave_all_open(self) -> bool:
        """Whether nothing is set that only the paper's step on a given network could honour."""
        for each in (f for f in fields(self) if f.name in _OF_THE_STEP + _OF_THE_NETWORK):
            value = getattr(self, each.name)
            comparable = isinstance(value, str | bool | Quadrature | FirstFit)
            if (
                value is not None
                and value is not False
                and not (comparable and value in (each.default, Quadrature(), FirstFit()))
            ):
                return False
        return True
