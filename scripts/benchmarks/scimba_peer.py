"""ScimBa's Neural Galerkin scheme, set up for a flow map on the reference box."""

from types import SimpleNamespace
from typing import Any

import torch
from scimba_torch.approximation_space.nn_space import NNxSpace
from scimba_torch.domain.meshless_domain.domain_nd import HypercubeND
from scimba_torch.neural_nets.coordinates_based_nets.mlp import GenericMLP
from scimba_torch.numerical_solvers.collocation_projector import NaturalGradientProjector
from scimba_torch.numerical_solvers.temporal_pde.neural_galerkin import NeuralGalerkin
from scimba_torch.utils.scimba_tensors import LabelTensor
from torch import Tensor

from benchmarks.common import System


def labelled(z: Tensor) -> tuple[LabelTensor, LabelTensor]:
    return LabelTensor(z), LabelTensor(z.new_zeros(len(z), 0))


def scheme(
    system: System, hidden: tuple[int, ...], z: Tensor, eps: float, damping: float = 1e-6
) -> Any:
    """On fixed points z, which spares it the sampling. `damping` is its first fit's."""
    d, center = z.shape[1], system.box.center
    space = NNxSpace(
        d,
        0,
        GenericMLP,
        HypercubeND([(-1.0, 1.0)] * d, is_main_domain=True),
        SimpleNamespace(sample=lambda count: labelled(z)),
        layer_sizes=list(hidden),
        activation_type="sigmoid",
        last_layer_has_bias=True,
    )
    equation = SimpleNamespace(
        space=space,
        initial_condition=lambda x, mu: x.x.split(1, 1),
        space_operator=lambda u, t, x, mu: -system.field(0.0, u.w + center),
        rhs=lambda u, t, x, mu: torch.zeros(()),
    )
    projector = NaturalGradientProjector(
        space, equation.initial_condition, nb_components=d, matrix_regularization=damping
    )
    # Its Gram matrix is a mean over the points, where ours is an integral.
    return NeuralGalerkin(
        equation, projector, "rk4", n_collocation=len(z), matrix_regularization=eps**2 / 2**d
    )
