"""A PDE discretized in space by collocation, as a differential-algebraic system for both schemes:

    M U' = F(t, U)  at the interior nodes,        B U = G(t)  at the boundary nodes.

The *series* U holds the space derivatives of the components of the trial function (see `Form`). Its
shape is (channels, components, nodes), with a channel for each derivative. The operators M and B
are linear and act node by node (see `operators.py`). Both sides of the equations have the shape
(rows, nodes), and are zero at the nodes of the other kind. They include the square roots of the
quadrature weights, so that a sum of squares is an integral over the reference box. They also
include the form's weight of each component.
"""

import math
from copy import copy
from functools import cached_property

import torch
from torch import Tensor

from neuralflow.errors import InputError
from neuralflow.intake.probes import zero_nonfinite
from neuralflow.linalg.kernels import squared_norm
from neuralflow.linalg.ranks import SINGLE_RANK, Ranks
from neuralflow.parametrizations.network import Network
from neuralflow.parametrizations.sample import node_blocks
from neuralflow.pde.boundary_nodes import BoundaryNodes
from neuralflow.pde.derivatives import State
from neuralflow.pde.equation import Equation
from neuralflow.pde.expansion import Expansion, FormSeries, form_series
from neuralflow.pde.form import Form
from neuralflow.pde.operators import add_operators, apply_operator, mass_operator, velocity_coupling
from neuralflow.quadrature import Rule
from neuralflow.stepping.diagnosis import not_finite


