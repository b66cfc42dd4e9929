"""One link of an adaptive flow map, as a `Problem` of the common time loop.

The map is a chain of *links*: small networks, each for one interval of time, its *slab*. Here θ is
the link's last layer, and Φ(θ) is the chain up to and with this link, at the *check points*:
initial states to which nothing is fitted. The steps of `anchored` do not use Φ. They solve on the
states of the slab, with one factorization for all of it. Φ serves the error bound.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from neuralflow.flowmap.adaptive.check_points import CheckPoints
from neuralflow.flowmap.adaptive.direct_planner import DirectLinks
from neuralflow.flowmap.adaptive.fit_problem import network_inputs
from neuralflow.flowmap.adaptive.link_layout import LinkAccuracy, LinkTiming
from neuralflow.flowmap.adaptive.pilot_solve import PilotSolve
from neuralflow.flowmap.adaptive.plan import Plan
from neuralflow.flowmap.adaptive.time_slab import ComposedSlab, DirectSlab, TimeSlab
from neuralflow.flowmap.constraints import stored_constraints
from neuralflow.flowmap.description.operations import converted
from neuralflow.flowmap.link import Link
from neuralflow.flowmap.pushforward import PushforwardSample
from neuralflow.intake.function import UserFunction
from neuralflow.intake.probes import zero_nonfinite
from neuralflow.linalg.arrays import to_numpy
from neuralflow.linalg.ranks import Ranks
from neuralflow.linalg.separable import LastLayers, Ridge, features_of
from neuralflow.stepping.path import Layout
from neuralflow.stepping.problem import BoundData, Hints, Invariants, Linearization, Problem
from neuralflow.stored import from_stored, required

#: f serves only to recognize the equation when a run is resumed, so it is taken at so few states.
_FINGERPRINT_STATES = 32

REMEDY = (
    "Self-sizing got no further: use a larger tolerance or a shorter interval, or leave the "
    "hardest states out of the domain. A Cloud may need more points near its isolated ones."
)
_STALL_CAUSE = "Use a larger max_steps or tolerance, or a shorter interval."


class ConservedIntegrals(NamedTuple):
    """The functions of `conserve`, and the nodes of their integrals over the domain."""

    functions: Sequence[UserFunction]
    nodes: PushforwardSample


@dataclass(frozen=True)
class ChainContext:
    """What all links of a run share."""

    pilot: PilotSolve
    target: float  # the error that the links together may make, on the pilot solve's scale
    check: CheckPoints
    direct: DirectLinks
    conserved: ConservedIntegrals | None
    ranks: Ranks


class _Images(NamedTuple):
    applications: int
    states: Tensor


class LinkProblem(Problem):
    """Its elements are the weighted images of the check points, in units of the initial values.

    `slab` is the link's time slab, if that is at hand. Otherwise it is built when a step needs it.
    """

    hints = Hints(small_model_remedy=REMEDY, stall_cause=_STALL_CAUSE)

    def __init__(self, context: ChainContext, layout: Layout, slab: TimeSlab | None = None) -> None:
        self.context = context
        self.layout = layout
        self.link = Link.of(layout)
        self.timing = LinkTiming.of(layout)
        self.family = context.pilot.family
        self.field = self.family.field
        self.last_layers = LastLayers(self._factorize)
        self._given_slab = slab
        self._root_weights = context.check.sample.weights.sqrt()[:, None]
        self._last_images: dict[PushforwardSample, _Images] = {}

        self._state_unit = self.family.states_of(self.family.start_unit)
        self._center = self.family.coordinates.start(context.check.sample.inputs).mean(0)
        self._constraints = converted(stored_constraints(layout), self.family.coordinates.ops)

        self.unit = self.family.box.root_measure * float(self._state_unit.max())
        self.noise = self.field.noise
        self.time_features = self.field.time_features
        self.ranks = context.ranks
        self.bound_data = BoundData(lipschitz=0.0, direct_bound=self._bound)
        if context.conserved and self.link.neuron_count > 0:
            self.invariants = Invariants(partial(self._integrals, context.conserved))

    @cached_property
    def accuracy(self) -> LinkAccuracy:
        """The empty link at the start has none, and takes no step."""
        return LinkAccuracy.of(self.layout)

    @cached_property
    def slab(self) -> TimeSlab:
        if self._given_slab is not None:
            return self._given_slab
        context = self.context
        timing = self.timing
        scale = self.link.frame.scale[:, 0]
        if self.link.is_direct:
            count = self.plan.point_count
            return DirectSlab(context.direct.samples, timing.start, timing.slab_end, count, scale)
        return ComposedSlab(
            context.pilot, timing.start, timing.slab_end, timing.repeats, context.target, scale
        )

    @property
    def plan(self) -> Plan:
        return from_stored(Plan, required(self.layout, "plan"))

    def weighted_displacement(self, t: float) -> Tensor:
        """Return (n, d): what the last layers are fitted to at the time t."""
        return self.slab.displacement(t) * self.slab.root_weights[:, None]

    def images(self, sample: PushforwardSample, t: float, theta: Tensor) -> Tensor:
        """Return (n, d): where the chain takes a sample's points by the time t of a step's end."""
        timing = self.timing
        applications = max(1, timing.applications_until(t)) if timing.repeats > 1 else 1
        # θ no longer moves after the first application, so later images can be carried further.
        known = self._last_images.get(sample)
        if known is None or not 1 < known.applications <= applications:
            known = _Images(0, self._entering(sample))
        states = self.link.repeated(theta, known.states, applications - known.applications)
        self._last_images[sample] = _Images(applications, states)
        return self._states(sample, states)

    def rows(self, sample: PushforwardSample, states: Tensor) -> Tensor:
        """Return what the field takes, for the states (n, d) of a sample's points."""
        return self.family.rows_with(states, sample.inputs)

    def in_own_norm(self, scale: Tensor) -> float:
        """Return the size, in the norm of the elements, of an error of one on a link's `scale`."""
        if self.family.floor is not None:  # the scale is relative to the states
            scale = scale * self.context.pilot.size(self.timing.slab_end)
        return float(scale.max() / self._state_unit.max())

    def linearize(self, t: float, theta: Tensor) -> Linearization:
        sample = self.context.check.sample
        y = self.images(sample, t, theta)
        rates = torch.zeros_like(y)
        with self.ranks.failing_together():
            some_rates = zero_nonfinite(self.field(t, self.rows(sample, y)[:_FINGERPRINT_STATES]))
        rates[:_FINGERPRINT_STATES] = self.family.states_of(some_rates) / self._state_unit
        return Linearization(self._element(y), rates * self._root_weights, self.last_layers)

    def transfer(self, old: Problem, theta: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
        sample = self.context.check.sample
        return self._element(self._states(sample, sample.after(self.timing.index))), errors

    def _entering(self, sample: PushforwardSample) -> Tensor:
        return sample.start if self.link.is_direct else sample.after(self.timing.index)

    def _states(self, sample: PushforwardSample, chain_states: Tensor) -> Tensor:
        """Return what the map gives for the chain states of a sample."""
        coordinates = self.family.coordinates
        states = coordinates.states(chain_states)
        if self._constraints is None:
            return states
        return self._constraints.enforce(states, coordinates.start(sample.inputs))

    def _element(self, states: Tensor) -> Tensor:
        return (states - self._center) / self._state_unit * self._root_weights

    def _factorize(self) -> list[Ridge]:
        """Factor each network's weighted features on the slab's states."""
        inputs = network_inputs(self.link.frame, self.slab.x)
        root_weights = to_numpy(self.slab.root_weights)
        stacks = zip(*map(to_numpy, self.link.layers))
        return [
            Ridge(features_of(list(layers), z) * root_weights, self.accuracy.eps)
            for layers, z in zip(stacks, inputs)
        ]

    def _integrals(self, conserved: ConservedIntegrals, theta: Tensor) -> Tensor:
        """Return this rank's part of the means. Each rank has all nodes, so the parts are equal."""
        nodes = conserved.nodes
        states = self._states(nodes, self.link.values(theta, self._entering(nodes)))
        means = [nodes.weights @ function(0.0, states) for function in conserved.functions]
        return torch.stack(means) / self.ranks.count

    def _bound(self, t: float, element: Tensor) -> float:
        images = self._center + element / self._root_weights * self._state_unit
        return self.context.check.bound(t, images) / float(self._state_unit.max())
