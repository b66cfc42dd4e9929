"""The adaptation of a flow map: where one link ends, it has the planner choose the next.

A *link* is a small network that approximates the flow over one interval of time, its *slab*. Each
is one segment of the run, and the segment's *layout* describes it. The pilot solve's *horizon* is
the time up to which the flow can be followed.
"""

from collections.abc import Sequence
from functools import partial

from neuralflow.flowmap.adaptive.anchored import AnchoredResult
from neuralflow.flowmap.adaptive.link_layout import LinkAccuracy, LinkTiming, link_entries
from neuralflow.flowmap.adaptive.planner import Plan, Planner
from neuralflow.flowmap.adaptive.problem import ChainContext, LinkProblem
from neuralflow.flowmap.adaptive.slab_ends import end_of_repeats
from neuralflow.linalg.arrays import to_numpy
from neuralflow.reference.dense_reference import ReferenceFailure
from neuralflow.runs.adaptation import Adaptation, NextSegment
from neuralflow.stepping.clock import announce
from neuralflow.stepping.path import Layout, Segment
from neuralflow.stepping.stages import Point
from neuralflow.stored import from_stored, required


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
        planner = self._planner(last, index, t)
        try:
            with self.context.ranks.failing_together():
                candidate, plan = planner.next_link()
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
        theta = 0 * candidate.theta  # with which the link starts as the identity
        return NextSegment(layout, theta, LinkProblem(self.context, layout, slab))

    def _planner(self, last: LinkProblem, index: int, t: float) -> Planner:
        context = self.context
        plan = from_stored(Plan, required(last.layout, "plan"))
        if last.timing.horizon != context.pilot.horizon:
            plan = Plan(squared_error=plan.squared_error)  # an extended run has a budget of its own
        # A repeated link needs an autonomous flow, and could conserve only in its first slab.
        may_repeat = not last.field.time_features.varies and context.conserved is None
        return Planner(
            context.pilot,
            context.target,
            t,
            plan,
            seed=[self.seed, index],
            warm_start=to_numpy(last.link.layers[0]) if index > 0 else None,
            measure_repeated=partial(context.check.measure_repeated, index) if may_repeat else None,
            ranks=context.ranks,
        )
