"""A rough classical solve of all training points, made once before any link is fitted.

A *link* is one of the small networks that the flow map composes. The pilot solve tells:

- how far in time the flow can be followed at all (`horizon`);
- where the states are at each time (`states`);
- the norm in which errors are measured at each time (`scale`);
- how much an error at each state and time will grow later (`error_growth`);
- where in the interval much happens, so that links must be short (`progress`).
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from neuralflow.flowmap.adaptive.point_sets import (
    PointCounts,
    affordable_count,
    extreme_training_points,
    point_sets,
    within_budget,
)
from neuralflow.flowmap.classical_solver import ClassicalSolver
from neuralflow.flowmap.cloud import EmpiricalDomain
from neuralflow.flowmap.measurement import component_sizes
from neuralflow.quadrature import Box
from neuralflow.reference.dense_reference import DenseReference, ReferenceFailure, StepLimitReached
from neuralflow.reference.scaled_ivp import state_rounding
from neuralflow.runs.components import DEFAULT_RTOL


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

    perturbation_times: int = 4  # growth is measured from so many evenly spaced times
    min_perturbation: float = 1e-6
    perturbation_over_noise: float = 1e3  # it stays this far above the field's noise and rounding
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
        solver: ClassicalSolver,
        box: Box,
        t_start: float,
        t_end: float,
        rtol_for: Callable[[Tensor], float] = lambda final_spread: DEFAULT_RTOL,
        tuning: PilotTuning = PilotTuning(),
    ) -> None:
        self.solver = solver
        self.box = box
        self._rtol_for = rtol_for
        self.tuning = tuning
        self.t_start = t_start
        self.t_end = t_end
        self.horizon = t_end
        self.failure: ReferenceFailure | None = None
        while True:
            try:
                solver.calibrate(t_start, self.horizon)
                self._explore_with_at_most(affordable_count(solver, tuning.points))
                return
            except ReferenceFailure as failure:
                self.failure = failure
                self.horizon = failure.safe_time
                if abs(self.horizon - t_start) < tuning.min_horizon * abs(t_end - t_start):
                    self.horizon = t_start

    def solve(self, x: Tensor, tol: float) -> DenseReference:
        """Return the solution from other initial states x, of shape (n, d), up to the horizon."""
        return self.solver.solve(x, tol, self.t_start, self.horizon)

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
        """Return (d,): each component's standard deviation at t, or at the start if larger."""
        return self._interpolate(self._table_fractions, self._log_spreads, t).exp()

    def scale(self, t: float) -> Tensor:
        """Return (d,): what the components of an error e at t are divided by.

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
        fractions = np.linspace(0, 1, len(self._log_growth))
        return self._interpolate(fractions, self._log_growth, t).exp()

    def progress(self, t: float) -> float:
        """Return a monitor function that rises from 0 at `t_start` to 1 at the horizon.

        It is a weighted mean of the fraction of the solver's steps up to t and the fraction of the
        time. Links equidistribute it, and so are short where a classical solver's steps are.
        """
        fraction = (t - self.t_start) / (self.horizon - self.t_start)
        return float(np.interp(fraction, self._step_ends, self._step_progress))

    def time_at(self, progress: float) -> float:
        """Return the time at which `progress` has this value."""
        fraction = float(np.interp(progress, self._step_progress, self._step_ends))
        return self.t_start + fraction * (self.horizon - self.t_start)

    def _interpolate(self, fractions: np.ndarray, table: Tensor, t: float) -> Tensor:
        """Interpolate linearly between rows that belong to these fractions of the interval."""
        fraction = (t - self.t_start) / (self.horizon - self.t_start or 1.0)
        position = float(np.interp(fraction, fractions, np.arange(len(table))))
        index = min(int(position), len(table) - 2)
        return torch.lerp(table[index], table[index + 1], position - index)

    def _explore_with_at_most(self, count: int) -> None:
        """Explore with `count` points, or with fewer if the solver runs out of steps.

        The states share their steps. If each has its own hard moment, many take far more steps than
        the few by which the solver was calibrated.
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

        No point's growth counts as larger than that of the first, `ordinary` ones. A face may be an
        unstable equilibrium, and is not to set the accuracy of all the rest.
        """
        tuning = self.tuning
        x = self.box.from_reference(z)
        times = np.linspace(self.t_start, self.horizon, tuning.slices + 1).tolist()
        #: The true states of the training points.
        self.states = self.solver.solve_roughly(x, self.t_start, self.horizon)

        early_fractions = self._early_fractions()
        self._table_fractions = np.insert(np.linspace(0, 1, tuning.slices + 1), 1, early_fractions)
        early_times = (self.t_start + early_fractions * (self.horizon - self.t_start)).tolist()

        spreads = []
        changes = []
        states_to_perturb = {}
        perturbed_slices = range(0, tuning.slices, tuning.slices // tuning.perturbation_times)
        uniform = slice(len(x) // 2)  # of a box's points; the others favour its faces
        for index, t in enumerate(times):
            times_in_slice = [*early_times, t] if index == 1 else [t]
            for each in times_in_slice:
                y = self.states.at(each)
                spreads.append(_standard_deviation(y[uniform]))
                changes.append((y[uniform] - x[uniform]).square_().mean(0).sqrt_())
            if index in perturbed_slices:
                states_to_perturb[index] = y
        #: (d,): how far each component moves.
        self.change = torch.stack(changes).amax(0)
        sizes = component_sizes(self.box, x, spreads[0], torch.stack(spreads), self.change)
        self._moves = sizes.moves if sizes.moves.any() else ~sizes.moves
        self.moving_count = int(self._moves.sum())
        #: The relative tolerance to which the scales refer.
        self.rtol = self._rtol_for(sizes.spread[-1])
        scales = sizes.scale(self.rtol)
        self._log_spreads = sizes.spread.log()
        self._log_scales = (scales * self.moving_count**0.5).log()
        # The solver must resolve a small change too, as far as the rounding of the states allows.
        unit = self.box.half * (scales[0] / sizes.spread[0])
        self.solver.unit = unit.maximum(tuning.min_unit * sizes.magnitude).minimum(self.box.half)

        self.solver.remember_steps(self.states)
        self._step_ends = np.array(self.states.taus)
        count = len(self._step_ends)
        weight = tuning.max_step_weight * count / (count + tuning.few_steps)
        self._step_progress = (1 - weight) * self._step_ends + weight * np.linspace(0, 1, count)

        scales = torch.stack([self.scale(t) for t in times])
        growth = [self._growth(y, times[k:], scales[k:]) for k, y in states_to_perturb.items()]
        growth.append(torch.ones_like(growth[0]))  # an error at the horizon has no time to grow
        log_growth = torch.stack(growth).log()
        self._log_growth = log_growth.minimum(log_growth[:, :ordinary].amax(1, keepdim=True))

    def _early_fractions(self) -> np.ndarray:
        """Return fractions of the interval that halve within its first slice, in rising order.

        A transient may spread a component by many decades long before that slice ends. They reach
        to well within the solver's first step.
        """
        tuning = self.tuning
        self.states.at(self.t_start + (self.horizon - self.t_start) / tuning.slices)
        first_step = self.states.taus[1] if len(self.states.taus) > 1 else 1.0
        fractions = 0.5 ** np.arange(tuning.max_early_times, 0, -1) / tuning.slices
        return fractions[fractions >= tuning.min_early_time * first_step]

    def _growth(self, y: Tensor, times: list[float], scales: Tensor) -> Tensor:
        """Return (n,): maxₜ ‖δy(t) / scale(t)‖ / ‖δy(t₀) / scale(t₀)‖, by finite differences.

        Each of the states y, of shape (n, d), gets one perturbation δy in a random direction at
        t₀ = times[0]. `scales` has one row for each time. Where the perturbations gather in a few
        components, the squared norm at t is enlarged by m · maxᵢ qᵢ / Σᵢ qᵢ, where qᵢ is the mean
        of (δyᵢ / scaleᵢ)² over the states, and m components move.
        """
        tuning = self.tuning
        generator = torch.Generator().manual_seed(len(times))
        noise = torch.randn(y.shape, generator=generator, dtype=y.dtype, device="cpu").to(y.device)
        # It points inward, since the field may not be defined beyond the extreme states.
        inward = torch.where(y > y.mean(0), -1, 1)
        noise = noise.abs() * self._moves  # a link makes no error in a component that stays
        direction = noise * inward / noise.norm(dim=1, keepdim=True)
        noise_floor = max(self.states.ivp.noise_floor, state_rounding(y, scales[0]))
        size = max(tuning.min_perturbation, tuning.perturbation_over_noise * noise_floor)
        perturbed = y + size * direction * scales[0]
        # In one batch both share their steps, so the solver's error cancels in the difference.
        pairs = self.solver.solve_roughly(torch.cat([y, perturbed]), times[0], self.horizon)

        # Short steps may hide a peak, so there are as many samples as steps, or else as slices.
        stride = max(1, tuning.slices // max(len(self._step_ends), tuning.min_growth_samples))
        weights = (size * scales).square().reciprocal().flip(0)[::stride]
        largest_square = torch.ones_like(y[:, 0])
        for t, weight in zip(times[:0:-stride], weights):
            base, neighbour = pairs.at(t).split(len(y))
            squares = (neighbour - base).square_().mul_(weight)
            by_component = squares.mean(0)
            concentration = self.moving_count * by_component.max() / by_component.sum()
            largest_square = largest_square.fmax(squares.sum(1) * concentration)
        return largest_square.sqrt()


def _standard_deviation(states: Tensor) -> Tensor:
    """Return `states.std(0)`, which torch's own routine takes five times as long for."""
    return (states - states.mean(0)).square_().sum(0).div_(len(states) - 1).sqrt_()
