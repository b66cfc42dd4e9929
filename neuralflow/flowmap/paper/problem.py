"""The flow map's equation as a problem for the paper's step (section 10.1).

The flow map φ of y' = f(t, y, p) solves φ' = f(t, φ, p) in L²(domain)^d, starting from the initial
states, which in the paper are the identity. A network Φ(θ) stands for φ, and the norm is a
quadrature over the nodes. Inputs are in reference coordinates, in which the domain is [-1, 1]^k.
Values are in those of a `StateFrame`, with its centre c and half widths r:

    u' = f(t, c + r·u, p) / r.

The problem also supplies what the a posteriori bound (section 3.1) needs: the rate at which errors
grow, and the defect on a second set of points.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from neuralflow.flowmap.family import Family
from neuralflow.flowmap.paper.outlook import Outlook
from neuralflow.flowmap.state_frame import StateFrame
from neuralflow.intake.function import UserFunction
from neuralflow.linalg.kernels import largest_eigenvalues
from neuralflow.linalg.least_squares import Metric
from neuralflow.linalg.systems import MACHINE_EPSILON, Rows
from neuralflow.parametrizations.network import Network
from neuralflow.parametrizations.node_problem import NodeProblem
from neuralflow.parametrizations.sample import BETWEEN_NODES_FACTOR, Sample
from neuralflow.parametrizations.subset_network import SubsetNetwork
from neuralflow.stepping.problem import BoundData, Hints, Invariants, Problem

_SMALL_MODEL_REMEDY = (
    "The model is too small for it: use a larger model, or give rtol and no network, eps or h, "
    "so that the map sizes itself."
)


@dataclass(frozen=True)
class FlowConstants:
    """The constants of the flow map's norms and bound."""

    #: The target for ∫δ dt without a tolerance, relative to the size of the solution.
    default_accuracy: float = 1.2e-4
    #: An axis may spread or drift by so many box widths before the norms make allowance for it.
    max_unweighted_growth: float = 4.0
    #: Neighbours that separate by less than this factor count as not separating.
    min_separation_factor: float = 1.001
    #: Up to this dimension the bound takes a matrix exponential at each node and step.
    max_exponential_dimension: int = 8
    #: The field's Jacobian is computed at so many nodes at once.
    jacobian_chunk: int = 2**14


CONSTANTS = FlowConstants()


def balance(outlook: Outlook, constants: FlowConstants = CONSTANTS) -> Tensor:
    """Return the norms' weights (2, d), by our own rule.

    The first row weights each component in the function norm. It is 1 unless the flow spreads that
    axis far more than another. The second weights the component's bias in the parameter norm, and
    is smaller still if the box travels far.
    """
    limit = constants.max_unweighted_growth
    spread = outlook.spread.clamp_min(1.0)
    component_weights = (limit * spread.min() / spread).clamp_max(1.0)
    bias_weights = torch.minimum(component_weights, limit * spread / outlook.drift)
    return torch.stack([component_weights, bias_weights])


def mean_amplification(separation: Tensor, constants: FlowConstants = CONSTANTS) -> float:
    """Return the mean factor by which a local error grows until the end of the interval.

    `separation` (2, n, d) holds differences of neighbours at the start and at the end. If they grow
    exponentially, by a factor G in all, the mean is (G − 1) / log G.
    """
    before, after = separation.flatten(1).norm(dim=1).tolist()
    if after > constants.min_separation_factor * before:
        return (after / before - 1) / math.log(after / before)
    return 1.0


def start_values(family: Family, frame: StateFrame, z: Tensor) -> Tensor:
    """Return the initial states (d, n) in this frame, at the reference points z (n, k)."""
    if family.starts_as_identity:
        return z.T
    return frame.to_reference(family.states_of(family.rows_at(z))).T


