"""Takes in a user's PDE: the right-hand side, the initial and boundary data, and the densities.

Each function is tried on artificial states near the initial values. That checks it, and shows which
derivatives it needs and whether u is complex. Nothing here depends on a network or on nodes.
"""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from neuralflow.errors import InputError, NeuralFlowError
from neuralflow.intake.forcing import MIN_FORCING_RATIO
from neuralflow.intake.function import Role, UserFunction, shape_of
from neuralflow.intake.probes import zero_nonfinite
from neuralflow.intake.time_features import merge_time_features
from neuralflow.parametrizations.series import Axes, MultiIndexSet, gradient
from neuralflow.pde import scales
from neuralflow.pde.boundary import find_incompatibility, stated_boundary
from neuralflow.pde.derivatives import Derivatives, State
from neuralflow.pde.expected_sizes import ExpectedSizes, expected_sizes
from neuralflow.pde.form import Form, real_columns
from neuralflow.pde.initial_data import InitialData
from neuralflow.pde.initial_form import choose_form
from neuralflow.pde.options import PDEOptions
from neuralflow.pde.region import Domain
from neuralflow.pde.trial_states import TrialStates
from neuralflow.quadrature import sobol

#: The functions are tried at this many Sobol points: enough to meet a source that is narrow.
_PROBE_POINTS = 512
_PROBE_SEED = 5
#: The paper's step has one scale for all components, and no regard for an offset. It departs from
#: that for a component whose own size differs by more than this factor.
MAX_SIZE_MISMATCH = 30.0
#: The step of a derivative by t, as a fraction of the step that resolves the data's pulses.
_TIME_DIFFERENCE_STEP = 2e-3
#: The one-sided difference of order 4 is Σ weightₖ g(t + k · step) / (12 · step).
_TIME_DIFFERENCE_WEIGHTS = (-25, 48, -36, 16, -3)
#: Times are rounded so coarsely that it matters if that changes the step by this fraction.
_TIME_ROUNDING = 1e-9


class _ComplexRate(NeuralFlowError):
    """The right-hand side is complex for a real u."""


def _checked_rate(values: Tensor, x: Tensor, u: Tensor, d: Derivatives) -> Tensor:
    if values.is_complex() and not u.is_complex():
        raise _ComplexRate("rhs is complex, but u is not. Let initial(x) return complex values.")
    return real_columns(shape_of(u.shape, values, "the shape of u"), u.is_complex())


_RHS = Role(
    "rhs(t, x, u, d)",
    "Write it in torch, point by point; the first coordinate is x[:, 0].",
    _checked_rate,
    max_mixing=1e-9,
    needs_autograd=True,
    complex=True,
    by_column=True,
)
_DENSITY = replace(
    _RHS,
    name="A function in `conserve`",
    usage="Each must be a real density(x, u, d) in torch that returns shape (n,).",
    check_shape=lambda values, x, u, d: shape_of([len(x)], values, "that of x[:, 0]"),
    complex=False,
)


