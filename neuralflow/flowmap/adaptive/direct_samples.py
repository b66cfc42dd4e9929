"""The true solutions to which direct links are fitted. All links of a run share them.

A *direct* link takes the map's inputs to the states of its interval of time, so each solution runs
from the first time to the last. They come in blocks, each of which doubles their number and is
solved when a link first needs it.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from neuralflow.flowmap.adaptive.chain_solution import ChainSolution
from neuralflow.flowmap.adaptive.pilot_solve import PilotSolve
from neuralflow.flowmap.adaptive.point_sets import (
    PointCounts,
    check_rule,
    favours_faces,
    training_points,
    within_budget,
)
from neuralflow.flowmap.classical_solver import SolverAccuracy, solver_tolerance
from neuralflow.flowmap.link import AffineFrame
from neuralflow.reference.dense_reference import DenseReference
from neuralflow.stepping.clock import announce


@dataclass(frozen=True)
class SampleTuning:
    """How many solutions there are, and how accurate."""

    first_counts: tuple[int, ...] = (512, 2048)  # for 1 input, and for more
    training_per_held_out: int = 4  # of the blocks after the first
    face_weight: float = 0.25  # of a point that favours the faces, beside an ordinary one
    #: No error of a link grows, so the solver may be coarser than for composed links.
    accuracy: SolverAccuracy = SolverAccuracy(margin=50, max_tolerance=1e-4)
    harmless_growth: float = 3.0  # beyond this growth of errors, it is finer in proportion


def direct_tolerance(
    pilot: PilotSolve, target: float, tuning: SampleTuning = SampleTuning()
) -> float:
    """Return the tolerance of the solves that direct links are fitted to and judged by."""
    growth = max(1.0, pilot.initial_growth / tuning.harmless_growth)
    return solver_tolerance(target / growth, accuracy=tuning.accuracy)


class Solutions:
    """Some solutions from several solves, without those that fail anywhere in the interval.

    Attributes:
        x: their chain states at the start.
        solved: which of all that were asked for they are.
    """

    def __init__(self, blocks: list[ChainSolution], t_end: float) -> None:
        self.blocks = blocks
        self.solved = torch.cat([block.at(t_end).isfinite().all(1) for block in blocks])
        self._has_all = bool(self.solved.all())
        self.x = torch.cat([block.x for block in blocks])[self.solved]

    def at(self, t: float) -> Tensor:
        """Return (n, d): the states in the links' coordinates."""
        states = torch.cat([block.own_part(t) for block in self.blocks])
        return states if self._has_all else states[self.solved]


class DirectSamples:
    """Its methods raise `ReferenceFailure` if too many solutions fail.

    Args:
        check: the solutions from the check points, which are the first that are held out.

    Attributes:
        first_count: the training points of the first block.
    """

    def __init__(
        self,
        pilot: PilotSolve,
        target: float,
        check: ChainSolution,
        tuning: SampleTuning = SampleTuning(),
    ) -> None:
        self.pilot = pilot
        self.tuning = tuning
        wanted = tuning.first_counts[min(len(pilot.inputs.direct), len(tuning.first_counts)) - 1]
        self.first_count = within_budget(pilot.solver, wanted, PointCounts())
        self.tolerance = direct_tolerance(pilot, target, tuning)
        self._training: list[ChainSolution] = []
        self._held_out = [check]
        self._sets: dict[int, tuple[Solutions, Solutions]] = {}

    def solutions(self, count: int) -> tuple[Solutions, Solutions]:
        """Return `count` solutions to train on, and others by which a fit is judged."""
        if count not in self._sets:
            blocks = self._block_count(count)
            while len(self._training) < blocks:
                self._add_block()
            announce(f"solving {count:,} trajectories")
            training = Solutions(self._training[:blocks], self.pilot.horizon)
            self._sets[count] = training, Solutions(self._held_out[:blocks], self.pilot.horizon)
        return self._sets[count]

    def lost(self, count: int) -> DenseReference | None:
        """Return one of the solves for so many points in which a trajectory failed, if any."""
        blocks = [block for part in self.solutions(count) for block in part.blocks]
        return next((block.rows for block in blocks if block.rows.failures()), None)

    @cached_property
    def checked(self) -> Solutions:
        """The solutions from the check points."""
        return Solutions(self._held_out[:1], self.pilot.horizon)

    def weights(self, count: int) -> tuple[Tensor, Tensor]:
        """Return the training points' weights, which sum to one, and which are ordinary points."""
        is_ordinary = ~favours_faces(self.pilot.box, count)[self.solutions(count)[0].solved]
        weights = self.pilot.box.half.new_ones(len(is_ordinary))
        weights[~is_ordinary] = self.tuning.face_weight
        return weights / weights.sum(), is_ordinary

    def frame(self, inputs: Tensor, scale: Tensor) -> AffineFrame:
        """Return the frame of a link. All share their inputs z, so each can start from another."""
        x = self.solutions(self.first_count)[0].x
        return AffineFrame.around(x, inputs, x.std(0), scale)

    def work(self, count: int) -> float:
        """Return what the solves for so many training points take, judged by the first block."""
        training, _ = self.solutions(self.first_count)
        per_point = self.pilot.solver.work_of(training.blocks[0].rows) / self.first_count
        return per_point * (count + self._held_out_count(count))

    def _block_count(self, count: int) -> int:
        return (count // self.first_count).bit_length()

    def _held_out_count(self, count: int) -> int:
        """Return how many are held out beside the check points."""
        return (count - self.first_count) // self.tuning.training_per_held_out

    def _add_block(self) -> None:
        pilot = self.pilot
        count = self.first_count * 2 ** len(self._training)
        before = count // 2 if self._training else 0
        training = training_points(pilot.box, count)[before:]
        checked = len(self._held_out[0].x)
        held_out = check_rule(pilot.box, checked + self._held_out_count(count)).points
        held_out = held_out[checked + (self._held_out_count(before) if before else 0) :]
        self._training.append(pilot.solve(pilot.family.inputs_at(training), self.tolerance))
        if len(held_out):  # the first block has none, and a cloud may have no more
            self._held_out.append(pilot.solve(pilot.family.inputs_at(held_out), self.tolerance))
