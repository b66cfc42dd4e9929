"""A flow map at one time, as a module that does not need this package.

Such a module is made of torch's own classes and the user's model, so it can be pickled, scripted
and exported. What is not a plain layer is recorded as a graph of torch.fx.
"""

from collections import OrderedDict
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor, fx, nn

from neuralflow.flowmap.axes import Axes
from neuralflow.flowmap.description.constraints import Constraints
from neuralflow.flowmap.description.coordinates import Coordinates
from neuralflow.flowmap.description.operations import Array
from neuralflow.flowmap.link import AffineFrame, Link, SigmoidLayers
from neuralflow.flowmap.state_frame import StateFrame
from neuralflow.parametrizations.mlp import linear
from neuralflow.parametrizations.network import Network
from neuralflow.quadrature import Box

_Described = TypeVar("_Described", Coordinates, Constraints, StateFrame)


class FixedLink(NamedTuple):
    """A link with fixed parameters."""

    link: Link
    theta: Tensor


def standalone(network: Network, theta: Tensor, box: Box) -> nn.Module:
    """Return x ↦ c + r · N((x − c) / r), for the box's centre c and half widths r.

    The network N works on the reference box [-1, 1]^d. A plain stack absorbs c and r into its
    outer layers, and any other model gets a fixed layer before and after it.
    """
    module = network.module_at(theta)
    ends = [module[0], module[-1]] if type(module) is nn.Sequential and network.layers else []
    affine_ends = [end for end in ends if isinstance(end, nn.Linear) and end.bias is not None]
    if len(affine_ends) == 2:
        first, last = affine_ends
        first.weight /= box.half
        first.bias.sub_(first.weight @ box.center)
        last.weight *= box.half[:, None]
        last.bias.copy_(box.from_reference(last.bias))
    else:
        to_reference = linear(torch.diag(1 / box.half), -box.center / box.half, trainable=False)
        from_reference = linear(torch.diag(box.half), box.center, trainable=False)
        module = nn.Sequential(to_reference, module, from_reference).eval()
    # TorchScript cannot compile the hook, and gets the layers without it.
    vars(module)["__prepare_scriptable__"] = partial(nn.Sequential, OrderedDict(module._modules))
    module.register_forward_pre_hook(_dtype_hook().forward, with_kwargs=True)
    return module


def standalone_framed(
    network: nn.Module, axes: Axes, box: Box, coordinates: Coordinates, frame: StateFrame
) -> nn.Module:
    """Return the map of one network, from the reference box of the free axes to this frame."""
    recorder = _Recorder()
    recorder.root.network = network
    x = recorder.inputs(coordinates)
    center = recorder.buffer("box_center", box.center)
    z = (axes.in_box(x) - center) / recorder.buffer("box_half", box.half)
    outputs = recorder.call("network", z).reshape(-1, coordinates.state_count)
    start = recorder.with_buffers(coordinates, "coordinates").start(x)
    states = recorder.with_buffers(frame, "states").states(outputs, start)
    return recorder.flow_map(states, coordinates)


def standalone_chain(
    applications: Sequence[FixedLink], coordinates: Coordinates, constraints: Constraints | None
) -> nn.Module:
    """Return the composition of these links. A repeated one is the same module each time."""
    modules: dict[int, nn.Module] = {}
    for application in applications:
        if id(application) not in modules:
            modules[id(application)] = _link_module(*application, coordinates.carried)
    links = [modules[id(application)] for application in applications]
    if coordinates.are_plain and constraints is None:
        return nn.Sequential(*links).eval()

    recorder = _Recorder()
    root = recorder.root
    x = recorder.inputs(coordinates)
    recorded = recorder.with_buffers(coordinates, "coordinates")
    states = recorded.entering(x)
    for index, link in enumerate(links):
        root.add_module(str(index), link)
        states = recorder.call(str(index), states)
    states = recorded.states(states)
    if constraints is not None:
        rules = recorder.with_buffers(constraints, "constraints")
        states = rules.enforce(states, recorded.start(x))
    return recorder.flow_map(states, coordinates)


