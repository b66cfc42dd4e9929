"""The coordinates in which a flow map's networks work, and the way into and out of them.

The links pass on a *chain state* (u, ξ). Its first d entries are the state y, as

    u = asinh(y / floor),    floor = atol / rtol,

or as u = y without `atol`. An error of e in u is one of about e · (|y| + floor) in y, so a fit in u
is one of relative errors. The m entries ξ are the inputs, or their logarithms, and no link changes
them. They are left out where the inputs are the initial state and no axis is logarithmic.
"""

from dataclasses import dataclass

from neuralflow.flowmap.description.operations import NUMPY, Array, Operations


@dataclass(frozen=True)
class Coordinates:
    """Inputs x are (..., m), states y and u (..., d), and chain states (..., d + carried)."""

    state_count: int
    carried: int  # the entries ξ: m, or 0
    is_log: Array  # (m,)
    matrix: Array | None  # A (d, m) and b (d,) of the initial state y = A x + b
    offset: Array | None
    floor: Array | None  # (d,)
    #: (m,): far below a logarithmic axis, as at zero, the logarithm is that of this value.
    least: Array = None
    ops: Operations = NUMPY

    @property
    def are_plain(self) -> bool:
        """Whether the chain state is the state itself, which starts as the inputs."""
        return not self.carried and self.floor is None

    def start(self, x: Array) -> Array:
        """Return the initial states, as far as they are affine in the inputs."""
        return x if self.matrix is None else x @ self.matrix.T + self.offset

    def inward(self, y: Array) -> Array:
        """Return u."""
        return y if self.floor is None else self.ops.arcsinh(y / self.floor)

    def carried_inputs(self, x: Array) -> Array:
        """Return ξ."""
        ops = self.ops
        return ops.where(self.is_log, ops.log(ops.maximum(x, self.least)), x)

    def entering(self, x: Array) -> Array:
        """Return the chain states at the start."""
        u = self.inward(self.start(x))
        return self.ops.concatenate([u, self.carried_inputs(x)], -1) if self.carried else u

    def states(self, chain_states: Array) -> Array:
        """Return y, from chain states or from u alone."""
        u = chain_states[..., : self.state_count] if self.carried else chain_states
        return u if self.floor is None else self.floor * self.ops.sinh(u)
