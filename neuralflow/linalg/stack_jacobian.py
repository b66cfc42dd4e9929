"""The Gauss–Newton equations of a tanh stack whose linear last layer has been eliminated.

The network is Wᵀ φ(z) for the features φ of `tanh_stack.py`. Let D be its derivative by the hidden
weights at the weighted nodes, with W held fixed, and P = I − QQᵀ the projection off the features.
Kaufman's Jacobian of the residual is J = −P D. It has a row for each node and output, and is never
formed: JᵀJ costs about nodes · weights², however many outputs there are.

The hidden weights are ordered as the layers are, each flattened by rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate

import numpy as np
import torch
from scipy.linalg import blas

from neuralflow.linalg import kernels
from neuralflow.linalg.ranks import SINGLE_RANK, Ranks
from neuralflow.linalg.separable import Ridge, blas_product
from neuralflow.linalg.tanh_stack import activations_of

#: Sums over nodes are taken in chunks of this many, so that their factors stay in the cache.
_CHUNK_NODES = 192


@dataclass(frozen=True)
class Nodes:
    """This rank's rows of a least-squares problem."""

    z: np.ndarray  # (k, nodes), with a last row of 1
    roots: np.ndarray  # (nodes,), the square roots of their weights
    weighted_targets: np.ndarray  # (nodes, outputs)
    eps: float
    ranks: Ranks = SINGLE_RANK


