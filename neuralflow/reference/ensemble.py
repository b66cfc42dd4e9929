"""The problem that the ensemble solver solves, and the rates and tolerances of its trajectories.

Time is scaled to τ = (t − t_start) / span, which runs from 0 to 1. The states keep the user's
units. All arrays have the trajectories on their last axis, along which NumPy is quickest.
"""

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from torch import Tensor

from neuralflow.errors import UserError
from neuralflow.intake.ensemble_field import EnsembleField
from neuralflow.intake.time_features import TimeFeatures
from neuralflow.reference.scaled_ivp import STATE_ROUNDING, UnitPiece, state_rounding, unit_pieces
from neuralflow.stepping.clock import check_time

#: No smaller relative tolerance can be met in float64.
_MIN_RTOL = 3e-14
#: A component that must not be negative is resolved relative to itself, down to this fraction of
#: its scale. A power such as y^0.2 still feels values that an absolute tolerance would neglect.
_NONNEGATIVE_FLOOR = 1e-10
#: The field gets this value in the place of a negative one of such a component.
_JUST_ABOVE_ZERO = 1e-300


class Dependence(NamedTuple):
    """What is known of ∂f/∂y. A solve finds out the rest."""

    pattern: np.ndarray  # (d, d), the entries that are not zero
    curved: np.ndarray  # (d,), the columns in which f is not linear
    learns: bool = False  # whether the solve looks often, and adds what it finds to these arrays

    @classmethod
    def unknown(cls, d: int, learns: bool = False) -> "Dependence":
        return cls(np.eye(d, dtype=bool), np.zeros(d, bool), learns)


@dataclass(frozen=True)
class Ensemble:
    """The problems y' = f(t, y, p), one for each of the rows (y, p) at `t_start`.

    A step may err in each component by

        tol · (unit + travel_factor · |y − y(t_start)|),   or with a floor by   tol · (|y| + floor).

    Attributes:
        x: (n, d + m), the rows at the start.
        unit, floor, travel_factor: (d,) each.
        least_unit: (d,). A trajectory's unit is its own |y(t_start)|, kept between this and `unit`.
        max_travel: (d,). A trajectory that goes further from its start has failed.
        time_features: those of f. No step passes over one of its pulses.
        copies: x is so many stacked blocks, whose corresponding rows share their steps.
    """

    field: EnsembleField
    x: Tensor
    t_start: float
    t_end: float
    unit: np.ndarray
    time_features: TimeFeatures
    dependence: Dependence
    floor: np.ndarray | None = None
    travel_factor: np.ndarray | float = 1.0
    max_travel: np.ndarray | None = None
    least_unit: np.ndarray | None = None
    copies: int = 1

    @property
    def span(self) -> float:
        return self.t_end - self.t_start

    @property
    def noise(self) -> float:
        return self.field.field.noise

    @property
    def scale(self) -> np.ndarray:
        """(d,): the size below which a component's error counts absolutely."""
        return self.unit if self.floor is None else self.floor

    @cached_property
    def noise_floor(self) -> float:
        """The relative error that no solver gets below: f's noise, or the rounding of x."""
        if self.floor is not None:
            return max(self.noise, STATE_ROUNDING)
        states = self.x[:, : len(self.unit)]
        return max(self.noise, state_rounding(states, states.new_tensor(self.unit)))

    @cached_property
    def pieces(self) -> list[UnitPiece]:
        return unit_pieces(self.time_features, self.t_start, self.t_end)

    @property
    def forced_steps(self) -> float:
        """How many steps the pulses alone call for."""
        lengths = np.diff([0.0, *(piece.end for piece in self.pieces)])
        return sum(length / piece.max_step for length, piece in zip(lengths, self.pieces))

    def time_at(self, tau: float) -> float:
        return self.t_start + self.span * tau


@dataclass
class Effort:
    """What a solve has taken: calls of the field, and their rows under each method."""

    calls: int = 0
    explicit_rows: int = 0
    stiff_rows: int = 0


class ConstantMoves(Exception):
    """A component that was taken for a constant has a rate that is not zero."""


