"""A flow map at one time, as a module that does not need this package.

Such a module is made of torch's own classes and the user's model, so it can be pickled, scripted
and exported. What is not a plain layer is recorded as a graph of torch.fx.
"""

from collections import OrderedDict
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor, fx, nn

from neuralflow.flowmap.chain import Application
from neuralflow.flowmap.link import AffineFrame, Link, SigmoidLayers, Traceable
from neuralflow.parametrizations.mlp import linear
from neuralflow.parametrizations.network import Network
from neuralflow.quadrature import Box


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


def standalone_chain(applications: Sequence[Application]) -> nn.Module:
    """Return the composition of these links. A repeated one is the same module each time."""
    modules: dict[int, nn.Module] = {}
    for application in applications:
        if id(application) not in modules:
            modules[id(application)] = _link_module(application.link, application.theta)
    return nn.Sequential(*(modules[id(application)] for application in applications)).eval()


def _link_module(link: Link, theta: Tensor) -> fx.GraphModule:
    """Record the link's own code as a graph, for inputs of shape (..., d) and any dtype."""
    root = nn.Module()
    graph = fx.Graph()
    tracer = fx.proxy.GraphAppendingTracer(graph)
    given: Traceable = fx.Proxy(graph.placeholder("x"), tracer)

    def buffer(name: str, value: Tensor) -> fx.Proxy:
        root.register_buffer(name, value.clone(memory_format=torch.contiguous_format))
        return fx.Proxy(graph.get_attr(name), tracer)

    def parameter(name: str, value: Tensor) -> fx.Proxy:
        copy = value.clone(memory_format=torch.contiguous_format)
        root.register_parameter(name, nn.Parameter(copy))
        return fx.Proxy(graph.get_attr(name), tracer)

    # The names are the keys of the module's state dict.
    frame = AffineFrame(
        inputs=buffer("inputs", link.frame.inputs),
        center=buffer("center", link.frame.center),
        axes=buffer("axes", link.frame.axes),
        scale=buffer("scale", link.frame.scale),
    )
    d = len(link.frame.scale)
    # `unflatten` refuses a last axis of another length, which `reshape` alone would regroup.
    states = given if d == 1 else given.unflatten(-1, (1, d))
    x = states.type_as(frame.scale).reshape(-1, d)
    z = frame.inward(x)
    if link.network is None:
        layers = link.sigmoid_layers(theta)
        outputs = SigmoidLayers(
            weight=parameter("weight", layers.weight),
            bias=parameter("bias", layers.bias),
            outer=parameter("outer", layers.outer),
            linear=parameter("linear", layers.linear),
            shift=parameter("shift", layers.shift),
        ).outputs(z)
    else:
        root.network = link.network.module_at(theta)
        outputs = fx.Proxy(graph.call_module("network", (z[0].t().node,)), tracer)
        outputs = outputs.reshape(-1, d).t().unsqueeze(0)
    graph.output(frame.add_outputs(x, outputs).reshape_as(given).node)
    return fx.GraphModule(root, graph, "Link")


def _dtype_hook() -> fx.GraphModule:
    """Return a forward pre-hook that gives the input the dtype of the weights.

    It is a graph, since that is pickled whole. A function would be pickled by its name.
    """
    graph = fx.Graph()
    tracer = fx.proxy.GraphAppendingTracer(graph)
    module: Traceable = fx.Proxy(graph.placeholder("module"), tracer)
    positional: Traceable = fx.Proxy(graph.placeholder("positional"), tracer)
    named: Traceable = fx.Proxy(graph.placeholder("named"), tracer)
    x = (positional + (named.get("input"),))[0]  # however it was passed
    graph.output(((x.type_as(module[0].weight).node,), {}))
    return fx.GraphModule({}, graph)
