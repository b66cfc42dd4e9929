"""The one rule that chooses among a flow map's kinds of links: direct, composed and repeated.

Direct links come first if `link_inputs.py` favours them, and else
composed ones do. Their fit gives a `Prospect`: the error, the work, and the neurons that one call
of the finished map would evaluate. The other kind gets a trial if it could be better, because the
first misses the target or is far dearer to evaluate, and if the trial costs little beside the work
to come.

1. A kind that meets the target beats one that does not.
2. Of two that meet it, the one that is cheaper to evaluate wins, unless it takes more work.
3. Of two that miss it, the one with the smaller error wins.

A direct link needs no link before it, so the rule is applied again at each composed link. After a
direct link all are direct. `planner.py` weighs single composed links against a repeated one, by
their error and work. The rule and its constants are our own.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise

from neuralflow.flowmap import work
from neuralflow.flowmap.adaptive.candidate import Candidate
from neuralflow.flowmap.adaptive.direct_planner import DirectLinks, DirectPlanner
from neuralflow.flowmap.adaptive.fit_problem import DIRECT_FIT
from neuralflow.flowmap.adaptive.plan import Plan, Prospect
from neuralflow.flowmap.adaptive.planner import Planner
from neuralflow.linalg.tanh_stack import layer_sizes
from neuralflow.reference.dense_reference import ReferenceFailure
from neuralflow.stepping.clock import announce


@dataclass(frozen=True)
class KindTuning:
    """The constants of the rule."""

    # The trial of direct links is a few rounds on some slabs, the last among them.
    trial_slabs: int = 5
    trial_rounds: int = 6
    order: float = 0.6  # beyond it, their error falls like work^(−order)
    #: Where composed links and that forecast both miss, it is too hopeful by about this factor.
    miss_factor: float = 8.0

    max_trial_fraction: float = 0.25  # of the work that direct links could have
    min_saving: float = 8.0  # a chain is dear with so many times the neurons of a direct link
    min_slabs_to_repeat: int = 12  # so many direct ones, of a solution that oscillates
    repeat_fraction: float = 0.4  # of the budget, for the trial of a repeated link


@dataclass(frozen=True)
class KindChoice:
    """The choice for the link with this index, which starts at t and follows no direct link.

    Args:
        composed_planner: it makes the planner of a composed link there, from a plan.
        stored: the numbers that the map stores so far.
    """

    direct: DirectLinks
    composed_planner: Callable[[Plan], Planner]
    index: int
    t: float
    stored: int
    tuning: KindTuning = KindTuning()

    def next_link(self, plan: Plan, may_be_direct: bool) -> tuple[Candidate, Plan]:
        """Return the fitted link, and the plan for the link after it."""
        pilot = self.direct.pilot
        if self.index == 0:
            if pilot.family.initial is not None and not pilot.family.initial.is_affine:
                return self._direct_link(plan)  # only such a link can learn the start
            if may_be_direct and pilot.inputs.favour_direct:
                return self._direct_unless_repeated(plan)

        planner = self.composed_planner(plan)
        candidate, following = planner.next_link()
        composed = planner.prospect
        if not (may_be_direct and self._could_be_beaten(composed)):
            return candidate, following
        allowed_work = self.direct.work_limit - following.work_spent
        if composed.meets_target:
            allowed_work = min(allowed_work, composed.work)
        with suppress(ReferenceFailure):  # in the solves that only direct links need
            if not following.direct_work:
                if self._work_of_trial() > self.tuning.max_trial_fraction * allowed_work:
                    return candidate, following
                following = self._with_direct_trial(following)
            direct = self._direct_prospect(following, allowed_work)
            if not direct.meets_target:
                direct = replace(direct, error_ratio=self.tuning.miss_factor * direct.error_ratio)
            if _beats(direct, composed):
                return self._direct_link(following)
        return candidate, following

    def _direct_link(self, plan: Plan) -> tuple[Candidate, Plan]:
        fresh = Plan(work_spent=plan.work_spent)
        return DirectPlanner(self.direct, self.index, self.t, fresh, None, self.stored).next_link()

    def _direct_unless_repeated(self, plan: Plan) -> tuple[Candidate, Plan]:
        """Of composed links only a repeated one is tried, since only its whole error is measured.

        The states of such a problem fill a thin set, off which single links may be far wrong.
        """
        tuning = self.tuning
        work_limit = self.direct.pilot.work_limit
        slab_count = len(self._direct_slabs())
        may_repeat = self.composed_planner(plan).measure_repeated is not None
        has_many_slabs = slab_count >= tuning.min_slabs_to_repeat
        if not (may_repeat and has_many_slabs and self.direct.schedule.oscillates()):
            return self._direct_link(plan)
        plan = self._with_direct_trial(plan)
        direct = self._direct_prospect(plan, self.direct.work_limit - plan.work_spent)
        if direct.meets_target:
            return self._direct_link(plan)
        planner = self.composed_planner(plan)
        with suppress(ReferenceFailure):
            repeated = planner.repeated_link(slab_count, tuning.repeat_fraction * work_limit)
            if _beats(planner.prospect, direct):
                return repeated
        # The trial is paid first from the part of the budget that direct links leave unused.
        unused = work_limit - self.direct.work_limit
        spent = max(plan.work_spent, planner.budget.spent - unused)
        return self._direct_link(replace(plan, work_spent=spent))

    def _could_be_beaten(self, composed: Prospect) -> bool:
        is_dear = composed.neurons >= self.tuning.min_saving * sum(self.direct.usual_widths)
        return is_dear or not composed.meets_target

    def _direct_slabs(self) -> list[tuple[float, float]]:
        ends = self.direct.schedule.ends_after(self.t, self.direct.goal)
        return list(pairwise([self.t, *ends]))

    def _with_direct_trial(self, plan: Plan) -> Plan:
        """Return the plan with the work that direct links would take to meet their goal."""
        announce("trying direct links")
        tuning = self.tuning
        direct = self.direct
        slabs = self._direct_slabs()
        per_slab = 0.0
        for start, end in slabs[:: -math.ceil(len(slabs) / tuning.trial_slabs)]:
            problem = direct.problem(start, end, direct.samples.first_count, direct.goal)
            candidate = Candidate(problem, direct.usual_widths, [direct.seed], None, direct.ranks)
            while candidate.rounds < tuning.trial_rounds:
                candidate.run_round()
            factor = max(1.0, candidate.error_ratio) ** (1 / tuning.order)
            per_slab = max(per_slab, factor * candidate.work)
        work_spent = plan.work_spent + self._work_of_trial()
        return replace(plan, work_spent=work_spent, direct_work=len(slabs) * per_slab)

    def _direct_prospect(self, plan: Plan, allowed_work: float) -> Prospect:
        allowed_work = max(allowed_work, self._work_of_trial())
        error_ratio = (plan.direct_work / allowed_work) ** self.tuning.order
        return Prospect(error_ratio, allowed_work, sum(self.direct.usual_widths))

    def _work_of_trial(self) -> float:
        """Return about what the trial of direct links takes, with its solves."""
        direct = self.direct
        inputs = len(direct.pilot.inputs.direct)
        widths = direct.usual_widths
        nodes = DIRECT_FIT.values_per_parameter * sum(layer_sizes(inputs, widths))
        iteration = work.of_iteration(nodes, widths, inputs, widths[-1], DIRECT_FIT.acceleration)
        rounds = self.tuning.trial_slabs * self.tuning.trial_rounds
        solves = direct.pilot.solver.fine_work(direct.samples.first_count)
        return rounds * DIRECT_FIT.round_iterations[-1] * iteration + solves


def _beats(challenger: Prospect, holder: Prospect) -> bool:
    if challenger.meets_target and holder.meets_target:
        return challenger.neurons < holder.neurons
    return challenger.error_ratio < holder.error_ratio
