"""The description of a finished flow map, from the record of its run.

A record has one of two forms. In a chain, each segment of the path is one link. Or else one network
acts on the reference box [-1, 1]ᵏ of the free axes, and each segment is a direct link. `refine` may
then have added a better θ for the last time, which becomes a last link for that time alone.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from neuralflow.errors import InputError
from neuralflow.flowmap.axes import Axes
from neuralflow.flowmap.cloud import LIMITS, Landmarks
from neuralflow.flowmap.constraints import stored_constraints
from neuralflow.flowmap.coordinates import axes_and_outputs, coordinates_of
from neuralflow.flowmap.description.constraints import Constraints
from neuralflow.flowmap.description.coordinates import Coordinates
from neuralflow.flowmap.description.coverage import Balls, Coverage
from neuralflow.flowmap.description.layers import LayeredLink
from neuralflow.flowmap.description.schedule import Schedule, Span
from neuralflow.flowmap.description.whole import AnyLink, Description
from neuralflow.flowmap.holes import stored_holes
from neuralflow.flowmap.link import MAX_REPEATS, AffineFrame, Link
from neuralflow.flowmap.link_layers import LinkFormula
from neuralflow.flowmap.recorded_link import RecordedLink
from neuralflow.flowmap.state_frame import StateFrame
from neuralflow.linalg.arrays import to_numpy
from neuralflow.parametrizations.network import Network
from neuralflow.parametrizations.subset_path import SubsetPath
from neuralflow.quadrature import Box
from neuralflow.runs.arguments import ends_with_slack, slack
from neuralflow.runs.record import Record
from neuralflow.stepping.dense_output import TERMS
from neuralflow.stepping.path import Segment
from neuralflow.stored import required

#: The polynomials of a network whose layers all move may have so many coefficients. With more, θ is
#: taken from the record at each call.
MAX_COEFFICIENTS = 2**22

_Path = Segment | SubsetPath


def describe(
    record: Record, paths: Sequence[_Path], trained: Sequence[Network | Link]
) -> Description[AnyLink]:
    """Return the description in NumPy. Each of the record's `paths` has its network or link."""
    first = record.path[0].layout
    last = record.path[-1].layout  # an extended run may have found other constraints
    axes, outputs = axes_and_outputs(last)
    coordinates = coordinates_of(axes, outputs)
    if "model" in first:  # the paper's scheme, in which `atol` changes no coordinate
        coordinates = replace(coordinates, floor=None)
    box = Box(required(first, "domain"), record.path[0].times.device)
    t_start = float(paths[0].times[0])
    t_end = float(paths[-1].times[-1])
    direction = 1.0 if t_end >= t_start else -1.0

    constraints = stored_constraints(last)
    formulas = []
    spans = []
    for path, each in zip(paths, trained):
        spans.append(_span(path, each, direction))
        if isinstance(each, Link):
            formulas.append(LinkFormula.of_link(each))
        else:
            frame = StateFrame.of(first, box)
            formulas.append(_formula_of_network(each, axes, box, coordinates, frame))
            constraints = _copying(frame)
    if "refined" in record.state:
        paths = [*paths, Segment.starting({}, t_end, record.state["refined"])]
        formulas.append(formulas[-1])
        start = direction * t_end - slack(None, *sorted((t_start, t_end)))
        spans.append(Span(max(start, spans[-1].start), 0.0, 1, is_direct=True))

    entries = coordinates.state_count + coordinates.carried
    links = _links(paths, formulas, spans, direction, entries)
    schedule = Schedule(direction, direction * t_end, spans)
    return Description(
        coordinates=coordinates,
        links=tuple(links),
        schedule=schedule,
        constraints=constraints,
        coverage=coverage_of(record, schedule.interval, is_single=False),
        width=max(link.width for link in links),
        coefficients_per_step=max(link.coefficients_per_step for link in links),
    )


def check_built_in(record: Record) -> None:
    """Raise unless the map's networks can be written as layers."""
    model = record.path[0].layout.get("model")
    if model is not None and required(model, "mlp") is None:
        raise InputError(
            f"This map's network is a module of your own, {required(model, 'class')}, whose code "
            "cannot be translated. In Python, flow.at(t) gives a module that torch.export and "
            "torch.onnx take. Or train with the built-in network, by hidden and activation: linear "
            "layers with biases, and one plain activation between them."
        )


