"""How much an error at a state grows later, from a solve of the state and of a close neighbour."""

from dataclasses import dataclass

import torch
from torch import Tensor

from neuralflow.flowmap.adaptive.chain_solution import ChainSolver
from neuralflow.reference.scaled_ivp import state_rounding


@dataclass(frozen=True)
class PerturbationSize:
    """The neighbour's distance, on the scale of errors."""

    least: float = 1e-6
    over_noise: float = 1e3  # it stays this far above the field's noise and the rounding


def error_growth(
    solver: ChainSolver,
    x: Tensor,
    times: list[float],
    scales: Tensor,
    moves: Tensor,
    stride: int,
    noise: float,
    rule: PerturbationSize = PerturbationSize(),
) -> Tensor:
    """Return (n,): maxₜ ‖δu(t) / scale(t)‖ / ‖δu(t₀) / scale(t₀)‖, by finite differences.

    Each of the n chain states x gets one perturbation δu in a random direction at t₀ = times[0].
    Where the perturbations gather in a few components, the squared norm at t is enlarged by
    m · maxᵢ qᵢ / Σᵢ qᵢ, where qᵢ is the mean of (δuᵢ / scaleᵢ)² over the states, and m components
    move.

    Args:
        scales: (times, d).
        moves: (d,). A link makes no error in a component that stays.
        stride: only every so many of the times are looked at, counted from the last.
        noise: the relative noise of the true states.
    """
    d = len(moves)
    u = x[:, :d]
    generator = torch.Generator().manual_seed(len(times))
    lengths = torch.randn(u.shape, generator=generator, dtype=u.dtype, device="cpu").to(u.device)
    lengths = lengths.abs() * moves
    # It points inward, since the field may not be defined beyond the extreme states.
    inward = torch.where(u > u.mean(0), -1, 1)
    direction = lengths * inward / lengths.norm(dim=1, keepdim=True)
    size = max(rule.least, rule.over_noise * max(noise, state_rounding(u, scales[0])))
    perturbed = x.clone()
    perturbed[:, :d] += size * direction * scales[0]
    # Both share their steps, so the solver's error cancels in the difference.
    tolerance = solver.solver.tuning.rough_tolerance
    pairs = solver.from_states(torch.cat([x, perturbed]), tolerance, times[0], times[-1], copies=2)

    weights = (size * scales).square().reciprocal().flip(0)[::stride]
    largest_square = torch.ones_like(u[:, 0])
    for t, weight in zip(times[:0:-stride], weights):
        base, neighbour = pairs.at(t)[:, :d].split(len(x))
        squares = (neighbour - base).square_().mul_(weight).nan_to_num_(0.0)
        by_component = squares.mean(0)
        concentration = moves.sum() * by_component.max() / by_component.sum()
        largest_square = largest_square.fmax(squares.sum(1) * concentration)
    return largest_square.sqrt()
