"""The constants by which the ensemble solver chooses its steps, and the limits of one solve."""

from dataclasses import dataclass


@dataclass(frozen=True)
class StepControl:
    """hₙ₊₁ = hₙ · safety · e^(−1/k), where e = error / tolerance = O(hᵏ), and its exceptions."""

    safety: float = 0.9
    min_factor: float = 0.1
    max_factor: float = 8.0
    undefined_factor: float = 0.2  # after a step in which the field was NaN or raised an error
    rough_order: float = 2.0  # k after two rejections in a row, which suggest a kink or a jump
    stretch: float = 1.1  # a step may be this much longer, to arrive

    min_relative_step: float = 1e-15  # of τ, which is a few units of its rounding
    min_step: float = 1e-100
    #: No step is shorter, so at a jump in t it passes if it moves no component by more than this.
    max_forced_change: float = 1e-2  # of its size
    max_forced_steps: int = 4
    #: A trajectory is at the edge of the field's domain if the field fails in a step that is this
    #: fraction of the time so far, and that moves it by at most so many tolerances.
    edge_step: float = 1e-7
    edge_distance: float = 100.0
    max_overshoot: float = 10.0  # tolerances below zero, where f is not defined there

    #: Stability limits an explicit step if |h λ| exceeds this; the method is stable up to about 6.
    #: Such a step adds 1 to a score, and any other takes 2 off.
    min_stiffness: float = 3.0
    min_stiffness_score: int = 6
    #: The stiff method takes over if the rest would need more explicit steps than
    #: factor · tol^(−1/5) · (1 + d / dimension), which is about what its own steps cost.
    switch_factor: float = 5.0
    switch_dimension: float = 20.0

    #: Shared steps are looked at after so many attempts. The batch is split if this fraction of it
    #: could take steps that are `max_factor` times as long.
    split_interval: int = 8
    min_easy_fraction: float = 0.8

    watch_interval: int = 64  # attempts between two looks at the progress
    stalled_steps: float = 1000.0  # a trajectory is stalled if at its pace the rest takes more
    sliding_sightings: int = 2
    #: Steps cross a layer back and forth while it is thinner than the tolerance. Each time that
    #: this is seen, the trajectory's tolerance gets so many times finer.
    layer_strictness: float = 30.0
    min_layer_tolerance: float = 1e-12
    #: Once only the trajectories that may fail are left, they get this multiple of the attempts.
    straggler_factor: int = 10
    min_straggler_attempts: int = 1000
    min_leg_attempts: int = 16


@dataclass(frozen=True)
class Limits:
    max_steps: float  # of one trajectory
    max_entries: int  # of the dense output, beyond which a leg ends early
    max_failed_fraction: float
