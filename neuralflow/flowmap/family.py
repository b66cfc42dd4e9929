"""The family of initial value problems that a flow map solves: one for each point of its domain.

    y' = f(t, y, p),    y(t_start) = initial(p).

Without `initial`, the inputs p are the initial state. Solvers and the field work on *rows*: (y, p)
with `initial`, and else y.
"""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralflow import checks
from neuralflow.errors import InputError, OutOfTime, UserError
from neuralflow.flowmap import work
from neuralflow.flowmap.axes import Axes, wide_columns
from neuralflow.flowmap.classical_solver import ClassicalSolver
from neuralflow.flowmap.cloud import Cloud, EmpiricalDomain
from neuralflow.flowmap.coordinates import Outputs, axes_and_outputs, coordinates_of
from neuralflow.flowmap.description.operations import converted
from neuralflow.flowmap.initial import Initial
from neuralflow.flowmap.options import FlowMapOptions
from neuralflow.flowmap.torch_operations import torch_operations
from neuralflow.intake.brief_pulses import with_brief_pulses
from neuralflow.intake.field import Field
from neuralflow.linalg.arrays import to_numpy
from neuralflow.linalg.ranks import SINGLE_RANK, Ranks
from neuralflow.quadrature import Box, sobol
from neuralflow.reference.dense_reference import ReferenceFailure
from neuralflow.reference.scaled_ivp import ScaledIVP
from neuralflow.runs.components import DEFAULT_RTOL
from neuralflow.spelling import did_you_mean
from neuralflow.stepping.path import Layout
from neuralflow.stepping.settings import Settings
from neuralflow.stored import to_stored

#: The user's functions are tried out at one point for each axis, and at so many more.
_EXTRA_PROBE_POINTS = 32
_PROBE_SEED = 5
#: A run knows a function `initial` again by its values at so many of them.
_FINGERPRINT_POINTS = 4
#: Until a solve has shown how far it moves, a component with one initial value has this fraction
#: of that value as its unit. One that starts at zero has the next fraction of the largest.
_FLAT_UNIT = 1e-3
_ZERO_UNIT = 1e-6
#: Initial values span many decades if they differ by this factor.
_WIDE_RATIO = 100.0
#: A run goes on without the trajectories that fail, unless they are more than this fraction.
_MAX_FAILED_FRACTION = 0.2
#: The solve that shows the units is looked at after these fractions of the interval.
_TRIAL_FRACTIONS = np.union1d(np.geomspace(1e-12, 1, 13), np.linspace(0, 1, 9)[1:])
#: In the probe that is taken from that solve, neighbouring rows are so many of these times apart.
_TIME_STRIDE = 5


def axes_and_box(
    domain: Any, device: torch.device, stored: Layout | None, kept_linear: Collection[int] = ()
) -> tuple[Axes, Box]:
    """Read the user's domain. A `stored` run keeps the logarithmic axes that it had."""
    if isinstance(domain, Cloud):
        points = domain.points
        ranges = torch.stack(torch.aminmax(points, dim=0), 1).tolist()
        axes = Axes(list(domain.names) if domain.names else None, ranges, wide_columns(points))
    else:
        axes = Axes.of_box(domain).with_wide_ones_logarithmic()
    axes = replace(axes, is_log=[log and k not in kept_linear for k, log in enumerate(axes.is_log)])
    if stored is not None:
        was_log = axes_and_outputs(stored)[0].is_log
        axes = replace(axes, is_log=[now and then for now, then in zip(axes.is_log, was_log)])
        if len(was_log) != len(axes.ranges):
            raise InputError(f"The stored run has {len(was_log)} axes. Repeat its domain.")
    if not isinstance(domain, Cloud):
        return axes, Box(axes.box_pairs, device)
    box = EmpiricalDomain(points.log().where(points.new_tensor(axes.is_log).bool(), points), device)
    # The box has widened the flat axes, so none is fixed.
    widened = [own if log else pair for own, pair, log in zip(ranges, box.pairs, axes.is_log)]
    return replace(axes, ranges=widened), box


