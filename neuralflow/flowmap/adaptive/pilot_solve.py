"""A rough classical solve of all training points, made once before any link is fitted.

A *link* is one of the small networks that the flow map composes. The pilot solve tells:

- how far in time the flow can be followed at all (`horizon`);
- where the states are at each time (`states`);
- the norm in which errors are measured at each time (`scale`);
- how much an error at each state and time will grow later (`error_growth`);
- which entries of a chain state a link must read, and what the states obey (`constraints`);
- where in the interval much happens, so that links must be short (`progress`).
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from neuralflow.flowmap.adaptive.blow_up import limit_travel
from neuralflow.flowmap.adaptive.chain_solution import ChainSolution, ChainSolver
from neuralflow.flowmap.adaptive.constraint_search import ConstraintSearch
from neuralflow.flowmap.adaptive.error_growth import ErrorGrowth
from neuralflow.flowmap.adaptive.link_inputs import link_inputs
from neuralflow.flowmap.adaptive.point_sets import (
    PointCounts,
    affordable_count,
    extreme_training_points,
    point_sets,
    within_budget,
)
from neuralflow.flowmap.adaptive.time_grid import resolving_grid
from neuralflow.flowmap.classical_solver import ClassicalSolver
from neuralflow.flowmap.cloud import EmpiricalDomain
from neuralflow.flowmap.family import Family
from neuralflow.flowmap.measurement import Moments, component_sizes
from neuralflow.reference.dense_reference import DenseReference, ReferenceFailure, StepLimitReached
from neuralflow.runs.components import DEFAULT_RTOL, mean_squares


@dataclass(frozen=True)
class PilotTuning:
    """How finely the pilot solve samples the flow."""

    points: PointCounts = PointCounts()
    retry_divisor: int = 4  # if the solver runs out of steps, it gets so many times fewer points
    min_link_fraction: float = 0.3  # of the budget, which the links get whatever the solves cost
    min_horizon: float = 1e-12  # a smaller fraction of the interval counts as none

    slices: int = 32  # spreads are tabulated at the ends of so many equal parts of the interval
    max_early_times: int = 60  # and at up to so many times within the first part,
    min_early_time: float = 1e-3  # down to this fraction of the solver's first step
    min_unit: float = 1e-4  # of the solver's tolerances, as a fraction of a component's magnitude
    max_unit: float = 2.0  # and as a multiple of its scale at the start

    verified_times_per_step: int = 3  # at which the constraints must hold
    max_verified_times: int = 2000

    perturbation_times: int = 4  # growth is measured from so many evenly spaced times
    min_growth_samples: int = 8  # the times in the whole interval at which growth is sampled

    # In `progress`, a solve of n steps gives them the weight max_step_weight · n / (n + few_steps).
    max_step_weight: float = 0.9
    few_steps: int = 16


class PilotSolve:
    """The flow of the training points from `t_start` to `horizon`.

    The horizon is `t_end`, unless solutions blow up or stall the solver. Then it is an earlier time
    up to which they are safe, and `failure` says what lies beyond.

    Args:
        rtol_for: It gives the relative tolerance from the last spreads, on which `tol` depends.
    """

    def __init__(
        self,
        family: Family,
        solver: ClassicalSolver,
        t_start: float,
        t_end: float,
        rtol_for: Callable[[Tensor], float] = lambda final_spread: DEFAULT_RTOL,
        tuning: PilotTuning = PilotTuning(),
    ) -> None:
        self.family = family
        self.solver = solver
        self.chain_solver = ChainSolver(family, solver)
        self.box = family.box
        self._rtol_for = rtol_for
        counts = tuning.points.for_tolerance(rtol_for(family.states_of(family.unit) / 2))
        self.tuning = replace(tuning, points=counts)
        self.t_start = t_start
        self.t_end = t_end
        self.horizon = t_end
        self.failure: ReferenceFailure | None = None
        while True:
            #: A solve that has lost a few trajectories, if one has. The others serve alone.
            self.lost: DenseReference | None = None
            try:
                solver.calibrate(t_start, self.horizon, family.trial_rows)
                self._explore_with_at_most(affordable_count(solver, self.box.dimension, counts))
                return
            except ReferenceFailure as failure:
                # The run will end with this. It keeps what is safe for every trajectory.
                solver.max_failed_fraction = 0.0
                solver.max_travel = None
                self.failure = failure
                self.horizon = failure.safe_time
                if abs(self.horizon - t_start) < tuning.min_horizon * abs(t_end - t_start):
                    self.horizon = t_start

    def solve(self, inputs: Tensor, tol: float) -> ChainSolution:
        """Return the solutions for other inputs (n, m), up to the horizon."""
        return self.chain_solver.from_inputs(inputs, tol, self.t_start, self.horizon)

    @property
    def work_limit(self) -> float:
        """The budget that is left for the links, beside this solve and those that check them."""
        solver = self.solver
        train, check, test = (len(rule.points) for rule in self.points)
        # The perturbed pairs start at evenly spaced times, and so cover (times + 1) / 2 intervals.
        own = solver.work(solver.rough_calls, (self.tuning.perturbation_times + 2) * train)
        reserved = own + solver.fine_work(check + test)
        return max(solver.work_limit - reserved, self.tuning.min_link_fraction * solver.work_limit)

    def reaches_horizon(self, t: float) -> bool:
        """Return whether t is at the horizon, or beyond it as a resumed run's time may be."""
        return t >= self.horizon if self.t_end >= self.t_start else t <= self.horizon

    def spread(self, t: float) -> Tensor:
        """Return the spread of each entry of the chain states at t, or at the start if larger."""
        return self._interpolate(self._table_fractions, self._log_spreads, t).exp()

    def size(self, t: float) -> Tensor:
        """Return (d,): the spreads in the user's units, or with `atol` the size of |y| + floor."""
        return self._interpolate(self._table_fractions, self._log_sizes, t).exp()

    def scale(self, t: float) -> Tensor:
        """Return (d,): what the components of an error e in the chain states at t are divided by.

        It is √m times the scale of the report, for m components that move. So ‖e / scale‖ is the
        root mean square of their relative errors.
        """
        return self._interpolate(self._table_fractions, self._log_scales, t).exp()

    def largest_relative_error(self, squares: Tensor) -> float:
        """Return the largest relative error, for the mean squares (d,) of errors over `scale`."""
        return float(self.moving_count * squares.max()) ** 0.5

    def error_growth(self, t: float) -> Tensor:
        """Return (points,): the largest factor by which an error made at t grows later.

        Both errors are measured on the `scale` of their own times. The factor is at least 1.
        """
        return self._growth.at((t - self.t_start) / (self.horizon - self.t_start or 1.0))

    @property
    def step_times(self) -> np.ndarray:
        """The ends of a typical trajectory's steps. For direct links, `time_grid` adds more."""
        return self.t_start + self._step_ends * (self.horizon - self.t_start)

    def progress(self, t: float) -> float:
        """Return a monitor function that rises from 0 at `t_start` to 1 at the horizon.

        It is a weighted mean of the fraction of the solver's steps up to t and the fraction of the
        time. Links equidistribute it, and so are short where a classical solver's steps are.
        """
        fraction = (t - self.t_start) / (self.horizon - self.t_start)
        return float(np.interp(fraction, self._step_ends, self._step_progress))

    def time_at(self, progress: float) -> float:
        """Return the time at which `progress` has this value."""
        return self._time_of(float(np.interp(progress, self._step_progress, self._step_ends)))

    def _interpolate(self, fractions: np.ndarray, table: Tensor, t: float) -> Tensor:
        """Interpolate linearly between rows that belong to these fractions of the interval."""
        fraction = (t - self.t_start) / (self.horizon - self.t_start or 1.0)
        position = float(np.interp(fraction, fractions, np.arange(len(table))))
        index = min(int(position), len(table) - 2)
        return torch.lerp(table[index], table[index + 1], position - index)

    def _explore_with_at_most(self, count: int) -> None:
        """Explore with `count` points, or with fewer if the solver runs out of steps.

        A solve of fewer points may take more steps. If they share their steps, as for some fields
        that read t, they also need fewer.
        """
        counts = self.tuning.points
        min_test = within_budget(self.solver, counts.min_test, counts)
        self.points = point_sets(self.box, count, min_test, counts)
        try:
            self._explore_with_extremes()
        except StepLimitReached:
            if count <= counts.min_train:
                raise
            self._explore_with_at_most(max(count // self.tuning.retry_divisor, counts.min_train))

    def _explore_with_extremes(self) -> None:
        """Put a box's extreme points in the place of the last training points.

        If the solver fails on them, the others serve alone. The finished map's check will tell.
        """
        z = self.points.train.points.to(self.box.half)
        if not isinstance(self.box, EmpiricalDomain):
            extremes = extreme_training_points(self.box, len(z), self.tuning.points)
            ordinary = len(z) - len(extremes)
            with suppress(ReferenceFailure):
                return self._explore(torch.cat([z[:ordinary], extremes]), ordinary)
        self._explore(z, len(z))

    def _explore(self, z: Tensor, ordinary: int) -> None:
        """Solve from the reference points z, and tabulate spreads, progress and error growth.

        The first points are `ordinary` ones, and the others extreme.
        """
        tuning = self.tuning
        inputs = self.family.inputs_at(z)
        times = np.linspace(self.t_start, self.horizon, tuning.slices + 1).tolist()
        #: The true states of the training points.
        self.states = self.solve(inputs, self.solver.tuning.rough_tolerance)
        solved = self.states.rows.at(self.horizon).isfinite().all(1)
        if not solved.all() and limit_travel(self.solver, self.states.rows, times):
            return self._explore(z, ordinary)
        if not solved.all():
            self.lost = self.lost or self.states.rows
            return self._explore(z[solved], int(solved[:ordinary].sum()))
        self._search = ConstraintSearch(self.family, inputs)
        perturbed_slices = range(0, tuning.slices, tuning.slices // tuning.perturbation_times)
        states_to_perturb = self._tabulate(times, [times[k] for k in perturbed_slices])

        self.solver.remember_steps(self.states.rows)
        steps = np.array(self.states.rows.taus)

        scales = torch.stack([self.scale(t) for t in times])
        # Short steps may hide a peak, so there are as many samples as steps, or else as slices.
        stride = max(1, tuning.slices // max(len(steps), tuning.min_growth_samples))
        noise = self.states.rows.noise_floor
        starts = dict(zip(perturbed_slices, states_to_perturb))
        self._growth = ErrorGrowth(
            self.chain_solver, starts, times, scales, self.moves, ordinary, stride, noise
        )
        #: The root mean square of the factor by which an error at the start grows.
        self.initial_growth = float(self._growth.at(0.0).square().mean().sqrt())
        self.inputs = link_inputs(self.family, self.states.x, self.moves, self.initial_growth)

        if self.inputs.favour_direct:
            steps = resolving_grid(
                steps,
                lambda fraction: self.states.own_part(self._time_of(fraction)),
                lambda fraction: self.family.states_of(self.spread(self._time_of(fraction))),
            )
        weight = tuning.max_step_weight * len(steps) / (len(steps) + tuning.few_steps)
        self._step_ends = steps
        self._step_progress = (1 - weight) * steps + weight * np.linspace(0, 1, len(steps))

        count = tuning.verified_times_per_step * len(steps)
        fractions = np.linspace(0, 1, min(count, tuning.max_verified_times))
        further = (self.states.rows.at(self.time_at(fraction)) for fraction in fractions.tolist())
        #: The signs and invariants that the map is to keep, or None.
        self.constraints = self._search.found(self._least_scale, self.rtol, further)

    def _tabulate(self, times: list[float], kept_times: list[float]) -> list[Tensor]:
        """Tabulate the sizes, also before the second time. Return the kept times' chain states."""
        family = self.family
        floor = family.floor
        early_fractions = self._early_fractions()
        self._table_fractions = np.insert(np.linspace(0, 1, len(times)), 1, early_fractions)
        early_times = [self._time_of(fraction) for fraction in early_fractions.tolist()]

        # Half of a box's points are uniform. The others favour its faces.
        all_starts = family.states_of(self.states.rows.at(self.t_start))
        start = all_starts[: len(all_starts) // 2]
        weights = torch.full_like(start[:, 0], 1 / len(start))
        moments = []
        magnitudes = []
        kept = {}
        for t in [times[0], *early_times, *times[1:]]:
            rows = self.states.rows.at(t)
            self._search.observe(t, rows)
            y = family.states_of(rows)[: len(start)]
            moments.append(Moments.of(weights, start, y, floor))
            if floor is not None:
                magnitudes.append(mean_squares(y.abs() + floor, weights).sqrt())
            if t in kept_times:
                kept[t] = self.states.chain_states(rows)

        sizes = component_sizes(family.floor, family.states_of(family.unit), all_starts, moments)
        #: (d,): how far each component moves, and whether it does.
        self.change = sizes.change
        self.moves = sizes.moves if sizes.moves.any() else ~sizes.moves
        self.moving_count = int(self.moves.sum())
        self._log_sizes = (sizes.spread if floor is None else torch.stack(magnitudes)).log()
        #: The relative tolerance to which the scales refer.
        self.rtol = self._rtol_for(self._log_sizes[-1].exp())
        scales = sizes.scale(self.rtol)
        self._least_scale = scales.amin(0)
        self._log_scales = (scales * self.moving_count**0.5).log()
        x = self.states.x
        of_inputs = x.std(0).where((x != x[0]).any(0), 1.0)[family.state_count :]
        self._log_spreads = torch.cat([sizes.spread, of_inputs.expand(len(scales), -1)], 1).log()
        if floor is None:
            self._refine_solver_unit(scales[0] / sizes.spread[0], scales[0], sizes.magnitude)
        return [kept[t] for t in kept_times]

    def _refine_solver_unit(self, fraction: Tensor, scale: Tensor, magnitude: Tensor) -> None:
        """The solver must resolve a small change too, as far as the states' rounding allows."""
        tuning = self.tuning
        unit = self.family.unit.clone()
        of_states = self.family.states_of(unit)
        finer = (of_states * fraction).minimum(tuning.max_unit * scale)
        of_states.copy_(finer.maximum(tuning.min_unit * magnitude).minimum(of_states))
        self.solver.unit = unit

    def _time_of(self, fraction: float) -> float:
        return self.t_start + fraction * (self.horizon - self.t_start)

    def _early_fractions(self) -> np.ndarray:
        """Return fractions of the interval that halve within its first slice, in rising order.

        A transient may spread a component by many decades long before that slice ends. They reach
        to well within the solver's first step.
        """
        tuning = self.tuning
        solution = self.states.rows
        solution.at(self._time_of(1 / tuning.slices))
        first_step = solution.taus[1] if len(solution.taus) > 1 else 1.0
        fractions = 0.5 ** np.arange(tuning.max_early_times, 0, -1) / tuning.slices
        return fractions[fractions >= tuning.min_early_time * first_step]
