"""The width of a link's hidden layer: what its slab calls for, and what can be afforded.

A *link* approximates the flow over one interval of time, its *slab*. It is one network for all
outputs, or one for each. `slabs_per_interval` is how many such slabs the whole run would take.
"""

import math
from dataclasses import dataclass

from neuralflow.flowmap.adaptive.fit_problem import FitProblem
from neuralflow.limits import MAX_PARAMETERS


@dataclass(frozen=True)
class WidthTuning:
    """The rule for the width, and its limits."""

    # The neurons for each input, if one slab covers the whole interval.
    joint_neurons_per_input: int = 8  # of one network for all outputs
    separate_neurons_per_input: int = 2  # of a network for one output

    max_hidden_parameters: int = 1200  # of one network; they are the columns of its Jacobian
    min_states_per_neuron: int = 8

    work_margin: float = 2.0  # the work allowed must pay for the fits this many times
    shrink_factor: float = 0.9  # until it does, the width shrinks by this factor
    min_neurons_per_input: int = 2  # but it stops once it is down to this


def desired_width(
    problem: FitProblem, slabs_per_interval: float, tuning: WidthTuning = WidthTuning()
) -> int:
    """Return a width that is proportional to the inputs and to √slabs_per_interval.

    The rule is our own. It lets a harder problem get links that are both shorter and wider, so that
    the planner has only one number to search for.
    """
    separate = problem.network_count > 1
    per_input = tuning.separate_neurons_per_input if separate else tuning.joint_neurons_per_input
    return math.ceil(per_input * problem.input_count * slabs_per_interval**0.5)


def affordable_width(
    problem: FitProblem,
    desired: int,
    *,
    fit_count: int,
    rounds: int,
    allowed_work: float,
    tuning: WidthTuning = WidthTuning(),
) -> int:
    """Return the desired width, or less if memory, the states or the work do not suffice.

    `allowed_work` must pay for `fit_count` such fits, of so many `rounds` each.
    """
    states = len(problem.slab.x)
    dimension = len(problem.slab.scale)
    inputs = problem.input_count
    width = min(
        desired,
        MAX_PARAMETERS // dimension - inputs - 1,  # the last layer has d · (width + k + 1)
        tuning.max_hidden_parameters // (inputs + 1),
        states // tuning.min_states_per_neuron,
    )
    width = max(1, width)
    while width > tuning.min_neurons_per_input * inputs:
        if tuning.work_margin * fit_count * problem.predicted_work(width, rounds) <= allowed_work:
            break
        width = int(tuning.shrink_factor * width)
    return width
