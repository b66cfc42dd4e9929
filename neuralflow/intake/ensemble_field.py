"""A field as the ensemble solver calls it: on NumPy arrays with one column for each trajectory.

Whatever goes beyond the promises of `Field` is first tried on the probe: arrays that are stored
component by component, a time for each state, and states just below zero.
"""

from contextlib import nullcontext, suppress
from typing import Any

import numpy as np
import torch

from neuralflow.errors import UserError
from neuralflow.intake import probes
from neuralflow.intake.field import Field
from neuralflow.intake.modes import Interception, without_numpy

#: A time for each state is tried at so many times of the interval, and next to as many corners.
_TRIAL_TIMES = 16
#: The field is tried at plus and minus this value of each component.
_NEAR_ZERO = 1e-100
#: The generic states are those of the probe, raised by up to this fraction of the scale.
_GENERIC_SHIFT = 1e-2


class EnsembleField:
    """f(t, y, p) for states y of shape (d, n) and parameters p of shape (m, n).

    Attributes:
        reads_time: whether the function uses t.
        own_times: whether each trajectory may have a time of its own.
        generic: (d + m, n), rows near the probe's in which no state is exactly zero.
        nonnegative: (d,), the components below whose zero the field is not defined, as it is not
            with a logarithm or a fractional power of them.
        constant: (d,), the components whose rates were zero wherever they were tried.
    """

    def __init__(self, field: Field) -> None:
        self.field = field
        self.state_count = field.state_count
        self.reads_time = not field.ignores_time([field.probe])
        self.generic = self._generic_rows()
        self._order: Any = "K"
        self._time_shape: tuple[int, ...] = (-1,)
        if not self._agrees([field.times[0]], own_times=False):
            self._order = "C"
        self.own_times = field.slow or self._find_time_shape()
        self.nonnegative = np.array([self._ends_at_zero(j) for j in range(self.state_count)])
        self.constant = self._constant_components()

    def __call__(self, t: float | np.ndarray, y: np.ndarray, p: np.ndarray) -> np.ndarray:
        """Return the rates (d, n), which the next call may overwrite. t is a float or (n,)."""
        field = self.field
        if field.slow:
            rows = torch.from_numpy(np.concatenate([y, p]).T).to(field.probe.device)
            times = np.broadcast_to(t, len(rows)).tolist()
            each = [field(time, row) for time, row in zip(times, rows[:, None])]
            return torch.cat(each)[:, : len(y)].numpy(force=True).T

        by_rows = field.layout == "rows"
        parts = (y, p) if field.takes_parameters else (y,)
        inputs = [self._argument(part.T if by_rows else part) for part in parts]
        convention = field.convention
        if isinstance(t, np.ndarray):
            time = self._argument(t.reshape(self._time_shape))
            named_time = float(t[0]) if len(t) == 1 else None
        else:
            time = field.time_argument(convention, t)
            named_time = t
        needs_grad = convention.inputs_require_grad
        with nullcontext() if convention.numpy_inputs else torch.set_grad_enabled(needs_grad):
            result = field.invoke(convention, [time, *inputs], named_time)
        shape = y.T.shape if by_rows else y.shape
        if not (type(result) is np.ndarray and result.dtype == float and result.shape == shape):
            like = inputs[0] if isinstance(inputs[0], torch.Tensor) else torch.from_numpy(inputs[0])
            result = field.checked(result, [like]).numpy(force=True)
        return result.T if by_rows else result

    def at_rows(self, t: float | np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return a copy of the rates at rows (d + m, n). They are all NaN if the field raises."""
        d = self.state_count
        with suppress(UserError):
            return self(t, rows[:d], rows[d:]).copy()
        return np.full_like(rows[:d], np.nan)

    def _argument(self, array: np.ndarray) -> Any:
        convention = self.field.convention
        array = array.copy(self._order)
        if convention.numpy_inputs:
            return array
        tensor = torch.from_numpy(array)
        if not self.field.probe.is_cpu:
            tensor = tensor.to(self.field.probe.device)
        return tensor.requires_grad_() if convention.inputs_require_grad else tensor

    def _generic_rows(self) -> np.ndarray:
        field = self.field
        shifts = _GENERIC_SHIFT * field.scale[0] * probes.pseudo_random_like(field.probe).abs()
        rows = torch.where(field.probe == 0, shifts, field.probe)
        return np.ascontiguousarray(rows.numpy(force=True).T)

    def _find_time_shape(self) -> bool:
        """Adopt the shape of t, (n,) or (n, 1), that gives the right values, if there is one."""
        field = self.field
        if not self.reads_time:
            return True
        assert field.interval is not None
        features = field.time_features
        fractions = np.sin(np.arange(_TRIAL_TIMES) ** 2) ** 2
        start, end = field.interval
        corners = features.corners[:: 1 + len(features.corners) // _TRIAL_TIMES]
        times = [*(start + fractions * (end - start)).tolist(), *features.atypical_times, *corners]
        guard = nullcontext() if field.convention.numpy_inputs else Interception(without_numpy)
        for shape in ((-1,), (-1, 1)):
            self._time_shape = shape
            with guard:
                if self._agrees(times, own_times=True):
                    return True
        return False

    def _agrees(self, times: list[float], own_times: bool) -> bool:
        """Return whether one call gives what the field itself gives at each of these times."""
        field = self.field
        rows = field.probe.new_tensor(self.generic.T)
        expected = {}
        for t in times:
            with suppress(UserError):  # the run will meet and report this, if it gets there
                expected[t] = field(t, rows)[:, : self.state_count].cpu()
        if not expected:
            return False
        time = np.repeat(list(expected), len(rows)) if own_times else times[0]
        found = torch.from_numpy(self.at_rows(time, np.tile(self.generic, len(expected))).T)
        tolerance = probes.tolerance_for(field.noise)
        for wanted, values in zip(expected.values(), found.split(len(rows))):
            allowed = tolerance * probes.zero_nonfinite(wanted).abs().amax(0)
            if not (((values - wanted).abs() <= allowed) | ~wanted.isfinite()).all():
                return False
        return True

    def _ends_at_zero(self, component: int) -> bool:
        if (self.generic[component] < 0).any():
            return False
        rows = self.generic.copy()
        t = self.field.times[0]
        rows[component] = -_NEAR_ZERO
        if np.isfinite(self.at_rows(t, rows)).all(0).any():
            return False
        rows[component] = _NEAR_ZERO
        return bool(np.isfinite(self.at_rows(t, rows)).all(0).any())

    def _constant_components(self) -> np.ndarray:
        field = self.field
        times = {*field.times, *field.time_features.atypical_times}
        moves = np.any([self.at_rows(t, self.generic).any(1) for t in times], 0)
        return ~moves if moves.any() else moves
