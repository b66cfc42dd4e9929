"""The vector field of an ODE, as a function of a float t and a batch of states (n, d).

What the user's function gives for one state at a time defines the field. A whole batch is passed at
once only if that gives the same values. The function is only ever evaluated, and its Jacobian comes
from differences. So NumPy, `math` and `torch.tensor([...])`, which cut autograd off, are all safe.

A field f(t, y, p) with m parameters is presented as one of the rows (y, p), whose last m components
have the rate zero.
"""

import inspect
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from neuralflow.errors import InputError, UserError, time_text, warn
from neuralflow.intake import probes
from neuralflow.intake.argument_order import SWAPPED_MESSAGE
from neuralflow.intake.conventions import NUMPY, Convention, furthest_failure
from neuralflow.intake.function import Role, UserFunction

#: The shape in which the function gets y: (n, d) as "rows", or (d, n) as "columns", which is
#: SciPy's convention; or in n calls, (d,) as "state" or (1, d) as "row".
BatchLayout = Literal["rows", "columns", "state", "row"]

_USAGE = (
    "Write it as f(t, y) for float64 y of shape (..., {d}), for example: a, b = y.unbind(-1); "
    "return torch.stack([b, -torch.sin(a)], -1)."
)
_USAGE_WITH_PARAMETERS = (
    "With `initial`, write it as f(t, y, p), for float64 states y of shape (..., {d}) and the "
    "domain's inputs p of shape (..., {m}). It returns y', in the shape of y."
)
#: A batch is also tried with so many copies of the probe. A guard such as y.norm() > 10 acts only
#: on a batch that is as large as a run's.
_LARGE_BATCH_COPIES = 128
#: Where each state costs a call, noise and pulses are looked for at only so many states.
_SINGLE_CALL_STATES = 4


@dataclass(frozen=True)
class DifferenceSteps:
    """The step of a central difference in y is a · scale + b · |y|.

    a is the cube root of the field's noise, which balances truncation against rounding. b is a
    multiple of the noise, so that the step is not lost in the rounding of y.
    """

    min_a: float = 1e-5
    min_b: float = 1e-8
    b_per_noise: float = 100


_DIFFERENCE_STEPS = DifferenceSteps()


class _CallForm(NamedTuple):
    """A way to evaluate the field on a batch, with its relative rounding error."""

    layout: BatchLayout
    convention: Convention
    noise: float


