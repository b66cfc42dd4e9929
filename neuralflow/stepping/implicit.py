"""An implicit stage, by regularized Gauss–Newton iterations."""

import math

import torch
from torch import Tensor

from neuralflow.stepping.least_squares import LeastSquares
from neuralflow.stepping.problem import Velocity
from neuralflow.stepping.stages import Stage, Stepper

_ITERATIONS = 6


def implicit_stage(stepper: Stepper, t: float, base: Tensor, shift: float, eps: float) -> Stage:
    """Minimize ‖Φ'(θ) v − f(t, Φ(θ))‖² + ε² ‖v‖² over v, with θ = base + shift · v.

    The reported δ is the true defect of the last iterate, so an iteration that falls short shows
    in the bound and cannot hide.
    """
    problem, v = stepper.problem, torch.zeros_like(base)
    for _ in range(_ITERATIONS):
        rows = problem.implicit_rows(t, base + shift * v, shift, v)
        best = LeastSquares(rows, stepper.solver, problem.metric).solve(eps)
        v = best.v
        linear = problem.linearize(t, base + shift * v)
        slope = problem.tangent(linear, v)
        delta = math.hypot(problem.norm(slope - linear.rhs), eps * best.speed)
        if delta <= 1.1 * best.delta:
            break
    return Stage(t, base + shift * v, Velocity(v, slope, delta, best.speed), linear.rhs, best.delta)
