"""The check points of an adaptive flow map: the error bound, and the test of a repeated link.

They are initial states to which nothing is fitted. They go through the *links*, the small networks
that the map composes, and through a classical solver beside them. So their errors are carried by
the flow itself, and not by its worst rate of growth as in the paper's bound (Section 3.1).
"""

import math
from dataclasses import dataclass

from torch import Tensor

from neuralflow.flowmap import work
from neuralflow.flowmap.adaptive.candidate import Candidate
from neuralflow.flowmap.adaptive.direct_samples import direct_tolerance
from neuralflow.flowmap.adaptive.pilot_solve import PilotSolve
from neuralflow.flowmap.adaptive.planner import RepeatMeasurement
from neuralflow.flowmap.classical_solver import solver_tolerance
from neuralflow.flowmap.pushforward import PushforwardSample
from neuralflow.reference.dense_reference import ReferenceFailure

#: The bound is this many times the error that was measured.
BOUND_MARGIN = 2.0


@dataclass(frozen=True)
class CheckTuning:
    """The allowances in the bound, and the size of the test of a repeated link."""

    standard_errors: float = 4.0  # that are added to the sample's mean square
    solver_margin: float = 10  # the factor on the classical solver's tolerance
    solver_steps: int = 20  # for which that holds; beyond them it grows with the steps
    stiff_margin: float = 4  # the stiff method errs more at a tolerance, so it gets a finer one

    repeat_test_times: int = 32
    repeat_test_points: int = 1024


class CheckPoints:
    """The points, with their true states to an accuracy that suits the `target` error.

    Attributes:
        growth: The root mean square of the factor by which an error at the start grows.
    """

    def __init__(
        self,
        sample: PushforwardSample,
        pilot: PilotSolve,
        target: float,
        tuning: CheckTuning = CheckTuning(),
    ) -> None:
        self.sample = sample
        self.pilot = pilot
        self.tuning = tuning
        self.growth = pilot.initial_growth
        self.solver_tolerance = solver_tolerance(target / self.growth)
        if pilot.inputs.favour_direct:
            self.solver_tolerance = direct_tolerance(pilot, target)
        elif pilot.solver.stiff:
            self.solver_tolerance /= tuning.stiff_margin
        self.solution = pilot.solve(sample.inputs, self.solver_tolerance)

    def states(self, t: float) -> Tensor:
        """Return the true states (n, d), or raise `ReferenceFailure`."""
        return self.pilot.family.states_of(self.solution.rows.at(t))

    def bound(self, t: float, images: Tensor) -> float:
        """Return a statistical bound on the root mean square error of the map at the time t.

        For the squared errors qᵢ of the n points' `images`, it is

            BOUND_MARGIN · √(mean q + standard_errors · std q / √n) + the allowance for the solver.

        It is infinite where the classical solver fails.
        """
        tuning = self.tuning
        try:
            truth = self.states(t)
        except ReferenceFailure:
            return math.inf
        squares = (images - truth).square().sum(1)[truth.isfinite().all(1)]
        sampling_error = tuning.standard_errors * squares.std() / len(squares) ** 0.5
        measured = float(squares.mean() + sampling_error) ** 0.5
        return BOUND_MARGIN * measured + self._solver_allowance(t)

    def measure_repeated(self, index: int, candidate: Candidate) -> RepeatMeasurement:
        """Apply a link `repeats` times after the first `index` links. Return the largest error."""
        tuning = self.tuning
        slab = candidate.problem.slab
        link = candidate.link
        theta = candidate.theta
        x = self.sample.after(index)[: tuning.repeat_test_points]
        tests = tuning.repeat_test_times
        counts = {math.ceil(k * link.repeats / tests) for k in range(1, tests + 1)}

        applied = 0
        errors = []
        for count in sorted(counts):
            x = link.repeated(theta, x, count - applied)
            applied = count
            t = slab.start + count * (slab.end - slab.start)
            truth = self.solution.at(t)[: len(x)]
            differences = (x - truth)[truth.isfinite().all(1), : len(slab.scale)]
            scaled = differences / self.pilot.scale(t)
            errors.append(self.pilot.largest_relative_error(scaled.square().mean(0)))

        solve_work = self.pilot.solver.fine_work(len(self.sample.inputs))
        link_work = link.repeats * work.of_values(len(x), link.neuron_count)
        return RepeatMeasurement(max(errors), solve_work + link_work)

    def _solver_allowance(self, t: float) -> float:
        """Return what the true states themselves may be off by.

        The links have learnt the solver's own error, so the points cannot show it. It adds up over
        the solver's steps.
        """
        tuning = self.tuning
        solution = self.solution.rows
        accumulated = solution.tol * max(1.0, solution.steps_to(t) / tuning.solver_steps)
        relative_error = max(accumulated, solution.ivp.noise_floor) * self.growth
        return tuning.solver_margin * relative_error * float(self.pilot.size(t).norm())