class FlowProblem(NodeProblem):
    """u' = f(t, u) for a network u on the reference box. Values have shape (d, nodes).

    Args:
        samples: the network at the nodes, at the points that check them, and at those on which
            errors are measured.
        norm_weights: (2, d), from `balance`.
        conserve: the ODE's invariants, whose integrals over the domain are to be kept.
    """

    def __init__(
        self,
        family: Family,
        frame: StateFrame,
        samples: Sequence[Sample],
        outlook: Outlook,
        norm_weights: Tensor,
        conserve: Sequence[UserFunction],
        constants: FlowConstants = CONSTANTS,
    ) -> None:
        nodes, self.check, self.test = samples
        super().__init__(nodes)
        field = family.field
        self.family = family
        self.field = field
        self.frame = frame
        self.conserve = conserve
        self.constants = constants
        self.component_weights = norm_weights[0]
        self._center = frame.center[:, None]
        self._half = frame.half[:, None]
        #: The states that the network gives. The others are copied, and have no error.
        self._learned: Tensor | slice = slice(family.state_count)
        if frame.is_copied.any() and not frame.is_copied.all():
            self._learned = (~frame.is_copied).nonzero()[:, 0]
        #: The norm of one of the reference box's coordinates.
        self._coordinate_norm = (2.0**family.box.dimension / 3) ** 0.5

        self.time_features = field.time_features
        self.noise = field.noise
        self.metric = _metric(nodes.network, norm_weights)
        self._lengths = frame.half / self.component_weights
        self.unit = family.box.root_volume * float(self._lengths[self._learned].max())
        # A box far from zero loses digits to its centre.
        offset = float((self.component_weights * frame.center / frame.half).abs().max())
        self.precision = MACHINE_EPSILON * max(1.0, offset)
        self.bound_data = BoundData(
            self._growth, self._initial_error, self._check_defect, BETWEEN_NODES_FACTOR
        )
        self.invariants = Invariants(self._invariant_integrals) if conserve else None
        separation = outlook.separation * self.component_weights
        self.hints = Hints(
            accuracy=constants.default_accuracy,
            min_norm=0.0 if family.starts_as_identity else self._coordinate_norm,
            amplification=mean_amplification(separation, constants),
            small_model_remedy=_SMALL_MODEL_REMEDY,
            bounded_until=outlook.safe_until,
            obstacle=outlook.obstacle,
        )

    def rhs(self, t: float, theta: Tensor, values: Tensor, sample: Sample) -> Tensor:
        # With nodes on the last axis, the field's slices y[..., i] are contiguous.
        states = torch.addcmul(self._center, values, self._half)
        rates = self.field(t, self._rows(states.T, sample.points))
        return self.family.states_of(rates).T.contiguous() / self._half

    def size_for_rtol(self, value: Tensor, norm: float) -> float:
        """Return the norm of an error that is as large as what the report compares it with.

        The error is taken to be even over the domain. With `atol` it is then set against the
        component whose root mean square of 1 / (|y| + floor) is largest.
        """
        floor = self.family.floor
        if floor is None:
            return norm if self.family.starts_as_identity else self._coordinate_norm
        nodes = self.nodes
        states = self.frame.from_reference((value / nodes.sqrt_weights).T)
        ratios = (self._lengths / (states.abs() + floor))[:, self._learned]
        largest = float(self.ranks.sum(nodes.weights @ ratios.square()).max())
        return 2.0**self.family.box.dimension / largest**0.5

    def cell_norms(self, element: Tensor) -> Tensor:
        return self.nodes.cell_norms(element)

    def transfer(self, old: Problem, theta: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
        """Move the errors so far to the nearest new nodes, if the nodes have changed."""
        assert isinstance(old, FlowProblem)
        if not torch.equal(old.nodes.rule.points, self.nodes.rule.points):
            errors = self.nodes.remap_cell_norms(old.nodes, errors)
        return super().transfer(old, theta, errors)

    def implicit_rows(self, t: float, theta: Tensor, shift: float) -> Rows:
        """Return the least-squares problem (I − shift · f'(u)) Φ'(θ) v ≈ f(t, u)."""
        with self.ranks.failing_together():
            jacobians = shift * self._field_jacobians(
                t, self.nodes.values(theta), self.nodes.points
            )
        learned = self._learned

        def subtract_shifted(columns: Tensor, nodes: slice) -> None:
            shifted = torch.einsum("noi,pin->pon", jacobians[nodes], columns[:, learned])
            columns[:, learned] -= shifted

        rows = self.linearize(t, theta, subtract_shifted).system
        assert isinstance(rows, Rows)
        return rows

    def _growth(self, t: float, value: Tensor, direction: float) -> Tensor:
        """Return how fast errors grow in each cell, a group of nodes that the bound treats as one.

        Where each node is its own cell and d is small, that is the matrix J = direction · f'(u),
        with shape (cells, d, d). Otherwise it is J's logarithmic norm, the largest eigenvalue of
        (J + Jᵀ)/2, at the cell's worst node.
        """
        nodes = self.nodes
        d = len(value[self._learned])
        chunk = self.constants.jacobian_chunk
        one_node_per_cell = nodes.cells == len(nodes.rule.weights)
        as_matrices = one_node_per_cell and d <= self.constants.max_exponential_dimension
        parts = []
        with self.ranks.failing_together():
            all_values = value / nodes.sqrt_weights
            for values, z in zip(all_values.split(chunk, 1), nodes.points.split(chunk)):
                jacobians = direction * self._field_jacobians(t, values, z)
                if as_matrices:
                    parts.append(jacobians)
                else:
                    parts.append(largest_eigenvalues((jacobians + jacobians.mT) / 2))
            by_node = torch.cat(parts)
        if not as_matrices:
            return nodes.cell_maxima(by_node)
        of_all_ranks = by_node.new_zeros(nodes.cells, d, d)
        of_all_ranks[self.ranks.own_slice(nodes.cells)] = by_node
        return self.ranks.sum(of_all_ranks)

    def _initial_error(self, theta: Tensor) -> tuple[Tensor, float]:
        """Return the distance of Φ(θ) from the start: by cell, and on the check points."""

        def error(sample: Sample) -> Tensor:
            start = start_values(self.family, self.frame, sample.points)
            return (sample.values(theta) - start) * sample.sqrt_weights

        return self.cell_norms(error(self.nodes)), self.check.norm(error(self.check))

    def _check_defect(self, t: float, theta: Tensor, v: Tensor, shift: float) -> float:
        """Return ‖Φ'(θ) v − f‖ on the check points.

        With a shift, the secant from θ − shift · v takes the place of Φ'(θ) v.
        """
        check = self.check
        with self.ranks.failing_together():
            values, slope = check.tangent(theta, v)
            if shift:
                slope = (values - check.values(theta - shift * v)) * check.sqrt_weights / shift
            rhs = self.rhs(t, theta, values, check)
        return check.norm(slope - rhs * check.sqrt_weights)

    def _invariant_integrals(self, theta: Tensor) -> Tensor:
        """Return the integral over the domain of each invariant of the ODE (section 7.2)."""
        states = self.frame.from_reference(self.nodes.values(theta).T)
        integrals = [self.nodes.weights @ invariant(0.0, states) for invariant in self.conserve]
        return torch.stack(integrals)

    def _field_jacobians(self, t: float, values: Tensor, z: Tensor) -> Tensor:
        """Return f's Jacobians at the points z, for the learned states as the norm weights them."""
        rows = self._rows(self.frame.from_reference(values.T), z)
        return self.field.jacobian(t, rows, self._lengths[self._learned], self._learned)

    def _rows(self, states: Tensor, z: Tensor) -> Tensor:
        """Return what the field is called with, for states (n, d) at the reference points z."""
        family = self.family
        return states if family.initial is None else family.rows_with(states, family.inputs_at(z))


def _metric(network: Network, norm_weights: Tensor) -> Metric | None:
    """Return the diagonal parameter metric, or None for the Euclidean one.

    It makes the last layer as cheap to move as its outputs are light in the function norm.
    """
    last = network.layers[-1] if network.layers else None
    if (norm_weights == 1).all() or not isinstance(last, nn.Linear) or last.bias is None:
        return None
    component_weights, bias_weights = norm_weights
    of_last_layer = torch.cat([component_weights.repeat_interleave(last.in_features), bias_weights])
    earlier_count = len(network.all_parameters(network.theta0)) - len(of_last_layer)
    diagonal = torch.cat([of_last_layer.new_ones(earlier_count), of_last_layer]) ** 2
    return Metric(diagonal[network.indices] if isinstance(network, SubsetNetwork) else diagonal)