class Field(UserFunction):
    """A field, evaluated in the fastest layout that agrees with calling it state by state.

    Args:
        probe: (n, d), some states of the domain.
        scale: (d,), the half widths of the domain.
        state_count: how many of the components are states, if the others are parameters.

    Attributes:
        slow: whether each state costs a call.
    """

    layout: BatchLayout = "state"

    def __init__(
        self,
        function: Any,
        probe: Tensor,
        scale: Tensor,
        interval: tuple[float, float],
        args: Any,
        name: str = "The field",
        state_count: int | None = None,
    ) -> None:
        d = state_count or probe.shape[1]
        m = probe.shape[1] - d
        self.state_count = d
        self.takes_parameters = m > 0 and _takes_third_argument(function, args)
        usage = _USAGE_WITH_PARAMETERS.format(d=d, m=m) if m else _USAGE.format(d=d)
        role = Role(name, usage, _in_shape_of_states, by_column=True)
        super().__init__(role, function, probe, scale, interval, args)
        undefined = ~self.at_probe(interval[0]).isfinite().all(1)
        if undefined.any():
            row = probe[undefined][0].tolist()
            place = f"y = {row[:d]}, p = {row[d:]}" if m else f"y = {row}"
            raise InputError(
                f"{name} returned NaN or infinity at t = {time_text(interval[0])}, {place}. "
                "Choose a domain on which it is defined."
            )
        self.slow = self.layout in ("state", "row")
        if self.slow:
            message = f"{name} is right for one state at a time only, which works but is slow."
            warn(f"{message} {role.usage}")

    def jacobian(
        self,
        t: float,
        y: Tensor,
        scale: Tensor,
        components: Tensor | slice = slice(None),
        rule: DifferenceSteps = _DIFFERENCE_STEPS,
    ) -> Tensor:
        """Return the derivative of f/scale by y/scale, (n, d, d), from central differences.

        It concerns the d `components` of the rows y, to which `scale` (d,) belongs.
        """
        d = len(scale)
        a = max(rule.min_a, self.noise ** (1 / 3))
        b = max(rule.min_b, rule.b_per_noise * self.noise)
        steps = a * scale + b * y[:, components].abs()
        offsets = y.new_zeros(d, *y.shape)
        offsets[..., components] = torch.diag_embed(steps).transpose(0, 1)  # one axis at a time
        neighbours = torch.cat([y + offsets, y - offsets]).flatten(0, 1)
        ahead, behind = self(t, neighbours).view(2, *offsets.shape)[..., components]
        return (ahead - behind).permute(1, 2, 0) * (scale / (2 * steps))[:, None] / scale[:, None]

    def _call(self, convention: Convention, t: float, inputs: Sequence[Any]) -> Tensor:
        call = super()._call
        rows = inputs[0]
        if self.layout == "rows":
            rates = call(convention, t, self._arguments(rows))
        elif self.layout == "columns":
            rates = call(convention, t, [part.T for part in self._arguments(rows)]).T
        else:
            singles = rows if self.layout == "state" else rows[:, None]
            each = [call(convention, t, self._arguments(single)) for single in singles]
            rates = torch.stack(each).view(len(rows), self.state_count)
        parameter_count = rows.shape[1] - self.state_count
        return torch.nn.functional.pad(rates, (0, parameter_count)) if parameter_count else rates

    def _arguments(self, rows: Tensor) -> list[Tensor]:
        """Return y, and p if the function takes it, from rows (..., d + m)."""
        d = self.state_count
        if rows.shape[-1] == d:
            return [rows]
        return [rows[..., :d], rows[..., d:]] if self.takes_parameters else [rows[..., :d]]

    def _examine(self) -> None:
        single = self._single_state_form()
        if self._adopt_batches("rows", single) or self._adopt_batches("columns", single):
            return
        # The single form will be used, so it must be right on all of the probe.
        single = self._adopt_best_form(single.layout)
        with_numpy = _CallForm(single.layout, NUMPY, single.noise)  # whose calls are cheaper
        numpy_agrees = self._agree(single, with_numpy, self.times, copy_counts=(1,))
        self._adopt(with_numpy if numpy_agrees else single)
        self.probe = self.probe[:_SINGLE_CALL_STATES]
        self._scan_and_check()

    def _single_state_form(self) -> _CallForm:
        """Return a form that takes one state at a time, and so defines the field."""
        failures = []
        for layout in ("state", "row"):
            try:
                return self._adopt_best_form(layout, noise_rows=_SINGLE_CALL_STATES)
            except UserError as failure:
                failures.append(failure)
        furthest = furthest_failure(failures)
        message = f"{furthest} {SWAPPED_MESSAGE}" if self._works_if_swapped() else str(furthest)
        raise InputError(message) from furthest.__cause__

    def _works_if_swapped(self) -> bool:
        with suppress(Exception):
            y, *p = self._arguments(self.probe[0].clone())
            return len(self.function(y, self.times[0], *p, *self.args)) == self.state_count
        return False

    def _adopt_batches(self, layout: BatchLayout, single: _CallForm) -> bool:
        """Switch to this layout of whole batches, and return whether it gives the right values."""
        try:
            batched = self._adopt_best_form(layout)
        except UserError:
            return False
        if not self._agree(single, batched, self.times):
            return False
        self._scan_and_check()
        further = [t for t in self.time_features.atypical_times if t not in self.times]
        return self._agree(single, batched, further)

    def _adopt_best_form(self, layout: BatchLayout, noise_rows: int | None = None) -> _CallForm:
        self._set_layout(layout)
        self.convention, self._own_noise = self._search.best(self.probe, self.scale, noise_rows)
        return _CallForm(layout, self.convention, self._own_noise)

    def _adopt(self, form: _CallForm) -> None:
        self._set_layout(form.layout)
        self.convention = form.convention
        self._own_noise = form.noise

    def _set_layout(self, layout: BatchLayout) -> None:
        self.layout = layout
        self.role = replace(self.role, axis=0 if layout == "columns" else -1)

    def _agree(
        self,
        single: _CallForm,
        other: _CallForm,
        times: Iterable[float],
        copy_counts: Sequence[int] = (_LARGE_BATCH_COPIES, 1),
    ) -> bool:
        """Return whether `other` gives the values of `single`. It leaves `other` adopted."""
        tolerance = probes.tolerance_for(max(single.noise, other.noise))
        for t in times:
            self._adopt(single)
            try:
                expected = self.at_probe(t)
            except UserError:  # the run will meet and report this, if it gets there
                continue
            finally:
                self._adopt(other)
            for copies in copy_counts:
                try:
                    values = self(t, self.probe.repeat(copies, 1))
                except UserError:
                    return False
                if probes.differ(expected, values[: len(self.probe)], tolerance):
                    return False
        return True


def _takes_third_argument(function: Any, args: Any) -> bool:
    """Return whether p can be passed. Where the inputs only set the start, it may be left out."""
    further = args if isinstance(args, tuple | list) else (args,)
    with suppress(TypeError, ValueError):  # a compiled function may have no signature
        signature = inspect.signature(getattr(function, "forward", function))
        signature.bind("t", "y", *further)
        try:
            signature.bind("t", "y", "p", *further)
        except TypeError:
            return False
    return True


def _in_shape_of_states(values: Tensor, y: Tensor, *parameters: Tensor) -> Tensor:
    if values.shape == y.shape:
        return values
    if y.ndim == 2 and len(y) > 1:  # a constant field may return one vector for the whole batch
        return values.expand_as(y)
    if values.numel() != y.numel():
        raise ValueError(f"it has shape {tuple(values.shape)} for y of shape {tuple(y.shape)}")
    return values.reshape(y.shape)
