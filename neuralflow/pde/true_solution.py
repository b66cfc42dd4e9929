"""Takes in the user's `reference`, the true solution of a PDE."""

from collections.abc import Callable
from typing import Any

import torch

from neuralflow.errors import InputError
from neuralflow.intake.function import UserFunction
from neuralflow.intake.points import function_of_points
from neuralflow.pde.equation import Equation

#: At t_start the reference must match the initial values at this many points, this closely.
_POINTS = 64
_TOLERANCE = 1e-6


def checked_reference(
    function: Callable[..., Any] | None, equation: Equation
) -> UserFunction | None:
    """Return the function, or raise `InputError` unless it starts from the initial values."""
    if function is None:
        return None
    t, _ = equation.interval
    initial = equation.initial_data.initial
    x = initial.probe[:_POINTS]
    reference = function_of_points("reference(t, x)", function, x, interval=(t, t), complex=True)
    # Both are made complex, since either one may be.
    values = reference(t, x).flatten() + 0j
    expected = initial(t, x).flatten() + 0j
    atol = _TOLERANCE * equation.form.scale
    if len(values) != len(expected) or not torch.allclose(values, expected, _TOLERANCE, atol):
        raise InputError(
            "reference(t_start, x) is not initial(x), so it solves another problem. Correct "
            "it, or leave t_start at 0."
        )
    return reference
