"""Functions of points alone: initial functions, references, potentials and targets."""

from typing import Any

from torch import Tensor

from neuralflow.intake.function import Role, UserFunction

#: A function of points may come from an adaptive solver, whose error depends on the whole batch.
_SOLVER_ERROR = 1e-2


def of_points(
    name: str,
    function: Any,
    x: Tensor,
    args: Any = (),
    interval: tuple[float, float] | None = None,
    complex: bool = False,
) -> UserFunction:
    """A function from points (n, d) to finite values, (n,) or (n, m). It is tried at x.

    With an `interval` it is a function of a float and the points.
    """

    def shaped(values: Tensor, x: Tensor) -> Tensor:
        values = values if values.ndim else values.expand(len(x))
        if len(values) != len(x) or values.ndim > 2:
            raise ValueError(f"it has shape {tuple(values.shape)} for {len(x)} points")
        if (bad := ~values.reshape(len(x), -1).isfinite().all(1)).any():
            raise ValueError(f"it is NaN or infinite at x = {x[bad][0].tolist()}")
        return values

    form = (
        f"It must map x of shape (n, {x.shape[1]}) to {'real ' * (not complex)}values with one row "
        "for each point; x[:, 0] is the first coordinate."
    )
    role = Role(name, form, shaped, mixing=_SOLVER_ERROR, floats=True, complex=complex)
    return UserFunction(role, function, x, x.amax(0) - x.amin(0), interval, args)
