"""The least-squares problem that determines the hidden layer of a link.

A *link* x ↦ x + scale · W(t)ᵀ φ(z) approximates the flow over one interval of time, its *slab*.
Here z are the whitened inputs with a 1 appended, and φ(z) = (tanh(A z), z) are the features. The
hidden layer A is fixed over the slab, and only the last layer W moves. So A must be such that some
W serves each time:

    min over A and W₁ … Wₛ of   Σⱼ ( Σᵢ wᵢ ‖Wⱼᵀ φ(zᵢ) − cⱼ uᵢ(tⱼ)‖² + ε² ‖Wⱼ‖² ).

uᵢ(t) is the true displacement of the slab's state i, on the scale of errors at the time t, and wᵢ
is its weight. ε spares the constant feature. The snapshots tⱼ have the weights cⱼ, and the last of
them is the slab's end. A link with one network for each output has one such problem for each. This
module holds the data, and `candidate` solves the problem.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from neuralflow.flowmap import work
from neuralflow.flowmap.adaptive.error_allocation import SlabErrors
from neuralflow.flowmap.adaptive.time_slab import TimeSlab
from neuralflow.flowmap.link import AffineFrame
from neuralflow.linalg.arrays import to_numpy


@dataclass(frozen=True)
class FitTuning:
    """The constants of the problem, and of the iteration that solves it."""

    last_layer_norm: float = 50.0  # the ‖W‖ to expect; ε is the allowed error over this
    snapshots_per_step: int = 2  # of the classical solver
    min_snapshots: int = 6
    max_snapshots: int = 24

    # Gauss–Newton runs in rounds, each on a new sample of the states, which are called its nodes.
    round_iterations: tuple[int, ...] = (6, 6, 12, 12, 24, 24)
    convergence_order: float = 1.5  # the error falls about like iterations^(−order)
    values_per_parameter: int = 3  # this sets the number of nodes
    max_counted_outputs: int = 3  # a node counts as at most so many values

    # First weights are small, so that the neurons start as polynomials of low degree.
    initial_weight: float = 0.5
    initial_bias: float = 0.5
    initial_damping: float = 10.0

    # For a link with several networks.
    min_networks_tried: int = 3  # before the first round may be abandoned
    skip_fraction: float = 0.5  # one with less than this of the mean squared error skips a round

    @property
    def max_rounds(self) -> int:
        return len(self.round_iterations)

    def iterations_in(self, rounds: int) -> int:
        """Return the iterations of the first so many rounds together."""
        return sum(self.round_iterations[:rounds])


class FitProblem:
    """The problem's data for one slab. They do not depend on the width of the hidden layer.

    Args:
        inputs: (networks, k), the components that each network reads.
        allowed: The errors that the link may make.

    Attributes:
        z: (networks, k + 1, states).
        root_weights: (states,), the √wᵢ.
        snapshot_weights: (snapshots,), the cⱼ.
        targets: For each network (states, outputs · snapshots), the cⱼ uᵢ(tⱼ).
    """

    def __init__(
        self, slab: TimeSlab, inputs: Tensor, allowed: SlabErrors, tuning: FitTuning = FitTuning()
    ) -> None:
        self.slab = slab
        self.allowed = allowed
        self.tuning = tuning
        self.network_count, self.input_count = inputs.shape
        self.frame = AffineFrame.around(slab.x, inputs, slab.spread, slab.scale)
        self.z = network_inputs(self.frame, slab.x)
        self.root_weights = to_numpy(slab.root_weights)
        self.eps = min(allowed) / (tuning.last_layer_norm * self.network_count**0.5)

        at_end = slab.displacement(slab.end)  # this completes the solve, and so its steps are known
        # An error counts on the scale of its own time, which may be far smaller than the slab's.
        interior = [slab.displacement(t) * slab.scale_ratios(t) for t in self._interior_times()]
        # The end counts as much as all interior snapshots together, each over its allowed error.
        interior_weight = allowed.end / allowed.interior / len(interior) ** 0.5
        weights = np.array([interior_weight] * len(interior) + [1.0])
        self.snapshot_weights = weights / weights.max()
        targets = to_numpy(torch.stack([*interior, at_end], 2)) * self.snapshot_weights
        parts = np.split(targets, self.network_count, axis=1)
        self.targets = [part.reshape(len(part), -1) for part in parts]

    def node_count(self, width: int) -> int:
        """Return the number of states on which a round of Gauss–Newton runs, for each network."""
        tuning = self.tuning
        states = len(self.slab.x)
        dimension = len(self.slab.scale)
        outputs = dimension / self.network_count
        # For each neuron and output: one weight of the last layer, and a part of the hidden ones.
        parameters = (self.input_count + 1) * self.network_count / dimension + 1
        redundancy = max(1, outputs / tuning.max_counted_outputs)
        return min(states, math.ceil(tuning.values_per_parameter * width * parameters * redundancy))

    def predicted_work(self, width: int, rounds: int) -> float:
        """Return the work of a link of this width: so many rounds of the fit, and time steps."""
        slab = self.slab
        per_iteration = work.of_iteration(self.node_count(width), [width], self.input_count)
        iterations = self.tuning.iterations_in(rounds) * per_iteration
        # The last layer is solved for after each round. The start and the steps count as 3 more.
        last_layers = (rounds + 3) * work.of_last_layer(len(slab.x), width)
        solves = 2 * slab.pilot.solver.work_of(slab.solution.rows)
        return self.network_count * (iterations + last_layers) + solves

    def _interior_times(self) -> list[float]:
        """Return the snapshots before the end, spread as the classical solver's steps are."""
        tuning = self.tuning
        slab = self.slab
        step_ends = slab.solution.rows.taus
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
