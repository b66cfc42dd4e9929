"""A collocated PDE as a `Problem` for the time stepper: the part that both schemes share.

An element of the function space is a tensor of weighted rows at the training nodes, such as M U in
the terms of `collocation.py`, and its norm is the Euclidean one. Errors travel through the domain,
so the error bound treats all of it as one cell. Each scheme's subclass says how its parameters give
the series U, and sets up its least-squares problems.
"""

from abc import abstractmethod
from functools import cached_property

import torch
from torch import Tensor

from neuralflow.intake.forcing import MIN_FORCING_RATIO
from neuralflow.parametrizations.sample import BETWEEN_NODES_FACTOR
from neuralflow.parametrizations.series import gradient
from neuralflow.pde.collocation import Collocation
from neuralflow.pde.expansion import Expansion
from neuralflow.pde.operators import apply_operator
from neuralflow.pde.spreads import FLAT_START_FRACTION
from neuralflow.stepping.controllers.error_control import MIN_NORM_FRACTION
from neuralflow.stepping.problem import BoundData, Hints, Invariants, L, Problem

_WAVE_SYSTEM_NOTE = (
    " If this is a wave equation written as a system, give `velocity` instead and let rhs return "
    "u_tt: that measures it in the energy norm, in which it is stable."
)


class CollocatedProblem(Problem[L]):
    """A PDE and one network at three sets of nodes.

    Attributes:
        nodes: The training nodes, on which the steps are computed.
        check: A second set, which shows what happens between the training nodes.
        test: Many nodes without a boundary, on which errors are measured. Every rank has them all.
        typical_norm: The norm of a component that is half its scale throughout the domain.
    """

    def __init__(self, sets: list[Collocation], lipschitz: float | None) -> None:
        """`lipschitz` is the one-sided Lipschitz constant. Without it there is no error bound."""
        self.nodes, self.check, self.test = sets
        equation = self.nodes.equation
        form = self.nodes.form
        domain = equation.domain
        self.equation = equation
        self.form = form
        self.ranks = self.nodes.ranks
        self.unit = domain.root_volume * form.scale
        self.typical_norm = 2 ** (domain.dimension / 2 - 1) * domain.volume_fraction**0.5
        self.time_features = equation.time_features
        boundary_noises = [condition.g.noise for condition in equation.conditions]
        self.noise = max([equation.rhs.noise, *boundary_noises])
        self.invariants = Invariants(self._integrals) if equation.conserve else None

        # The energy norm bounds the error of u_t, which may add up in u over the whole interval.
        t_start, t_end = equation.interval
        margin = BETWEEN_NODES_FACTOR * (1 + form.frequency * abs(t_end - t_start))
        self.bound_data = BoundData(lipschitz, self._initial_errors, margin=margin)

        starts_from_rest = (MIN_FORCING_RATIO * equation.expected.magnitudes < form.scales).all()
        is_system = form.u_components > (2 if form.complex else 1)
        self.hints = Hints(
            min_norm=self.typical_norm if starts_from_rest else 0.0,
            note=_WAVE_SYSTEM_NOTE if is_system and not form.frequency else "",
        )

    @abstractmethod
    def series(self, nodes: Collocation, theta: Tensor, channels: int | None = None) -> Tensor:
        """Return U at these nodes: with all its derivatives, or with the first `channels`."""

    def weights_in(self, theta: Tensor) -> Tensor:
        """Return the network's weights, for a scheme whose parameters hold more than those."""
        return theta

    def parameters(self, theta: Tensor) -> Tensor:
        return self.nodes.network.all_parameters(self.weights_in(theta))

    def expansion(self, nodes: Collocation, weights: Tensor) -> Expansion:
        """Return the network linearized at these nodes. A scheme may cache it."""
        return nodes.expand(weights)

    @property
    def conservation_nodes(self) -> Collocation:
        """The nodes on which the conserved integrals are taken."""
        return self.nodes

    def norm(self, element: Tensor) -> float:
        return self.nodes.norm(element)

    def component_sizes(self, value: Tensor, peaks: Tensor | None = None) -> Tensor:
        """Return what the errors of a step refer to, for each of the user's components.

        These are the spreads of `spreads.py`, as far as they can be told without knowing the
        future. They are positive norms in the form's units, without its weights.

        Args:
            value: The state's rows M U.
            peaks: The largest result so far.
        """
        nodes = self.nodes
        constant, squared_norms = self._constant_rows
        means = self.ranks.sum((constant * value).sum(1, keepdim=True)) / squared_norms
        spreads = self._component_norms(value - means * constant)
        changes = self._component_norms(value - nodes.initial_rows)
        starts_flat = self.equation.expected.deviations < MIN_NORM_FRACTION * self.form.scales
        is_uniform = starts_flat & (spreads < MIN_NORM_FRACTION * changes)
        sizes = changes.minimum(self._component_norms(value)).where(is_uniform, spreads)

        peaks = sizes if peaks is None else sizes.maximum(peaks)
        first_size = FLAT_START_FRACTION * self.typical_norm
        sizes = sizes.clamp_min(first_size).where(starts_flat & (peaks <= first_size), sizes)
        sizes = sizes.maximum(MIN_NORM_FRACTION * peaks.maximum(changes))
        return sizes.where(sizes > 0, first_size)

    def transfer(self, old: Problem, theta: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
        assert isinstance(old, CollocatedProblem)
        old_network_here = self.nodes.on(old.nodes.network)
        series = old.series(old_network_here, theta, self.nodes.mass_channels)
        return apply_operator(self.nodes.mass, series), errors

    def initial_residual(self, nodes: Collocation, series: Tensor) -> Tensor:
        """Return the rows by which a series misses the initial values."""
        return apply_operator(nodes.mass, series) - nodes.initial_rows

    def relative_misfits(self, theta: Tensor) -> Tensor:
        """Return (m,): how far each component misses its initial values, over its size there."""
        residual = self.initial_residual(self.check, self.series(self.check, theta))
        return self._component_norms(residual) / self.component_sizes(self.nodes.initial_rows)

    @cached_property
    def _constant_rows(self) -> tuple[Tensor, Tensor]:
        """The rows M 1, and the squared norm of each. That of a derivative's row is taken as 1."""
        rows = self.nodes.mass[:, 0].sum(1)
        squared_norms = self.ranks.sum(rows.square().sum(1, keepdim=True))
        return rows, squared_norms.where(squared_norms > 0, 1.0)

    def _component_norms(self, rows: Tensor) -> Tensor:
        squares = self.form.by_user_component(rows).square().sum(1)
        return self.ranks.sum(squares).sqrt() / self.form.weights

    def _initial_errors(self, theta: Tensor) -> tuple[Tensor, float]:
        """Return the first fit's error on the training nodes (one cell) and the check nodes."""

        def error_on(nodes: Collocation) -> float:
            return nodes.norm(self.initial_residual(nodes, self.series(nodes, theta)))

        by_cell = torch.tensor([error_on(self.nodes)], dtype=torch.float64, device="cpu")
        return by_cell, error_on(self.check)

    def _integrals(self, theta: Tensor) -> Tensor:
        """Return this rank's part of the conserved integrals g(θ), with a gradient if θ needs one.

        Autograd does not pass through the network's series. So the gradient ∂g/∂U · U'(θ) is formed
        here, and attached by a linear term whose value is zero. It refers to the last parameters,
        which are those that a step moves.
        """
        nodes = self.conservation_nodes
        fixed = theta.detach()
        series = self.series(nodes, fixed).requires_grad_(theta.requires_grad)
        integrals = nodes.integrals(series)
        if not theta.requires_grad:
            return integrals.detach()
        expansion = self.expansion(nodes, self.weights_in(fixed))
        operators = [gradient(integral, series).detach()[None] for integral in integrals]
        zero_rhs = series.new_zeros(1, series.shape[-1])
        with torch.no_grad():
            gradients = torch.stack(
                [expansion.rows(row, zero_rhs).sum_of_rows() for row in operators]
            )
        return integrals.detach() + gradients @ (theta - fixed)[-gradients.shape[1] :]
