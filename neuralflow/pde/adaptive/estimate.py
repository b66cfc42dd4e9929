"""Estimates the error of a computed PDE solution u, from its distance to another one, v.

Mostly v is a *companion run*, which solves the same equation from other weights, on other nodes and
with looser tolerances. So its errors differ from u's and are mostly larger, however the equation
damps or amplifies them. This estimate is our own heuristic, and no bound: both runs could err
alike.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from neuralflow.errors import UserError
from neuralflow.intake.probes import zero_nonfinite
from neuralflow.parametrizations.jets import AutogradPartials
from neuralflow.pde.equation import Equation
from neuralflow.pde.form import real_columns
from neuralflow.pde.measuring import ComponentErrors, sizes_of
from neuralflow.pde.sampling import sampled
from neuralflow.pde.solution import PDESolution
from neuralflow.pde.spreads import Samples


@dataclass(frozen=True)
class EstimateRules:
    safety: float = 1.5  # the estimate is this many times the distance between two runs
    #: The L² error at the end is the largest within this last fraction of the interval. Two
    #: oscillating errors may agree at the end by chance, but hardly at all of the times in it.
    final_fraction: float = 0.12
    #: A source is real if those of the two runs differ by less than this fraction of it.
    max_source_disagreement: float = 0.5


_ESTIMATE_RULES = EstimateRules()


class ErrorEstimate(NamedTuple):
    errors: ComponentErrors  # at the start they are the first fit's, which are known
    final_l2_error: float  # in the user's units
    #: (m,): the size of a component that is too small for both runs to show it, and else 0.
    hidden_sizes: Tensor


def estimate_error(
    equation: Equation,
    u: PDESolution,
    samples: Samples,
    v: PDESolution,
    rules: EstimateRules = _ESTIMATE_RULES,
) -> ErrorEstimate:
    """Return the estimate for u, whose values are `samples`."""
    other = sampled(lambda t, x: v(x, t), samples.times, samples.rules)
    initial = sampled(equation.initial_data.initial, samples.times[:1], samples.rules[:1])
    assert other is not None and initial is not None
    difference = samples - other
    distances = difference.root_mean_squares()
    noise = torch.stack([distances.amax(0), difference.standard_deviations().amax(0)])

    sizes = sizes_of(equation, samples, noise)
    hidden_sizes = torch.zeros_like(sizes.change)
    if sizes.constant.any() and not sizes.constant.all():
        hidden_sizes = _hidden_sizes(equation, u, v, list(samples.times), sizes.constant, rules)
        sizes = sizes_of(equation, samples, noise, also_moving=hidden_sizes > 0)

    at_start = replace(initial, values=samples.values[:1]) - initial
    errors = torch.cat([at_start.root_mean_squares(), rules.safety * distances[1:]])
    final_l2_error = rules.safety * final_distance(samples, difference, rules)
    by_component = ComponentErrors(errors, sizes, samples.times)
    return ErrorEstimate(by_component, final_l2_error, hidden_sizes)


def final_distance(
    u: Samples, difference: Samples, rules: EstimateRules = _ESTIMATE_RULES
) -> float:
    """Return the largest of the last few L² distances, each reduced by u's decay since then."""
    norms = u.l2_norms()
    decay = (norms[-1] / norms).nan_to_num(1.0).clamp_max(1.0)
    times = norms.new_tensor(u.times)
    is_late = (times[-1] - times).abs() <= rules.final_fraction * (times[-1] - times[0]).abs()
    return float((difference.l2_norms() * decay)[is_late].max())


def _hidden_sizes(
    equation: Equation,
    u: PDESolution,
    v: PDESolution,
    times: list[float],
    constant: Tensor,
    rules: EstimateRules,
) -> Tensor:
    """Return how far the other components drive those that seem constant, where u and v agree.

    A species that is made in traces, once another passes a threshold, may be lost in the noise of
    a scale that is far too large for it. Its source is not.
    """
    try:
        first = _integrated_rates(equation, u, times, constant)
        second = _integrated_rates(equation, v, times, constant)
    except UserError:  # the equation is not defined at these artificial states
        return torch.zeros_like(equation.form.scales)
    sizes = first.abs().amax((0, 2))
    is_real = (first - second).abs().amax((0, 2)) < rules.max_source_disagreement * sizes
    return sizes.where(constant & is_real & (sizes > equation.expected.rounding), 0.0)


@torch.enable_grad()
def _integrated_rates(
    equation: Equation, u: PDESolution, times: list[float], held: Tensor
) -> Tensor:
    """Return ∫ rhs dt at the probe points, (T − 1, m, entries), with some components held at rest.

    In an equation of second order in time, u_t is taken as zero, and the integral as one of u.
    """
    form = equation.form
    z = equation.probe_points
    half_widths = equation.domain.half
    is_held = form.by_row(held)[: form.u_components]
    at_rest = equation.initial_data.unscaled(z, form.complex)
    increments = []
    for earlier, t in zip(times, times[1:]):
        leaf = z.detach().requires_grad_()
        values = real_columns(u(equation.domain.from_reference(leaf), t), form.complex).T
        derivative_by_z = AutogradPartials(at_rest.where(is_held, values) / form.u_units, leaf)
        series = z.new_zeros(len(equation.orders.axes), form.components, len(z))
        for channel, axes in zip(series, equation.orders.axes):
            by_x = derivative_by_z(axes).detach() / half_widths[list(axes)].prod()
            channel[: form.u_components] = by_x
        rates = zero_nonfinite(equation.rhs(t, *equation.state(form, z, series)).detach())
        increments.append(form.by_user_component(rates.T) * (t - earlier))
    return torch.stack(increments).cumsum(0) / (form.frequency or 1.0)
