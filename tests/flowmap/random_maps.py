"""Flow maps of every kind with random weights, and their values by the formulas of training."""

from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np
import torch

from neuralflow.flowmap.flow_map import FlowMap
from neuralflow.flowmap.link import AffineFrame, Link, layer_key
from neuralflow.parametrizations.layouts import layout_of, restore_network
from neuralflow.parametrizations.mlp import mlp
from neuralflow.parametrizations.network import Network
from neuralflow.runs.record import Record
from neuralflow.stepping.path import Segment
from tests.helpers import doubles

D = 3


@dataclass(frozen=True)
class Kind:
    """`links` has a letter for each: c is composed, d direct, s sparse, and a digit the repeats."""

    links: str = "c"
    widths: tuple = (5,)
    activation: str | None = None  # of the paper's network, whose layers all move
    is_chain: bool = True
    has_parameters: bool = False  # four inputs, of which one is logarithmic and one fixed
    has_floor: bool = False
    invariants: int | None = None  # with a number, the states are also never negative
    is_refined: bool = False
    interval: tuple = (0.0, 2.0)
    unit: float = 1.0
    offset: float = 0.0


KINDS = {
    "repeats": Kind("c3c2", (9,), invariants=1, interval=(1.0, -3.0)),
    "study": Kind("ddcd", (4, 19), has_parameters=True, has_floor=True, invariants=2, unit=1e-6),
    "sparse": Kind("s2s", (3,), interval=(1e6, 1e6 + 1), unit=1e3, offset=1e6),
    "tanh": Kind("dd", (4, 3, 5), "tanh", is_chain=False, is_refined=True),
    "silu": Kind("cc", (4,), "silu", has_parameters=True),
    "gelu": Kind("d", (8, 3), "gelu", is_chain=False, has_parameters=True),
    "softplus": Kind("d", (5,), "softplus", is_chain=False, interval=(0.0, -1e-9)),
    "linear": Kind("d", (), "sigmoid", is_chain=False),
}


@cache
def random_map(name, seed=0):
    return FlowMap(random_record(KINDS[name], seed))


def random_record(kind, seed=0, names=None):
    rng = np.random.default_rng(seed)
    shared = _shared_entries(kind, names)
    counts = [int(letter) if letter.isdigit() else 1 for letter in kind.links]
    ends = np.linspace(*kind.interval, len(counts) + 1)
    path = []
    for letter, repeats, (start, end) in zip(kind.links, counts, pairwise(ends)):
        first_end = start + (end - start) / repeats
        layout, theta, size = _link(kind, letter, shared, rng)
        if kind.is_chain:
            entries = {"turn": first_end, "repeats": repeats, "direct": letter == "d"}
            layout["link"] = entries | {"depth": len(kind.widths)}
        segment = Segment.starting(shared | layout, start, theta)
        for t in [start + 0.3 * (first_end - start), start + 0.7 * (first_end - start), first_end]:
            theta = theta + size * _normal(rng, len(theta))
            segment.append(t, theta, size * _normal(rng, 3, len(theta)))
        for repeat in range(2, repeats + 1):
            t = end if repeat == repeats else start + repeat * (first_end - start)
            segment.append(t, theta, torch.zeros(3, len(theta)).double())
        path.append(segment)
    report = {"status": "ok", "reasons": [], "rtol": 1e-3, "peak_relative_error": 5e-4, "steps": 3}
    report["error_bound"] = 1.0
    state = {"bound.parts": torch.ones(1)} | ({"refined": theta + 0.1} if kind.is_refined else {})
    return Record("flow_map", path, report, {}, state)


def inputs_of(flow, count, seed=0):
    low, high = np.array(flow.domain).T
    return torch.tensor(low + (high - low) * np.random.default_rng(seed).random((count, len(low))))


def times_of(flow, count=12, seed=0):
    """Random ones in no order, and both ends."""
    fractions = np.random.default_rng(seed).random(count - 2)
    return np.r_[flow.t_start, flow.t_start + fractions * (flow.t_end - flow.t_start), flow.t_end]


def distance(found, wanted):
    """The largest difference, over the extent of its component."""
    wanted = np.asarray(wanted)
    assert np.shape(found) == wanted.shape
    return np.max(abs(np.asarray(found) - wanted) / np.ptp(wanted.reshape(-1, wanted.shape[-1]), 0))


