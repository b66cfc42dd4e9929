"""Users' functions of points: initial functions, references, potentials and targets."""

from typing import Any

from torch import Tensor

from neuralflow.intake.function import Role, UserFunction

#: A value may change with the other points of its batch by this fraction. The function may come
#: from an adaptive solver, whose error depends on the whole batch.
_MAX_MIXING = 1e-2


def function_of_points(
    name: str,
    function: Any,
    x: Tensor,
    args: Any = (),
    interval: tuple[float, float] | None = None,
    complex: bool = False,
) -> UserFunction:
    """Accept a function from points (n, d) to finite values, (n,) or (n, m). It is examined at x.

    With an `interval` it is a function of a float t and the points.
    """
    values = "values" if complex else "real values"
    usage = (
        f"It must map x of shape (n, {x.shape[1]}) to {values} with one row "
        "for each point; x[:, 0] is the first coordinate."
    )
    role = Role(
        name,
        usage,
        _one_finite_row_each,
        _MAX_MIXING,
        complex=complex,
        float_time=True,
        by_column=True,
    )
    widths = x.amax(0) - x.amin(0)
    return UserFunction(role, function, x, widths, interval, args)


def _one_finite_row_each(values: Tensor, x: Tensor) -> Tensor:
    if not values.ndim:  # one number stands for a constant
        values = values.expand(len(x))
    if len(values) != len(x) or values.ndim > 2:
        raise ValueError(f"it has shape {tuple(values.shape)} for {len(x)} points")
    undefined = ~values.reshape(len(x), -1).isfinite().all(1)
    if undefined.any():
        raise ValueError(f"it is NaN or infinite at x = {x[undefined][0].tolist()}")
    return values