def coverage_of(record: Record, interval: tuple[float, float], is_single: bool) -> Coverage:
    """Return where the map holds. `is_single` says whether arguments are in float32."""
    layout = record.path[0].layout
    axes = axes_and_outputs(record.path[-1].layout)[0]
    box_low, box_high = np.array(required(layout, "domain")).T
    center = np.zeros(len(axes.ranges))
    scale = np.zeros(len(axes.ranges))
    center[axes.free] = (box_low + box_high) / 2
    scale[axes.free] = 2 / (box_high - box_low)

    landmarks = Landmarks.of(layout)
    if landmarks is None:
        cloud = None
        ends = [
            ends_with_slack(low, high, is_single, is_log)
            for (low, high), is_log in zip(axes.ranges, axes.is_log)
        ]
    else:  # a cloud has no fixed axis
        points = to_numpy(landmarks.points)
        cloud = Balls(points, np.full(len(points), landmarks.radius**2))
        reach = (1 + LIMITS.margin) / scale
        ends = [
            (math.exp(low), math.exp(high)) if is_log else (low, high)
            for low, high, is_log in zip(center - reach, center + reach, axes.is_log)
        ]
    low, high = np.array(ends).T.copy()
    times = ends_with_slack(*interval, is_single, is_log=False)
    return Coverage(low, high, times, center, scale, cloud, stored_holes(record))


def _span(path: _Path, trained: Network | Link, direction: float) -> Span:
    start = direction * float(path.times[0])
    length = direction * float(path.times[-1]) - start
    if not isinstance(trained, Link):
        return Span(start, length, 1, is_direct=True)
    if trained.repeats == 1:
        return Span(start, length, 1, trained.is_direct)
    period = direction * trained.first_end - start
    repeats = max(1, round(length / period))  # the run may have stopped early
    if repeats > MAX_REPEATS:
        raise ValueError(f"a link is applied {repeats} times")
    return Span(start, period, repeats, trained.is_direct)


def _formula_of_network(
    network: Network, axes: Axes, box: Box, coordinates: Coordinates, states: StateFrame
) -> LinkFormula:
    first_input = coordinates.state_count if coordinates.carried else 0
    frame = AffineFrame(
        inputs=first_input + torch.tensor([axes.free], device=box.half.device),
        center=box.center.view(1, -1, 1),
        axes=torch.diag(1 / box.half)[None],
        scale=states.half[:, None],
    )
    return LinkFormula(frame, [], network, offset=states.center[:, None])


def _copying(frame: StateFrame) -> Constraints | None:
    if not frame.is_copied.any():
        return None
    return Constraints(to_numpy(frame.is_copied), None, (), to_numpy(frame.half), is_relative=False)


def _links(
    paths: Sequence[_Path],
    formulas: list[LinkFormula],
    spans: list[Span],
    direction: float,
    entries: int,
) -> Sequence[LayeredLink | RecordedLink]:
    coefficients = sum(TERMS * (len(path.times) - 1) * len(path.last) for path in paths)
    all_move = formulas[0].network is not None
    if all_move and (coefficients > MAX_COEFFICIENTS or not formulas[0].is_built_in):
        return [
            RecordedLink(
                formula.values,
                path,
                path.last,
                direction,
                partial(_constant_link, formula, entries),
            )
            for path, formula in zip(paths, formulas)
        ]
    return [
        formula.layered(_first_application(path, span), path.last, direction, entries)
        for path, formula, span in zip(paths, formulas, spans)
    ]


def _first_application(path: _Path, span: Span) -> _Path:
    """Leave out the steps of a link's later applications, in which θ stays as it is."""
    if span.repeats == 1 or not isinstance(path, Segment):
        return path
    elapsed = (path.times - path.times[0]).abs()
    return path.head(int((elapsed - span.period).abs().argmin()))


def _constant_link(formula: LinkFormula, entries: int, theta: Tensor) -> LayeredLink:
    return formula.layered(Segment.starting({}, 0.0, theta), theta, 1.0, entries)
