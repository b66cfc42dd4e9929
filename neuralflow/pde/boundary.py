"""Brings a PDE's boundary conditions into one shape: a u + b ∂u/∂n = g(t, x) for each component.

It also tells whether the initial values are compatible with them. `boundary_nodes.py` turns them
into equations at points of the boundary.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from neuralflow.errors import InputError, UserError, time_text
from neuralflow.pde.boundary_values import BoundaryValues
from neuralflow.pde.conditions import (
    Condition,
    Dirichlet,
    Neumann,
    Robin,
    coefficient_pairs,
    coefficients_of,
)
from neuralflow.pde.form import Form, real_columns
from neuralflow.pde.initial_data import BOUNDARY_TOLERANCE, InitialData
from neuralflow.pde.sides import BY_COMPONENT_HINT, conditions_by_side, doubts_about_lists
from neuralflow.pde.surface import Surface, surface_of
from neuralflow.stored import RetiredClass

#: The conditions are tried where this many lines along each axis meet the boundary.
_PROBE_LINES = 32
#: The step of finite differences, as a fraction of the box's least half-width or of the interval.
_DIFFERENCE_STEP = 1e-6


@dataclass(frozen=True)
class BoundaryCondition:
    """The conditions aₖ uₖ + bₖ ∂uₖ/∂n = gₖ on some sides, which are numbered as in `Surface`.

    `pairs` has (aₖ, bₖ) for each of the user's components. With (0, 0) that one has no condition.
    """

    pairs: list[tuple[float, float]]
    g: BoundaryValues
    sides: list[int]

    @property
    def needs_gradient(self) -> bool:
        return any(b for _, b in self.pairs)

    def real_pairs(self, form: Form) -> list[tuple[float, float]]:
        """Return (a, b) for each real component of u. A complex component has two."""
        return [pair for pair in self.pairs for _ in range(2 if form.complex else 1)]

    def values(self, t: float, x: Tensor, form: Form) -> Tensor:
        """Return g in the user's units, (components of u, n)."""
        g = self.g(t, x)
        if g.is_complex() and not form.complex:
            raise UserError(f"The boundary's g is complex at t = {time_text(t)}, but u is real")
        return real_columns(g, form.complex).T

    def amplitudes(self, t: float, length: float, rest: Tensor) -> Tensor:
        """Return how far each of the user's components is from `rest`, (m,), if it meets g.

        That is for a component that varies over `length`, and 0 for one without a condition.
        """
        factors = rest.new_tensor([a for a, _ in self.pairs])
        largest = (self.g.at_probe(t) - factors * rest).abs().amax(0)
        return largest / largest.new_tensor(_magnitudes(self.pairs, length))


class StatedBoundary(NamedTuple):
    """The user's `boundary`, checked."""

    sides: list[Condition]  # the low and the high side of axis 0, those of axis 1, and so on
    conditions: list[BoundaryCondition]
    doubts: list[str]  # warnings about lists that could go by sides or by components


def stated_boundary(
    boundary: Any, data: InitialData, interval: tuple[float, float]
) -> StatedBoundary:
    """Check the user's `boundary`, and merge the sides that have the same condition.

    Periodic and open sides give no condition, and nor do those that a region does not touch.
    """
    domain = data.domain
    components = data.initial.at_probe(0.0)[0].numel()
    box_sides = conditions_by_side(boundary, domain.dimension, components)
    if domain.curved:
        sides = [*box_sides, _condition_of_curved_part(box_sides, components)]
        doubts = []
    else:
        sides = box_sides
        doubts = doubts_about_lists(boundary, domain.dimension, components)

    surface = surface_of(domain, _PROBE_LINES)
    touched = surface.sides.unique().tolist()
    groups: dict[Hashable, list[int]] = {}
    for side, condition in enumerate(sides):
        if side in touched and condition not in ("periodic", "open"):
            groups.setdefault(_identity(condition), []).append(side)

    conditions = []
    for group in groups.values():
        robin = _as_robin(sides[group[0]], data)
        x = domain.at(surface.on_sides(group).points)
        g = BoundaryValues(robin.g, components, x, interval)
        conditions.append(BoundaryCondition(coefficient_pairs(robin, components), g, group))
        if g.doubt:
            doubts.append(g.doubt)
    return StatedBoundary(box_sides, conditions, doubts)


