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
    #: A jump is looked for within so many Euler steps ahead, by so many bisections.
    jump_reach: float = 4.0
    jump_bisections: int = 30
    min_jump: float = 0.5  # the fraction of f's change that must outlast them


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
    steps: np.ndarray
    escape_size: np.ndarray  # the distance from the start at which they have escaped
    first_speed: np.ndarray  # the largest rate at the start, relative to the scale
    rejections: np.ndarray  # in a row
    forced_steps: np.ndarray  # in a row, of the shortest length, and too inexact
    stiffness_score: np.ndarray  # it rises with each step that stability limits
    watched_tau: np.ndarray  # at the last look at the progress
    jump_sightings: np.ndarray  # the looks in a row that found them stalled at a jump
    last_undefined: np.ndarray  # their count of steps when the field last failed

    @classmethod
    def at(cls, rates: Rates, start: Start) -> "Front":
        """Return the front of these trajectories, which are those of `rates`."""
        count = len(start.tau)
        first_rate = np.abs(rates(np.zeros(count), rates.start))
        y = start.y[rates.moving]
        # One component's own unit says nothing here: a product may start in (0, 1e-12).
        size = np.abs(rates.rows).max(0).clip(max(1.0, rates.ensemble.unit.max()))
        drift = RULE.escape_over_drift * abs(rates.ensemble.span) * first_rate.max(0)
        return cls(
            tau=start.tau,
            h=start.h,
            y=y,
            rate=rates(start.tau, y).copy(),
            steps=start.steps.copy(),
            escape_size=np.fmax(ESCAPE_SIZE * size, drift),
            first_speed=(first_rate / rates.scale).max(0),
            rejections=np.zeros(count, int),
            forced_steps=np.zeros(count, int),
            stiffness_score=np.zeros(count, int),
            watched_tau=start.tau,
            jump_sightings=np.zeros(count, int),
            last_undefined=np.full(count, -np.inf),
        )

    def of(self, columns: np.ndarray) -> "Front":
        return Front(*(getattr(self, each.name).take(columns, -1) for each in fields(self)))


def ending_of(rates: Rates, front: Front, column: int, undefined: bool) -> Ending:
    """Return why a trajectory has escaped, or why its steps have collapsed.

    `undefined` says that the field was NaN, or raised an error, in its last attempt.
    """
    tau = float(front.tau[column])
    scale = rates.scale[:, 0]
    distance = np.abs(front.y[:, column] - rates.start[:, column])
    rate = np.abs(front.rate[:, column])
    sudden = distance <= RULE.max_blow_up_time * tau * abs(rates.ensemble.span) * rate
    if (sudden & (distance > RULE.min_blow_up_size * scale)).any():
        return Ending(Cause.BLOW_UP, tau, RULE.safe_before_escape * tau)
    if distance.max() > front.escape_size[column]:
        return Ending(Cause.ESCAPE, tau, RULE.safe_before_escape * tau)

    safe_tau = RULE.safe_before_field_failure * tau
    if undefined:
        error = rates.errors.get(int(rates.labels[column]))
        return Ending(Cause.EXCEPTION if error else Cause.NOT_FINITE, tau, safe_tau, error=error)
    growth = float((rate / scale).max() / front.first_speed[column])
    if RULE.min_singular_growth < growth < np.inf:
        return Ending(Cause.SINGULAR, tau, safe_tau, growth)
    return Ending(Cause.SHORT_STEPS, tau, safe_tau)


def faces_jump(rates: Rates, front: Front, step: np.ndarray) -> np.ndarray:
    """Return (n,): whether f jumps within a few steps of this length, straight ahead.

    The segment is bisected towards the larger change of f, which at a jump does not shrink.
    """
    inverse_weights = 1 / rates.weights(front.y, front.y)

    def gap(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return (np.abs(first - second) * inverse_weights).max(0)

    near = front.y
    near_rate = front.rate
    far = near + RULE.jump_reach * step * rates.ensemble.span * near_rate
    far_rate = rates(front.tau, far).copy()
    first_gap = gap(near_rate, far_rate)
    for _ in range(RULE.jump_bisections):
        middle = (near + far) / 2
        middle_rate = rates(front.tau, middle)
        in_first_half = gap(near_rate, middle_rate) > gap(middle_rate, far_rate)
        far = np.where(in_first_half, middle, far)
        far_rate = np.where(in_first_half, middle_rate, far_rate)
        near = np.where(in_first_half, near, middle)
        near_rate = np.where(in_first_half, near_rate, middle_rate)
    # A jump that matters makes an error of about the tolerance in such a step.
    matters = first_gap * RULE.jump_reach * step * abs(rates.ensemble.span) > RULE.min_jump
    return matters & (gap(near_rate, far_rate) > RULE.min_jump * first_gap)
