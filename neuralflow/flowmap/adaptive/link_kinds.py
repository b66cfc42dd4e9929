"""The one rule that chooses a flow map's kind of links: direct, composed or repeated.

It is applied once, before the first link. The kind that reads fewer numbers, or logarithms, is
tried first, and at a tie composed links are. Its trial gives a `Prospect`: the error, the work, and
the neurons that one call of the finished map would evaluate. The other kind gets a trial too, if
that costs little beside this work, and if it could be better: the first misses the target, or the
other is far cheaper to evaluate. Then

1. a kind that meets the target beats one that does not;
2. of two that meet it, the one that is cheaper to evaluate wins;
3. of two that miss it, the one with the smaller error wins.

Composed links include repeated ones, and `planner.py` weighs those two by their error and work. The
rule and its constants are our own.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

from neuralflow.flowmap.adaptive.candidate import Candidate
from neuralflow.flowmap.adaptive.direct_planner import DirectLinks, DirectPlanner
from neuralflow.flowmap.adaptive.fit_problem import DIRECT_FIT
from neuralflow.flowmap.adaptive.plan import Plan, Prospect
from neuralflow.flowmap.adaptive.planner import Planner
from neuralflow.flowmap.work import of_iteration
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

    max_trial_fraction: float = 0.25  # of the first kind's work, for a trial of the other
    max_work_factor: float = 3.0  # a map that is cheaper to evaluate may take so much more work
    min_saving: float = 8.0  # it is tried for if it would evaluate so many times fewer neurons
    #: Fewer direct slabs than this show that no state comes back often, as repeats need it to.
    min_slabs_to_repeat: int = 12
    repeat_fraction: float = 0.4  # of the budget, for the trial of a repeated link


class FirstLink(NamedTuple):
    candidate: Candidate
    plan: Plan


def first_link(
    direct: DirectLinks,
    composed_planner: Callable[[Plan], Planner],
    may_be_direct: bool,
    tuning: KindTuning = KindTuning(),
) -> FirstLink:
    """Return the first link, of the kind that the rule chooses."""
    pilot = direct.pilot
    family = pilot.family
    if family.initial is not None and not family.initial.is_affine:
        return _first_direct_link(direct, Plan())  # only such a link can learn the start
    if may_be_direct and pilot.inputs.favour_direct:
        return _direct_unless_repeated(direct, composed_planner, tuning)

    planner = composed_planner(Plan())
    composed = FirstLink(*planner.next_link())
    if may_be_direct:
        with suppress(ReferenceFailure):
            if _direct_is_better(direct, planner.prospect, tuning):
                return _first_direct_link(direct, Plan(work_spent=composed.plan.work_spent))
    return composed


def _first_direct_link(direct: DirectLinks, plan: Plan) -> FirstLink:
    return FirstLink(*DirectPlanner(direct, 0, direct.pilot.t_start, plan).next_link())


def _direct_unless_repeated(
    direct: DirectLinks, composed_planner: Callable[[Plan], Planner], tuning: KindTuning
) -> FirstLink:
    """Only a repeated link is tried beside direct ones, since only its whole error is measured.

    The states of such a problem fill a thin set, off which single composed links may be far wrong.
    """
    slab_count = len(direct.schedule.ends_after(direct.pilot.t_start, direct.goal))
    if slab_count < tuning.min_slabs_to_repeat or composed_planner(Plan()).measure_repeated is None:
        return _first_direct_link(direct, Plan())
    plan = Plan(work_spent=_work_of_trial(direct, tuning))
    prospect = _try_direct(direct, direct.pilot.work_limit, tuning)
    if not prospect.meets_target:
        planner = composed_planner(plan)
        with suppress(ReferenceFailure):
            allowed_work = tuning.repeat_fraction * planner.budget.limit
            repeated = FirstLink(*planner.repeated_link(slab_count, allowed_work))
            if _beats(planner.prospect, prospect):
                return repeated
        plan = replace(plan, work_spent=planner.budget.spent)
    return _first_direct_link(direct, plan)


def _direct_is_better(direct: DirectLinks, composed: Prospect, tuning: KindTuning) -> bool:
    if composed.meets_target and composed.neurons < tuning.min_saving * sum(direct.usual_widths):
        return False
    if _work_of_trial(direct, tuning) > tuning.max_trial_fraction * composed.work:
        return False
    work = min(tuning.max_work_factor * composed.work, direct.pilot.work_limit)
    return _beats(_try_direct(direct, work, tuning), composed)


def _try_direct(direct: DirectLinks, work: float, tuning: KindTuning) -> Prospect:
    """Return what direct links would reach with this work, judged by their trial."""
    announce("trying direct links")
    t_start = direct.pilot.t_start
    slabs = list(pairwise([t_start, *direct.schedule.ends_after(t_start, direct.goal)]))
    stride = math.ceil(len(slabs) / tuning.trial_slabs)
    error_ratio = 0.0
    for start, end in slabs[::-stride]:
        problem = direct.problem(start, end, direct.samples.first_count, direct.goal)
        candidate = Candidate(problem, direct.usual_widths, [direct.seed], None, direct.ranks)
        while candidate.rounds < tuning.trial_rounds:
            candidate.run_round()
        reduction = min(1.0, candidate.work * len(slabs) / work) ** tuning.order
        error_ratio = max(error_ratio, candidate.error_ratio * reduction)
    return Prospect(error_ratio, work, sum(direct.usual_widths))


def _work_of_trial(direct: DirectLinks, tuning: KindTuning) -> float:
    """Return about what that trial takes, with its solves."""
    inputs = len(direct.pilot.inputs.direct)
    widths = direct.usual_widths
    nodes = DIRECT_FIT.values_per_parameter * sum(layer_sizes(inputs, widths))
    per_iteration = of_iteration(nodes, widths, inputs, widths[-1], DIRECT_FIT.acceleration)
    iterations = tuning.trial_slabs * tuning.trial_rounds * DIRECT_FIT.round_iterations[-1]
    return iterations * per_iteration + direct.pilot.solver.fine_work(direct.samples.first_count)


def _beats(challenger: Prospect, holder: Prospect) -> bool:
    if challenger.meets_target and holder.meets_target:
        return challenger.neurons < holder.neurons
    return challenger.error_ratio < holder.error_ratio