class _Recorder:
    """A graph of torch.fx, with the module that holds its tensors."""

    def __init__(self) -> None:
        self.root = nn.Module()
        self.graph = fx.Graph()
        self.tracer = fx.proxy.GraphAppendingTracer(self.graph)
        self.given: Array = fx.Proxy(self.graph.placeholder("x"), self.tracer)

    def inputs(self, coordinates: Coordinates) -> Array:
        """Return a flow map's argument as (n, m), in the dtype of the module."""
        like = self.buffer("like", coordinates.is_log.new_zeros((), dtype=torch.float64))
        x = self.given.type_as(like)
        count = len(coordinates.is_log)
        if count > 1:  # this refuses a last axis of another length
            x = x.unflatten(-1, (1, count))
        return x.reshape(-1, count)

    def flow_map(self, states: Array, coordinates: Coordinates) -> nn.Module:
        """Return the module that gives the states (n, d) in the batch shape of its argument."""
        like = self.given
        if coordinates.matrix is not None:
            # One input may come without its axis.
            batch = like[..., :1] if len(coordinates.is_log) > 1 else like.squeeze(-1).unsqueeze(-1)
            like = batch + batch.new_zeros(coordinates.state_count)
        return self.module(states.reshape_as(like), "FlowMap").eval()

    def attribute(self, name: str) -> Array:
        return fx.Proxy(self.graph.get_attr(name), self.tracer)

    def buffer(self, name: str, value: Tensor) -> Array:
        self.root.register_buffer(name, value.clone(memory_format=torch.contiguous_format))
        return self.attribute(name)

    def parameter(self, name: str, value: Tensor) -> Array:
        copy = value.clone(memory_format=torch.contiguous_format)
        self.root.register_parameter(name, nn.Parameter(copy))
        return self.attribute(name)

    def with_buffers(self, described: _Described, prefix: str) -> _Described:
        """Return a dataclass whose tensors, also those in tuples, are buffers of the module."""

        def recorded(name: str, value: object) -> object:
            if isinstance(value, tuple):
                return tuple(recorded(f"{name}_{k}", each) for k, each in enumerate(value))
            return self.buffer(name, value) if isinstance(value, Tensor) else value

        entries: dict[str, Array] = {
            name: recorded(f"{prefix}_{name}", value) for name, value in vars(described).items()
        }
        return type(described)(**entries)

    def call(self, name: str, argument: Array) -> Array:
        return fx.Proxy(self.graph.call_module(name, (argument.node,)), self.tracer)

    def module(self, result: Array, name: str) -> fx.GraphModule:
        self.graph.output(result.node)
        return fx.GraphModule(self.root, self.graph, name)


def _link_module(link: Link, theta: Tensor, carried: int) -> fx.GraphModule:
    """Record the link's own code as a graph, for chain states of any batch shape and dtype."""
    recorder = _Recorder()
    given = recorder.given
    buffer = recorder.buffer
    parameter = recorder.parameter

    def layer_parameters(name: str, values: Sequence[Tensor]) -> list[Array]:
        return [parameter(f"{name}_{k}" if k else name, value) for k, value in enumerate(values)]

    # The names are the keys of the module's state dict.
    frame = AffineFrame(
        inputs=buffer("inputs", link.frame.inputs),
        center=buffer("center", link.frame.center),
        axes=buffer("axes", link.frame.axes),
        scale=buffer("scale", link.frame.scale),
    )
    d = len(link.frame.scale)
    size = d + carried
    # `unflatten` refuses a last axis of another length, which `reshape` alone would regroup.
    states = given if size == 1 else given.unflatten(-1, (1, size))
    x = states.type_as(frame.scale).reshape(-1, size)
    z = frame.inward(x)
    if link.network is None:
        layers = link.sigmoid_layers(theta)
        outputs = SigmoidLayers(
            weights=layer_parameters("weight", layers.weights),
            biases=layer_parameters("bias", layers.biases),
            outer=parameter("outer", layers.outer),
            linear=parameter("linear", layers.linear),
            shift=parameter("shift", layers.shift),
        ).outputs(z)
    else:
        recorder.root.network = link.network.module_at(theta)
        outputs = recorder.call("network", z[0].t()).reshape(-1, d).t().unsqueeze(0)
    return recorder.module(frame.add_outputs(x, outputs, carried).reshape_as(given), "Link")


def _dtype_hook() -> fx.GraphModule:
    """Return a forward pre-hook that gives the input the dtype of the weights.

    It is a graph, since that is pickled whole. A function would be pickled by its name.
    """
    graph = fx.Graph()
    tracer = fx.proxy.GraphAppendingTracer(graph)
    module: Array = fx.Proxy(graph.placeholder("module"), tracer)
    positional: Array = fx.Proxy(graph.placeholder("positional"), tracer)
    named: Array = fx.Proxy(graph.placeholder("named"), tracer)
    x = (positional + (named.get("input"),))[0]  # however it was passed
    graph.output(((x.type_as(module[0].weight).node,), {}))
    return fx.GraphModule({}, graph)
