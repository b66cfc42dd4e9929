"""What a segment keeps of a network, and the network again from that."""

import json
import zlib
from typing import Any

from torch import Tensor, nn

from neuralflow.errors import CheckpointError, UserError
from neuralflow.intake import probes
from neuralflow.intake.modules import private_copy
from neuralflow.parametrizations import mlp
from neuralflow.parametrizations.network import Network
from neuralflow.stepping.path import Layout


def layout_of(network: Network) -> Layout:
    """Its values at a θ near θ₀ identify it."""
    theta = network.theta0 * (1 + probes.ripple(network.theta0) / 8) + 0.01 * (network.theta0 == 0)
    state = {} if network.description else network.module.state_dict()
    header = {
        "inputs": network.inputs,
        "mlp": network.description,
        "class": type(network.module).__name__,
        "trainable": [name for name, p in network.module.named_parameters() if p.requires_grad],
        "extra": {name: value for name, value in state.items() if _is_json(value)},
    }
    tensors = {f"model.state.{k}": v for k, v in state.items() if isinstance(v, Tensor)}
    probe = {"model.theta": theta, "model.probe": network.probe_values(theta)}
    return {"model": header} | probe | tensors


def restored(layout: Layout, model: Any, jacobian: str = "auto") -> Network:
    """`model` is an instance of the stored class. The built-in network needs none."""
    header, theta, stored = layout["model"], layout["model.theta"], layout["model.probe"]
    remedy = f"Pass an instance of its class, {header['class']}: nf.load(path, model=...)."
    if header["mlp"] is None and not isinstance(model, nn.Module):
        raise CheckpointError(f"This checkpoint holds a model of the user's own. {remedy}")
    try:
        if header["mlp"] is None:
            module, prefix = private_copy(model), "model.state."
            state = {k[len(prefix) :]: v for k, v in layout.items() if k.startswith(prefix)}
            own = {k: v for k, v in module.state_dict().items() if not isinstance(v, Tensor)}
            module.load_state_dict(own | header.get("extra", {}) | state)
        elif model is None or mlp.describe(module := private_copy(model)) != header["mlp"]:
            module = mlp.mlp(**header["mlp"])
        for name, parameter in module.named_parameters():
            parameter.requires_grad_(bool(header["mlp"]) or name in header["trainable"])
        network = Network(module, header["inputs"], jacobian, theta.device)
        probe = network.probe_values(theta)
    except (RuntimeError, AttributeError, UserError) as error:
        raise CheckpointError(f"The model does not fit ({error}). {remedy}") from None
    if probe.shape != stored.shape or probes.differ(stored.T, probe.T, 1e-6):
        raise CheckpointError(f"The model computes another function than was saved. {remedy}")
    return network


def fingerprint(network: Network) -> list[Any]:
    """Tells models apart, also those that differ only in their `forward`."""
    tensors = [value for value in layout_of(network).values() if isinstance(value, Tensor)]
    digest = zlib.crc32(b"".join(tensor.cpu().numpy().tobytes() for tensor in tensors))
    return [repr(network.module), network.slots, bool(network.tuned), digest]


def _is_json(value: Any) -> bool:
    try:
        return json.loads(json.dumps(value, allow_nan=False)) == value
    except (TypeError, ValueError):
        return False