class StackFit:
    """A stack with its best last layer, and the derivatives of the cost that remains.

    Attributes:
        neuron_weights: (m, outputs), the rows of W that the m last neurons feed.
        residual: (nodes, outputs), B − F W.
        cost: ‖F W − B‖² + ε² ‖D W‖², over all ranks.
    """

    def __init__(self, layers: Sequence[np.ndarray], nodes: Nodes) -> None:
        self.layers = list(layers)
        self.nodes = nodes
        self.activations = activations_of(layers, nodes.z)
        self.ridge = Ridge(self.activations[-1] * nodes.roots, nodes.eps, nodes.ranks)
        last_layer, self.residual = self.ridge.solve(nodes.weighted_targets)
        self.neuron_weights = last_layer[: len(layers[-1])]
        squared_residual = nodes.ranks.total(np.vdot(self.residual, self.residual))
        self.cost = float(squared_residual + nodes.eps**2 * (last_layer[:-1] ** 2).sum())

    def moved(self, step: np.ndarray) -> list[np.ndarray]:
        """Return the layers with a flat vector added to their weights."""
        return [
            layer + step[span].reshape(layer.shape) for layer, span in zip(self.layers, self._spans)
        ]

    def thinned(self, first: int, stride: int) -> "StackFit":
        """Return the same network on every `stride`-th node, for an estimate of JᵀJ alone."""
        if stride == 1:
            return self
        z = np.ascontiguousarray(self.nodes.z[:, first::stride])
        roots = self.nodes.roots[first::stride] * stride**0.5
        nodes = replace(self.nodes, z=z, roots=roots, weighted_targets=np.zeros((len(roots), 1)))
        sample = StackFit(self.layers, nodes)
        sample.neuron_weights = self.neuron_weights
        return sample

    def descent(self) -> np.ndarray:
        """Return −Jᵀr by backpropagation. It is exactly minus half the gradient of the cost."""
        by_neurons = self.neuron_weights @ self.residual.T
        parts = []
        for depth in reversed(range(len(self.layers))):
            by_sums = np.multiply(by_neurons, self._slopes[depth], out=by_neurons)
            parts.append((by_sums @ self._weighted_inputs[depth].T).ravel())
            if depth:
                by_neurons = self.layers[depth][:, :-1].T @ by_sums
        return self.ridge.sum_over_ranks(np.concatenate(parts[::-1]))

    def normal_matrix(self) -> np.ndarray:
        """Return JᵀJ, of which only the upper triangle is valid."""
        last_block, last_coefficients = self._last_block()
        if len(self.layers) == 1:
            return last_block
        last = self._spans[-1]
        inner = slice(last.start)
        matrix = np.zeros((last.stop, last.stop), order="F")
        matrix[inner] = self.ridge.sum_over_ranks(self._unprojected_rows())
        matrix[last, last] = last_block

        # JᵀJ = DᵀD − CᵀC for C = QᵀD. It depends on W through WWᵀ alone, so a square root serves.
        root = self.neuron_weights
        if root.shape[1] > len(root):
            root = kernels.triangle(torch.from_numpy(root.T)).numpy().T
        coefficients = self.ridge.sum_over_ranks(self._inner_coefficients(root))
        flat = coefficients.reshape(len(coefficients), -1)
        matrix[inner, inner] -= blas.dsyrk(1.0, flat.T, trans=1)
        by_neuron = (root @ coefficients).transpose(1, 0, 2)  # (m, inner weights, features)
        cross = by_neuron @ last_coefficients.transpose(0, 2, 1)
        matrix[inner, last] -= cross.transpose(1, 0, 2).reshape(len(flat), -1)
        return matrix

    @cached_property
    def _spans(self) -> list[slice]:
        """Where each layer lies among the hidden weights."""
        ends = accumulate(layer.size for layer in self.layers)
        return [slice(end - layer.size, end) for layer, end in zip(self.layers, ends)]

    @cached_property
    def _slopes(self) -> list[np.ndarray]:
        """The derivative of tanh, (width, nodes) for each layer."""
        outputs = self.activations[1:]
        return [1 - output[: len(layer)] ** 2 for layer, output in zip(self.layers, outputs)]

    @cached_property
    def _weighted_inputs(self) -> list[np.ndarray]:
        """What each layer reads, times the square roots of the nodes' weights."""
        return [each * self.nodes.roots for each in self.activations[:-1]]

    def _chunks(self) -> list[slice]:
        starts = range(0, len(self.nodes.roots), _CHUNK_NODES)
        return [slice(start, start + _CHUNK_NODES) for start in starts]

    def _last_block(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the last tanh layer's block of JᵀJ, and the Qᵀdᵢⱼ as (m, inputs + 1, features).

        Here dᵢⱼ is the derivative of neuron i by its weight j at the weighted nodes. With wᵢ for
        the neuron's row of W, J has the columns −(P dᵢⱼ) wᵢᵀ, so that

            (JᵀJ)ᵢⱼ,ₖₗ = ⟨P dᵢⱼ, P dₖₗ⟩ ⟨wᵢ, wₖ⟩.
        """
        ridge = self.ridge
        q = ridge.stacked_q
        m, k = self.layers[-1].shape
        roots = self.nodes.roots
        workspace = np.empty((m, k, len(q)))
        at_nodes = workspace[..., : len(roots)]
        np.multiply(self._slopes[-1][:, None], self._weighted_inputs[-1], out=at_nodes)
        workspace[..., len(roots) :] = 0.0  # the penalty's rows do not depend on the hidden weights
        derivatives = workspace.reshape(m * k, -1).T

        # The projection is taken first, since the difference of two Gram matrices would cancel.
        coefficients = ridge.sum_over_ranks(blas_product(q.T, derivatives))
        projected = blas.dgemm(-1.0, q, coefficients, 1.0, derivatives, overwrite_c=True)
        block = ridge.sum_over_ranks(kernels.gram(torch.from_numpy(projected)).numpy())
        by_neuron = np.asfortranarray(block).T.reshape(m, k, m * k)
        by_neuron *= (self.neuron_weights @ self.neuron_weights.T).repeat(k, 1)[:, None]
        return by_neuron.reshape(m * k, m * k).T, coefficients.T.reshape(m, k, -1)

    def _unprojected_rows(self) -> np.ndarray:
        """Return this rank's part of DᵀD, in the rows of all layers but the last.

        Let Gₗ be the derivative of the outputs by the sums of layer l, and aₗ what that layer
        reads. The block of layers l ≤ k is the sum over the nodes of (GₗᵀGₖ) ⊗ (aₗ aₖᵀ), which is
        one matrix product. The blocks with l > k are left zero.
        """
        layers = self.layers
        last = len(layers) - 1
        products = self.neuron_weights @ self.neuron_weights.T
        sums: dict[tuple[int, int], np.ndarray] = {}
        for chunk in self._chunks():
            slopes = [each[:, chunk] for each in self._slopes]
            inputs = [each[:, chunk] for each in self._weighted_inputs]
            for column in range(last, -1, -1):
                # GₗᵀGₖ is backpropagated in l. It starts from the transpose of the column before.
                if column == last:
                    metric = _outer(slopes[last], slopes[last])
                    metric *= products[..., None]
                for row in range(min(column, last - 1), -1, -1):
                    metric = _backpropagate(metric, layers[row + 1], slopes[row])
                    if row == column - 1:
                        next_start = metric.transpose(1, 0, 2)
                    pairs = _outer(inputs[row], inputs[column])
                    sums[row, column] = _add_products(sums.get((row, column)), metric, pairs)
                metric = next_start

        spans = self._spans
        rows = np.zeros((spans[-1].start, spans[-1].stop))
        for (row, column), total in sums.items():
            shape = (len(layers[row]), len(layers[column]), layers[row].shape[1], -1)
            block = total.T.reshape(shape).transpose(0, 2, 1, 3)
            rows[spans[row], spans[column]] = block.reshape(layers[row].size, -1)
        return rows

    def _inner_coefficients(self, root: np.ndarray) -> np.ndarray:
        """Return this rank's part of QᵀD for all layers but the last, with `root` in place of W.

        Its shape is (their weights, columns of `root`, features).
        """
        layers = self.layers
        inner_depths = range(len(layers) - 1)
        weighted_q = self.ridge.q.T * self.nodes.roots
        sums: dict[int, np.ndarray] = {}
        for chunk in self._chunks():
            by_sums = root[..., None] * self._slopes[-1][:, None, chunk]
            for depth in reversed(inner_depths):
                by_sums = _backpropagate(by_sums, layers[depth + 1], self._slopes[depth][:, chunk])
                pairs = _outer(self.activations[depth][:, chunk], weighted_q[:, chunk])
                sums[depth] = _add_products(sums.get(depth), by_sums, pairs)

        shape = (root.shape[1], len(weighted_q))
        coefficients = np.zeros((self._spans[-1].start, *shape))
        for depth, total in sums.items():
            by_output = total.T.reshape(len(layers[depth]), shape[0], -1, shape[1])
            coefficients[self._spans[depth]] = by_output.transpose(0, 2, 1, 3).reshape(-1, *shape)
        return coefficients


def _outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the outer product at each node: (a, b, nodes) from (a, nodes) and (b, nodes)."""
    return left[:, None] * right


def _backpropagate(by_sums: np.ndarray, layer: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Turn derivatives by a layer's sums, (width, any, nodes), into those by the sums before."""
    before = layer[:, :-1].T @ by_sums.reshape(len(layer), -1)
    before = before.reshape(-1, *by_sums.shape[1:])
    before *= slopes[:, None]
    return before


def _add_products(total: np.ndarray | None, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Add Σₙ right[c, d, n] left[a, b, n] to the column-major `total`, of shape (c d, a b)."""
    a = right.reshape(-1, right.shape[-1]).T
    b = left.reshape(-1, left.shape[-1]).T
    if total is None:
        return blas.dgemm(1.0, a, b, trans_a=True)
    return blas.dgemm(1.0, a, b, 1.0, total, trans_a=True, overwrite_c=True)
