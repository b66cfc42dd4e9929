"""Whether a user's model can be trained."""

import warnings
from functools import partial

import torch
from torch import Tensor, nn

from neuralflow.errors import InputError, NeuralFlowWarning, UserError
from neuralflow.intake import probes
from neuralflow.parametrizations.network import Network

_KINKED = (nn.ReLU, nn.LeakyReLU, nn.PReLU, nn.RReLU, nn.Hardtanh, nn.Hardswish, nn.SELU)
_KINKED_NODES = ("Relu", "Prelu", "Hardtanh", "Hardswish")


def vet(network: Network, points: Tensor | None = None) -> None:
    """Fail or warn now if the model cannot be trained, at these points or in [-1, 1]^d."""
    x = network.probe() if points is None else points[:: 1 + len(points) // 9].to(network.theta0)
    name, first = "The model", partial(network.call, network.theta0)
    probes.refuse_random(name, first(x), first(x))
    noise = probes.noise_of(lambda _, x: first(x), x, x.abs().amax(0) + 1e-100)
    if probes.mixes(first, x, probes.tolerance_for(noise)):
        raise InputError(f"{name} {probes.MIXES}")
    with torch.enable_grad():
        values = network.call(network.theta0.clone().requires_grad_(), x)
    if any(isinstance(part, _KINKED) for part in network.module.modules()) or _kinked(values):
        warnings.warn(
            "The model uses ReLU or a relative, which is not smooth. Steps may collapse and "
            "the error bound may fail. Use tanh, sigmoid or SiLU.",
            NeuralFlowWarning,
            stacklevel=7,
        )
    elif not network.tuned:
        if noise > probes.FLOAT32 / 4:  # a derivative may still agree by chance
            raise InputError(f"{name} {probes.COARSE}")
        probes.refuse_wrong_gradient(name, lambda theta: network.call(theta, x), network.theta0)
    try:
        network.jacobian(network.theta0, x, x.new_ones(()))
    except (UserError, RuntimeError) as error:
        raise InputError(f"{error}. Use torch operations that vmap supports.") from error


def _kinked(values: Tensor) -> bool:
    """Whether a functional ReLU is in the autograd graph."""
    todo, seen = [values.grad_fn], set()
    while todo:
        node = todo.pop()
        if node is not None and node not in seen:
            if any(name in node.name() for name in _KINKED_NODES):
                return True
            seen.add(node)
            todo += [following for following, _ in node.next_functions]
    return False
