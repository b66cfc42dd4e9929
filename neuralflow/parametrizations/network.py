"""Any `nn.Module` as a function of one flat parameter vector θ."""

import json
import threading
import warnings
import zlib
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, jacrev, vmap

from neuralflow import checks
from neuralflow.errors import CheckpointError, InputError, NeuralFlowWarning, UserError
from neuralflow.intake import probes
from neuralflow.intake.blame import blamed
from neuralflow.intake.modules import is_lazy, materialize, private_copy
from neuralflow.linalg.kernels import scratch
from neuralflow.parametrizations import layered, mlp
from neuralflow.stepping.path import Layout

_KINKED = (nn.ReLU, nn.LeakyReLU, nn.PReLU, nn.RReLU, nn.Hardtanh, nn.Hardswish, nn.SELU)
_KINKED_NODES = ("Relu", "Prelu", "Hardtanh", "Hardswish")


class Network:
    """A private float64 copy of a module. θ holds its trainable parameters, tied ones once.

    Inputs have shape (nodes, inputs), and values (outputs, nodes).
    """

    def __init__(
        self,
        module: nn.Module,
        inputs: int,
        jacobian: str = "auto",
        device: torch.device | None = None,
        seed: int = 0,
    ) -> None:
        if not isinstance(module, nn.Module):
            raise InputError(f"The model must be a torch.nn.Module instance, not {module!r}.")
        self.kind = jacobian
        if any(parameter.dtype.is_complex for parameter in module.parameters()):
            raise InputError("The model has complex parameters. Use real ones, two for each.")
        self.module, self.inputs = private_copy(module, device), inputs
        if is_lazy(self.module):
            self.module = self._materialized(seed)
        # A call swaps a module's parameters, and may leave activations in it. So calls go to a
        # second copy, one at a time.
        self._called, self._lock = private_copy(self.module), threading.RLock()
        trainable = [p for p in self.module.parameters() if p.requires_grad]
        if not trainable:
            raise InputError("The model has no trainable parameters. Unfreeze some.")
        self.shapes = [p.shape for p in trainable]
        self.theta0 = torch.cat([p.detach().flatten() for p in trainable])
        checks.limit_parameters(len(self.theta0))
        # One name for each slot: a layer that is used twice must be swapped only once.
        index = {id(p): i for i, p in enumerate(trainable)}
        self.slots = {
            f"{prefix}.{name}".lstrip("."): index[id(p)]
            for prefix, part in self.module.named_modules()
            for name, p in part.named_parameters(recurse=False, remove_duplicate=False)
            if id(p) in index
        }
        self.layers = layered.flatten(self.module)
        self.description = mlp.describe(self.module) if self.layers else None
        if jacobian == "layered" and self.layers is None:
            raise InputError(
                "jacobian=layered needs an nn.Sequential of linear layers and smooth activations, "
                "without frozen or tied weights. Use jacobian=auto."
            )
        self.tuned = layered.Layered(self.layers) if self.layers and jacobian != "jacrev" else None
        try:
            self.outputs = len(self._probe_values(self.theta0))
        except (UserError, RuntimeError) as error:
            form = f"It must map a float64 batch of shape (nodes, {inputs}) row by row."
            raise InputError(f"{error}. {form}") from error.__cause__ or error

    def values(self, theta: Tensor, x: Tensor) -> Tensor:
        """Differentiable in θ and x."""
        if self.tuned:
            return self.tuned.values(theta, x)
        return self.call(theta, x).reshape(len(x), -1).T

    def call(self, theta: Tensor, x: Tensor) -> Tensor:
        parts = theta.split([shape.numel() for shape in self.shapes])
        named = {name: parts[i].view(self.shapes[i]) for name, i in self.slots.items()}
        try:
            with self._lock:
                return functional_call(self._called, named, (x.clone(),), tie_weights=False)
        except Exception as error:
            raise blamed("The model", error) from error

    def at_one(self, theta: Tensor, point: Tensor) -> Tensor:
        """The outputs at one point, in a form that `vmap` can map over θ and points."""
        return self.call(theta, point[None]).reshape(-1)

    def jacobian(self, theta: Tensor, x: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        """The values, and a (P + 1, outputs, nodes) block that starts with scale · ∂u/∂θ."""
        if self.tuned:
            return self.tuned.jacobian(theta, x, scale)
        values = self.values(theta, x)
        block = scratch((len(theta) + 1, *values.shape), theta)
        derivative = vmap(jacrev(self.at_one), in_dims=(None, 0))(theta, x)
        torch.mul(derivative.permute(2, 1, 0), scale, out=block[:-1])
        return values, block

    def tangent(self, theta: Tensor, v: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The values, and their derivative along v."""
        if self.tuned:
            return self.tuned.tangent(theta, v, x)
        return torch.autograd.functional.jvp(lambda theta: self.values(theta, x), theta, v)

    def module_at(self, theta: Tensor) -> nn.Module:
        """A fresh copy of the module with these parameters."""
        module = private_copy(self.module)
        parts = theta.detach().split([shape.numel() for shape in self.shapes])
        for parameter, part in zip((p for p in module.parameters() if p.requires_grad), parts):
            parameter.data.copy_(part.view_as(parameter))
        return module

    def silenced(self) -> Tensor | None:
        """θ₀ with the last layer at zero, if that makes all values zero."""
        theta = self.theta0.clone()
        last = [part for part in self.module.modules() if isinstance(part, nn.Linear)][-1:]
        own = {id(parameter) for layer in last for parameter in layer.parameters()}
        trainable = (p for p in self.module.parameters() if p.requires_grad)
        for parameter, part in zip(trainable, theta.split([s.numel() for s in self.shapes])):
            part *= id(parameter) not in own
        return None if self._probe_values(theta).any() else theta

    def fingerprint(self) -> list[Any]:
        """Tells models apart, also those that differ only in their `forward`."""
        tensors = [value for value in self.layout.values() if isinstance(value, Tensor)]
        digest = zlib.crc32(b"".join(tensor.cpu().numpy().tobytes() for tensor in tensors))
        return [repr(self.module), self.slots, bool(self.tuned), digest]

    @cached_property
    def layout(self) -> Layout:
        """What a segment keeps of this network. Its values at a θ near θ₀ identify it."""
        theta = self.theta0 * (1 + probes.ripple(self.theta0) / 8) + 0.01 * (self.theta0 == 0)
        state = {} if self.description else self.module.state_dict()
        header = {
            "inputs": self.inputs,
            "mlp": self.description,
            "class": type(self.module).__name__,
            "trainable": [name for name, p in self.module.named_parameters() if p.requires_grad],
            "extra": {name: value for name, value in state.items() if _is_json(value)},
        }
        tensors = {f"model.state.{k}": v for k, v in state.items() if isinstance(v, Tensor)}
        probe = {"model.theta": theta, "model.probe": self._probe_values(theta)}
        return {"model": header} | probe | tensors

    def for_layout(self, layout: Layout) -> "Network":
        """This network, or the one of another segment or of a stored run."""
        if layout["model.probe"] is self.layout["model.probe"]:
            return self
        return Network.restore(layout, self.module, self.kind)

    @classmethod
    def restore(cls, layout: Layout, model: Any, jacobian: str = "auto") -> "Network":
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
            network = cls(module, header["inputs"], jacobian, theta.device)
            probe = network._probe_values(theta)
        except (RuntimeError, AttributeError, UserError) as error:
            raise CheckpointError(f"The model does not fit ({error}). {remedy}") from None
        if probe.shape != stored.shape or probes.differ(stored.T, probe.T, 1e-6):
            raise CheckpointError(f"The model computes another function than was saved. {remedy}")
        return network

    def _materialized(self, seed: int) -> nn.Module:
        try:
            materialize(partial(self.module, self._probe()), seed)
        except Exception as error:
            raise blamed("The model", error) from error
        return private_copy(self.module)

    def _probe(self) -> Tensor:
        device = next(self.module.parameters()).device
        steps = torch.arange(7 * self.inputs, dtype=torch.float64, device=device)
        return torch.sin(1.0 + 2.0 * steps).view(7, self.inputs)

    def _probe_values(self, theta: Tensor) -> Tensor:
        with torch.no_grad():
            return self.values(theta, self._probe())

    def vetted(self, points: Tensor | None = None) -> "Network":
        """Fail or warn now if the model cannot be trained, at these points or in [-1, 1]^d."""
        x = self._probe() if points is None else points[:: 1 + len(points) // 9].to(self.theta0)
        name, first = "The model", partial(self.call, self.theta0)
        probes.refuse_random(name, first(x), first(x))
        noise = probes.noise_of(lambda _, x: first(x), x, x.abs().amax(0) + 1e-100)
        if probes.mixes(first, x, probes.tolerance_for(noise)):
            raise InputError(f"{name} {probes.MIXES}")
        with torch.enable_grad():
            values = self.call(self.theta0.clone().requires_grad_(), x)
        if any(isinstance(part, _KINKED) for part in self.module.modules()) or _kinked(values):
            warnings.warn(
                "The model uses ReLU or a relative, which is not smooth. Steps may collapse and "
                "the error bound may fail. Use tanh, sigmoid or SiLU.",
                NeuralFlowWarning,
                stacklevel=5,
            )
        elif not self.tuned:
            probes.refuse_wrong_gradient(name, lambda theta: self.call(theta, x), self.theta0)
        try:
            self.jacobian(self.theta0, x, x.new_ones(()))
        except (UserError, RuntimeError) as error:
            raise InputError(f"{error}. Use torch operations that vmap supports.") from error
        return self


def _is_json(value: Any) -> bool:
    try:
        return json.loads(json.dumps(value, allow_nan=False)) == value
    except (TypeError, ValueError):
        return False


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
