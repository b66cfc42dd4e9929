"""Formulas that stand in for finished flow maps, and their measurement."""

import torch

from neuralflow.flowmap.classical_solver import ClassicalSolver
from neuralflow.flowmap.measurement import Errors
from neuralflow.flowmap.true_states import TrueStates
from neuralflow.intake.field import Field
from neuralflow.quadrature import sobol


class ClosedForm:
    def __init__(self, function):
        self.function = function

    def trajectory(self, x, times):
        return torch.stack([self.function(x, t) for t in times.tolist()])


def true_states(function, box, t_end, count=256, tol=1e-9):
    x = box.from_reference(sobol(box.dimension, count, seed=2).points)
    field = Field(function, x[:16], box.half, (0.0, t_end), ())
    return TrueStates(ClassicalSolver(field, box.half, 80.0), x, (0.0, t_end), tol)


def measured(function, box, flow, times):
    truth = true_states(function, box, times[-1])
    x = truth.x
    weights = x.new_full((len(x),), 1 / len(x))
    images = flow.trajectory(x, x.new_tensor(times))
    return truth, Errors.of(box, weights, x, times, images, truth.along(times))
