"""The rough size of each component of a PDE's solution, before anything is solved.

A component's size is how far it gets from the lift. Its initial values may show that. If they are
flat, the size comes from what drives it: a source, another component, or the boundary data. Sizes
are passed along chains such as A → B → C. All this is our own heuristic, and only orders of
magnitude matter. The adaptive scheme corrects them from its first run.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from neuralflow.intake.forcing import MIN_FORCING_RATIO, driven_size
from neuralflow.intake.probes import zero_nonfinite
from neuralflow.pde.expansion import form_series
from neuralflow.pde.form import Form
from neuralflow.pde.initial_form import filled_scales, initial_extents
from neuralflow.pde.scales import boundary_amplitudes
from neuralflow.runs.components import ComponentSizes

if TYPE_CHECKING:
    from neuralflow.pde.equation import Equation


@dataclass(frozen=True)
class SizeRules:
    #: The initial rate is found twice, from finite differences whose steps differ by this factor.
    step_ratio: float = 3.0
    #: It is more than their error if the two results differ by less than this fraction.
    max_rate_disagreement: float = 0.25
    #: The other components are perturbed by this fraction of their sizes, to see what they drive.
    perturbation: float = 0.3
    #: Sizes are passed on again as long as one grows by this factor.
    min_growth: float = 3.0


_SIZE_RULES = SizeRules()
#: A smaller size, relative to the component's magnitude, counts as none.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class ExpectedSizes:
    """Each tensor has an entry for each of the user's components, in the user's units."""

    deviations: Tensor  # max |u − lift| at the start
    magnitudes: Tensor  # max |u| at the start
    sizes: Tensor  # the largest |u − lift| to come, or 0 if nothing is seen to move it from there
    changes: Tensor  # the largest |u(t) − u(t_start)|, or 0 if it is not sure to move

    @property
    def scales(self) -> Tensor:
        """The scales of a form for these sizes."""
        return filled_scales(self.sizes, self.magnitudes)

    @property
    def rounding(self) -> Tensor:
        """The sizes that are too small to tell from rounding."""
        return _ROUNDING * self.magnitudes

    def tolerance_factor(self, rtol: float) -> float:
        """Return the factor, at most 1, on `rtol` that the component which moves least needs."""
        sizes = ComponentSizes(self.scales, self.changes, self.magnitudes)
        return float((sizes.scale(rtol) / sizes.spread).min())


def expected_sizes(
    equation: "Equation", form: Form, rules: SizeRules = _SIZE_RULES
) -> ExpectedSizes:
    """Return the sizes of an equation whose functions have been taken in. It needs no form yet."""
    deviations, magnitudes = initial_extents(form, equation.initial_data)
    negligible = _ROUNDING * magnitudes
    probe = _RateProbe(equation, form, rules)
    rest = form.solution(form.corners[:1].T).reshape(-1)  # with conditions, the lift is a constant
    length = float(equation.domain.half.min())
    by_boundary = boundary_amplitudes(equation.conditions, equation.interval, length, rest)

    driven = by_boundary
    sizes = deviations
    for _ in range(form.user_components):  # each round reaches one link further along a chain
        previous = sizes
        for k in range(form.user_components):
            driven = driven.clone()
            driven[k] = max(float(driven[k]), probe.driven_size(k, sizes))
            dominates = driven > (MIN_FORCING_RATIO * deviations).maximum(negligible)
            sizes = driven.where(dominates, deviations)
        if (sizes <= rules.min_growth * previous).all():
            break

    direct = probe.direct_changes()
    direct = direct.maximum(by_boundary.where((deviations == 0) | (direct > 0), 0.0))
    changes = direct.maximum(driven).where(direct > negligible, 0.0)
    return ExpectedSizes(deviations, magnitudes, sizes, changes)


class _RateProbe:
    """Evaluates the right-hand side at the probe points, near the initial values.

    States are series, (channels, components, n), in the units of `form`.
    """

    def __init__(self, equation: "Equation", form: Form, rules: SizeRules) -> None:
        self.equation = equation
        self.form = form
        self.rules = rules
        z = equation.probe_points
        terms = form_series(form, equation.orders, z, equation.domain.half.tolist())
        self.lift = terms.lift * terms.to_derivatives
        self.initial = self._initial_series(1.0)
        self.perturbation = equation.trials.perturbation_series(z, equation.orders.axes)
        #: What a rate's integral is divided by to give a size of u, since it may be one of u_t.
        self.frequency = form.frequency or 1.0

    def direct_changes(self) -> Tensor:
        """Return how far the rate at the initial values would move each component, (m,).

        It is 0 where that rate is only the error of the finite differences, as in a steady state.
        """
        form = self.form
        rates = self._rates_at(self.initial)
        coarse_rates = self._rates_at(self._initial_series(self.rules.step_ratio))
        changes = torch.zeros_like(form.scales)
        for k in range(len(changes)):
            change = self._integral(rates, k)
            error = self._integral(lambda t: rates(t) - coarse_rates(t), k)
            changes[k] = change if error < self.rules.max_rate_disagreement * change else 0.0
        if not form.frequency:
            return changes
        t_start, t_end = self.equation.interval
        velocities = form.by_user_component(self.initial[0, form.u_components :]).abs().amax(1)
        return (changes + velocities * form.scales * form.frequency) * abs(t_end - t_start)

    def driven_size(self, k: int, sizes: Tensor) -> float:
        """Return how far component k is driven from the lift, while the others have these sizes.

        Its growth ends where it damps itself, directly or through the others' response to it.
        """
        form = self.form
        is_own = torch.arange(len(sizes), device=sizes.device) == k
        others = self._perturbed(self.initial, self.rules.perturbation * sizes)
        start = self.lift.where(form.by_row(is_own), others)
        rates = self._rates_at(start)

        def rate(t: float, displacement: Tensor | None) -> Tensor:
            if displacement is None:
                return rates(t)[k]
            amplitude = _extremes(displacement) / self.frequency
            displaced = self._perturbed(start, amplitude * is_own)
            displaced_rates = self._rates_at(displaced)(t)
            if len(sizes) == 1:
                return displaced_rates[k]
            duration = (amplitude / _extremes(rates(t)[k])).abs()
            response = zero_nonfinite(_extremes(displaced_rates - rates(t)) * duration / 2)
            return self._rates_at(self._perturbed(displaced, response * ~is_own))(t)[k]

        return driven_size(rate, self.equation.time_features) / self.frequency

    def _initial_series(self, step_factor: float) -> Tensor:
        equation = self.equation
        z = equation.probe_points
        channels = [
            equation.initial_data.derivative(z, self.form, list(axes), step_factor)
            / math.prod(float(equation.domain.half[axis]) for axis in axes)
            for axes in equation.orders.axes
        ]
        return torch.stack(channels)

    def _perturbed(self, series: Tensor, amplitudes: Tensor) -> Tensor:
        return series + self.form.by_row(amplitudes / self.form.scales) * self.perturbation

    def _rates_at(self, series: Tensor) -> Callable[[float], Tensor]:
        """Return the right-hand side at this state, (m, its entries), as a function of t."""
        equation = self.equation
        state = equation.state(self.form, equation.probe_points, series)
        return cache(lambda t: self.form.by_user_component(equation.rhs(t, *state).detach().T))

    def _integral(self, rates: Callable[[float], Tensor], k: int) -> float:
        """Return the largest entry that the integral of component k's rate has at any time."""
        return driven_size(lambda t, _: zero_nonfinite(rates(t)[k]), self.equation.time_features)


def _extremes(values: Tensor) -> Tensor:
    """Return the entries of the largest modulus along the last axis, with their signs."""
    return values.gather(-1, values.abs().argmax(-1, keepdim=True))[..., 0]
