"""Any `nn.Module` as a function of one flat parameter vector θ."""

import threading
from functools import cached_property, partial

import torch
from torch import Tensor, nn
from torch.func import functional_call, jacrev, vjp, vmap

from neuralflow import limits
from neuralflow.errors import InputError, UserError
from neuralflow.intake.blame import blamed
from neuralflow.intake.modules import is_lazy, materialize, private_copy
from neuralflow.linalg.kernels import scratch
from neuralflow.parametrizations import layered, mlp
from neuralflow.parametrizations.jets import ByAutograd, Jet, ThroughLayers
from neuralflow.parametrizations.series import Orders
from neuralflow.threads import for_a_module


class Network:
    """A private float64 copy of a module. θ holds its trainable parameters, tied ones once.

    Inputs have shape (nodes, inputs), and values (outputs, nodes).
    """

    #: How many parameters a step moves, if not all.
    subset: int | None = None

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
        known = (p for p in module.parameters() if not isinstance(p, nn.UninitializedParameter))
        limits.check_model(sum(p.numel() for p in known if p.requires_grad))
        self.module, self.inputs = private_copy(module, device), inputs
        if is_lazy(self.module):
            self.module = self._materialized(seed)
        self.layers, self._lock = layered.flatten(self.module), threading.RLock()
        trainable = [p for p in self.module.parameters() if p.requires_grad]
        if not trainable:
            raise InputError("The model has no trainable parameters. Unfreeze some.")
        self.shapes = [p.shape for p in trainable]
        self.theta0 = torch.cat([p.detach().flatten() for p in trainable])
        # One name for each slot: a layer that is used twice must be swapped only once.
        index = {id(p): i for i, p in enumerate(trainable)}
        self.slots = {
            f"{prefix}.{name}".lstrip("."): index[id(p)]
            for prefix, part in self.module.named_modules()
            for name, p in part.named_parameters(recurse=False, remove_duplicate=False)
            if id(p) in index
        }
        self.description = mlp.describe(self.module) if self.layers else None
        if jacobian == "layered" and self.layers is None:
            raise InputError(
                "jacobian=layered needs an nn.Sequential of linear layers and smooth activations, "
                "without frozen or tied weights. Use jacobian=auto."
            )
        self.tuned = layered.Layered(self.layers) if self.layers and jacobian != "jacrev" else None
        try:
            self.outputs = len(self.probe_values(self.theta0))
        except (UserError, RuntimeError) as error:
            form = f"It must map a float64 batch of shape (nodes, {inputs}) row by row."
            raise InputError(f"{error}. {form}") from error.__cause__ or error

    @cached_property
    def _called(self) -> nn.Module:
        """A call swaps a module's parameters, and may leave activations in it."""
        return private_copy(self.module)

    @property
    def moved(self) -> int:
        return self.subset or len(self.theta0)

    def served(self, dimension: int) -> int:
        """How many parameters default nodes are for. In few dimensions a subset's are alike."""
        return self.subset // {1: 4, 2: 2}.get(dimension, 1) if self.subset else len(self.theta0)

    def filled(self, theta: Tensor) -> Tensor:
        """All of the module's parameters, where θ holds only some."""
        return theta

    def jet(self, theta: Tensor, inputs: Tensor, orders: Orders) -> Jet:
        """`inputs` is a series, (channels, inputs, nodes)."""
        if self.tuned:
            return ThroughLayers(self.tuned, theta, inputs, orders)
        return ByAutograd(self, theta, inputs, orders)

    def values(self, theta: Tensor, x: Tensor) -> Tensor:
        """Differentiable in θ and x."""
        if self.tuned:
            return self.tuned.values(theta, x)
        return self.call(theta, x).reshape(len(x), -1).T

    def call(self, theta: Tensor, x: Tensor) -> Tensor:
        return self.call_with(self.tensors(theta), x)

    def tensors(self, theta: Tensor) -> list[Tensor]:
        """Views of θ, one for each trainable parameter."""
        parts = theta.split([shape.numel() for shape in self.shapes])
        return [part.view(shape) for part, shape in zip(parts, self.shapes)]

    def call_with(self, tensors: list[Tensor], x: Tensor) -> Tensor:
        named = {name: tensors[i] for name, i in self.slots.items()}
        try:
            with self._lock, for_a_module():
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
        with for_a_module():
            derivative = vmap(jacrev(self.at_one), in_dims=(None, 0))(theta, x)
        torch.mul(derivative.permute(2, 1, 0), scale, out=block[:-1])
        return values, block

    def tangent(self, theta: Tensor, v: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The values, and their derivative along v."""
        if self.tuned:
            return self.tuned.tangent(theta, v, x)
        return torch.autograd.functional.jvp(lambda theta: self.values(theta, x), theta, v)

    def carried(self, theta: Tensor, w: Tensor, x: Tensor) -> Tensor:
        """Φ(θ) + Φ'(θ) w. Differentiable in all three."""
        if self.tuned and self.tuned.plain:
            values, change = self.tuned.tangent(theta, w, x)
            return values + change
        # Two reverse passes, since not every module has a forward mode.
        values, pull = vjp(lambda theta: self.values(theta, x), theta)[:2]
        return values + vjp(lambda weights: pull(weights)[0], torch.zeros_like(values))[1](w)[0]

    def module_at(self, theta: Tensor) -> nn.Module:
        """A fresh copy of the module with these parameters."""
        module = private_copy(self.module)
        parts = self.tensors(theta.detach())
        for parameter, part in zip((p for p in module.parameters() if p.requires_grad), parts):
            parameter.data.copy_(part)
        return module

    def silenced(self) -> Tensor | None:
        """θ₀ with the last layer at zero, if that makes all values zero."""
        theta = self.theta0.clone()
        last = [part for part in self.module.modules() if isinstance(part, nn.Linear)][-1:]
        own = {id(parameter) for layer in last for parameter in layer.parameters()}
        trainable = (p for p in self.module.parameters() if p.requires_grad)
        for parameter, part in zip(trainable, self.tensors(theta)):
            part *= id(parameter) not in own
        return None if self.probe_values(theta).any() else theta

    def _materialized(self, seed: int) -> nn.Module:
        try:
            materialize(partial(self.module, self.probe()), seed)
        except Exception as error:
            raise blamed("The model", error) from error
        return private_copy(self.module)

    def probe(self) -> Tensor:
        device = next(self.module.parameters()).device
        steps = torch.arange(7 * self.inputs, dtype=torch.float64, device=device)
        return torch.sin(1.0 + 2.0 * steps).view(7, self.inputs)

    def probe_values(self, theta: Tensor) -> Tensor:
        with torch.no_grad():
            return self.values(theta, self.probe())
