"""How much one step of an adaptive PDE run may err, and the ε that it is taken with.

This is control of the error per unit step. With the run's relative tolerance r, the size ‖u‖ of
the solution's spreads (see `balance.py`) and the interval's length T, a step of size h gets

    r ‖u‖ · max(|h| / T, a least fraction).

One multiple of that is allowed for its time error, and another for its *residual*: the part of its
defect that the network's tangent space cannot remove. All factors are our own heuristics. The run's
error is not taken from them, but estimated when it has ended.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from neuralflow.pde.adaptive import balance
from neuralflow.pde.adaptive.problem import TangentProblem
from neuralflow.pde.adaptive.tolerance import Tolerance
from neuralflow.stepping.path import host_tensor
from neuralflow.stepping.settings import Settings
from neuralflow.stepping.stages import Point
from neuralflow.stored import stored_as


@dataclass(frozen=True)
class AllowanceRules:
    """The factors on a step's part of the tolerance."""

    #: Over a run, the estimated time errors may add up to so many times the tolerance, since the
    #: estimate is that of a lower order.
    time_factor: float = 14.0
    #: The residuals may add up to so many times the tolerance, since they largely cancel.
    residual_factor: float = 5.0
    #: A companion run is a second run, whose distance from the first estimates the error. Its
    #: allowances are looser by these factors, or both runs would have the same time error.
    companion_time_factor: float = 3.0
    companion_residual_factor: float = 1.25
    #: So are those of an equation of second order in time. Its errors are measured in the energy
    #: norm, but they are rougher than u, and so harm u less than they do the energy.
    wave_time_factor: float = 4.0
    wave_residual_factor: float = 10.0
    #: Even the shortest step gets this fraction of the tolerance, as a transient needs.
    min_step_fraction: float = 0.01
    #: Data are *rough* if they are incompatible with the boundary conditions, or if the first fit's
    #: error is this many times the tolerance.
    rough_fit_ratio: float = 10.0
    #: A poor fit spoils that of smooth components too. So only those count as rough whose relative
    #: error is at least this fraction of the largest.
    min_fraction_of_worst_fit: float = 0.3
    #: Rough data start with an initial layer that no network resolves, and most of the errors in it
    #: decay. Up to the time t₁, this fraction of the interval, allowances are (t₁/t)^power larger.
    initial_layer_fraction: float = 0.05
    initial_layer_power: float = 1.5
    #: The weights of smooth components rise to make up for that. What leaks into them falls with
    #: the square of their weight, so it need rise by no more than this over √r.
    strictness_factor: float = 10.0


ALLOWANCE_RULES = AllowanceRules()


class Allowances(NamedTuple):
    """What one step may err by, as norms in the problem's scaled units."""

    time_error: float
    residual: float
    size: float  # the ‖u‖ that they refer to


def _unknown() -> Tensor:
    return host_tensor([0.0])


@dataclass
class ToleranceState:
    first_fit_error_ratio: float = stored_as("control.first", 0.0)  # its error over the tolerance
    #: Of each component, without its weight: its largest size so far, and its recent one.
    peak_sizes: Tensor = stored_as("control.peaks", factory=_unknown)
    recent_sizes: Tensor = stored_as("control.recent", factory=_unknown)