class Equation:
    """A PDE whose functions have been checked, and the trial function that suits it.

    Attributes:
        rhs: The right-hand side. It returns real columns, (n, components of u).
        conserve: The densities whose integrals are to be conserved.
        initial_data: The initial values.
        conditions: The boundary conditions that the form does not hold by itself.
        form: How the outputs of a network make u.
        orders: The space derivatives that the functions and the conditions need.
        time_features: How the right-hand side and the boundary data depend on t.
        probe_points: The points of the reference box at which the functions were tried.
        trials: The artificial states on which they were tried.
        expected: The rough size of each component.
        at_rest: Whether the initial values, the forcing and the boundary data are all zero.
        incompatibility: A warning if the initial values violate a boundary condition.
        clashing: (m,): the components whose initial values do so.
        doubts: Warnings about lists in `boundary` that could go by sides or by components.
    """

    def __init__(
        self, options: PDEOptions, domain: Domain, mask_tolerance: float, one_scale: bool = False
    ) -> None:
        """Take in the functions, and choose the form.

        Args:
            mask_tolerance: A mask may change the Dirichlet values by this fraction of their scale.
            one_scale: Whether the components share a scale, as far as their sizes are alike.
        """
        self.domain = domain
        self.interval = (options.t_start, options.t_end)
        probe_rule = sobol(
            domain.dimension, round(_PROBE_POINTS / domain.volume_fraction), _PROBE_SEED
        )
        self.probe_points = domain.within(probe_rule).points
        self.initial_data = InitialData(
            options.initial, options.velocity, domain, self.probe_points
        )
        self._sides, stated, self.doubts = stated_boundary(
            options.boundary, self.initial_data, self.interval
        )
        if domain.curved and options.conserve:
            raise InputError(
                "conserve needs a box: integrals over a Region are too rough to hold. Leave it out."
            )

        self._choose_form = partial(
            choose_form,
            self.initial_data,
            self._sides,
            mask_tolerance=mask_tolerance,
            one_scale=one_scale,
        )
        requested: set[Axes] = set()
        has_complex_data = self.initial_data.complex or any(
            condition.g.at_probe(options.t_start).is_complex() for condition in stated
        )
        try:
            self._try_functions(options, has_complex_data, requested)
        except _ComplexRate:
            self._try_functions(options, True, requested)

        self.conditions = [] if self.trials.form.masked else stated
        if any(condition.needs_gradient for condition in self.conditions):
            requested.update((axis,) for axis in range(domain.dimension))
        self.orders = MultiIndexSet(requested)
        boundary_features = [condition.g.time_features for condition in self.conditions]
        self.time_features = merge_time_features([self.rhs.time_features, *boundary_features])

        form = self._form_with_wave_frequency()
        self.expected = expected_sizes(self, form)
        self.at_rest = not (self.expected.sizes.any() or self.expected.magnitudes.any())
        self.form = self._with_one_scale(form) if one_scale else form.rescaled(self.expected.scales)
        self.incompatibility, self.clashing = find_incompatibility(
            stated, self.initial_data, self.form, self.interval
        )

    def expecting(self, expected: ExpectedSizes) -> "Equation":
        """Return the same equation with a form for other sizes, such as a run has shown."""
        other = copy(self)
        other.expected = expected
        other.form = self.form.rescaled(expected.scales)
        return other

    @torch.enable_grad()
    def state(self, form: Form, z: Tensor, series: Tensor) -> State:
        """Return the arguments of the user's functions at the reference points z.

        `series` (channels, components, n) has a channel for each derivative in `orders`. The user
        may differentiate by u and by what d gives.
        """
        if not series.requires_grad:
            series = series.detach().requires_grad_()

        def differentiate(axes: Axes) -> Tensor:
            if axes not in self.orders.index:
                raise InputError(f"d{axes} is asked for at some states only; ask for it at all")
            return series[self.orders.index[axes]]

        x = self.domain.from_reference(z)
        return State(x, form.solution(series[0]), Derivatives(form, differentiate))

    def energy_coefficients(self, z: Tensor) -> dict[Axes, Tensor]:
        """Return the coefficients a of the potential energy Σ a (∂ᵅu)² of u_tt = rhs, by α.

        Integration by parts turns a term (−1)^(|α| + 1) a ∂ᵅ∂ᵅu of the equation into a (∂ᵅu)². So
        −a u gives a u², a ∂²u gives a (∂u)², and −a ∂⁴u gives a (∂²u)². Each a is the derivative
        of a component's rhs by its own ∂ᵅ∂ᵅu, at the initial values with all derivatives zero. It
        has the shape (components of u, n), and is cut off at 0.
        """
        form = self.trials.form
        series = z.new_zeros(len(self.orders.axes), form.components, len(z))
        series[0] = self.initial_data.values(z, form)
        series.requires_grad_()
        with torch.enable_grad():
            rates = self.rhs(self.interval[0], *self.state(form, z, series))
            diagonal = [
                gradient(rates[:, k], series)[:, k].detach() for k in range(form.u_components)
            ]
        by_channel = zero_nonfinite(torch.stack(diagonal, 1)) / form.u_units

        coefficients = {}
        for axes, derivative in zip(self.orders.axes, by_channel):
            alpha = axes[::2]
            if alpha == axes[1::2]:  # the axes are sorted, so this derivative is ∂ᵅ∂ᵅ
                sign = (-1) ** (len(alpha) + 1)
                coefficients[alpha] = (sign * derivative).clamp_min(0)
        return coefficients

    def time_derivative(self, function: Callable[[float], Tensor], t: float) -> Tensor:
        """Differentiate a function of the equation's data by t, from times within the interval."""
        if not self.time_features.varies:
            return 0 * function(t)
        t_start, t_end = self.interval
        resolving_step = min(longest for _, _, longest in self.time_features.pieces)
        step = math.copysign(_TIME_DIFFERENCE_STEP * resolving_step, t_end - t_start)
        if abs(t_end - t) < 4 * abs(step):  # the stencil would pass the end
            step = -step
        if math.ulp(t) > _TIME_ROUNDING * abs(step):  # keep the stencil's times evenly spaced
            spacing = 2 * math.ulp(t)
            step = math.copysign(max(1, round(abs(step) / spacing)) * spacing, step)
        terms = [
            weight * function(t + k * step) for k, weight in enumerate(_TIME_DIFFERENCE_WEIGHTS)
        ]
        return torch.stack(terms).sum(0) / (12 * step)

    def _try_functions(self, options: PDEOptions, as_complex: bool, requested: set[Axes]) -> None:
        """Take in `rhs` and `conserve`, and add the derivatives that they use to `requested`."""
        # Until the equation is known, the interval is the only scale of time.
        span = abs(options.t_end - options.t_start) or 1.0
        form = self._choose_form(as_complex, 1 / span)
        self.trials = TrialStates(self.domain, form, requested)
        z = self.probe_points
        probe = torch.cat([z, self.initial_data.values(z, form).T], 1)
        to_state = self.trials.near_values
        self.rhs = UserFunction(
            _RHS, options.rhs, probe, interval=self.interval, args=options.args, inputs=to_state
        )
        self.conserve = [
            UserFunction(_DENSITY, density, probe, inputs=to_state) for density in options.conserve
        ]

    def _form_with_wave_frequency(self) -> Form:
        """Return the trial form, with its frequency raised to that of the longest wave."""
        form = self.trials.form
        if not form.frequency:
            return form
        coefficients = self.energy_coefficients(self.probe_points)
        frequency = max(scales.lowest_frequency(coefficients, self.domain.half), form.frequency)
        return self._choose_form(form.complex, frequency)

    def _with_one_scale(self, form: Form) -> Form:
        """Return the form with the scale of the largest component, but for those unlike it."""
        expected = self.expected
        length = float(self.domain.half.min())
        by_forcing = scales.forced_amplitude(self.rhs, self.trials, self.probe_points)
        by_boundary = scales.boundary_amplitudes(
            self.conditions, self.interval, length, 0 * expected.sizes
        )
        driven = max(by_forcing / (form.frequency or 1.0), float(by_boundary.max()))
        if driven > MIN_FORCING_RATIO * float(expected.magnitudes.max()):
            form = form.rescaled(driven)
        ratios = expected.sizes / form.scale
        is_unlike = (ratios > 0) & (ratios.maximum(1 / ratios) > MAX_SIZE_MISMATCH)
        return form.rescaled(expected.sizes.where(is_unlike, form.scale))
