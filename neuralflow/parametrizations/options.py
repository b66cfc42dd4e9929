"""The options that choose a network and its quadrature nodes, for every subject that has them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import nn

from neuralflow.checks import among, instance_of, natural
from neuralflow.options import REQUIRED, CheckedOptions, option
from neuralflow.parametrizations.mlp import ACTIVATIONS
from neuralflow.quadrature import Quadrature


def box() -> Any:
    return option(REQUIRED, "a [low, high] pair for each axis")


def nodes() -> Any:
    return option(None, "a `Quadrature`: the nodes to train on", instance_of(Quadrature))


def activation_of(default: str) -> Any:
    return option(default, ", ".join(ACTIVATIONS), key="model.activation")


@dataclass(frozen=True, kw_only=True)
class ModelOptions(CheckedOptions):
    seed: int = option(0, "of the first weights, and of the subsets", natural)
    hidden: Sequence[int] | None = option(
        None,
        "layer widths; null is self-sizing, or else [10,10]; under the paper's step a flow map "
        "gets [4,4,4] up to d = 2, [8,8,8] for d = 3, [4d] beyond, and [12d] for `links`",
        key="model.hidden",
    )
    activation: str = activation_of("tanh")
    jacobian: str = option(
        "auto",
        "layered or jacrev forces one",
        among("auto", "layered", "jacrev"),
        key="model.jacobian",
    )
    model: nn.Module | None = option(
        None,
        "a module of your own, in place of the built-in one",
        key="model.module",
        load="target",
    )
    quadrature: Quadrature | None = nodes()

    def unused(self) -> dict[str, str]:
        own = () if self.model is None else ("activation",)
        return super().unused() | dict.fromkeys(own, "with a model of your own")