def before_constraints(kind, record, x, t):
    """The states at one time, by the links and networks that training evaluates."""
    first = record.path[0].layout
    floor = x.new_tensor(first["outputs"]["floor"] or 1.0)
    u = x
    xi = x[:, :0]
    if kind.has_parameters:
        u = x @ x.new_tensor(first["outputs"]["matrix"]).T + x.new_tensor(
            first["outputs"]["offset"]
        )
        xi = torch.cat([x[:, :1].log(), x[:, 1:]], 1)
    start = torch.cat([(u / floor).asinh() if kind.has_floor else u, xi], 1)
    states = start
    sign = np.sign(kind.interval[1] - kind.interval[0])
    for segment in [each for each in record.path if sign * (t - each.times[0]) >= 0]:
        if not kind.is_chain:
            states = _of_one_network(kind, record, segment, xi[:, :3] if xi.numel() else x, t)
            continue
        link = Link.of(segment.layout)
        period = link.first_end - float(segment.times[0])
        states = start if link.is_direct else states
        for repeat in range(link.repeats):
            own_time = t - repeat * period
            if sign * (own_time - segment.times[0]) >= 0:
                states = link.values(segment.at(x.new_tensor([own_time]))[0], states)
    return floor * states[:, :D].sinh() if kind.has_floor else states[:, :D]


def _of_one_network(kind, record, segment, xi, t):
    low, high = xi.new_tensor(segment.layout["domain"]).T
    theta = segment.at(xi.new_tensor([t]))[0]
    if kind.is_refined and t == kind.interval[1]:
        theta = record.state["refined"]
    outputs = restore_network(segment.layout, None).values(
        theta, (2 * xi - low - high) / (high - low)
    )
    if kind.has_parameters:
        return 1 + 2 * outputs.T
    return (low + high + outputs.T * (high - low)) / 2


def _normal(rng, *shape):
    return torch.tensor(rng.standard_normal(shape))


def _shared_entries(kind, names):
    unit = kind.unit
    ranges = [[kind.offset, kind.offset + unit * width] for width in (1.0, 2.0, 0.5)]
    outputs = {"names": names and names[:D], "matrix": None, "offset": None, "floor": None}
    is_log = [False] * D
    domain = ranges
    if kind.has_parameters:
        ranges = [[1e-3, 10.0], *ranges[1:], [3.0, 3.0]]
        is_log = [True, False, False, False]
        domain = [np.log(ranges[0]).tolist(), *ranges[1:3]]
        outputs["matrix"] = [[0, 1.0, 0, 0], [0, 0, 0, 0], [0, 0.5, 2.0, 0]]
        outputs["offset"] = [0.0, 0.2 * unit, 0.0]
    if kind.has_floor:
        outputs["floor"] = [0.1 * unit, 0.01 * unit, unit]
    constraints = None
    if kind.invariants is not None:
        rows = [[1.0, 2.0, 1.0], [0.0, 1.0, 3.0]][: kind.invariants]
        scale = outputs["floor"] or [unit, 0.1 * unit, 0.5 * unit]
        constraints = {"constant": [], "nonnegative": [0, 1], "invariants": rows, "scale": scale}
    frame = {"center": [1.0] * D, "half": [2.0] * D, "copied": [False] * D}
    return {
        "domain": domain,
        "axes": {"names": names, "ranges": ranges, "log": is_log},
        "outputs": outputs,
        "constraints": constraints,
        "states": frame if kind.has_parameters else None,
    }


def _link(kind, letter, shared, rng):
    """Return the layout's entries, the first θ, and the size of its changes."""
    reads = [[0, 1, 2]]
    if letter == "s":
        reads = [[0, 1], [2, 1], [2, 0]]
    elif kind.has_parameters:
        reads = [[3, 4, 5]] if letter == "d" else [[0, 2, 3, 4]]
    inputs = torch.tensor(reads)
    networks, k = inputs.shape
    layout = {}
    if kind.is_chain:
        state_unit = 1.0 if kind.has_floor else kind.unit
        units = doubles(*[state_unit] * D, 3.0, kind.unit, kind.unit)
        points = kind.offset + units * _normal(rng, 30, len(units))
        layout |= AffineFrame.around(points, inputs, units, 0.5 * units[:D]).entries()
    if kind.activation is not None:
        network = Network(mlp(k, kind.widths, D, kind.activation, int(rng.integers(99)), 3.0), k)
        return layout | layout_of(network), network.theta0, 0.1
    for index, (before, after) in enumerate(pairwise([k, *kind.widths])):
        layout[layer_key(index)] = 2 * _normal(rng, networks, after, before + 1)
    return layout, torch.zeros(D * (kind.widths[-1] + k + 1)).double(), 0.1