class Collocation:
    """An equation and a network at one set of nodes. Each rank holds a share of the nodes.

    Attributes:
        rule: The interior nodes of all ranks, with their weights.
        z: This rank's interior nodes in the reference box, (interior_count, d).
        volumes: Their quadrature weights.
        sqrt_weights: The square roots of those.
        points: `z`, followed by this rank's boundary nodes.
        mass: The operator M.
        mass_channels: How many of the leading channels of a series M reads.
        boundary_operator: The operator B, or None if this rank has no boundary nodes.
        mass_and_boundary: The operator M + B.
    """

    def __init__(
        self,
        equation: Equation,
        form: Form,
        network: Network,
        rule: Rule,
        ranks: Ranks = SINGLE_RANK,
        seed: int | None = 0,
        memory_factor: int = 1,
    ) -> None:
        """Place the nodes of `rule` that lie in the domain, and nodes on its boundary.

        Args:
            seed: Selects the boundary nodes. With None there are none.
            memory_factor: A Jacobian is kept whole up to this many times the usual size limit.
        """
        self.equation = equation
        self.form = form
        self.network = network
        self.ranks = ranks
        self.rule = equation.domain.within(rule)
        total = len(self.rule.weights)
        if total < max(ranks.count, 2):
            raise InputError(f"{total} nodes are too few for {ranks.count} ranks. Use more.")
        mine = ranks.own_slice(total)
        self.z = self.rule.points[mine]
        self.volumes = self.rule.weights[mine]
        self.sqrt_weights = self.volumes.sqrt()
        self.interior_count = len(self.z)

        self._boundary = self._place_boundary_nodes(seed)
        boundary_points = [] if self._boundary is None else [self._boundary.points]
        self.points = torch.cat([self.z, *boundary_points])

        energy = equation.energy_coefficients(self.z) if form.frequency else {}
        weights = form.by_row(form.weights)
        self._u_weights = weights[: form.u_components]
        self.mass = weights * mass_operator(
            form, equation.orders, self.sqrt_weights, energy, len(self.points)
        )
        self.mass_channels = self.mass.shape[1]
        self._coupling = velocity_coupling(form, self.mass) if form.frequency else None
        rows = len(self.mass)
        self.boundary_operator = None
        if self._boundary is not None:
            self.boundary_operator = weights * self._boundary.operator(rows, self.interior_count)
        self.mass_and_boundary = add_operators(self.mass, self.boundary_operator)

        largest_share = math.ceil(total / (ranks.count * memory_factor))
        if self._boundary is not None:
            largest_share *= 2  # allow for as many boundary nodes as interior ones
        self.blocks = node_blocks(len(self.points), largest_share, network.moving_parameters, rows)

    def on(self, network: Network) -> "Collocation":
        """Return the same nodes for another network."""
        other = copy(self)
        other.network = network
        return other

    def expand(self, theta: Tensor, channels: int | None = None) -> Expansion:
        """Return U(θ) with its linearization. `channels` limits it to the lowest derivatives."""
        orders = self.equation.orders
        return Expansion(
            self.network, theta, self.form_series, orders, self.blocks, self.ranks, channels
        )

    def norm(self, rows: Tensor) -> float:
        """Return the Euclidean norm over the nodes of all ranks."""
        return self.ranks.total(squared_norm(rows)) ** 0.5

    def state(self, series: Tensor, indices: Tensor | slice | None = None) -> State:
        """Return the arguments of the user's functions at all interior nodes, or at some."""
        if indices is None:
            indices = slice(self.interior_count)
        return self.equation.state(self.form, self.z[indices], series[..., indices])

    def rate(self, t: float, series: Tensor) -> Tensor:
        """Return F(t, U).

        The user's right-hand side fills the last rows. In an equation of second order in time, the
        rows before them say that the derivative of u is the velocity.
        """
        coupling = self._coupling
        rate = self._zero_rows() if coupling is None else apply_operator(coupling, series)
        rhs = self._weighted_rhs(t, series).detach()
        rate[-self.form.u_components :, : self.interior_count] = rhs
        if not math.isfinite(squared_norm(rate)):
            raise not_finite("the right-hand side", t, series, rate)
        return rate

    def rate_jacobian(self, t: float, series: Tensor) -> Tensor:
        """Return the operator ∂F/∂U. Entries that are not finite count as zero."""
        jacobian = series.new_zeros(len(self.mass), *series.shape)
        with torch.enable_grad():
            leaf = series.clone().requires_grad_()
            rhs = self._weighted_rhs(t, leaf)
            if rhs.requires_grad:
                # The nodes are independent, so one backward pass serves all nodes of a row.
                for row, component in zip(jacobian[-self.form.u_components :], rhs):
                    row += torch.autograd.grad(component.sum(), leaf, retain_graph=True)[0]
        return add_operators(zero_nonfinite(jacobian), self._coupling)

    def boundary_data(self, t: float) -> Tensor:
        """Return G(t): the weighted g, and in the velocity's rows its derivative by t."""
        rows = self._zero_rows()
        if self._boundary is None:
            return rows
        count = self.form.u_components
        rows[:count, self.interior_count :] = self._u_weights * self._boundary.weighted_data(t)
        if self.form.frequency:
            g_t = self.equation.time_derivative(self._boundary.weighted_data, t)
            rows[-count:, self.interior_count :] = self._u_weights * g_t / self.form.frequency
        return rows

    def boundary_residual(self, t: float, series: Tensor) -> Tensor | float:
        """Return the residual of the boundary conditions, G(t) − B U."""
        if self.boundary_operator is None:
            return 0.0
        return self.boundary_data(t) - apply_operator(self.boundary_operator, series)

    def integrals(self, series: Tensor) -> Tensor:
        """Return this rank's part of the conserved integrals. Autograd can differentiate it."""
        state = self.state(series)
        return torch.stack(
            [self.volumes @ density(0.0, *state) for density in self.equation.conserve]
        )

    @cached_property
    def initial_rows(self) -> Tensor:
        """M U for the user's initial values."""
        equation = self.equation
        series = self.mass.new_zeros(self.mass.shape[1:])
        is_used = self.mass.flatten(2).any(2).any(0)
        for channel in is_used.nonzero().flatten().tolist():
            axes = list(equation.orders.axes[channel])
            by_z = equation.initial_data.derivative(self.z, self.form, axes)
            series[channel, :, : self.interior_count] = by_z / equation.domain.half[axes].prod()
        return apply_operator(self.mass, series)

    @cached_property
    def form_series(self) -> FormSeries:
        """The Taylor series of the form's features, mask and lift at `points`."""
        equation = self.equation
        return form_series(self.form, equation.orders, self.points, equation.domain.half.tolist())

    def _place_boundary_nodes(self, seed: int | None) -> BoundaryNodes | None:
        equation = self.equation
        if seed is None or not equation.conditions:
            return None
        total = len(self.rule.weights)
        nodes = BoundaryNodes(
            equation.conditions, equation.domain, self.form, total, self.ranks, seed
        )
        return nodes if len(nodes.points) else None

    def _zero_rows(self) -> Tensor:
        return self.mass.new_zeros(len(self.mass), len(self.points))

    def _weighted_rhs(self, t: float, series: Tensor) -> Tensor:
        """Return the user's right-hand side in the form's units, (components of u, len(z))."""
        units = self.form.u_units * (self.form.frequency or 1.0) / self._u_weights
        return self.equation.rhs(t, *self.state(series)).T * (self.sqrt_weights / units)