class Rates:
    """The field and the tolerances for some trajectories, in the components that move.

    Args:
        rows: (d + m, n), the trajectories' rows at `t_start`.
        moving: the indices of the components that are integrated.

    Attributes:
        labels: (n,), each trajectory's column in the first `rows`.
        errors: by label, what the field has raised since this was last cleared.
        nonnegative: the places, among the moving components, of those that the field needs so.
    """

    def __init__(
        self, ensemble: Ensemble, tol: float, rows: np.ndarray, moving: np.ndarray, effort: Effort
    ) -> None:
        self.ensemble = ensemble
        self.field = ensemble.field
        self.tol = max(tol, ensemble.noise, _MIN_RTOL)
        self.rows = rows
        self.moving = moving
        self.effort = effort
        self.stiff = False
        self.labels = np.arange(rows.shape[1])
        self.errors: dict[int, UserError] = {}
        self.start = rows[moving]
        self.scale = ensemble.scale[moving, None]
        limit = ensemble.max_travel
        self.max_travel = np.inf if limit is None else limit[moving, None]
        self.nonnegative = np.flatnonzero(self.field.nonnegative[moving])
        self._constant = np.delete(np.arange(self.field.state_count), moving)
        travel_rtol = np.broadcast_to(self.tol * ensemble.travel_factor, ensemble.unit.shape)
        self._travel_rtol = travel_rtol[moving, None].clip(max(ensemble.noise, _MIN_RTOL))
        self._feels_rounding = ensemble.time_features.feels_rounding

    def of(self, columns: np.ndarray) -> "Rates":
        """Return the rates of the trajectories with these indices, which may repeat."""
        chosen = copy(self)
        chosen.rows = self.rows.take(columns, 1)
        chosen.start = self.start.take(columns, 1)
        chosen.labels = self.labels[columns]
        return chosen

    def weights(self, y: np.ndarray, y_new: np.ndarray) -> np.ndarray:
        """Return the error that each entry may have in a step between these states."""
        size = np.minimum(np.abs(y), np.abs(y_new))
        if self.ensemble.floor is None:
            weights = np.maximum(np.abs(y - self.start), np.abs(y_new - self.start))
            weights *= self._travel_rtol
            weights += self.tol * self._own_unit()
        else:
            weights = self.tol * (size + self.scale)
        if len(self.nonnegative):
            kept = self.nonnegative
            relative = self.tol * (size[kept] + _NONNEGATIVE_FLOOR * self.scale[kept])
            weights[kept] = np.minimum(weights[kept], relative)
        size *= STATE_ROUNDING
        return np.maximum(weights, size, out=weights)

    def _own_unit(self) -> np.ndarray:
        least = self.ensemble.least_unit
        if least is None:
            return self.scale
        return np.minimum(np.maximum(np.abs(self.start), least[self.moving, None]), self.scale)

    def __call__(self, tau: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return f in the user's units, with NaN for the trajectories at which it raises.

        The next call may overwrite the result. Where t is so large that its rounding would make f
        a staircase, f is interpolated between the two nearest times.
        """
        ensemble = self.ensemble
        states = self._all_states(y)
        elapsed = ensemble.span * tau
        t = ensemble.t_start + elapsed
        if self.field.reads_time:
            t[tau >= 1] = ensemble.t_end
        rates = self._where_defined(t, states, slice(None))
        if self._feels_rounding:
            rest = np.where(tau < 1, elapsed - (t - ensemble.t_start), 0.0)
            neighbour = np.nextafter(t, np.copysign(np.inf, rest))
            fraction = rest / (neighbour - t)
            rates = rates.copy()
            beside = self._where_defined(np.where(rest, neighbour, t), states, slice(None))
            rates += fraction * (beside - rates)
        if not len(self._constant):
            return rates
        of_constants = rates[self._constant]
        if not of_constants.any():
            return rates[self.moving]
        if (np.abs(of_constants) > 0).any():
            raise ConstantMoves
        return rates[self.moving] + of_constants.sum(0)  # some of which are NaN

    def _all_states(self, y: np.ndarray) -> np.ndarray:
        if len(self.nonnegative):
            y = y.copy()
            values = y[self.nonnegative]
            y[self.nonnegative] = np.where(values < 0, _JUST_ABOVE_ZERO, values)
        if not len(self._constant):
            return y
        states = self.rows[: self.field.state_count].copy()
        states[self.moving] = y
        return states

    def _where_defined(
        self, t: np.ndarray, states: np.ndarray, columns: slice | np.ndarray
    ) -> np.ndarray:
        """Evaluate some columns. If the field raises, find by bisection at which of them."""
        check_time()
        field = self.field
        times = t[columns]
        self.effort.calls += 1
        if self.stiff:
            self.effort.stiff_rows += len(times)
        else:
            self.effort.explicit_rows += len(times)
        y = states[:, columns]
        try:
            time = times if field.own_times else float(times[0])
            return field(time, y, self.rows[field.state_count :, columns])
        except UserError as error:
            indices = np.arange(len(t))[columns]
            finite = np.flatnonzero(np.isfinite(y).all(0))
            rates = np.full_like(y, np.nan)
            if len(indices) == 1:
                if len(finite):
                    self.errors[int(self.labels[indices[0]])] = error
                return rates
        for half in np.array_split(finite, 2):
            if len(half):
                rates[:, half] = self._where_defined(t, states, indices[half])
        return rates
