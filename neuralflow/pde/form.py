"""The trial function of a PDE: how the real outputs of a network make the user's u.

    u(z) = scale · (lift(z) + mask(z) · network(features(z))),    z in the reference box [−1, 1]^d.

The features make u periodic. The lift takes the Dirichlet values and the mask vanishes where they
are given, so those hold for any weights. This is the trial solution of Lagaris et al., IEEE Trans.
Neural Networks 9 (1998) 987. `initial_form.py` chooses the form for a given problem.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from neuralflow.intake.probes import real_pairs
from neuralflow.parametrizations.series import Axes
from neuralflow.stored import stored_as


class FormTerms(NamedTuple):
    """The terms of a form that do not depend on the network, at n points."""

    features: Tensor  # (n, inputs)
    mask: Tensor  # (1, n)
    lift: Tensor  # (components, n)


@dataclass(frozen=True)
class Form:
    """The features, mask, lift and scale of a trial function.

    The *components* are the real functions that the network represents. First come those of u, with
    two for each complex one. In an equation of second order in time, as many follow for
    u_t / frequency. Each belongs to one of the m *user's components*, whose scale is its unit.

    Attributes:
        periodic: For each axis, whether it is periodic. Such an axis has the features cos πz and
            sin πz, and any other has z itself.
        corners: (2^masked axes, components), the lift's values at the corners of the masked axes.
        scale: The largest of the scales, in the user's units.
        scalar: Whether the user's u has the shape (n,), and not (n, m).
        masked: If true, each axis that is not periodic adds the factor 1 − z² to the mask, and the
            lift is multilinear in those axes. If false, the mask is 1 and the lift a constant.
        complex: Whether u is complex.
        frequency: A typical ratio of u_t to u, or 0 for an equation of first order in time.
        relative_scales: The scale of each of the user's components, over `scale`.
        norm_weights: Their factors, none below 1, in the norm that the equation is solved in.
            In both lists, one number may serve all components.
    """

    periodic: Sequence[bool] = stored_as("periodic")
    corners: Tensor = stored_as("corners")
    scale: float = stored_as("scale")
    scalar: bool = stored_as("scalar")
    masked: bool = stored_as("masked", True)
    complex: bool = stored_as("complex", False)
    frequency: float = stored_as("frequency", 0.0)
    relative_scales: Sequence[float] = stored_as("scale.relative", (1.0,))
    norm_weights: Sequence[float] = stored_as("scale.weights", (1.0,))

    @property
    def inputs(self) -> int:
        """The number of features."""
        return len(self.periodic) + sum(self.periodic)

    @property
    def components(self) -> int:
        return self.corners.shape[1]

    @property
    def u_components(self) -> int:
        """The number of components that belong to u, and not to u_t."""
        return self.components // 2 if self.frequency else self.components

    @property
    def user_components(self) -> int:
        return self.u_components // 2 if self.complex else self.u_components

    @property
    def scales(self) -> Tensor:
        """The scale of each of the user's components, (m,)."""
        scales = [self.scale * relative for relative in self.relative_scales]
        return self.corners.new_tensor(scales).expand(self.user_components)

    @property
    def weights(self) -> Tensor:
        """The weight of each of the user's components in the norm, (m,)."""
        return self.corners.new_tensor(self.norm_weights).expand(self.user_components)

    @property
    def u_units(self) -> Tensor:
        """The unit of each component of u, (components of u, 1)."""
        count = self.u_components // len(self.relative_scales)
        units = [[self.scale * each] for each in self.relative_scales for _ in range(count)]
        return self.corners.new_tensor(units)

    def by_row(self, numbers: Tensor) -> Tensor:
        """Return (components, 1), from a number for each of the user's components."""
        of_u = numbers.repeat_interleave(2) if self.complex else numbers
        return (of_u.repeat(2) if self.frequency else of_u)[:, None]

    def by_user_component(self, rows: Tensor) -> Tensor:
        """Gather rows (k · components of u, n) by the user's component, as (m, all its entries)."""
        blocks = rows.reshape(len(rows) // self.u_components, self.user_components, -1)
        return blocks.transpose(0, 1).flatten(1)

    def __call__(self, z: Tensor, axes: Axes = ()) -> FormTerms:
        """Return the terms at the points z (n, d), or their derivatives along `axes`."""
        mask, corner_weights = self._mask_and_corner_weights(z, axes)
        return FormTerms(self._features(z, axes), mask, self.corners.T @ corner_weights)

    def rescaled(self, scales: Tensor | float) -> "Form":
        """Return a form with other scales, (m,) or one for all, and the same lift for the user."""
        scales = scales + torch.zeros_like(self.scales)
        largest = float(scales.max())
        corners = self.corners * self.by_row(self.scales / scales).T
        relative_scales = (scales / largest).tolist()
        return replace(self, corners=corners, scale=largest, relative_scales=relative_scales)

    def solution(self, components: Tensor) -> Tensor:
        """Return u in the user's shape and units, from values of shape (components, n)."""
        return self._in_user_shape(components[: self.u_components] * self.u_units)

    def velocity(self, components: Tensor) -> Tensor:
        """Return u_t likewise, in an equation of second order in time."""
        units = self.u_units * self.frequency
        return self._in_user_shape(components[self.u_components :] * units)

    def _in_user_shape(self, rows: Tensor) -> Tensor:
        if self.complex:
            rows = torch.complex(rows[::2], rows[1::2])
        return rows[0] if self.scalar else rows.T

    def _features(self, z: Tensor, axes: Axes) -> Tensor:
        cosines = []
        sines = []
        coordinates = []
        for axis, periodic in enumerate(self.periodic):
            order = axes.count(axis)
            # A feature depends on its own axis alone, so its derivative along any other is zero.
            factor = 1.0 if order == len(axes) else 0.0
            if periodic:
                factor *= math.pi**order
                angle = math.pi * (z[:, axis] + order / 2)
                cosines.append(factor * angle.cos())
                sines.append(factor * angle.sin())
            else:
                coordinates.append(factor * _quadratic(z[:, axis], order, 0, 1))
        return torch.stack([*cosines, *sines, *coordinates], 1)

    def _mask_and_corner_weights(self, z: Tensor, axes: Axes) -> tuple[Tensor, Tensor]:
        """Return Π (1 − zᵢ²), and for each corner Π (1 ± zᵢ)/2, differentiated along `axes`."""
        mask = z.new_ones(1, len(z))
        corner_weights = mask
        for axis, periodic in enumerate(self.periodic):
            order = axes.count(axis)
            if self.masked and not periodic:
                s = z[:, axis]
                ends = torch.stack([_quadratic(s, order, 0.5, slope) for slope in (-0.5, 0.5)])
                corner_weights = (corner_weights[:, None] * ends).flatten(0, 1)
                mask = mask * _quadratic(s, order, 1, 0, -1)
            elif order:  # both are constant along this axis
                mask = 0 * mask
                corner_weights = 0 * corner_weights
        return mask, corner_weights


def real_columns(values: Tensor, as_complex: bool) -> Tensor:
    """Return a user's values, (n,) or (n, m), as real columns. A complex value takes two.

    With `as_complex`, real values count as complex too.
    """
    if as_complex:
        values = values.to(torch.complex128)
    return real_pairs(values).reshape(len(values), -1)


def _quadratic(s: Tensor, order: int, a: float, b: float, c: float = 0.0) -> Tensor:
    """Return the derivative of a + bs + cs² of the given order."""
    for _ in range(order):
        a = b
        b = 2 * c
        c = 0.0
    return a + s * (b + c * s)
