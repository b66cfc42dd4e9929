"""What a problem hands to the solver: weighted rows (A, b), or their Gram matrix."""

from collections.abc import Callable, Iterable
from functools import cached_property, reduce

import numpy as np
import torch
from torch import Tensor

from neuralflow.errors import Breakdown
from neuralflow.linalg import kernels
from neuralflow.linalg.arrays import Array, host_array, tensor_of
from neuralflow.linalg.ranks import ALONE, Ranks

ROUNDING = 2.0**-52

Blocks = Callable[[], Iterable[Tensor]]


def gram_trace(gram: Tensor) -> float:
    """The trace of A*A, from [A b]*[A b]."""
    return float(host_array(gram).diagonal()[:-1].sum().real)


class Rows:
    """The system A v ≈ b, with b of shape (..., nodes).

    A block has shape (P + 1, ..., some nodes): the P columns of A, then b. `blocks` is the one
    block that holds everything, or a function that assembles the blocks one after another, so
    that A never exists whole.
    """

    def __init__(self, blocks: Tensor | Blocks, b: Tensor, ranks: Ranks = ALONE) -> None:
        self.whole = blocks if isinstance(blocks, Tensor) else None
        self.blocks: Blocks = (lambda: (blocks,)) if isinstance(blocks, Tensor) else blocks
        self.b = b
        self.ranks = ranks

    @classmethod
    def of(cls, matrix: Tensor, b: Tensor) -> "Rows":
        """From A of shape (rows, P) and b of shape (rows,)."""
        return cls(torch.cat([matrix.T, b[None]]), b)

    @cached_property
    def gram(self) -> Tensor:
        """[A b]*[A b] on and above the diagonal."""
        parts = (kernels.gram(block.flatten(1).T) for block in self.blocks())
        return self.ranks.sum(reduce(torch.Tensor.add_, parts))

    @cached_property
    def triangle(self) -> Tensor:
        """R of [A b] = QR. With it, each further ε costs only a P×P problem."""
        parts = (kernels.triangle(block.flatten(1).T) for block in self.blocks())
        mine = reduce(kernels.merge_triangles, parts)
        return reduce(kernels.merge_triangles, self.ranks.gather(mine))

    @cached_property
    def trace(self) -> float:
        """The sum of A's squared singular values."""
        if self.whole is None:
            return gram_trace(self.gram)
        return self.squared_norm(self.whole[:-1])

    def squared_norm(self, rows: Tensor) -> float:
        return sum(self.ranks.numbers(kernels.squared_norm(rows)))

    @np.errstate(all="ignore")
    def apply(self, v: Tensor) -> Tensor:
        """A v, in the shape of b."""
        v = host_array(v)
        parts = [tensor_of((v @ matrix).reshape(shape)) for matrix, shape in self._matrices()]
        return parts[0] if len(parts) == 1 else torch.cat(parts, -1)

    @np.errstate(all="ignore")
    def adjoint(self, residual: Tensor) -> Tensor:
        """A* r, for r in the shape of b."""
        conjugate, total, start = host_array(residual).conj(), 0.0, 0
        for matrix, shape in self._matrices():
            total = total + matrix @ conjugate[..., start : start + shape[-1]].reshape(-1)
            start += shape[-1]
        return self.ranks.sum(tensor_of(total).conj_physical())

    def _matrices(self) -> Iterable[tuple[Array, tuple[int, ...]]]:
        """Each block's transposed A, and the shape of its b."""
        for block in map(host_array, self.blocks()):
            yield block[:-1].reshape(len(block) - 1, -1), block.shape[1:]

    def summed(self) -> Tensor:
        """The sum of this rank's rows of A."""
        return reduce(torch.add, (block[:-1].flatten(1).sum(1) for block in self.blocks()))

    def transformed(self, change: Callable[[Tensor], Tensor]) -> "Rows":
        """The system whose transposed matrix is `change(Aᵀ)`."""

        def block_of(block: Tensor) -> Tensor:
            columns = change(block[:-1].flatten(1)).reshape(-1, *block.shape[1:])
            return torch.cat([columns, block[-1:]]).resolve_conj()

        if self.whole is not None:
            return Rows(block_of(self.whole), self.b, self.ranks)
        return Rows(lambda: map(block_of, self.blocks()), self.b, self.ranks)


class Gram:
    """The system A v ≈ b, known only through the Hermitian matrix [A b]*[A b]."""

    def __init__(self, gram: Tensor) -> None:
        self.gram = gram
        self.trace = gram_trace(gram)

    @classmethod
    def of(cls, normal: Tensor, projected: Tensor, squared_b: Tensor) -> "Gram":
        """From A*A, A*b and ‖b‖²."""
        top = torch.cat([normal, projected[:, None]], 1)
        bottom = torch.cat([projected.conj(), squared_b.reshape(1)])
        return cls(torch.cat([top, bottom[None]]))

    @cached_property
    def triangle(self) -> Tensor:
        """A square root that exists also where rounding has left the matrix indefinite."""
        if not self.gram.isfinite().all():
            raise Breakdown("the integrals are not finite")
        scale = self.gram.diagonal().real.clamp_min(1e-300).sqrt()
        values, vectors = torch.linalg.eigh(self.gram / scale / scale[:, None])
        return kernels.triangle(values.abs().sqrt()[:, None] * vectors.mH * scale)

    def squared_residual(self, v: Tensor) -> float:
        """‖A v − b‖², raised by the rounding error of its own computation."""
        extended = torch.cat([v, -v.new_ones(1)])
        value = torch.vdot(extended, self.gram @ extended).real.clamp_min(0)
        return float(value + ROUNDING * (extended.abs().square() @ self.gram.diagonal().real))

    def transformed(self, change: Callable[[Tensor], Tensor]) -> "Gram":
        normal = change(change(self.gram[:-1, :-1].T).mH).conj()
        projected = change(self.gram[:-1, -1:].conj()).conj()[:, 0]
        return Gram.of(normal, projected, self.gram[-1, -1])
