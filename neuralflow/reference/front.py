"""The trajectories of a solve that are still under way, and the tests that end one of them."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from neuralflow.reference.ensemble import Rates
from neuralflow.reference.failures import Cause, Ending
from neuralflow.reference.scaled_ivp import ESCAPE_SIZE


@dataclass(frozen=True)
class FailureRule:
    """Our own rules for why a trajectory has ended, and for how far a new solve can safely go."""

    #: At a blow-up a component is so many times its scale from its start, and at its rate it would
    #: double that distance within this fraction of the time so far.
    min_blow_up_size: float = 1e3
    max_blow_up_time: float = 1e-6
    #: Where the steps collapse, the field may be singular if it has grown by this factor.
    min_singular_growth: float = 1e3
    #: An escape also goes so many times as far as the rate at the start would lead.
    escape_over_drift: float = 10.0
    #: These fractions of the time are safe: up to a blow-up or an escape; up to the end of the
    #: first steps of a trajectory that took too many; and up to a failure of the field.
    safe_before_escape: float = 0.9
    safe_before_step_limit: float = 0.9
    safe_before_field_failure: float = 0.99
    affordable_steps: float = 0.25  # the fraction of all steps that counts as those first ones
    #: A trap is looked for within so many Euler steps ahead, by bisections. A layer is thin if a
    #: fraction of f's change outlasts a few of them, and a jump if it outlasts all.
    trap_reach: float = 4.0
    lasting_change: float = 0.5
    thin_bisections: int = 4
    jump_bisections: int = 30
    #: From its far side f is followed back for so many times its width, or this much of the reach.
    return_widths: float = 100.0
    min_return: float = 1e-3


RULE = FailureRule()


class Start(NamedTuple):
    """Where n trajectories start, or start again."""

    labels: np.ndarray  # (n,), their columns among the rows of their chunk
    tau: np.ndarray
    h: np.ndarray  # the step to try first
    y: np.ndarray  # (d, n)
    steps: np.ndarray  # how many they have taken
    affordable_tau: np.ndarray  # how far the first of those have led
    stiff: np.ndarray  # whether they take the stiff method


@dataclass
class Front:
    """The trajectories under way. Each array has them on its last axis."""

    tau: np.ndarray
    h: np.ndarray  # the next step
    y: np.ndarray
    rate: np.ndarray
    last_speed: np.ndarray  # (d, n): |Δy / Δt| in the last stiff step, or infinity
    steps: np.ndarray
    escape_size: np.ndarray  # the distance from the start at which they have escaped
    first_speed: np.ndarray  # the largest rate at the start, relative to the scale
    rejections: np.ndarray  # in a row
    forced_steps: np.ndarray  # in a row, of the shortest length, and too inexact
    stiffness_score: np.ndarray  # it rises with each step that stability limits
    watched_tau: np.ndarray  # at the last look at the progress
    is_stalled: np.ndarray  # whether a look since their last attempt has found them so
    jump_sightings: np.ndarray  # the looks in this stall that found them trapped at a jump
    layer_sightings: np.ndarray  # all looks that found them trapped in a thin layer
    refinements: np.ndarray  # how often their Jacobian's differences have been shortened
    last_undefined: np.ndarray  # their count of steps when the field last failed

    @classmethod
    def at(cls, rates: Rates, start: Start) -> "Front":
        """Return the front of these trajectories, which are those of `rates`."""
        count = len(start.tau)
        y = start.y[rates.moving]
        rate = rates(start.tau, y).copy()
        first_rate = np.abs(rates(np.zeros(count), rates.start) if start.tau.any() else rate)
        # One component's own unit says nothing here: a product may start in (0, 1e-12).
        size = np.abs(rates.rows).max(0).clip(max(1.0, rates.ensemble.unit.max()))
        drift = RULE.escape_over_drift * abs(rates.ensemble.span) * first_rate.max(0)
        return cls(
            tau=start.tau.copy(),
            h=start.h.copy(),
            y=y,
            rate=rate,
            last_speed=np.full_like(y, np.inf),
            steps=start.steps.copy(),
            escape_size=np.fmax(ESCAPE_SIZE * size, drift),
            first_speed=(first_rate / rates.scale).max(0),
            rejections=np.zeros(count, int),
            forced_steps=np.zeros(count, int),
            stiffness_score=np.zeros(count, int),
            watched_tau=start.tau.copy(),
            is_stalled=np.zeros(count, bool),
            jump_sightings=np.zeros(count, int),
            layer_sightings=np.zeros(count, int),
            refinements=np.zeros(count, int),
            last_undefined=np.full(count, -np.inf),
        )

    def of(self, columns: np.ndarray) -> "Front":
        return Front(*(getattr(self, each.name).take(columns, -1) for each in fields(self)))

    def put(self, columns: np.ndarray, other: "Front") -> None:
        for each in fields(self):
            getattr(self, each.name)[..., columns] = getattr(other, each.name)


def ending_of(rates: Rates, front: Front, column: int, suspected: Cause) -> Ending:
    """Return why a trajectory failed: for the `suspected` cause, unless its state shows another."""
    tau = float(front.tau[column])
    scale = rates.scale[:, 0]
    distance = np.abs(front.y[:, column] - rates.start[:, column])
    rate = np.abs(front.rate[:, column])
    sudden = distance <= RULE.max_blow_up_time * tau * abs(rates.ensemble.span) * rate
    if (sudden & (distance > RULE.min_blow_up_size * scale)).any():
        return Ending(Cause.BLOW_UP, tau, RULE.safe_before_escape * tau)
    if distance.max() > front.escape_size[column]:
        return Ending(Cause.ESCAPE, tau, RULE.safe_before_escape * tau)
    if (distance[:, None] > rates.max_travel).any():
        return Ending(Cause.NEAR_BLOW_UP, tau, RULE.safe_before_escape * tau)

    safe_tau = RULE.safe_before_field_failure * tau
    if suspected is Cause.NOT_FINITE:
        error = rates.errors.get(int(rates.labels[column]))
        return Ending(Cause.EXCEPTION if error else Cause.NOT_FINITE, tau, safe_tau, error=error)
    growth = float((rate / scale).max() / front.first_speed[column])
    if RULE.min_singular_growth < growth < np.inf:
        return Ending(Cause.SINGULAR, tau, safe_tau, growth)
    return Ending(suspected, tau, RULE.safe_before_step_limit * tau)


class Traps(NamedTuple):
    """(n,) each: whether trajectories face a place to which the field points from both sides."""

    thin_layer: np.ndarray  # in which the field is steep, but smooth
    jump: np.ndarray


def traps_ahead(rates: Rates, front: Front, step: np.ndarray) -> Traps:
    """Look straight ahead, for a few steps of this length in τ.

    The segment is bisected towards the larger change of f, for as long as that does not shrink.
    """
    inverse_weights = 1 / rates.weights(front.y, front.y)

    def gap(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return (np.abs(first - second) * inverse_weights).max(0)

    reach = RULE.trap_reach * step * rates.ensemble.span
    near = front.y
    near_rate = front.rate
    far = near + reach * near_rate
    far_rate = rates(front.tau, far).copy()
    least_gap = RULE.lasting_change * gap(near_rate, far_rate)
    lasts = least_gap > 0
    depth = np.zeros(len(step), int)
    for _ in range(RULE.jump_bisections):
        middle = (near + far) / 2
        middle_rate = rates(front.tau, middle)
        first_gap = gap(near_rate, middle_rate)
        second_gap = gap(middle_rate, far_rate)
        lasts &= np.maximum(first_gap, second_gap) > least_gap
        if not lasts.any():
            break
        depth += lasts
        in_first = lasts & (first_gap > second_gap)
        in_second = lasts & ~in_first
        far = np.where(in_first, middle, far)
        far_rate = np.where(in_first, middle_rate, far_rate)
        near = np.where(in_second, middle, near)
        near_rate = np.where(in_second, middle_rate, near_rate)

    way_back = reach * (RULE.return_widths * 0.5**depth).clip(RULE.min_return, 1)
    later_rate = rates(front.tau, far + way_back * far_rate)
    returns = gap(later_rate, near_rate) < gap(later_rate, far_rate)
    is_jump = depth == RULE.jump_bisections
    return Traps(returns & (depth >= RULE.thin_bisections) & ~is_jump, returns & is_jump)
