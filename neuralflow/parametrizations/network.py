"""Any `nn.Module` as a function of one flat parameter vector θ."""

import copy
import warnings
import zlib
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, jacrev, vmap

from neuralflow import checks
from neuralflow.errors import CheckpointError, InputError, NeuralFlowWarning
from neuralflow.parametrizations import layered, mlp
from neuralflow.stepping.kernels import scratch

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
    ) -> None:
        if not isinstance(module, nn.Module):
            raise InputError(f"The model must be a torch.nn.Module instance, not {module!r}.")
        checks.one_of("jacobian", jacobian, ("auto", "layered", "jacrev"))
        if any(parameter.is_complex() for parameter in module.parameters()):
            raise InputError("The model has complex parameters. Use real ones, two for each.")
        self.module = copy.deepcopy(module).to(device=device, dtype=torch.float64).eval()
        self.inputs = inputs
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
        if jacobian == "layered" and self.layers is None:
            raise InputError(
                "jacobian=layered needs an nn.Sequential of linear layers and smooth activations, "
                "without frozen or tied weights. Use jacobian=auto."
            )
        self.tuned = layered.Layered(self.layers) if self.layers and jacobian != "jacrev" else None
        self.outputs = self._try_out()

    def values(self, theta: Tensor, x: Tensor) -> Tensor:
        """Differentiable in θ and x."""
        if self.tuned:
            return self.tuned.values(theta, x)
        return self.call(theta, x).reshape(len(x), -1).T

    def call(self, theta: Tensor, x: Tensor) -> Tensor:
        parts = theta.split([shape.numel() for shape in self.shapes])
        named = {name: parts[i].view(self.shapes[i]) for name, i in self.slots.items()}
        return functional_call(self.module, named, (x,), tie_weights=False)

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
        module = copy.deepcopy(self.module)
        parts = theta.detach().split([shape.numel() for shape in self.shapes])
        for parameter, part in zip((p for p in module.parameters() if p.requires_grad), parts):
            parameter.data.copy_(part.view_as(parameter))
        return module

    def fingerprint(self) -> list[Any]:
        """Tells models apart, also those that differ only in their `forward`."""
        state = [value.cpu().numpy().tobytes() for value in self.module.state_dict().values()]
        outputs = self._probe_values(self.theta0).cpu().numpy().tobytes()
        return [repr(self.module), self.slots, bool(self.tuned), zlib.crc32(outputs.join(state))]

    def export(self, theta: Tensor) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """What a checkpoint holds of this network. θ serves to recognize it again."""
        header = {
            "inputs": self.inputs,
            "mlp": mlp.describe(self.module) if self.layers else None,
            "class": type(self.module).__name__,
            "trainable": [name for name, p in self.module.named_parameters() if p.requires_grad],
        }
        tensors = {"model.probe": self._probe_values(theta)}
        if header["mlp"] is None:
            tensors |= {f"model.state.{k}": v for k, v in self.module.state_dict().items()}
        return header, tensors

    @classmethod
    def restore(
        cls,
        header: dict[str, Any],
        tensors: dict[str, Tensor],
        theta: Tensor,
        model: nn.Module | None,
    ) -> "Network":
        remedy = f"Pass an instance of its class, {header['class']}: nf.load(path, model=...)."
        if model is None and header["mlp"] is None:
            raise CheckpointError(f"This checkpoint holds a model of the user's own. {remedy}")
        try:
            module = mlp.mlp(**header["mlp"]) if model is None else copy.deepcopy(model).double()
            if header["mlp"] is None:
                prefix = "model.state."
                state = {k[len(prefix) :]: v for k, v in tensors.items() if k.startswith(prefix)}
                module.load_state_dict(state)
            for name, parameter in module.named_parameters():
                parameter.requires_grad_(header["mlp"] is not None or name in header["trainable"])
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", NeuralFlowWarning)
                network = cls(module, header["inputs"], device=theta.device)
            probe, stored = network._probe_values(theta), tensors["model.probe"]
            same = len(theta) == len(network.theta0) and probe.shape == stored.shape
        except (RuntimeError, AttributeError) as error:
            raise CheckpointError(f"The model does not fit ({error}). {remedy}") from None
        if not same or (probe - stored).abs().max() > 1e-6 * stored.abs().max():
            raise CheckpointError(f"The model computes another function than was saved. {remedy}")
        return network

    def _probe(self) -> Tensor:
        steps = torch.arange(7 * self.inputs, dtype=torch.float64, device=self.theta0.device)
        return torch.sin(1.0 + 2.0 * steps).view(7, self.inputs)

    def _probe_values(self, theta: Tensor) -> Tensor:
        with torch.no_grad():
            return self.values(theta, self._probe())

    def _try_out(self) -> int:
        """Fail or warn now, before any work. Returns the number of outputs."""
        x = self._probe()
        try:
            with torch.enable_grad():
                values = self.call(self.theta0.clone().requires_grad_(), x)
            one = x.new_ones(())
            block = self.jacobian(self.theta0, x, one)[1][:-1].detach()
        except Exception as error:
            raise InputError(
                f"The model failed on a float64 batch of shape (nodes, {self.inputs}): {error}. It "
                "must map such a batch row by row, using torch operations that vmap supports."
            ) from error
        if any(isinstance(part, _KINKED) for part in self.module.modules()) or _kinked(values):
            warnings.warn(
                "The model uses ReLU or a relative, which is not smooth. Steps may collapse and "
                "the error bound may fail. Use tanh, sigmoid or SiLU.",
                NeuralFlowWarning,
                stacklevel=5,
            )
        elif not self.tuned:
            self._compare_with_differences(block)
        return values.numel() // len(x)

    def _compare_with_differences(self, block: Tensor) -> None:
        index = torch.arange(len(self.theta0), dtype=torch.float64, device=block.device)
        nudge = 1e-7 * torch.cos(index)
        ahead, behind = (self._probe_values(self.theta0 + sign * nudge) for sign in (1, -1))
        gap = (ahead - behind) / 2 - torch.einsum("p,pon->on", nudge, block)
        if gap.abs().max() > 1e-3 * (ahead - behind).abs().max() + 1e-13 * ahead.abs().max():
            raise InputError(
                "The model's derivative disagrees with its values. Avoid detach, math and "
                "torch.tensor([...]) in forward (use torch.stack), and do not mix a batch's rows."
            )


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
