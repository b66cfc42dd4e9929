"""Fits a network's weights θ to given values at the nodes: min ‖Y − Φ(θ)‖ over θ.

Φ(θ) is the network at the nodes, J = Φ'(θ) its Jacobian, and Y the target. The method is that of
Levenberg and Marquardt, with chord steps. An iteration factors J*J + λ²I once, and then repeats

    θ ← θ + (J*J + λ²I)⁻¹ J* (Y − Φ(θ))

with that J while the misfit falls fast. If no step lowers the misfit, λ is raised and the iteration
is tried again. The `damping` is λ over the Frobenius norm of J. The columns of the last
layer are first scaled by the sizes of their outputs, so that a component which has grown or decayed
far from its scale is damped as the others are.

The adaptive PDE scheme does this for the initial function, and then before each time step.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from neuralflow.linalg.equilibrated_ridge import divide_columns
from neuralflow.linalg.factorizations import Cholesky
from neuralflow.linalg.systems import Rows, gram_trace
from neuralflow.pde.collocation import Collocation

#: The damping with which a fit from random weights begins.
FIRST_DAMPING = 1e-2


@dataclass(frozen=True)
class DampingRules:
    """How the damping changes, and how long a factorization is used. These are our own values."""

    min_damping: float = 2e-7  # below this, Cholesky's factorization may fail
    max_damping: float = 1.0
    increase: float = 3.0  # after a try that has not lowered the misfit
    decrease: float = 2.0  # after an iteration whose first try has lowered it
    max_tries: int = 10  # in one iteration
    #: If one iteration gets the misfit `easy_margin` times below the tolerance, the damping rises
    #: by `easy_increase`, since more damping keeps the weights small.
    easy_margin: float = 3.0
    easy_increase: float = 1.3
    max_chord_steps: int = 5  # with one factorization
    max_chord_ratio: float = 0.8  # they go on while each leaves less than this part of the misfit
    max_output: float = 10.0  # up to this size, outputs count as being of the size 1


class _Iterate(NamedTuple):
    """Weights and their misfit."""

    weights: Tensor
    misfit: float


@dataclass
class LevenbergMarquardt:
    """The fit to one target. Its `damping` adapts, and is a good start for the next fit.

    All interior nodes count alike, whatever their volumes, so the fit is best where they gather.
    The nodes on the boundary do not count.
    """

    nodes: Collocation
    target: Tensor  # Y, (components, nodes)
    damping: float
    rules: DampingRules = DampingRules()
    #: The misfit with which the last call of `run` has ended.
    reached: float = math.inf

    def __post_init__(self) -> None:
        nodes = self.nodes
        node_scales = self.target.new_zeros(len(nodes.points))
        node_scales[: nodes.interior_count] = nodes.rule.weights.mean().sqrt()
        self._row_scales = nodes.form.by_row(nodes.form.weights) * node_scales
        self._column_scales = self._scales_of_columns()

    def misfit(self, weights: Tensor) -> float:
        """Return ‖Y − Φ(θ)‖."""
        return self.nodes.norm(self._residual(self.nodes.expand(weights, 1).values))

    def run(self, weights: Tensor, tolerance: float, max_iterations: int) -> Tensor:
        """Return better weights. It stops at the tolerance, at the limit, or where it is stuck."""
        rules = self.rules
        identity = self._row_scales.new_ones(len(self.target)).diag()
        # The operator that picks each component's value at each node, and scales it.
        sampling = identity[:, None, :, None] * self._row_scales
        for iteration in range(max_iterations):
            expansion = self.nodes.expand(weights, 1)
            residual = self._residual(expansion.values)
            self.reached = self.nodes.norm(residual)
            if self.reached <= tolerance:
                break
            system = self._scaled(expansion.rows(sampling, residual))
            for failures in range(rules.max_tries):
                damping = min(self.damping * rules.increase**failures, rules.max_damping)
                iterate = self._chord_steps(system, damping, weights, tolerance)
                if iterate.misfit < self.reached:
                    break
            else:  # no damping lowers the misfit
                break
            weights = iterate.weights
            self.reached = iterate.misfit
            self.damping = damping
            if iterate.misfit <= tolerance:
                if iteration == 0 and iterate.misfit <= tolerance / rules.easy_margin:
                    self.damping *= rules.easy_increase
                break
            if failures == 0:
                self.damping = max(damping / rules.decrease, rules.min_damping)
        return weights

    def _scales_of_columns(self) -> Tensor | None:
        """Return the factors on J's columns, or None if all are 1."""
        nodes = self.nodes
        form = nodes.form
        if nodes.network.subset:
            return None
        outputs = self.target - nodes.form_series.lift[0]
        largest = float(nodes.ranks.max(outputs.abs().amax(1)).max())
        sizes = max(1.0, largest / self.rules.max_output) / form.by_row(form.weights)[:, 0]
        return None if (sizes == 1).all() else nodes.network.by_last_layer(sizes)

    def _scaled(self, system: Rows) -> Rows:
        if self._column_scales is None:
            return system
        return divide_columns(system, 1 / self._column_scales[:, None])

    def _residual(self, series: Tensor) -> Tensor:
        """Return Y − Φ(θ) as scaled rows. `series[0]` holds the network's values."""
        return (self.target - series[0]) * self._row_scales

    def _chord_steps(
        self, system: Rows, damping: float, weights: Tensor, tolerance: float
    ) -> _Iterate:
        """Return the best of a few Gauss–Newton steps that share the Jacobian in `system`.

        The first step may overshoot, and leave an error that the next ones remove.
        """
        factors = Cholesky(system, damping * math.sqrt(gram_trace(system.gram)))
        best = _Iterate(weights, math.inf)
        previous_misfit = math.inf
        residual = system.b
        for _ in range(self.rules.max_chord_steps):
            step = factors.inverse(system.adjoint(residual))
            weights = weights + (
                step if self._column_scales is None else step * self._column_scales
            )
            residual = self._residual(self.nodes.expand(weights, 1).values)
            misfit = self.nodes.norm(residual)
            if misfit < best.misfit:
                best = _Iterate(weights, misfit)
            if not tolerance < misfit < self.rules.max_chord_ratio * previous_misfit:
                break
            previous_misfit = misfit
        return best
