"""The initial values of a PDE: u, and u_t if the equation is of second order in time.

They are evaluated at points z of the reference box [−1, 1]^d, and returned as real rows.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from neuralflow.errors import InputError
from neuralflow.intake.function import UserFunction
from neuralflow.intake.points import function_of_points
from neuralflow.pde.form import Form, real_columns
from neuralflow.pde.region import Domain

#: Initial values count as meeting a boundary condition within this fraction of their scale.
BOUNDARY_TOLERANCE = 1e-3
#: A derivative of order k is taken with the step 10^(k + this), or less near a face of the box.
_STEP_EXPONENT = -7
_MIN_STEP = 1e-9


class InitialData:
    """The user's `initial(x)` and `velocity(x)`, checked at the points z.

    Attributes:
        scalar: Whether u has the shape (n,), and not (n, m).
        complex: Whether either function is complex.
    """

    def __init__(
        self,
        initial: Callable[..., Any],
        velocity: Callable[..., Any] | float | None,
        domain: Domain,
        z: Tensor,
    ) -> None:
        x = domain.at(z)
        self.domain = domain
        self.initial = function_of_points("initial(x)", initial, x, complex=True)
        self.velocity: UserFunction | None = None
        if velocity is not None:
            function = (lambda x: velocity) if isinstance(velocity, int | float) else velocity
            self.velocity = function_of_points("velocity(x)", function, x, complex=True)

        u = self.initial.at_probe(0.0)
        self.scalar = u.ndim == 1
        self.complex = u.is_complex()
        if self.velocity is not None:
            u_t = self.velocity.at_probe(0.0)
            is_plain_zero = u_t.ndim == 1 and not u_t.any()  # which suits a system too
            if u_t[0].numel() != u[0].numel() and not is_plain_zero:
                raise InputError("velocity(x) must have the shape of initial(x).")
            self.complex = self.complex or u_t.is_complex()

    def unscaled(self, z: Tensor, as_complex: bool) -> Tensor:
        """Return u in the user's units, (components of u, n)."""
        return real_columns(self.initial(0.0, self.domain.at(z)), as_complex).T

    def values(self, z: Tensor, form: Form) -> Tensor:
        """Return u and u_t as the form's components, (components, n)."""
        x = self.domain.at(z)
        u = self.initial(0.0, x).reshape(len(x), -1)
        rows = [real_columns(u, form.complex).T]
        if self.velocity is not None:
            u_t = self.velocity(0.0, x).reshape(len(x), -1).expand_as(u)
            rows.append(real_columns(u_t, form.complex).T / form.frequency)
        return torch.cat(rows) / form.by_row(form.scales)

    def derivative(
        self, z: Tensor, form: Form, axes: list[int], step_factor: float = 1.0
    ) -> Tensor:
        """Return a derivative of `values` by z, from central differences that stay in the box."""
        return self._differences(z, form, axes, step_factor * 10.0 ** (len(axes) + _STEP_EXPONENT))

    def _differences(self, z: Tensor, form: Form, axes: list[int], max_step: float) -> Tensor:
        if not axes:
            return self.values(z, form)
        axis, *remaining = axes
        distance_to_face = 1 - z[:, axis].abs()
        shift = torch.zeros_like(z)
        shift[:, axis] = (distance_to_face / 2).clamp(_MIN_STEP, max_step)
        ahead = self._differences(z + shift, form, remaining, max_step)
        behind = self._differences(z - shift, form, remaining, max_step)
        return (ahead - behind) / (2 * shift[:, axis])
