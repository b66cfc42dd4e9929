"""A network at the nodes of a rule: weighted values, and rows in blocks of nodes."""

from collections.abc import Callable, Iterator
from copy import copy

import torch
from torch import Tensor

from neuralflow.errors import InputError
from neuralflow.linalg.kernels import squared_norm
from neuralflow.linalg.ranks import ALONE, Ranks
from neuralflow.linalg.systems import Rows
from neuralflow.parametrizations.network import Network
from neuralflow.quadrature import Rule

#: A Jacobian up to this size is kept whole. A larger one is assembled again for each pass.
WHOLE_BYTES = 96 * 2**20
#: The size of a block then, unless the parameters are so many that it would be wider than tall.
BLOCK_BYTES = 8 * 2**20
#: The bound's allowance for what a network does between its nodes.
MARGIN = 1.5
#: Errors are tracked in at most this many groups of neighbouring nodes.
CELLS = 2048

#: Turns a rule's points into the network's inputs, a mask and a lift: u = lift + mask · network.
Ansatz = Callable[[Tensor], tuple[Tensor, Tensor | None, Tensor | None]]
#: Changes, in place, the columns that belong to a slice of the nodes.
Adjust = Callable[[Tensor, slice], None]


def blocks_of(nodes: int, most: int, parameters: int, rows: int) -> list[slice]:
    """A rank's nodes in blocks, for so many rows at each.

    `most` is the largest share, since all ranks must take the same way through the solver.
    """
    per_node = 8 * (parameters + 1) * rows
    size = max(BLOCK_BYTES // per_node, 4 * (parameters + 1) // rows, 1)
    if most * per_node <= WHOLE_BYTES or most <= size:
        return [slice(0, nodes)]
    size = min(size, -(-nodes // 2))
    return [slice(start, start + size) for start in range(0, nodes, size)]


class Sample:
    """Values have shape (outputs, nodes). Times `root` they are elements of the function space."""

    def __init__(
        self,
        network: Network,
        rule: Rule,
        ranks: Ranks = ALONE,
        ansatz: Ansatz | None = None,
        output_weights: Tensor | None = None,
    ) -> None:
        device, total = network.theta0.device, len(rule.weights)
        if total < ranks.count:
            raise InputError(f"{total} nodes cannot be shared by {ranks.count} ranks. Use more.")
        mine = ranks.share(total)
        self.network, self.rule, self.ranks, self.ansatz = network, rule, ranks, ansatz
        self.points, self.weights = rule.points[mine].to(device), rule.weights[mine].to(device)
        inputs, self.mask, self.lift = ansatz(self.points) if ansatz else (self.points, None, None)
        self.inputs = inputs.T.contiguous().T
        self.root = self.weights.sqrt()[None]
        if output_weights is not None:
            self.root = self.root * output_weights[:, None]
        self.scale = self.root if self.mask is None else self.root * self.mask
        self.cells = min(total, CELLS)
        self.cell_of: Tensor | None = None
        if total > CELLS or ranks.count > 1:
            self.cell_of = torch.arange(mine.start, mine.stop, device=device) * self.cells // total
        most = -(-total // ranks.count)
        self.blocks = blocks_of(len(self.points), most, network.moved, network.outputs)
        self.whole = len(self.blocks) == 1

    def on(self, network: Network) -> "Sample":
        """These nodes for another subset of the same model."""
        other = copy(self)
        other.network = network
        return other

    def values(self, theta: Tensor) -> Tensor:
        if self.whole:
            return self._shaped(self.network.values(theta, self.inputs))
        parts = [self.network.values(theta, self.inputs[block]) for block in self.blocks]
        return self._shaped(torch.cat(parts, 1))

    def linearize(
        self, theta: Tensor, adjust: Adjust | None = None
    ) -> tuple[Tensor, Callable[[Tensor], Rows]]:
        """The values, and a function that makes the rows once the element b is known."""

        def assemble(nodes: slice) -> tuple[Tensor, Tensor]:
            part = (self.inputs, self.scale)
            if not self.whole:
                part = (self.inputs[nodes], self.scale[:, nodes])
            values, block = self.network.jacobian(theta, *part)
            if adjust:
                adjust(block[:-1], nodes)
            return values, block

        if self.whole:
            values, whole = assemble(self.blocks[0])

            def rows(b: Tensor) -> Rows:
                whole[-1] = b
                return Rows(whole, b, self.ranks)

            return self._shaped(values), rows

        def blocks(b: Tensor) -> Iterator[Tensor]:
            for nodes in self.blocks:
                block = assemble(nodes)[1]
                block[-1] = b[:, nodes]
                yield block

        return self.values(theta), lambda b: Rows(lambda: blocks(b), b, self.ranks)

    def tangent(self, theta: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """The values, and Φ'(θ) v as an element."""
        values, change = self.network.tangent(theta, v, self.inputs)
        return self._shaped(values), change * self.scale

    def sizes(self, element: Tensor) -> Tensor:
        """The element's norm on each cell."""
        squares = (element * element).sum(0)
        if self.cell_of is not None:
            squares = squares.new_zeros(self.cells).index_add_(0, self.cell_of, squares)
        return self.ranks.sum(squares).sqrt()

    def norm(self, element: Tensor) -> float:
        return sum(self.ranks.numbers(squared_norm(element))) ** 0.5

    def largest(self, by_node: Tensor) -> Tensor:
        """The largest entry in each cell."""
        if self.cell_of is None:
            return by_node
        lowest = by_node.new_full((self.cells,), -torch.inf)
        return self.ranks.max(
            lowest.scatter_reduce_(
                0, self.cell_of, by_node.nan_to_num(torch.inf, torch.inf), "amax"
            )
        )

    def spread(self, other: "Sample", sizes: Tensor) -> Tensor:
        """Norms (k, cells) on another sample's cells, moved to the nearest of these."""
        (places, volumes), (old_places, old_volumes) = self._cell_places(), other._cell_places()
        nearest = torch.cdist(places, old_places).argmin(1)
        moved = (sizes / old_volumes.sqrt())[:, nearest] * volumes.sqrt()
        # Nothing is lost, even where an old cell is the nearest to none.
        lost = (sizes.square().sum(1) - moved.square().sum(1)).clamp_min(0).nan_to_num(0.0)
        return (moved.square() + lost[:, None] * volumes / volumes.sum()).sqrt()

    def _cell_places(self) -> tuple[Tensor, Tensor]:
        """The centre and the volume of each cell."""
        points, weights = self.rule.points.to(self.root), self.rule.weights.to(self.root)
        cell = torch.arange(len(points), device=points.device) * self.cells // len(points)
        volumes = weights.new_zeros(self.cells).index_add_(0, cell, weights)
        sums = points.new_zeros(self.cells, points.shape[1])
        return sums.index_add_(0, cell, points * weights[:, None]) / volumes[:, None], volumes

    def _shaped(self, raw: Tensor) -> Tensor:
        masked = raw if self.mask is None else raw * self.mask
        return masked if self.lift is None else masked + self.lift
