"""How much an error at a state grows later, from a solve of the state and of a close neighbour."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from neuralflow.flowmap.adaptive.chain_solution import ChainSolver
from neuralflow.reference.scaled_ivp import state_rounding

#: The neighbour's distance on the scale of errors is at least this,
_MIN_PERTURBATION = 1e-6
#: and so many times the noise of the field and the rounding of the states.
_PERTURBATION_OVER_NOISE = 1e3
#: The factors serve as weights, and need only a digit or two.
_TOLERANCE = 1e-3


@dataclass
class ErrorGrowth:
    """The factors maxₜ ‖δu(t) / scale(t)‖ / ‖δu(t₀) / scale(t₀)‖, for n states and several t₀.

    Each state gets one perturbation δu in a random direction at t₀. Where the perturbations gather
    in a few components, the squared norm at t is enlarged by m · maxᵢ qᵢ / Σᵢ qᵢ, where qᵢ is the
    mean of (δuᵢ / scaleᵢ)² over the states, and m components move.
    """

    solver: ChainSolver
    starts: dict[int, Tensor]  # the chain states at evenly spaced t₀, by their index in `times`
    times: list[float]
    scales: Tensor  # (times, d)
    moves: Tensor  # (d,). A link makes no error in a component that stays.
    #: No state's growth counts as larger than that of the first so many. The others lie on the
    #: domain's faces, where an unstable equilibrium is not to set the accuracy of all the rest.
    ordinary: int
    stride: int  # only every so many of the times are looked at, counted from the last
    noise: float  # the relative noise of the true states

    _known: dict[int, Tensor] = field(default_factory=dict)

    def at(self, fraction: float) -> Tensor:
        """Return (n,), for a t₀ at this fraction of the interval. Solves are made when needed.

        The logarithms are interpolated between the `starts`. At the end no error can grow.
        """
        indices = [*self.starts, len(self.times) - 1]
        position = min(max(fraction, 0.0), 1.0) * (len(indices) - 1)
        before = self._logarithms(indices[math.floor(position)])
        after = self._logarithms(indices[math.ceil(position)])
        return torch.lerp(before, after, position % 1).exp()

    def _logarithms(self, index: int) -> Tensor:
        if index not in self.starts:
            return torch.zeros_like(self.starts[0][:, 0])
        if index not in self._known:
            self._known[index] = self._factors(index).log()
        return self._known[index]

    def _factors(self, index: int) -> Tensor:
        x = self.starts[index]
        times = self.times[index:]
        scales = self.scales[index:]
        d = len(self.moves)
        u = x[:, :d]
        generator = torch.Generator().manual_seed(len(times))
        lengths = torch.randn(u.shape, generator=generator, dtype=u.dtype, device="cpu")
        lengths = lengths.to(u.device).abs() * self.moves
        # It points inward, since the field may not be defined beyond the extreme states.
        inward = torch.where(u > u.mean(0), -1, 1)
        direction = lengths * inward / lengths.norm(dim=1, keepdim=True)
        noise = max(self.noise, state_rounding(u, scales[0]))
        size = max(_MIN_PERTURBATION, _PERTURBATION_OVER_NOISE * noise)
        perturbed = x.clone()
        perturbed[:, :d] += size * direction * scales[0]
        # Both share their steps, so the solver's error cancels in the difference.
        both = torch.cat([x, perturbed])
        pairs = self.solver.from_states(both, _TOLERANCE, times[0], times[-1], copies=2)

        weights = (size * scales).square().reciprocal().flip(0)[:: self.stride]
        largest_square = torch.ones_like(u[:, 0])
        for t, weight in zip(times[: 0 : -self.stride], weights):
            # A pair that the solver loses counts as far as it has come.
            base, neighbour = pairs.chain_states(pairs.rows.known_at(t))[:, :d].split(len(x))
            squares = (neighbour - base).square_().mul_(weight).nan_to_num_(0.0)
            by_component = squares.mean(0)
            concentration = self.moves.sum() * by_component.max() / by_component.sum()
            largest_square = largest_square.fmax(squares.sum(1) * concentration)
        return largest_square.clamp_max(largest_square[: self.ordinary].max()).sqrt()
