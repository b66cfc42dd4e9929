"""A network as a function of a few of its parameters. Only their columns are ever formed."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import linear
from torch.overrides import TorchFunctionMode

from neuralflow.linalg.arrays import tensor_of
from neuralflow.linalg.kernels import product, scratch
from neuralflow.parametrizations.jets import ByAutograd, Jet, ThroughLayers
from neuralflow.parametrizations.network import Network
from neuralflow.parametrizations.series import Orders

#: Nodes go in chunks of so many activations: through a stack, so that a layer stays in the cache,
#: and through autograd, where copied parameters count too. A stack keeps them up to so many.
_IN_STACKS, _IN_GRAPHS, _KEPT = 2**18, 2**21, 2**23
#: Fewer nodes than this would make the products with the weights slow.
_FEWEST = 128


class Part(Network):
    """θ holds the entries `picked` (ascending) of `base`, and the others stay as they are there."""

    def __init__(self, whole: Network, base: Tensor, picked: Tensor) -> None:
        vars(self).update(vars(whole) | ({} if whole.tuned else {"_called": whole._called}))
        self.whole, self.base, self.picked, self.theta0 = whole, base, picked, base[picked]

    @cached_property
    def copied(self) -> int:
        """The entries of the parameters that are used outside `linear`, which each node copies."""
        with self._changed(self.theta0) as (tensors, mode):
            self.call_with(tensors, self.probe()[:1])
        return sum(each.numel() for each in mode.copies.values())

    def filled(self, theta: Tensor) -> Tensor:
        return self.base.index_put((self.picked,), theta)

    def within(self, start: int, size: int) -> tuple[slice, Tensor]:
        """The part of θ that lies in a stretch of the parameters, and its places there."""
        first, last = torch.searchsorted(self.picked, self.picked.new_tensor([start, start + size]))
        return slice(int(first), int(last)), self.picked[first:last] - start

    def values(self, theta: Tensor, x: Tensor) -> Tensor:
        return self.whole.values(self.filled(theta), x)

    def tangent(self, theta: Tensor, v: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        direction = torch.zeros_like(self.base).index_put((self.picked,), v)
        return self.whole.tangent(self.filled(theta), direction, x)

    def jet(self, theta: Tensor, inputs: Tensor, orders: Orders) -> "Columns":
        return Columns(self, theta.detach(), inputs, orders)

    def jacobian(self, theta: Tensor, x: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        found = self.jet(theta, x.T[None], Orders([]))
        block = scratch((len(theta) + 1, *found.values.shape[1:]), theta)
        torch.mul(found.of_channel(0), scale, out=block[:-1])
        return found.values[0], block

    def at_one(self, theta: Tensor, point: Tensor) -> Tensor:
        """Under `vmap` the nodes share their weights, and only the changes are their own."""
        with self._changed(theta) as (tensors, _):
            return self.call_with(tensors, point[None]).reshape(-1)

    @contextmanager
    def _changed(self, theta: Tensor) -> Iterator[tuple[list[Tensor], "_Changed"]]:
        tensors, change, changes, start = self.tensors(self.base), theta - self.theta0, {}, 0
        for tensor in tensors:
            (some, places), start = self.within(start, tensor.numel()), start + tensor.numel()
            if len(places):
                changes[id(tensor)] = places, change[some]
        with _Changed(changes) as mode:
            yield tensors, mode


class _Changed(TorchFunctionMode):
    """Adds the changes of a few entries wherever a parameter is used."""

    def __init__(self, changes: dict[int, tuple[Tensor, Tensor]]) -> None:
        super().__init__()
        self.changes, self.copies = changes, dict[int, Tensor]()

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        named = {name: self._copy(value) for name, value in (kwargs or {}).items()}
        if (
            func is not linear
            or len(args) < 2
            or id(args[1]) not in self.changes
            or args[1].ndim != 2
        ):
            return func(*self._copy(args), **named)
        x, weight, *bias = args
        (places, change), x = self.changes[id(weight)], self._copy(x)
        rows, columns = places // weight.shape[1], places % weight.shape[1]
        found = linear(x, weight, *self._copy(bias), **named)
        return found.index_add(-1, rows, x.index_select(-1, columns) * change)

    def _copy(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._copy, value))
        if id(value) in self.changes and id(value) not in self.copies:
            self.copies[id(value)] = (
                value.flatten().index_add(0, *self.changes[id(value)]).view_as(value)
            )
        return self.copies.get(id(value), value)


class Columns:
    """A `Jet` that keeps each channel's derivative by θ, since a tangent then costs no pass."""

    def __init__(self, part: Part, theta: Tensor, inputs: Tensor, orders: Orders) -> None:
        self.part, self.theta, self.inputs, self.orders = part, theta, inputs, orders
        each = 1 + len(inputs) * sum(shape[0] for shape in part.shapes if len(shape) > 1)
        nodes, size = (
            inputs.shape[-1],
            max(_FEWEST, (_IN_STACKS if part.tuned else _IN_GRAPHS) // each),
        )
        self._chunks = [slice(start, start + size) for start in range(0, nodes, size)]
        self._kept, self._passes = dict[int, Tensor](), list[tuple[slice, Jet]]()
        self._passes = list(self._forward()) if nodes * each <= _KEPT and part.tuned else []
        self.values = torch.cat([each.values for _, each in self._forward()], -1)

    def of_channel(self, channel: int) -> Tensor:
        """(parameters, outputs, nodes)"""
        if channel not in self._kept:
            found = self.theta.new_empty(len(self.theta), *self.values.shape[1:])
            for output in range(found.shape[1]):
                weights = torch.zeros_like(self.values[: channel + 1])
                weights[channel, output] = 1
                (self._of_stack if self.part.tuned else self._of_module)(weights, found[:, output])
            self._kept[channel] = found
        if len(self._kept) == len(self.values):
            self._passes = []
        return self._kept[channel]

    def tangent(self, v: Tensor, channels: int | None = None) -> Tensor:
        columns = map(self.of_channel, range(len(self.values[:channels])))
        return torch.stack([product(v, each.flatten(1)).view(each.shape[1:]) for each in columns])

    def rows(self, weights: Tensor, out: Tensor) -> None:
        out.zero_()
        for channel, output in weights.any(2).nonzero().tolist():
            out.addcmul_(self.of_channel(channel)[:, output], weights[channel, output])

    def _forward(self) -> Iterator[tuple[slice, Jet]]:
        if self._passes:
            return iter(self._passes)
        whole, weights = self.part.whole, self.part.filled(self.theta)
        return ((c, whole.jet(weights, self.inputs[..., c], self.orders)) for c in self._chunks)

    @np.errstate(all="ignore")
    def _of_stack(self, weights: Tensor, out: Tensor) -> None:
        for nodes, each in self._forward():
            for place, *sides in cast(ThroughLayers, each).backward(weights[..., nodes]):
                (offset, rows, columns, bias), (back, before) = place, map(tensor_of, sides)
                some, places = self.part.within(offset, rows * columns)
                terms = back[:, places // columns] * before[: len(back), places % columns]
                out[some, nodes] = terms.sum(0)
                some, places = self.part.within(offset + rows * columns, bias)
                out[some, nodes] = back[0, places]

    def _of_module(self, weights: Tensor, out: Tensor) -> None:
        size = max(1, min(self._chunks[0].stop, _IN_GRAPHS // (self.part.copied + 1)))
        for some in (slice(start, start + size) for start in range(0, out.shape[1], size)):
            each = ByAutograd(self.part, self.theta, self.inputs[..., some], self.orders)
            each.rows(weights[..., some], out[:, some])