@dataclass(frozen=True)
class LocalTolerances:
    """The tolerances of one run's steps. Its controller keeps `state` up to date."""

    settings: Settings
    tolerance: Tolerance
    state: ToleranceState
    clashing: Tensor  # (m,): the components whose initial values violate a boundary condition
    first_fit_errors: Callable[[], Tensor]  # (m,): relative ones, which only a poor fit asks for
    rules: AllowanceRules = ALLOWANCE_RULES

    @property
    def rough_components(self) -> Tensor:
        """(m,): which components start with an initial layer."""
        if not self.state.first_fit_error_ratio > self.rules.rough_fit_ratio:
            return self.clashing
        errors = self.first_fit_errors()
        return self.clashing | (errors >= self.rules.min_fraction_of_worst_fit * errors.max())

    @property
    def rough(self) -> bool:
        """Whether any does."""
        return bool(self.rough_components.any())

    def size(self, point: Point[TangentProblem]) -> float:
        """Return the ‖u‖ that relative errors refer to at this point."""
        return balance.reference_size(point.problem.form.weights, *self._sizes_to_balance(point))

    def renewed_weights(self, point: Point[TangentProblem]) -> list[float] | None:
        """Return the components' weights for a step from this point, if they are to change."""
        _, recent = self._sizes_to_balance(point)
        return balance.renewed_weights(point.problem.form.weights, recent)

    def record_step(self, start: Point[TangentProblem], h: float) -> None:
        """Remember the components' sizes at the start of a step that has been taken."""
        sizes, recent = self._sizes(start)
        self.state.peak_sizes = self.state.peak_sizes.maximum(sizes.cpu())
        self.state.recent_sizes = balance.faded(recent, abs(h) / self.settings.span).cpu()

    def eps(self, point: Point[TangentProblem]) -> float:
        """Return the user's ε, or else the one that suits the tolerance."""
        if isinstance(self.settings.eps, str):
            return self.tolerance.eps(point.problem, self.size(point))
        return self.settings.eps

    def allowances(self, start: Point[TangentProblem], t_end: float) -> Allowances:
        """Return the allowances of a step from `start` to `t_end`."""
        rules = self.rules
        span = self.settings.span
        size = self.size(start)
        loosening = self._loosening(t_end) if self.rough else 1.0
        if self.clashing.any() and loosening > 1:
            # The jump at the boundary is as large as the scale, long before the spread is.
            size = max(size, start.problem.typical_norm)
        step_fraction = max(abs(t_end - start.t) / span, rules.min_step_fraction)
        part = self.tolerance.relative(start.problem, size) * size * step_fraction * loosening

        time_error = rules.time_factor * part
        residual = rules.residual_factor * part
        if self.tolerance.companion:
            time_error *= rules.companion_time_factor
            residual *= rules.companion_residual_factor
        if start.problem.form.frequency:  # the equation is of second order in time
            time_error *= rules.wave_time_factor
            residual *= rules.wave_residual_factor
        return Allowances(time_error, residual, size)

    def _loosening(self, t: float) -> float:
        """Return the factor on the allowances of rough data, for a step that ends at t."""
        rules = self.rules
        elapsed = abs(t - self.settings.t_start)
        if not elapsed:
            return math.inf
        layer_over_elapsed = rules.initial_layer_fraction * self.settings.span / elapsed
        return max(1.0, layer_over_elapsed) ** rules.initial_layer_power

    def _sizes_to_balance(self, point: Point[TangentProblem]) -> tuple[Tensor, Tensor]:
        """Return `_sizes`, with those of smooth components reduced during another's layer.

        The solves share a step's errors out among all components. So the smooth ones must weigh as
        much more as the allowances are looser, or they would take on the errors of the layer.
        """
        sizes, recent = self._sizes(point)
        rough = self.rough_components
        if rough.all() or not rough.any() or self._loosening(point.t) == 1:
            return sizes, recent
        typical_norm = point.problem.typical_norm
        rtol = self.tolerance.relative(point.problem, typical_norm)
        strictness = min(self._loosening(point.t), self.rules.strictness_factor / math.sqrt(rtol))
        jumps = typical_norm * self.clashing.to(sizes)
        return (
            sizes.maximum(jumps).where(rough, sizes / strictness),
            recent.maximum(jumps).where(rough, recent / strictness),
        )

    def _sizes(self, point: Point[TangentProblem]) -> tuple[Tensor, Tensor]:
        """Return the present and the recent size of each component."""
        value = point.linear.value
        sizes = point.problem.component_sizes(value, self.state.peak_sizes.to(value))
        return sizes, sizes.maximum(self.state.recent_sizes.to(value))
