"""Rough sizes of a PDE's solution that its initial values do not show.

They make the unknowns of the size 1, also for a solution that starts from rest. All are heuristics,
and only their order of magnitude matters.
"""

import math

from torch import Tensor

from neuralflow.intake.forcing import driven_size
from neuralflow.intake.function import UserFunction
from neuralflow.parametrizations.series import Axes
from neuralflow.pde.boundary import BoundaryCondition
from neuralflow.pde.trial_states import TrialStates

#: The size of boundary data is sampled at this many evenly spaced times.
_BOUNDARY_SAMPLE_TIMES = 17


def lowest_frequency(energy_coefficients: dict[Axes, Tensor], half_widths: Tensor) -> float:
    """Return the frequency of the longest standing wave in the box.

    For the potential energy Σ a (∂ᵅu)², the dispersion relation is ω² = Σ a k^(2α). Each a is
    averaged over the domain, and half a wavelength spans each axis.
    """
    wave_numbers = (math.pi / 2 / half_widths).tolist()
    squared_frequency = sum(
        float(coefficient.mean()) * math.prod(wave_numbers[axis] ** 2 for axis in axes)
        for axes, coefficient in energy_coefficients.items()
    )
    return math.sqrt(squared_frequency)


def forced_amplitude(rhs: UserFunction, trials: TrialStates, z: Tensor) -> float:
    """Return how far the equation's forcing alone moves u from rest, in the user's units.

    It is one size for all components, and for a form with one scale. In an equation of second order
    in time, it is how far the forcing moves u_t.
    """
    form = trials.form
    at_rest = trials.near_lift(z, 0.0)

    def rate(t: float, shift: Tensor | None) -> Tensor:
        if shift is None:
            return rhs(t, *at_rest).detach()
        amplitude = float(shift.abs().max()) / form.scale / (form.frequency or 1.0)
        return rhs(t, *trials.near_lift(z, amplitude)).detach()

    return driven_size(rate, rhs.time_features)


def boundary_amplitudes(
    conditions: list[BoundaryCondition], interval: tuple[float, float], length: float, rest: Tensor
) -> Tensor:
    """Return how far from `rest`, (m,), a u is that meets the boundary data at some time."""
    t_start, t_end = interval
    count = _BOUNDARY_SAMPLE_TIMES
    even_times = [t_start + (t_end - t_start) * k / (count - 1) for k in range(count)]
    amplitudes = 0 * rest.abs()
    for condition in conditions:
        pulse_times = condition.g.time_features.atypical_times
        for t in [*even_times, *pulse_times]:
            amplitudes = amplitudes.maximum(condition.amplitudes(t, length, rest))
    return amplitudes
