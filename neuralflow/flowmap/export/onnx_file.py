"""A flow map as an ONNX model, from the inputs x (batch, m) and one time t to y (batch, d).

The graph makes no choice in Python. Each link stands in loops whose counts follow from t: one for
its whole applications before t, and one that runs once if the link covers t, and else not at all.
A time outside the interval gives NaN.
"""

import json
from functools import partial

import numpy as np
import onnx
from onnx import helper

from neuralflow.flowmap.description.layers import LayeredLink
from neuralflow.flowmap.description.operations import converted
from neuralflow.flowmap.description.whole import Description
from neuralflow.flowmap.export.identifiers import one_line
from neuralflow.flowmap.export.onnx_graph import Graph, Symbol
from neuralflow.flowmap.export.summary import Summary

#: Old enough for the runtimes of the last years.
_OPSET = 17
_IR_VERSION = 8


def onnx_model(
    description: Description[LayeredLink], summary: Summary, dtype: np.dtype
) -> onnx.ModelProto:
    graph = Graph(dtype)
    symbolic = converted(description, graph.ops)
    x = Symbol(graph, "x")
    inputs = [
        helper.make_tensor_value_info("x", graph.element_type, ["batch", len(summary.inputs)])
    ]
    if summary.fixed_time is None:
        inputs.append(helper.make_tensor_value_info("t", graph.element_type, []))
        y = _at_any_time(graph, symbolic, x, Symbol(graph, "t").reshape(()))
    else:
        y = _at_the_end(graph, symbolic, x)
    graph.nodes.append(helper.make_node("Identity", [y.name], ["y"]))
    output = helper.make_tensor_value_info("y", graph.element_type, ["batch", len(summary.outputs)])
    model = helper.make_model(
        helper.make_graph(graph.nodes, "flow_map", inputs, [output], [*graph.constants.values()]),
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
        producer_name="neuralflow",
        doc_string="\n".join(map(one_line, summary.lines())),
    )
    facts = {"inputs": summary.inputs, "outputs": summary.outputs, "domain": summary.axes.ranges}
    helper.set_model_props(model, {key: json.dumps(value) for key, value in facts.items()})
    return model


def _at_the_end(graph: Graph, description: Description[LayeredLink], x: Symbol) -> Symbol:
    states = description.coordinates.entering(x).T
    for link, span in enumerate(description.schedule.spans):
        once = partial(description.after, link)
        states = (
            graph.loop(np.array(span.repeats), once, states) if span.repeats > 1 else once(states)
        )
    return description.leaving(states.T, x)


def _at_any_time(
    graph: Graph, description: Description[LayeredLink], x: Symbol, t: Symbol
) -> Symbol:
    schedule = description.schedule
    low, high = schedule.interval
    tau = graph.node("Max", graph.node("Min", t, high), low) * schedule.direction
    current = graph.count_of(tau >= np.array(schedule.starts[1:]))  # the application's index
    origins = np.array([application.origin for application in schedule.applications])
    origin = graph.node("Gather", origins, current)

    states = description.coordinates.entering(x).T
    first = 0  # the index of the link's first application
    for link, span in enumerate(schedule.spans):
        begun = current - np.array(first)
        if span.repeats > 1 or schedule.is_passed_on(link):
            finished = graph.node("Clip", begun, np.array(0), np.array(span.repeats))
            needed = finished * graph.count_of(origin <= np.array(first))
            states = graph.loop(needed, partial(description.after, link), states)
        covers = (begun >= np.array(0)) & (begun < np.array(span.repeats))
        shift = graph.node("Cast", begun, to=graph.element_type) * span.period
        moving = partial(_at_link_time, graph, description, link, tau - shift)
        states = graph.loop(graph.count_of(covers), moving, states)
        first += span.repeats

    y = description.leaving(states.T, x)
    return graph.node("Where", description.coverage.covers_times(t), y, np.nan)


def _at_link_time(
    graph: Graph, description: Description[LayeredLink], index: int, tau: Symbol, states: Symbol
) -> Symbol:
    """Return the chain states after a link, whose θ comes from Horner's rule."""
    link = description.links[index]
    step = graph.ops.searchsorted(link.starts[1:], tau)
    s = (tau - graph.node("Gather", link.starts, step)) / graph.node("Gather", link.lengths, step)
    terms = [graph.node("Gather", term, step) for term in link.coefficients.swapaxes(0, 1)]
    theta = terms.pop()
    for term in reversed(terms):
        theta = theta * s + term
    return description.carrying(link.applied(link.layers_of(theta, ()), states), states)
