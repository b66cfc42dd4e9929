"""The changes that the adaptive PDE scheme can make: a wider network, another mesh, other weights.

The first fit and the adaptation between steps decide when. No change alters the state, which
is the network Φ(θ) plus a correction Φ'(θ) w, since new neurons start with zero outgoing weights. A
*layout* is the stored description of a network and its mesh.
"""

from dataclasses import dataclass

from torch import Tensor

from neuralflow.parametrizations.layouts import layout_of
from neuralflow.parametrizations.mlp import from_description, parameter_count, widen_parameters
from neuralflow.parametrizations.network import Network
from neuralflow.pde.adaptive.neurons import wider
from neuralflow.pde.adaptive.placement import graded_cells
from neuralflow.pde.collocation import Collocation
from neuralflow.pde.form import Form
from neuralflow.runs.adaptation import NextSegment
from neuralflow.stepping.path import Layout
from neuralflow.stored import stored_keys


@dataclass(frozen=True)
class Sizing:
    """What the user has left to the scheme."""

    network_grows: bool
    nodes_move: bool
    seed: int  # of the random draws in either change


def next_mesh(
    pool: Collocation, importance: Tensor, cells: Tensor, oversampling: float, growing: bool
) -> Tensor:
    """Return a mesh with enough nodes for the present network, or for the next if it is `growing`.

    Args:
        pool: many points in the present mesh, `cells`.
        importance: of each of them, adding up to 1. The new nodes gather where it is large.
        oversampling: the factor on the usual number of nodes.
    """
    architecture = pool.network.description
    parameters = len(pool.network.theta0)
    if growing and architecture:
        parameters = parameter_count(wider(architecture))
    return graded_cells(pool, importance, cells, parameters * oversampling)


def reweighted(layout: Layout, weights: list[float] | None) -> Layout:
    """Return the layout with these weights of the components in the norm, if there are any."""
    return layout if weights is None else layout | {stored_keys(Form)["norm_weights"]: weights}


def resized(
    layout: Layout,
    nodes: Collocation,
    theta: Tensor,
    neurons: Tensor | None,
    cells: Tensor | None,
    seed: int,
) -> NextSegment:
    """Return the layout and the (θ, w) of the same function after either change, or both.

    Args:
        layout, nodes, theta: the present ones.
        neurons: those that the first layer gains, if the network is to grow.
        cells: the new mesh, if the nodes are to move.
    """
    if cells is not None:
        layout = layout | {"cells": cells}
    old = nodes.network.description
    if neurons is None or old is None:
        return NextSegment(layout, theta)
    new = wider(old)
    network = Network(from_description(new), old["inputs"], device=theta.device)
    inputs, _, _ = nodes.form(nodes.rule.points)
    weights_and_w = widen_parameters(
        old, new, theta.view(2, -1), neurons, inputs, [seed, len(theta)]
    )
    return NextSegment(layout | layout_of(network), weights_and_w.flatten())