class Family:
    """The user's problem, checked.

    Attributes:
        box: the domain, in the coordinates ξ of `axes.py`.
        probe: the rows of some points of the domain.
        start_unit: a size for each entry of a row: the half width of its initial values, or a
            fraction of the only one.
        unit: the same, but for a state with one initial value it is how far that moves.
        floor: (d,), atol / rtol, or None.
    """

    def __init__(
        self, options: FlowMapOptions, axes: Axes, box: Box, ranks: Ranks = SINGLE_RANK
    ) -> None:
        self.options = options
        self.axes = axes
        self.box = box
        z = self.reference_points(box.dimension + _EXTRA_PROBE_POINTS, _PROBE_SEED)
        inputs = self.inputs_at(z)
        self.initial = None
        self.state_count = inputs.shape[1]
        if options.initial is not None:
            self.initial = Initial.of(options.initial, axes, inputs)
            self.state_count = len(self.initial.offset)
        self.outputs = self._outputs()
        in_numpy = coordinates_of(axes, self.outputs)
        self.coordinates = converted(in_numpy, torch_operations(box.half.device))
        self.floor: Tensor | None = self.coordinates.floor

        self.probe = self.rows_of(inputs)
        self.start_unit = self._start_unit()
        self.unit = self.start_unit.clone()
        self.field = self._examined_field(self.probe)
        if self._is_flat().any():
            # The scheme's own first solve will run out of time too, and deal with that.
            with suppress(OutOfTime), ranks.failing_together():
                self._follow_flat_components()

    def reference_points(self, count: int, seed: int) -> Tensor:
        """Return points z in [-1, 1]^k: Sobol points of a box, or a cloud's first ones."""
        device = self.box.half.device
        if isinstance(self.box, EmpiricalDomain):
            train = self.box.parts.train
            return train[torch.arange(count, device=device) % len(train)]
        return sobol(self.box.dimension, count, seed).points.to(device)

    def inputs_at(self, z: Tensor) -> Tensor:
        """Return the inputs (n, m) at reference points z (n, k)."""
        return self.axes.inputs_at(self.box.from_reference(z.to(self.box.half)))

    def rows_of(self, inputs: Tensor) -> Tensor:
        """Return the rows at the start."""
        return inputs if self.initial is None else torch.cat([self.initial(inputs), inputs], 1)

    def rows_at(self, z: Tensor) -> Tensor:
        """Return the rows at the start, at reference points z (n, k)."""
        return self.rows_of(self.inputs_at(z))

    def inputs_of(self, rows: Tensor) -> Tensor:
        """Return the inputs of rows at the start."""
        return rows if self.initial is None else rows[..., self.state_count :]

    def states_of(self, rows: Tensor) -> Tensor:
        return rows[..., : self.state_count]

    def rows_with(self, states: Tensor, inputs: Tensor) -> Tensor:
        """Return the rows of states that solutions from these inputs have reached."""
        return states if self.initial is None else torch.cat([states, inputs], -1)

    def ivp(self, rows: Tensor, interval: tuple[float, float]) -> ScaledIVP:
        """Return the initial value problem from these rows, in the family's units."""
        field = self.field
        return ScaledIVP(field, rows, self.unit, interval, field.time_features, field.noise)

    def solver(self) -> ClassicalSolver:
        """Return a new classical solver, with a run's whole budget."""
        work_limit = work.LIMITS.limit(self.options.convert(Settings))
        solver = ClassicalSolver(self.field, self.unit, work_limit, self.floor)
        solver.max_failed_fraction = _MAX_FAILED_FRACTION
        solver.least_unit = self._least_unit()
        solver.describe = lambda row: self.place(self.inputs_of(row))
        return solver

    @property
    def trial_rows(self) -> Tensor:
        """The rows from which a solver is calibrated. A slow field has only a few."""
        return self.probe[: len(self.field.probe)]

    @property
    def starts_as_identity(self) -> bool:
        """Whether the inputs are the initial states, on linear axes that are all free.

        This is the paper's own case, in which the box is the states' frame too.
        """
        return not self.coordinates.carried and self.box.dimension == self.state_count

    def layout_entries(self) -> Layout:
        """Return what each layout says of the inputs and the outputs."""
        entries: Layout = {"axes": to_stored(self.axes), "outputs": to_stored(self.outputs)}
        if self.initial is not None and not self.initial.is_affine:
            entries["initial"] = self.states_of(self.probe)[:_FINGERPRINT_POINTS].tolist()
        return entries

    def check_same(self, stored: Layout) -> None:
        """Raise `InputError` unless a stored run has this start and this `atol`."""
        _, outputs = axes_and_outputs(stored)
        has_same_start = (
            _are_close(self.outputs.matrix, outputs.matrix)
            and _are_close(self.outputs.offset, outputs.offset)
            and _are_close(self.layout_entries().get("initial"), stored.get("initial"))
        )
        if not (has_same_start and _are_close(self.outputs.floor, outputs.floor)):
            option = "atol" if has_same_start else "initial"
            raise InputError(
                f"The stored run was started with another {option}. "
                "Restore that, or start a new run."
            )

    def component(self, index: int) -> str:
        """Return the name of a state, for a message."""
        return self.outputs.names[index] if self.outputs.names else f"component {index}"

    def place(self, inputs: Tensor) -> str:
        """Return one point of the domain, for a message."""
        values = inputs.tolist()
        if self.axes.names:
            return ", ".join(f"{self.axes.names[k]} = {values[k]:.4g}" for k in self.axes.free)
        symbol = "y" if self.initial is None else "p"
        return f"{symbol} = [{', '.join(f'{value:.4g}' for value in values)}]"

    def _outputs(self) -> Outputs:
        initial = self.initial
        names = self.axes.names if initial is None else initial.names
        floor = None
        if self.options.atol is not None:
            atol = _for_each_component(self.options.atol, names, self.state_count)
            floor = [each / (self.options.rtol or DEFAULT_RTOL) for each in atol]
        if initial is None:
            return Outputs(names, None, None, floor)
        return Outputs(names, initial.matrix.tolist(), initial.offset.tolist(), floor)

    def _examined_field(self, probe: Tensor) -> Field:
        options = self.options
        interval = options.t_start, options.t_end
        d = self.state_count
        field = Field(options.field, probe, self.unit, interval, options.args, state_count=d)
        field.time_features = with_brief_pulses(field)
        return field

    def _least_unit(self) -> np.ndarray | None:
        """Return (d,), if some states start at positive values over many decades.

        A solution from the lowest may grow to the highest, and an absolute tolerance would lose it.
        """
        if self.floor is not None or not any(self.axes.is_log):
            return None
        states = self.states_of(self.probe)
        lowest = states.amin(0)
        is_wide = (lowest > 0) & (_WIDE_RATIO * lowest < states.amax(0))
        with suppress(UserError):  # a constant needs no unit
            rates = torch.cat([self.field.at_probe(t) for t in self.field.times])
            is_wide &= self.states_of(rates).any(0)
        if not is_wide.any():
            return None
        return to_numpy(torch.where(is_wide, lowest / _WIDE_RATIO, torch.inf))

    def _is_flat(self) -> Tensor:
        """Return (d,): which states have one initial value."""
        states = self.states_of(self.probe)
        return (states == states[0]).all(0)

    def _start_unit(self) -> Tensor:
        low, high = self.probe.new_tensor(self.axes.ranges).T
        half_widths = (high - low) / 2
        if self.initial is not None:
            states = self.states_of(self.probe)
            half_widths = torch.cat([(states.amax(0) - states.amin(0)) / 2, half_widths])
        magnitudes = self.probe.abs().amax(0)
        largest = float(self.states_of(magnitudes).max()) or 1.0
        if_flat = torch.where(magnitudes > 0, _FLAT_UNIT * magnitudes, _ZERO_UNIT * largest)
        return torch.where(half_widths > 0, half_widths, if_flat)

    def _follow_flat_components(self) -> None:
        """Solve from the probe, to learn the units that the initial values do not tell.

        The field is then examined again, with later states among the probe. At the start alone, a
        term that is multiplied by a state of zero would not show.
        """
        t_start = self.options.t_start
        span = self.options.t_end - t_start
        solver = self.solver()
        rows = self.field.probe
        reached = [rows]
        with suppress(ReferenceFailure):
            solution = solver.solve_roughly(rows, t_start, t_start + span)
            for fraction in _TRIAL_FRACTIONS.tolist():
                later = solution.at(t_start + fraction * span)
                reached.append(later.where(later.isfinite(), rows))
        trajectories = torch.stack(reached)

        travel = self.states_of(trajectories - rows).abs().amax(0).median(0).values
        units = self.states_of(self.unit)
        units.copy_(torch.where(self._is_flat() & (travel > 0), travel, units))
        # The first few rows stand at times far apart, since a slow field keeps only those. Near a
        # steady state alone, its rounding would look like noise.
        index = torch.arange(len(self.probe), device=rows.device)
        mixed = trajectories[-_TIME_STRIDE * index % len(trajectories), index % len(rows)]
        with suppress(InputError):  # it may be undefined for these states at the first time
            self.field = self._examined_field(mixed)


def _are_close(first: list[Any] | None, second: list[Any] | None) -> bool:
    if first is None or second is None:
        return first is second
    return np.shape(first) == np.shape(second) and np.allclose(first, second, rtol=1e-9, atol=0)


def _for_each_component(atol: Any, names: list[str] | None, count: int) -> list[float]:
    """Return `atol` as a list. It is a number, a list, or a dict by name."""
    if isinstance(atol, Mapping):
        known = names or []
        for name in atol:
            if name not in known:
                listed = f"The states are {', '.join(known)}." if known else "Give it as a list."
                hint = did_you_mean(str(name), known)
                raise InputError(f"atol has the name {name!r}, which no state has.{hint} {listed}")
        missing = [name for name in known if name not in atol]
        if missing:
            raise InputError(f"atol lacks {', '.join(missing)}. Give a value for each state.")
        atol = [atol[name] for name in known]
    values = checks.real_tensor("atol", atol)
    if values.shape not in ((), (count,)):
        raise InputError(
            f"atol has {values.numel()} entries. Give one number, or one for each of the {count} "
            "states."
        )
    return [checks.positive("atol", value) for value in values.expand(count).tolist()]
