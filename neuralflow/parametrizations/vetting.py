"""Checks, before a run, that a user's model can be trained.

Φ must be deterministic and smooth, must treat each point on its own, and must have a Jacobian that
autograd gets right and that `vmap` can batch.
"""

from functools import partial

import torch
from torch import Tensor, nn

from neuralflow.errors import InputError, UserError, warn
from neuralflow.intake import probes
from neuralflow.parametrizations.network import Network

_KINKED_LAYERS = (nn.ReLU, nn.LeakyReLU, nn.PReLU, nn.RReLU, nn.Hardtanh, nn.Hardswish, nn.SELU)
#: Parts of the names that their functional forms have in an autograd graph.
_KINKED_OPERATIONS = ("Relu", "Prelu", "Hardtanh", "Hardswish")
#: At most so many of the caller's points are tried.
_MAX_POINTS = 9


def check_trainable(network: Network, points: Tensor | None = None) -> None:
    """Raise or warn if the model cannot be trained, at these points or else in [-1, 1]^d."""
    theta0 = network.theta0
    x = network.probe() if points is None else points[:: 1 + len(points) // _MAX_POINTS].to(theta0)
    name = "The model"
    model = partial(network.call, theta0)

    probes.refuse_random(name, model(x), model(x))
    noise = probes.noise_of(lambda _, x: model(x), x, x.abs().amax(0) + 1e-100)
    if probes.mixes(model, x, probes.tolerance_for(noise)):
        raise InputError(f"{name} {probes.MIXING_MESSAGE}")

    if _has_kink(network, x):
        warn(
            "The model uses ReLU or a relative, which is not smooth. Steps may collapse and "
            "the error bound may fail. Use tanh, sigmoid or SiLU."
        )
    elif not network.stack:
        # With float32's noise, a derivative may still agree with differences by chance.
        if noise > probes.FLOAT32_ROUNDOFF / 4:
            raise InputError(f"{name} {probes.FLOAT32_MESSAGE}")
        probes.refuse_wrong_gradient(name, lambda theta: network.call(theta, x), theta0)

    try:
        network.jacobian(theta0, x, x.new_ones(()))
    except (UserError, RuntimeError) as error:
        raise InputError(f"{error}. Use torch operations that vmap supports.") from error


def _has_kink(network: Network, x: Tensor) -> bool:
    """Return whether ReLU or a relative is among the layers, or in the graph of the values at x."""
    with torch.enable_grad():
        values = network.call(network.theta0.clone().requires_grad_(), x)
    if any(isinstance(layer, _KINKED_LAYERS) for layer in network.module.modules()):
        return True
    pending = [values.grad_fn]
    seen = set()
    while pending:
        operation = pending.pop()
        if operation is None or operation in seen:
            continue
        if any(name in operation.name() for name in _KINKED_OPERATIONS):
            return True
        seen.add(operation)
        pending += [earlier for earlier, _ in operation.next_functions]
    return False
