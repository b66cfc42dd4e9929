"""The adaptation of a flow map: where one link ends, it has the planner choose the next.

A *link* is a small network that approximates the flow over one interval of time, its *slab*. Each
is one segment of the run, and the segment's *layout* describes it. The pilot solve's *horizon* is
the time up to which the flow can be followed.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from neuralflow.flowmap.adaptive.anchored import AnchoredResult
from neuralflow.flowmap.adaptive.candidate import Candidate
from neuralflow.flowmap.adaptive.direct_planner import DirectPlanner
from neuralflow.flowmap.adaptive.link_kinds import KindChoice
from neuralflow.flowmap.adaptive.link_layout import (
    LinkAccuracy,
    LinkTiming,
    link_entries,
    stored_count,
)
from neuralflow.flowmap.adaptive.plan import Plan
from neuralflow.flowmap.adaptive.planner import Planner
from neuralflow.flowmap.adaptive.problem import ChainContext, LinkProblem
from neuralflow.flowmap.adaptive.slab_ends import end_of_repeats
from neuralflow.linalg.arrays import to_numpy
from neuralflow.reference.dense_reference import ReferenceFailure
from neuralflow.runs.adaptation import Adaptation, NextSegment
from neuralflow.stepping.clock import announce
from neuralflow.stepping.path import Layout, Segment
from neuralflow.stepping.stages import Point


class LinkAdaptation(Adaptation[LinkProblem, AnchoredResult]):
    """Appends links to the chain. All that it remembers is in the last link's layout.

    Args:
        common_entries: What the layout of each link holds beside the link.
        first_entries: What only that of the first link holds.
    """

    def __init__(
        self,
        context: ChainContext,
        common_entries: Layout,
        first_entries: Layout,
        seed: int,
    ) -> None:
        self.context = context
        self.common_entries = common_entries
        self.first_entries = first_entries
        self.seed = seed

    def next_segment(
        self, point: Point[LinkProblem], path: Sequence[Segment], steps: int
    ) -> NextSegment | None:
        last = point.problem
        t = point.t
        if t != last.timing.end:
            return None
        pilot = self.context.pilot
        if pilot.failure and pilot.reaches_horizon(t):
            raise pilot.failure.as_divergence(t) from pilot.failure.__cause__

        # A link without steps is replaced, as the empty one at the start is.
        index = last.timing.index + 1 if path[-1].steps else last.timing.index
        announce(f"fitting link {index + 1}")
        try:
            with self.context.ranks.failing_together():
                candidate, plan = self._next_link(last, index, t, path)
        except ReferenceFailure as failure:
            raise failure.as_divergence(t) from failure.__cause__

        fit = candidate.problem
        slab = fit.slab
        end = slab.end
        if slab.repeats > 1:
            end = end_of_repeats(t, end, pilot.horizon, slab.repeats, self.context.target)
        timing = LinkTiming(index, t, slab.end, end, slab.repeats, pilot.horizon)
        accuracy = LinkAccuracy(fit.eps, fit.allowed.interior)
        layout = self.common_entries | (self.first_entries if index == 0 else {})
        layout |= link_entries(candidate.link, timing, plan, accuracy)
        problem = LinkProblem(self.context, layout, slab)
        if problem.link.is_direct:
            theta = problem.last_layers.minimizer(problem.weighted_displacement(t))
        else:
            theta = 0 * candidate.theta  # with which the link starts as the identity
        return NextSegment(layout, theta, problem)

    def _next_link(
        self, last: LinkProblem, index: int, t: float, path: Sequence[Segment]
    ) -> tuple[Candidate, Plan]:
        context = self.context
        plan = last.plan
        if last.timing.horizon != context.pilot.horizon:
            plan = Plan(squared_error=plan.squared_error)  # an extended run has a budget of its own
        layers = [to_numpy(layer) for layer in last.link.layers] if index else None
        stored = sum(map(stored_count, path))
        if index and last.link.is_direct:
            return DirectPlanner(context.direct, index, t, plan, layers, stored).next_link()
        choice = KindChoice(
            context.direct, partial(self._planner, index, t, layers), index, t, stored
        )
        # A direct link starts afresh, and so would not keep the integrals of `conserve`.
        return choice.next_link(plan, may_be_direct=context.conserved is None)

    def _planner(
        self, index: int, t: float, warm_start: list[np.ndarray] | None, plan: Plan
    ) -> Planner:
        """Return the planner of a composed link."""
        context = self.context
        # A repeated link needs an autonomous flow, and could conserve only in its first slab.
        is_autonomous = not context.pilot.family.field.time_features.varies
        may_repeat = is_autonomous and context.conserved is None
        return Planner(
            context.pilot,
            context.target,
            t,
            plan,
            seed=[self.seed, index],
            warm_start=warm_start,
            measure_repeated=partial(context.check.measure_repeated, index) if may_repeat else None,
            ranks=context.ranks,
        )
