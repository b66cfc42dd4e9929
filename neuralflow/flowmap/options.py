"""The options of a flow map of y' = field(t, y), for all of its schemes."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from neuralflow.checks import whole
from neuralflow.network_subject import NetworkOptions
from neuralflow.options import REQUIRED, option
from neuralflow.parametrizations.options import activation_of
from neuralflow.stepping.settings import end_time


@dataclass(frozen=True)
class FlowMapOptions(NetworkOptions):
    """The arguments of `train_flow_map`, which are also the keys of a configuration."""

    field: Callable[..., Any] = option(
        REQUIRED, "f(t, y), for y of shape (..., d); with `initial` f(t, y, p)", load="target"
    )
    domain: Any = option(
        REQUIRED,
        "a list or dict of axes, each a [low, high] pair, a `Log` or a fixed number; or a `Cloud`",
        load="either",
    )
    t_end: float = end_time()
    _: KW_ONLY
    initial: Any = option(
        None,
        "the first state, if the domain holds parameters p: a dict or list of numbers and names "
        "of axes, or a function of p",
        load="either",
    )
    atol: Any = option(
        None, "makes errors relative to |y| + atol/rtol; a number, or one for each state"
    )
    activation: str = activation_of("sigmoid")
    refine: bool = option(False, "end with a fit to ODE solutions, for `t_end` alone")
    links: int | None = option(None, "the paper's step in a chain of so many networks", whole)
