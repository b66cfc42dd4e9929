"""The time slab that one link covers, with the weighted states on which the link is trained.

A *link* is a small network that approximates the flow over one interval of time, its *slab*. The
*pilot solve* is a rough classical solve of all training points, which was made beforehand.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from neuralflow.flowmap.adaptive.chain_solution import ChainSolution
from neuralflow.flowmap.adaptive.direct_samples import DirectSamples
from neuralflow.flowmap.adaptive.pilot_solve import PilotSolve
from neuralflow.flowmap.classical_solver import solver_tolerance
from neuralflow.flowmap.link import AffineFrame


@dataclass(frozen=True)
class SlabTuning:
    """How a slab's states are drawn and weighted."""

    max_states_ratio: int = 4  # the states of a repeated link, per point of the pilot solve
    min_weight: float = 0.5  # of a state whose error does not grow, beside the root mean square
    max_jitter: float = 1e-3  # on the scale of errors


class TimeSlab(ABC):
    """The slab from `start` to `end`, for a link that is applied `repeats` times in a row.

    If the link errs by eᵢ at xᵢ, the error that this causes later is estimated as

        growth · √(Σᵢ wᵢ ‖eᵢ / scale‖²),    Σᵢ wᵢ = 1.

    Attributes:
        x: The n chain states that the link gets.
        root_weights: (n,), the √wᵢ.
        scale: (d,), the smallest scale of errors at the end of any application. A link that
            exists already gives its own.
        solve_work: What its own classical solve has taken.
    """

    x: Tensor
    root_weights: Tensor
    growth = 1.0
    solve_work = 0.0

    def __init__(
        self, pilot: PilotSolve, start: float, end: float, repeats: int, scale: Tensor | None
    ) -> None:
        self.pilot = pilot
        self.start = start
        self.end = end
        self.repeats = repeats
        #: The time at which each application starts, and that at which the last one ends.
        self.times = [start + n * (end - start) for n in range(repeats + 1)]
        if scale is None:
            scale = torch.stack([pilot.scale(t) for t in self.times[1:]]).amin(0)
        self.scale = scale

    @abstractmethod
    def displacement(self, t: float) -> Tensor:
        """Return (n, d): (u(t) − u) / scale, which the link's network is to give at the time t."""

    @abstractmethod
    def frame(self, inputs: Tensor) -> AffineFrame:
        """Return the frame for networks that read these entries of the chain states."""

    @abstractmethod
    def step_ends(self) -> np.ndarray:
        """Return where a typical trajectory's steps end, as fractions of the slab from 0 to 1."""

    def scale_ratios(self, t: float) -> Tensor:
        """Return (d,): how many times larger errors are on the scale of t than on `scale`."""
        return self.scale / self.pilot.scale(t)


class DirectSlab(TimeSlab):
    """The slab of a link that reads the map's inputs. Its errors go no further.

    Attributes:
        is_ordinary: (n,), the points that sample the domain evenly.
        held_out: solutions to which it is not fitted.
    """

    def __init__(
        self,
        samples: DirectSamples,
        start: float,
        end: float,
        count: int,
        scale: Tensor | None = None,
    ) -> None:
        super().__init__(samples.pilot, start, end, 1, scale)
        self.samples = samples
        self._training, self.held_out = samples.solutions(count)
        self.x = self._training.x
        weights, self.is_ordinary = samples.weights(count)
        self.root_weights = weights.sqrt()

    def displacement(self, t: float) -> Tensor:
        return (self._training.at(t) - self.x[:, : len(self.scale)]) / self.scale

    def held_out_displacement(self, t: float) -> Tensor:
        return (self.held_out.at(t) - self.held_out.x[:, : len(self.scale)]) / self.scale

    def frame(self, inputs: Tensor) -> AffineFrame:
        return self.samples.frame(inputs, self.scale)

    def step_ends(self) -> np.ndarray:
        fractions = (self.pilot.step_times - self.start) / (self.end - self.start)
        return np.concatenate([[0.0], fractions[(fractions > 0) & (fractions < 1)], [1.0]])


class ComposedSlab(TimeSlab):
    """The slab of a link that reads the link before it.

    The states x are drawn from the pilot solve, at each time at which an application begins. They
    are jittered by the `target` error, since the links before may have left them that far off. The
    weight wᵢ is proportional to the square of the pilot solve's error growth at xᵢ, plus a
    constant so that no state is neglected. This weighting is our own.

    Attributes:
        growth: The root mean square of the error growth, over states and applications.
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
        super().__init__(pilot, start, end, repeats, scale)
        d = len(self.scale)
        generator = torch.Generator().manual_seed(repeats)
        x, weights = self._draw_states(self.times, generator, tuning)
        self.growth = float(weights.sum() / (1 + tuning.min_weight**2)) ** 0.5

        u = x[:, :d]
        noise = torch.randn(u.shape, generator=generator, dtype=x.dtype, device="cpu").to(x.device)
        jitter = min(target, tuning.max_jitter) * self.scale / d**0.5
        u.copy_((u + noise * jitter).clamp(u.amin(0), u.amax(0)))

        self.solver_tolerance = solver_tolerance(target / (self.growth * repeats))
        self.solution = self.solve(x)
        solved = self.solution.own_part(end).isfinite().all(1)
        self._solved = slice(None) if solved.all() else solved
        self.solve_work = pilot.solver.work_of(self.solution.rows)
        self.x = x[self._solved]
        self.root_weights = (weights / weights[self._solved].sum()).sqrt()[self._solved]

    def solve(self, x: Tensor, copies: int = 1) -> ChainSolution:
        """Return the classical solution over the slab from any chain states."""
        solver = self.pilot.chain_solver
        return solver.from_states(x, self.solver_tolerance, self.start, self.end, copies)

    def displacement(self, t: float) -> Tensor:
        states = self.solution.own_part(t)[self._solved]
        return (states - self.x[:, : len(self.scale)]) / self.scale

    def frame(self, inputs: Tensor) -> AffineFrame:
        """The unit of the inputs is their smallest spread at the end of any application."""
        spread = torch.stack([self.pilot.spread(t) for t in self.times[1:]]).amin(0)
        return AffineFrame.around(self.x, inputs, spread, self.scale)

    def step_ends(self) -> np.ndarray:
        return np.array(self.solution.rows.taus)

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
            growth = (
                pilot.error_growth(after)[chosen] * self.scale_ratios(after).square().mean().sqrt()
            )
            squares = growth.square() / (count * repeats)
            states.append(pilot.states.at(before)[chosen])
            weights.append(squares + tuning.min_weight**2 * squares.mean())
        return torch.cat(states), torch.cat(weights)
