"""The least-squares problem that determines the hidden layers of a link.

A *link* x ↦ x + scale · W(t)ᵀ φ(z) approximates the flow over one interval of time, its *slab*.
Here z are the whitened inputs with a 1 appended, and φ(z) = (a(z), z) are the features. The stack a
of tanh layers is fixed over the slab, and only the last layer W moves. So a must be such that some
W serves each time:

    min over a and W₁ … Wₛ of   Σⱼ ( Σᵢ wᵢ ‖Wⱼᵀ φ(zᵢ) − cⱼ uᵢ(tⱼ)‖² + ε² ‖Wⱼ‖² ).

uᵢ(t) is the true displacement of the slab's state i, on the scale of errors at the time t, and wᵢ
is its weight. ε spares the constant feature. The snapshots tⱼ have the weights cⱼ, and the last of
them is the slab's end. A link with one network for each output has one such problem for each. This
module holds the data, and `candidate` solves the problem.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from neuralflow.flowmap import work
from neuralflow.flowmap.adaptive.error_allocation import SlabErrors
from neuralflow.flowmap.adaptive.time_slab import DirectSlab, TimeSlab
from neuralflow.flowmap.link import AffineFrame
from neuralflow.linalg.arrays import to_numpy
from neuralflow.linalg.principal_axes import principal_axes
from neuralflow.linalg.tanh_stack import layer_sizes
from neuralflow.linalg.variable_projection import NO_ACCELERATION, Acceleration


@dataclass(frozen=True)
class FitTuning:
    """The constants of the problem, and of the iteration that solves it."""

    last_layer_norm: float = 50.0  # the ‖W‖ to expect; ε is the allowed error over this
    snapshots_per_step: int = 2  # of the classical solver
    min_snapshots: int = 6
    max_snapshots: int = 24

    # Gauss–Newton runs in rounds, each on a new sample of the states, which are called its nodes.
    # A round beyond these has the iterations of the last.
    round_iterations: tuple[int, ...] = (6, 6, 12, 12, 24, 24)
    convergence_order: float = 1.5  # the error falls about like iterations^(−order)
    values_per_parameter: int = 3  # this sets the number of nodes
    max_counted_outputs: int = 3  # a node counts as at most so many values
    acceleration: Acceleration = NO_ACCELERATION
    #: Of a direct link's allowed error, what the compression of its outputs may lose.
    compression_loss: float = 0.1

    # First weights are small, so that the neurons start as polynomials of low degree.
    initial_weight: float = 0.5
    initial_bias: float = 0.5
    initial_damping: float = 10.0
    damping_after_widening: float = 1.0  # at least

    # For a link with several networks.
    min_networks_tried: int = 3  # before the first round may be abandoned
    skip_fraction: float = 0.5  # one with less than this of the mean squared error skips a round

    @property
    def max_rounds(self) -> int:
        return len(self.round_iterations)

    def iterations_in(self, rounds: int) -> int:
        """Return the iterations of the first so many rounds together."""
        return sum(self.round_iterations[:rounds])


#: A direct link is larger, and is fitted for as long as its planner says.
DIRECT_FIT = FitTuning(
    max_snapshots=96,
    round_iterations=(4,),
    max_counted_outputs=1,
    acceleration=Acceleration(stride=2, corrections=5),
    initial_weight=0.7,
    initial_bias=0.4,
)
#: The principal axes of the outputs are those of so many states.
_STATES_FOR_AXES = 1024


class HeldOut(NamedTuple):
    """What judges a direct link, whose size is near that of its data."""

    z: np.ndarray  # (k + 1, points)
    targets: np.ndarray  # (points, outputs · snapshots), less the mean but not compressed
    is_ordinary: np.ndarray  # (states,): the training states that are drawn as these points are


class FitProblem:
    """The problem's data for one slab. They do not depend on the widths of the hidden layers.

    Args:
        inputs: (networks, k), the entries of the chain states that each network reads.
        allowed: The errors that the link may make.

    Attributes:
        z: (networks, k + 1, states).
        root_weights: (states,), the √wᵢ.
        snapshot_weights: (snapshots,), the cⱼ.
        targets: For each network (states, outputs · snapshots), the cⱼ uᵢ(tⱼ). For a direct link
            they are the coordinates of those, less their mean, on their principal `axes`.
    """

    def __init__(
        self, slab: TimeSlab, inputs: Tensor, allowed: SlabErrors, tuning: FitTuning = FitTuning()
    ) -> None:
        self.slab = slab
        self.allowed = allowed
        self.tuning = tuning
        self.network_count, self.input_count = inputs.shape
        self.frame = slab.frame(inputs)
        self.z = network_inputs(self.frame, slab.x)
        self.root_weights = to_numpy(slab.root_weights)
        self.eps = min(allowed) / (tuning.last_layer_norm * self.network_count**0.5)
        self.axes: np.ndarray | None = None
        self.held_out: HeldOut | None = None

        self._times = self._interior_times()
        if isinstance(slab, DirectSlab):
            self._set_direct_targets(slab)
            return
        # The end counts as much as all interior snapshots together, each over its allowed error.
        interior_weight = allowed.end / allowed.interior / len(self._times) ** 0.5
        weights = np.array([interior_weight] * len(self._times) + [1.0])
        self.snapshot_weights = weights / weights.max()
        parts = np.split(self._snapshots(slab.displacement), self.network_count, axis=1)
        self.targets = [part.reshape(len(part), -1) for part in parts]

    def node_count(self, widths: Sequence[int]) -> int:
        """Return the number of states on which a round of Gauss–Newton runs, for each network."""
        tuning = self.tuning
        outputs = len(self.slab.scale) / self.network_count
        parameters: float = sum(layer_sizes(self.input_count, widths))
        if self.axes is None:  # else a node has far more values than are counted
            parameters += widths[-1] * outputs
        values_per_node = min(outputs, tuning.max_counted_outputs)
        wanted = math.ceil(tuning.values_per_parameter * parameters / values_per_node)
        return min(len(self.slab.x), wanted)

    def work_of_iteration(self, widths: Sequence[int]) -> float:
        """Return the work of one iteration on one network."""
        nodes = self.node_count(widths)
        outputs = self.targets[0].shape[1]
        return work.of_iteration(nodes, widths, self.input_count, outputs, self.tuning.acceleration)

    def work_of_evaluation(self, widths: Sequence[int]) -> float:
        """Return the work of one network's last layer on all states."""
        states = len(self.slab.x)
        if self.held_out is None:
            return work.of_last_layer(states, widths[-1] + self.input_count + 1)
        points = states + len(self.held_out.targets)
        return work.of_fit(points, widths, self.input_count, self.targets[0].shape[1])

    def work_of_round(self, widths: Sequence[int]) -> float:
        """Return the work of a late round on one network."""
        iterations = self.tuning.round_iterations[-1]
        return iterations * self.work_of_iteration(widths) + self.work_of_evaluation(widths)

    def predicted_work(self, width: int, rounds: int) -> float:
        """Return the work of a link with one layer: so many rounds of the fit, and time steps."""
        iterations = self.tuning.iterations_in(rounds) * self.work_of_iteration([width])
        # The last layer is solved for after each round. The start and the steps count as 3 more.
        last_layers = (rounds + 3) * work.of_last_layer(len(self.slab.x), width)
        return self.network_count * (iterations + last_layers) + 2 * self.slab.solve_work

    def _set_direct_targets(self, slab: DirectSlab) -> None:
        """All times count alike, the first too. The cost is about the worst squared error."""
        self._times.insert(0, slab.start)
        count = len(self._times) + 1
        self.snapshot_weights = np.full(count, 2 / count**0.5)
        targets = self._snapshots(slab.displacement).reshape(len(slab.x), -1)
        mean = targets.mean(0)
        targets -= mean
        some = targets[:_STATES_FOR_AXES]
        least = min(self.allowed) * self.snapshot_weights[0] / slab.pilot.moving_count**0.5
        self.axes = principal_axes(some / len(some) ** 0.5, self.tuning.compression_loss * least)
        self.targets = [targets @ self.axes]

        z = network_inputs(self.frame, slab.held_out.x)[0]
        others = self._snapshots(slab.held_out_displacement).reshape(z.shape[1], -1)
        self.held_out = HeldOut(z, others - mean, to_numpy(slab.is_ordinary))

    def _snapshots(self, displacement: Callable[[float], Tensor]) -> np.ndarray:
        """Return (states, outputs, snapshots)."""
        slab = self.slab
        # An error counts on the scale of its own time, which may be far smaller than the slab's.
        interior = [displacement(t) * slab.scale_ratios(t) for t in self._times]
        return to_numpy(torch.stack([*interior, displacement(slab.end)], 2)) * self.snapshot_weights

    def _interior_times(self) -> list[float]:
        """Return the snapshots within the slab, spread as the classical solver's steps are."""
        tuning = self.tuning
        slab = self.slab
        step_ends = slab.step_ends()
        steps = len(step_ends) - 1
        count = max(tuning.snapshots_per_step * steps, tuning.min_snapshots)
        count = min(count, tuning.max_snapshots)
        # They are evenly spaced in the steps' index, 0.6 spacings from the start, 0.7 from the end.
        positions = steps * np.arange(0.6, count - 1) / (count - 0.7)
        fractions = np.interp(positions, range(steps + 1), step_ends)
        return (slab.start + fractions * (slab.end - slab.start)).tolist()


def network_inputs(frame: AffineFrame, x: Tensor) -> np.ndarray:
    """Return z for states x of shape (n, d): (networks, k + 1, n), with a last row of ones."""
    return to_numpy(torch.nn.functional.pad(frame.inward(x), (0, 0, 0, 1), value=1.0))
