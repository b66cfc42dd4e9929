"""The time slab that one link covers, with the weighted states on which the link is trained.

A *link* is a small network that approximates the flow over one interval of time, its *slab*. The
*pilot solve* is a rough classical solve of all training points, which was made beforehand.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from neuralflow.flowmap.adaptive.chain_solution import ChainSolution
from neuralflow.flowmap.adaptive.pilot_solve import PilotSolve
from neuralflow.flowmap.classical_solver import solver_tolerance


@dataclass(frozen=True)
class SlabTuning:
    """How a slab's states are drawn and weighted."""

    max_states_ratio: int = 4  # the states of a repeated link, per point of the pilot solve
    min_weight: float = 0.5  # of a state whose error does not grow, beside the root mean square
    max_jitter: float = 1e-3  # on the scale of errors


class TimeSlab:
    """The slab from `start` to `end`, for a link that is applied `repeats` times in a row.

    The states x are drawn from the pilot solve, at each time at which an application begins. They
    are jittered by the `target` error, since the links before may have left them that far off.
    If the link errs by eᵢ at xᵢ, the error that this causes later is estimated as

        growth · √(Σᵢ wᵢ ‖eᵢ / scale‖²),    Σᵢ wᵢ = 1.

    The weight wᵢ is proportional to the square of the pilot solve's error growth at xᵢ, plus a
    constant so that no state is neglected. This weighting is our own.

    Attributes:
        x: The n chain states.
        root_weights: (n,), the √wᵢ.
        growth: The root mean square of the error growth, over states and applications.
        scale: (d,), the smallest scale of errors at the end of any application. A link that
            exists already gives its own.
        spread: The smallest spread at those times, which is the unit of the link's inputs.
        solution: The classical solution from x over the slab, which the link is fitted to.
    """

    def __init__(
        self,
        pilot: PilotSolve,
        start: float,
        end: float,
        repeats: int,
        target: float,
        scale: Tensor | None = None,
        tuning: SlabTuning = SlabTuning(),
    ) -> None:
        self.pilot = pilot
        self.start = start
        self.end = end
        self.repeats = repeats
        times = [start + n * (end - start) for n in range(repeats + 1)]
        if scale is None:
            scale = torch.stack([pilot.scale(t) for t in times[1:]]).amin(0)
        self.scale = scale
        self.spread = torch.stack([pilot.spread(t) for t in times[1:]]).amin(0)

        generator = torch.Generator().manual_seed(repeats)
        x, weights = self._draw_states(times, generator, tuning)
        self.growth = float(weights.sum() / (1 + tuning.min_weight**2)) ** 0.5
        self.root_weights = (weights / weights.sum()).sqrt()

        u = x[:, : len(scale)]
        noise = torch.randn(u.shape, generator=generator, dtype=x.dtype, device="cpu").to(x.device)
        jitter = min(target, tuning.max_jitter) * self.scale / len(scale) ** 0.5
        u.copy_((u + noise * jitter).clamp(u.amin(0), u.amax(0)))
        self.x = x

        self.solver_tolerance = solver_tolerance(target / (self.growth * repeats))
        self.solution = self.solve(self.x)

    def solve(self, x: Tensor, copies: int = 1) -> ChainSolution:
        """Return the classical solution over the slab from any chain states."""
        return self.pilot.chain_solver.from_states(
            x, self.solver_tolerance, self.start, self.end, copies
        )

    def displacement(self, t: float) -> Tensor:
        """Return (n, d): (u(t) − u) / scale, which the link's network is to give at the time t."""
        return (self.solution.at(t) - self.x)[:, : len(self.scale)] / self.scale

    def scale_ratios(self, t: float) -> Tensor:
        """Return (d,): how many times larger errors are on the scale of t than on `scale`."""
        return self.scale / self.pilot.scale(t)

    def scale_ratio(self, t: float) -> float:
        """Return the root mean square of the `scale_ratios`."""
        return float(self.scale_ratios(t).square().mean().sqrt())

    def _draw_states(
        self, times: list[float], generator: torch.Generator, tuning: SlabTuning
    ) -> tuple[Tensor, Tensor]:
        """Return the states of all applications together, and their weights before normalizing."""
        pilot = self.pilot
        repeats = self.repeats
        available = len(pilot.states.x)
        # Half of the states are spread evenly over the applications. The other half favour the
        # early ones, like 1/n, since a transient soon leaves the region that it covered.
        harmonic = 1 / torch.arange(1, repeats + 1, dtype=torch.float64, device="cpu")
        fractions = (harmonic / harmonic.sum() + 1 / repeats) * (tuning.max_states_ratio / 2)

        states = []
        weights = []
        for fraction, before, after in zip(fractions.tolist(), times, times[1:]):
            count = min(available, int(fraction * available) + 1)
            order = torch.randperm(available, generator=generator, device="cpu")
            chosen = order[:count].to(self.scale.device)
            growth = pilot.error_growth(after)[chosen] * self.scale_ratio(after)
            squares = growth.square() / (count * repeats)
            states.append(pilot.states.at(before)[chosen])
            weights.append(squares + tuning.min_weight**2 * squares.mean())
        return torch.cat(states), torch.cat(weights)
