"""Small problems for the ensemble solver."""

import numpy as np
import torch

from neuralflow.intake.ensemble_field import EnsembleField
from neuralflow.intake.field import Field
from neuralflow.reference.dense_reference import DenseReference, SolveOptions
from neuralflow.reference.ensemble import Dependence, Ensemble
from tests.helpers import doubles


def rotation(t, y):
    return torch.stack([-y[..., 1], y[..., 0]], -1)


def column(*values):
    return doubles(*values)[:, None]


def ensemble_of(function, x, end=1.0, *, start=0.0, d=None, unit=1.0, floor=None, copies=1):
    field = Field(function, x[:8], torch.ones_like(x[0]), (start, end), (), state_count=d)
    ones = np.ones(field.state_count)
    floor = None if floor is None else floor * ones
    features = field.time_features
    known = Dependence.unknown(field.state_count)
    problem = EnsembleField(field), x, start, end, unit * ones, features, known
    return Ensemble(*problem, floor, copies=copies)


def solution_of(function, x, end=1.0, tol=1e-8, **keywords):
    problem = {key: keywords.pop(key) for key in {*keywords} & {*ensemble_of.__kwdefaults__}}
    return DenseReference(ensemble_of(function, x, end, **problem), tol, SolveOptions(**keywords))
