"""Formulas that stand in for finished flow maps, and their measurement."""

import torch

from neuralflow.flowmap.axes import Axes
from neuralflow.flowmap.family import Family, axes_and_box
from neuralflow.flowmap.measurement import Errors
from neuralflow.flowmap.options import FlowMapOptions
from neuralflow.flowmap.true_states import TrueStates
from neuralflow.quadrature import Box, sobol


class ClosedForm:
    def __init__(self, function):
        self.function = function

    def trajectory(self, x, times):
        return torch.stack([self.function(x, t) for t in times.tolist()])


def family_of(function, domain, t_end=1.0, **options):
    """A `Box` stays linear on all its axes."""
    if isinstance(domain, Box):
        axes = Axes.of_box(domain.pairs)
        box = domain
    else:
        axes, box = axes_and_box(domain, torch.device("cpu"), None)
    return Family(FlowMapOptions(function, domain, t_end, **options), axes, box)


def true_states(family, count=256, tol=1e-9):
    inputs = family.inputs_at(sobol(family.box.dimension, count, seed=2).points)
    return TrueStates(family.solver(), family.rows_of(inputs), (0.0, family.options.t_end), tol)


def measured(family, flow, times):
    truth = true_states(family)
    x = truth.x
    weights = x.new_full((len(x),), 1 / len(x))
    images = flow.trajectory(family.inputs_of(x), x.new_tensor(times))
    states = family.states_of(truth.along(times))
    return truth, Errors.of(family, weights, family.states_of(x), times, images, states)
