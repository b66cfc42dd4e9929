"""The first fit of the paper's scheme, where the initial states are not the identity.

The start may not depend on some inputs at all. A network that is fitted to it alone ignores them
too, so that its first velocities are huge and its steps curve. So the built-in network is fitted
with further outputs, which roughly get the shapes of the initial rates, and are then dropped. This
is our own addition.
"""

from dataclasses import dataclass
from hashlib import sha256

import torch
from torch import Tensor

from neuralflow.flowmap.family import Family
from neuralflow.flowmap.paper.problem import start_values
from neuralflow.flowmap.state_frame import StateFrame
from neuralflow.optimize.first_fit import FirstFit, FirstFitRule
from neuralflow.parametrizations.mlp import Description, from_description
from neuralflow.parametrizations.network import Network
from neuralflow.parametrizations.sample import Sample


@dataclass(frozen=True)
class RoughFit:
    """The constants of the fit to the shapes."""

    #: A shape counts if it is at least this share of the largest.
    min_singular_value: float = 1e-3
    tol: float = 1e-3
    steps: int = 60


class StartFit:
    """The fit of the network at these nodes to the initial states, in this frame.

    Args:
        adds_shapes: whether the network is the built-in one, and no link.
    """

    def __init__(
        self,
        family: Family,
        frame: StateFrame,
        nodes: Sample,
        adds_shapes: bool,
        rough: RoughFit = RoughFit(),
    ) -> None:
        self.nodes = nodes
        self.rough = rough
        self.is_copied = frame.is_copied
        z = nodes.rule.points.to(frame.half)
        #: (d, n), at the nodes of all ranks.
        self.target = start_values(family, frame, z)
        #: What the network's own outputs are to be, if it is no link.
        self._outputs = self.target * ~frame.is_copied[:, None]
        self._shapes = self.target[:0]
        description = nodes.network.description
        if adds_shapes and description and description["hidden"] and not nodes.network.subset:
            rows = family.rows_at(z)
            rates = family.states_of(family.field(family.options.t_start, rows)) / frame.half
            self._shapes = self._shapes_of(rates.T, description["hidden"][-1])

    def digest(self) -> str:
        """Return a text that differs between fits to different values."""
        parts = (self.target, self._shapes, self.is_copied)
        return sha256(b"".join(part.numpy(force=True).tobytes() for part in parts)).hexdigest()

    def run(self, fit: FirstFit, seed: int, threads: int) -> Tensor:
        """Return θ. A state with one initial value is exact, if the last layer can be zero."""
        nodes = self.nodes
        network = nodes.network
        is_zero = (self._outputs == 0).all(1)
        if network.description and len(self._shapes) and fit.method != "paper":
            theta = self._fit_with_shapes(network.description, fit, seed, threads)
        else:
            start = network.zero_output_parameters(is_zero)
            if start is not None and is_zero.all():
                return start
            min_norm = nodes.norm(nodes.sqrt_weights)
            theta = fit.run(nodes, self._own_part(self.target), seed, threads, start, min_norm)
        zeroed = theta * network.by_last_layer((~is_zero).double())
        expected = network.probe_values(theta) * ~is_zero[:, None]
        return zeroed if torch.equal(network.probe_values(zeroed), expected) else theta

    def _shapes_of(self, rates: Tensor, width: int) -> Tensor:
        """Return the leading principal components (s, n) of the rates (d, n), scaled to [-1, 1].

        They are as many as a last hidden layer of this width can carry beside the start.
        """
        share = self.rough.min_singular_value
        room = max(0, width - int(torch.linalg.matrix_rank(self._outputs, rtol=share)))
        varying = (rates - rates[:, :1]).nan_to_num(0.0, 0.0, 0.0)
        _, sizes, shapes = torch.linalg.svd(varying - varying.mean(1, True), full_matrices=False)
        shapes = shapes[sizes > share * sizes[0]][:room]
        return shapes / shapes.abs().amax(1, True)

    def _fit_with_shapes(
        self, description: Description, fit: FirstFit, seed: int, threads: int
    ) -> Tensor:
        """Return a θ that fits the start, and whose hidden layers can roughly give the shapes."""
        nodes = self.nodes
        network = nodes.network
        target = torch.cat([self._outputs, self._shapes])
        module = from_description(description | {"outputs": len(target)})
        wider = Network(module, network.inputs, device=target.device)
        # Both networks hold their hidden layers first, and then the last weights and biases.
        row_length = description["hidden"][-1] + 1
        hidden_count = len(network.theta0) - network.outputs * row_length
        start = torch.zeros_like(wider.theta0)
        start[:hidden_count] = network.theta0[:hidden_count]
        rough = FirstFit(tol=self.rough.tol, steps=self.rough.steps, starts=1)
        own = self._own_part(target)
        theta = rough.run(Sample(wider, nodes.rule, nodes.ranks), own, seed, threads, start)
        if self._outputs.any():
            weights = torch.ones_like(target[:, 0])
            weights[network.outputs :] = min(
                1.0, (fit.tol or FirstFitRule.default_tol) / self.rough.tol
            )
            weighted = Sample(wider, nodes.rule, nodes.ranks, output_weights=weights)
            theta = fit.run(weighted, own, seed, threads, theta)
        biases = theta[-len(target) :][: network.outputs]
        return torch.cat([theta[: len(network.theta0) - network.outputs], biases])

    def _own_part(self, values: Tensor) -> Tensor:
        return values[:, self.nodes.ranks.own_slice(values.shape[1])]