def find_incompatibility(
    conditions: list[BoundaryCondition],
    data: InitialData,
    form: Form,
    interval: tuple[float, float],
) -> tuple[str | None, Tensor]:
    """Return a warning if the initial values noticeably violate a condition, and which do, (m,)."""
    domain = data.domain
    surface = surface_of(domain, _PROBE_LINES)
    warning = None
    clashing = torch.zeros_like(form.scales, dtype=torch.bool)
    for condition in conditions:
        part = surface.on_sides(condition.sides)
        all_residuals = _initial_residuals(condition, data, form, part, interval)
        for name, residuals in zip(("initial(x)", "velocity(x)"), all_residuals):
            clashing |= form.by_user_component(residuals > BOUNDARY_TOLERANCE).any(1)
            if warning is None and residuals.max() > BOUNDARY_TOLERANCE:
                row, point = divmod(int(residuals.argmax()), len(part))
                component = row // 2 if form.complex else row
                which = f" of component {component}" if len(condition.pairs) > 1 else ""
                x = domain.at(part.points)[point]
                where = ", ".join(f"{value:.4g}" for value in x.tolist())
                warning = (
                    f"{name} clashes with the boundary condition{which} at x = ({where}). The "
                    "solution then starts with a sharp layer, which is slow to follow and less "
                    "accurate. Make the two agree at t_start if you can."
                )
    return warning, clashing


def _initial_residuals(
    condition: BoundaryCondition,
    data: InitialData,
    form: Form,
    surface: Surface,
    interval: tuple[float, float],
) -> list[Tensor]:
    """Return how far u, and u_t if it is given, miss the condition, in units of the form's scale.

    Each is (components of u, n). Only a condition with b = 0 prescribes the initial velocity. The
    derivatives by n and by t are one-sided differences of order 2.
    """
    domain = data.domain
    length = float(domain.half.min())
    x = domain.at(surface.points)
    pairs = condition.real_pairs(form)
    a, b = x.new_tensor(pairs).T[..., None]
    magnitudes = x.new_tensor(_magnitudes(pairs, length))[:, None]
    count = form.u_components
    t_start, t_end = interval

    def g(t: float) -> Tensor:
        return condition.values(t, x, form) / form.u_units

    inward = -_DIFFERENCE_STEP * length * surface.normals / domain.half
    u = [data.values(surface.points + k * inward, form) for k in range(3)]
    u_n = (3 * u[0] - 4 * u[1] + u[2]) / (2 * _DIFFERENCE_STEP * length)
    residuals = [a * u[0][:count] + b * u_n[:count] - g(t_start)]
    step = _DIFFERENCE_STEP * (t_end - t_start)
    if form.frequency and step:
        g_t = (4 * g(t_start + step) - 3 * g(t_start) - g(t_start + 2 * step)) / (2 * step)
        residuals.append((a * u[0][count:] - g_t / form.frequency).where(b == 0, 0.0))
    return [residual.abs() / magnitudes for residual in residuals]


def _magnitudes(pairs: list[tuple[float, float]], length: float) -> list[float]:
    """Return the sizes of a u + b ∂u/∂n for a u of size 1 that varies over this length.

    They serve as divisors. So that of a component without a condition is infinite.
    """
    return [math.hypot(a, b / length) or math.inf for a, b in pairs]


def _identity(condition: Condition) -> Hashable:
    """Return a key that equal conditions share. g may be an array, which cannot be compared."""
    if isinstance(condition, str):
        return condition
    return coefficients_of("a", condition.a), coefficients_of("b", condition.b), id(condition.g)


def _condition_of_curved_part(sides: list[Condition], components: int) -> Condition:
    distinct = {_identity(condition): condition for condition in sides if condition != "periodic"}
    if len(distinct) != 1:
        hint = f" {BY_COMPONENT_HINT}" if components > 1 else ""
        raise InputError(
            "A Region needs one condition for all of its boundary, such as boundary=dirichlet or "
            f"neumann. Beside it, an axis may only be periodic.{hint}"
        )
    return next(iter(distinct.values()))


def _as_robin(condition: Condition, data: InitialData) -> Robin:
    """Spell out a name: "neumann" means no flux, and "dirichlet" keeps the initial values."""
    if isinstance(condition, Robin):
        return condition
    if condition == "neumann":
        return Neumann()
    return Dirichlet(lambda t, x: data.initial(0.0, x))


Boundary = RetiredClass  # the pickles of release 1 name it
