"""Any `nn.Module` as a parametrization Φ: a function of one flat vector θ, with its derivatives.

A plain stack of layers takes the hand-written passes of `layered`. Any other module is called with
its parameters swapped for views of θ, and is differentiated by `torch.func`.
"""

import threading
from functools import cached_property, partial

import torch
from torch import Tensor, nn
from torch.func import functional_call, jacrev, vjp, vmap

from neuralflow import limits
from neuralflow.errors import InputError, UserError
from neuralflow.intake.blame import as_user_error
from neuralflow.intake.modules import is_lazy, materialize, private_copy
from neuralflow.linalg.kernels import scratch
from neuralflow.parametrizations import mlp
from neuralflow.parametrizations.jets import AutogradJet, Jet, StackJet
from neuralflow.parametrizations.layered import LayerStack, stack_layers
from neuralflow.parametrizations.series import MultiIndexSet
from neuralflow.threads import module_threads

#: Stored layouts hold the values at these points, so their number is part of the file format.
_PROBE_POINTS = 7
#: In one and two dimensions a subset's columns are much alike: so many count as one.
_SUBSET_REDUNDANCY = {1: 4, 2: 2}


class Network:
    """A private float64 copy of a module. θ (P,) holds its trainable parameters, tied ones once.

    Points x have the shape (nodes, inputs), and values (outputs, nodes).

    Args:
        jacobian: "layered" insists on the passes for a plain stack, "jacrev" never takes them, and
            "auto" takes them where it can.
        seed: For the first weights of lazy layers.
    """

    #: How many parameters a step moves, or None if it moves all.
    subset: int | None = None

    def __init__(
        self,
        module: nn.Module,
        inputs: int,
        jacobian: str = "auto",
        device: torch.device | None = None,
        seed: int = 0,
    ) -> None:
        _check_module(module)
        self.jacobian_mode = jacobian
        self.inputs = inputs
        self.module = private_copy(module, device)
        if is_lazy(self.module):
            self.module = self._materialized(seed)
        self._lock = threading.RLock()

        trainable = _trainable(self.module)
        if not trainable:
            raise InputError("The model has no trainable parameters. Unfreeze some.")
        self.shapes = [parameter.shape for parameter in trainable]
        self.theta0 = torch.cat([parameter.detach().flatten() for parameter in trainable])
        #: For each name under which the module holds a trainable tensor, its place in `shapes`.
        self.slots = _slots(self.module)

        #: The layers of a plain stack, and the arguments of a built-in network. Otherwise None.
        self.layers = stack_layers(self.module)
        self.description = mlp.describe(self.module) if self.layers else None
        if jacobian == "layered" and self.layers is None:
            raise InputError(
                "jacobian=layered needs an nn.Sequential of linear layers and smooth activations, "
                "without frozen or tied weights. Use jacobian=auto."
            )
        self.stack = LayerStack(self.layers) if self.layers and jacobian != "jacrev" else None
        try:
            self.outputs = len(self.probe_values(self.theta0))
        except (UserError, RuntimeError) as error:
            remedy = f"It must map a float64 batch of shape (nodes, {inputs}) row by row."
            raise InputError(f"{error}. {remedy}") from error.__cause__ or error

    @property
    def moving_parameters(self) -> int:
        """How many parameters a step moves."""
        return self.subset or len(self.theta0)

    def parameters_for_quadrature(self, dimension: int) -> int:
        """Return the number of parameters for which the default quadrature is sized."""
        if self.subset:
            return self.subset // _SUBSET_REDUNDANCY.get(dimension, 1)
        return len(self.theta0)

    def all_parameters(self, theta: Tensor) -> Tensor:
        """Return all parameters of the module. They are θ, unless a subclass moves only some."""
        return theta

    def values(self, theta: Tensor, x: Tensor) -> Tensor:
        """Return Φ(θ) at the points x, differentiably in both."""
        if self.stack:
            return self.stack.values(theta, x)
        return self.call(theta, x).reshape(len(x), -1).T

    def jacobian(self, theta: Tensor, x: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        """Return the values u, and a (P + 1, outputs, nodes) block that starts with scale · ∂u/∂θ.

        The last slice is left for the right-hand side of the least-squares problem.
        """
        if self.stack:
            return self.stack.jacobian(theta, x, scale)
        values = self.values(theta, x)
        block = scratch((len(theta) + 1, *values.shape), theta)
        with module_threads():
            derivative = vmap(jacrev(self.at_point), in_dims=(None, 0))(theta, x)
        torch.mul(derivative.permute(2, 1, 0), scale, out=block[:-1])
        return values, block

    def tangent(self, theta: Tensor, v: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return Φ(θ) and Φ'(θ) v at the points x."""
        if self.stack:
            return self.stack.tangent(theta, v, x)
        return torch.autograd.functional.jvp(lambda theta: self.values(theta, x), theta, v)

    def linearized_values(self, theta: Tensor, w: Tensor, x: Tensor) -> Tensor:
        """Return Φ(θ) + Φ'(θ) w at the points x, differentiably in all three."""
        if self.stack and self.stack.closed_form_slopes:
            values, tangent = self.stack.tangent(theta, w, x)
            return values + tangent
        # Not every module has a forward mode, so transpose the linear map Φ'(θ)ᵀ in reverse mode.
        values, transposed = vjp(lambda theta: self.values(theta, x), theta)[:2]
        jacobian_times = vjp(lambda weights: transposed(weights)[0], torch.zeros_like(values))[1]
        return values + jacobian_times(w)[0]

    def jet(self, theta: Tensor, inputs: Tensor, orders: MultiIndexSet) -> Jet:
        """Return the outputs' Taylor series, from the inputs' series (channels, inputs, nodes)."""
        if self.stack:
            return StackJet(self.stack, theta, inputs, orders)
        return AutogradJet(self, theta, inputs, orders)

    def at_point(self, theta: Tensor, point: Tensor) -> Tensor:
        """Return the outputs at one point, in a form that `vmap` can map over θ and points."""
        return self.call(theta, point[None]).reshape(-1)

    def call(self, theta: Tensor, x: Tensor) -> Tensor:
        """Return what the module's own `forward` gives with the parameters θ."""
        return self._call_with(self._unflatten(theta), x)

    def module_at(self, theta: Tensor) -> nn.Module:
        """Return a fresh copy of the module with these parameters."""
        module = private_copy(self.module)
        for parameter, tensor in zip(_trainable(module), self._unflatten(theta.detach())):
            parameter.data.copy_(tensor)
        return module

    def by_last_layer(self, factors: Tensor) -> Tensor:
        """Return a vector like θ: each output's factor on its row of the last linear layer, else 1.

        If that layer has no row for each output, all of it gets the least factor.
        """
        vector = torch.ones_like(self.theta0)
        linears = [part for part in self.module.modules() if isinstance(part, nn.Linear)]
        in_last = {id(parameter) for layer in linears[-1:] for parameter in layer.parameters()}
        for parameter, tensor in zip(_trainable(self.module), self._unflatten(vector)):
            if id(parameter) in in_last:
                rows = tensor.view(len(tensor), -1)
                rows *= factors[:, None] if len(rows) == len(factors) else factors.min()
        return vector

    def zero_output_parameters(self, outputs: Tensor | None = None) -> Tensor | None:
        """Return θ₀ with the last linear layer set to zero, or None unless that makes Φ zero.

        With `outputs`, a boolean mask, this concerns only those.
        """
        if outputs is None:
            outputs = self.theta0.new_ones(self.outputs, dtype=torch.bool)
        theta = self.theta0 * self.by_last_layer((~outputs).double())
        return None if self.probe_values(theta)[outputs].any() else theta

    def probe(self) -> Tensor:
        """Return a few fixed points in [-1, 1]^inputs, at which models are checked and compared."""
        device = next(self.module.parameters()).device
        counter = torch.arange(_PROBE_POINTS * self.inputs, dtype=torch.float64, device=device)
        return torch.sin(1.0 + 2.0 * counter).view(_PROBE_POINTS, self.inputs)

    def probe_values(self, theta: Tensor) -> Tensor:
        with torch.no_grad():
            return self.values(theta, self.probe())

    @cached_property
    def _working_copy(self) -> nn.Module:
        """The copy that is called: a call swaps its parameters, and may leave activations in it."""
        return private_copy(self.module)

    def _unflatten(self, theta: Tensor) -> list[Tensor]:
        """Return views of θ, one for each trainable parameter."""
        pieces = theta.split([shape.numel() for shape in self.shapes])
        return [piece.view(shape) for piece, shape in zip(pieces, self.shapes)]

    def _call_with(self, tensors: list[Tensor], x: Tensor) -> Tensor:
        named = {name: tensors[index] for name, index in self.slots.items()}
        try:
            with self._lock, module_threads():
                return functional_call(self._working_copy, named, (x.clone(),), tie_weights=False)
        except Exception as error:
            raise as_user_error("The model", error) from error

    def _materialized(self, seed: int) -> nn.Module:
        """Return the module after a first call, which gives its lazy layers their shapes."""
        try:
            materialize(partial(self.module, self.probe()), seed)
        except Exception as error:
            raise as_user_error("The model", error) from error
        return private_copy(self.module)


def _check_module(module: nn.Module) -> None:
    """Refuse, before it is copied, what is no real-valued module or is too large."""
    if not isinstance(module, nn.Module):
        raise InputError(f"The model must be a torch.nn.Module instance, not {module!r}.")
    if any(parameter.dtype.is_complex for parameter in module.parameters()):
        raise InputError("The model has complex parameters. Use real ones, two for each.")
    shaped = [p for p in _trainable(module) if not isinstance(p, nn.UninitializedParameter)]
    limits.check_model(sum(parameter.numel() for parameter in shaped))


def _trainable(module: nn.Module) -> list[nn.Parameter]:
    return [parameter for parameter in module.parameters() if parameter.requires_grad]


def _slots(module: nn.Module) -> dict[str, int]:
    """A tied tensor has a name in each layer, but a layer that is used twice is named only once.

    Under both its names, `functional_call` would swap that layer's parameters twice.
    """
    index = {id(parameter): k for k, parameter in enumerate(_trainable(module))}
    return {
        f"{prefix}.{name}".lstrip("."): index[id(parameter)]
        for prefix, layer in module.named_modules()
        for name, parameter in layer.named_parameters(recurse=False, remove_duplicate=False)
        if id(parameter) in index
    }
