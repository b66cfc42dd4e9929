"""A user's callable, however it is written, as a deterministic function in float64.

`UserFunction` examines the callable once, on a probe. It finds a convention by which to call it,
measures its rounding error, and scans its dependence on time. It refuses one that is random, keeps
a state, or mixes points that it should treat one by one.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from neuralflow.checks import as_tensor
from neuralflow.errors import InputError, OutOfTime, UserError, warn
from neuralflow.intake import modules, probes
from neuralflow.intake.argument_order import SWAPPED_MESSAGE, ArgumentOrder, order_by_names
from neuralflow.intake.blame import as_user_error
from neuralflow.intake.conventions import (
    PLAIN,
    Convention,
    ConventionSearch,
    candidate_conventions,
    copy_argument,
)
from neuralflow.intake.modes import Interception, in_float64
from neuralflow.intake.time_features import TimeSentinel, scan
from neuralflow.threads import module_threads

#: A function is tried at these fractions of the interval, since it may vanish at the start or
#: switch on later.
_TRIAL_FRACTIONS = (0.0, 0.382, 0.854)
#: At each of those times, so many pairs of calls must agree.
_REPEATED_CALLS = 3
#: The last call must agree with the first only to this, since the first may have been in float32.
_FIRST_CALL_TOLERANCE = 1e-3

_NO_CONTEXT = nullcontext()


@dataclass(frozen=True)
class Role:
    """What a function is for, and so what is required of it.

    Attributes:
        name: what messages call it, such as "The field".
        usage: a sentence that says how to write it.
        check_shape: given the result and the inputs, it returns the result in its proper shape, or
            raises ValueError.
        max_mixing: unless it is 0, a row of the result may change with the other rows of the
            input by at most this fraction.
        needs_autograd: autograd must pass through the function.
        complex: the result may be complex.
        float_time: the docs promise the function t as a float, so that is tried first.
        axis: if the function returns a list, the entries are stacked on this axis.
        by_column: the result's columns are components, each of which has a unit of its own.
    """

    name: str
    usage: str
    check_shape: Callable[..., Tensor]
    max_mixing: float = 0.0
    needs_autograd: bool = False
    complex: bool = False
    float_time: bool = False
    axis: int = -1
    by_column: bool = False


def shape_of(wanted: Sequence[int], values: Tensor, what: str) -> Tensor:
    """Check a result's shape, for `Role.check_shape`. One number stands for a constant."""
    if values.ndim and values.shape != tuple(wanted):
        raise ValueError(f"it has shape {tuple(values.shape)}, not {what}, {tuple(wanted)}")
    return values.expand(tuple(wanted))


def one_number(values: Tensor, *inputs: object) -> Tensor:
    """The `Role.check_shape` of a functional, such as an energy. Axes of length 1 are dropped."""
    return shape_of((), values.squeeze(), "that of one number")


class UserFunction:
    """A user's function, which is called with copies of its inputs and whose result is copied.

    Args:
        probe: a typical input, on which the function is examined.
        scale: a large distance near the probe. It is broadcast to the probe's shape.
        interval: with one, the function's first argument is a time from it.
        args: further arguments, which follow the inputs.
        inputs: it makes the function's inputs from the probe, or from a tensor like it.

    Attributes:
        times: the times at which it has been tried. The first is the start.
        time_features: how its values at the probe depend on time.
    """

    def __init__(
        self,
        role: Role,
        function: Any,
        probe: Tensor,
        scale: Tensor | float = 1.0,
        interval: tuple[float, float] | None = None,
        args: Any = (),
        inputs: Callable[[Tensor], Sequence[Any]] = lambda probe: (probe,),
    ) -> None:
        if not callable(function):
            raise InputError(f"{role.name} must be a function or a module. {role.usage}")
        self.role = role
        self.function = function
        self.probe = probe
        self.scale = scale + torch.zeros_like(probe.real)
        self.interval = interval
        self.args = tuple(args) if isinstance(args, tuple | list) else (args,)
        self.inputs = inputs
        start, end = interval or (0.0, 0.0)
        times = (start + fraction * (end - start) for fraction in _TRIAL_FRACTIONS)
        self.times = list(dict.fromkeys(times))

        order = order_by_names(function) if interval else ArgumentOrder.PLAUSIBLE
        if order is ArgumentOrder.SWAPPED:
            raise InputError(SWAPPED_MESSAGE)
        if isinstance(function, nn.Module):
            self._copy_module()
        candidates = candidate_conventions(role.needs_autograd, role.float_time)
        self._search = ConventionSearch(self._call_at_probe, candidates, self.times, role.usage)
        self._examine()
        if order is ArgumentOrder.STATE_FIRST and self._depends_on_first_argument_only():
            raise InputError(SWAPPED_MESSAGE)
        if order is not ArgumentOrder.PLAUSIBLE:
            warn(SWAPPED_MESSAGE)
        del self._search  # it refers back to this object, whose copy of a module may be large

    @property
    def noise(self) -> float:
        """The relative error of its values from its own rounding or t's, or 0 if that is usual."""
        return max(self._own_noise, self.time_features.noise)

    def __call__(self, t: float, *inputs: Any) -> Tensor:
        """Evaluate the function. The time is not passed on to one without an interval."""
        return self._call(self.convention, t, inputs)

    def at_probe(self, t: float, probe: Tensor | None = None) -> Tensor:
        """Evaluate the function at its probe, or at another tensor of that kind."""
        return self(t, *self.inputs(self.probe if probe is None else probe))

    def differentiable(self) -> "UserFunction":
        """Return the function itself, after checking autograd's derivative against differences."""

        def near_probe(z: Tensor) -> Tensor:
            return self.at_probe(self.times[0], self.probe + self.scale * z)

        probes.refuse_wrong_gradient(self.role.name, near_probe, 0 * self.probe)
        return self

    def with_float_time(self, t: float, inputs: Sequence[Any]) -> Tensor:
        """Evaluate the function with t as it is, which may be a stand-in for a float."""
        return self._call(replace(self.convention, float_time=True), t, inputs)

    def ignores_time(self, inputs: Sequence[Any]) -> bool:
        """Return True only if the function surely does not use t at these inputs."""
        sentinel: Any = TimeSentinel()
        with suppress(UserError):
            values = self.with_float_time(sentinel, inputs)
            return not sentinel.used and torch.equal(values, self(self.times[0], *inputs))
        return False

    def _copy_module(self) -> None:
        if modules.is_lazy(self.function):
            # The user's own module gets the weights, since only those define the user's function.
            with suppress(UserError):
                inputs = self.inputs(self.probe)
                modules.materialize(partial(self._call, PLAIN, self.times[0], inputs))
        with suppress(InputError):  # what cannot be copied is called as it is
            self.function = modules.private_copy(self.function, self.probe.device)
            self.function.requires_grad_(False)

    def _examine(self) -> None:
        self.convention, self._own_noise = self._search.best(self.probe, self.scale)
        self._scan_and_check()

    def _scan_and_check(self) -> None:
        """Find the time features. Refuse a function that is random, has a state or mixes points."""
        role = self.role
        inputs = self.inputs(self.probe)
        start = self.times[0]
        t_start, t_end = self.interval or (start, start)
        steady = self.ignores_time(inputs)
        self.time_features = scan(
            lambda t: self(t, *inputs), t_start, t_end, steady, role.by_column
        )

        max_mixing = max(role.max_mixing, probes.tolerance_for(self.noise))
        for t in dict.fromkeys([*self.times, *self.time_features.atypical_times]):
            with suppress(UserError):  # the run will meet and report this, if it gets there
                for _ in range(_REPEATED_CALLS):
                    probes.refuse_random(role.name, self(t, *inputs), self(t, *inputs))
                at_time = partial(self.at_probe, t)
                if role.max_mixing and probes.mixes(at_time, self.probe, max_mixing):
                    raise InputError(f"{role.name} {probes.MIXING_MESSAGE}")

        # A state that the calls at later times have changed shows only back at the start.
        again = self(start, *inputs)
        first = self._first_values()
        if again.ndim:  # the probe may have been shortened since
            first = first[: len(again)]
        probes.refuse_random(role.name, first, again, _FIRST_CALL_TOLERANCE)

    def _depends_on_first_argument_only(self) -> bool:
        values = self._first_values()
        return self.time_features.varies and bool((values == values.flatten()[0]).all())

    def _first_values(self) -> Tensor:
        assert self._search.first_values is not None, "a convention has been found"
        return self._search.first_values

    def _call_at_probe(self, convention: Convention, t: float, probe: Tensor) -> Tensor:
        return self._call(convention, t, self.inputs(probe))

    def _call(self, convention: Convention, t: float, inputs: Sequence[Any]) -> Tensor:
        """Call the function once. Any failure of it becomes a `UserError`."""
        device = self.probe.device
        needs_grad = self.role.needs_autograd or convention.inputs_require_grad
        if needs_grad != torch.is_grad_enabled():
            with torch.set_grad_enabled(needs_grad):
                return UserFunction._call(self, convention, t, inputs)

        arguments = [copy_argument(value, convention) for value in inputs]
        if self.interval:
            arguments.insert(0, self.time_argument(convention, t))
        has_time = self.interval and not isinstance(t, TimeSentinel)
        values = self.checked(self.invoke(convention, arguments, t if has_time else None), inputs)
        # Either branch makes a copy, since the function may reuse its buffer.
        return values.clone() if values.device == device else values.to(device)

    def time_argument(self, convention: Convention, t: float) -> Tensor | float:
        if convention.float_time:
            return t
        return torch.scalar_tensor(t, dtype=torch.float64, device=self.probe.device)

    @np.errstate(all="ignore")
    def invoke(self, convention: Convention, arguments: Sequence[Any], t: float | None) -> Any:
        """Return the function's own result for arguments that it may overwrite, and `args`.

        An exception becomes a `UserError`, which names the time t if there is one.
        """
        further = [copy_argument(value) for value in self.args]
        try:
            threads = module_threads() if isinstance(self.function, nn.Module) else _NO_CONTEXT
            precision = Interception(in_float64) if convention.force_float64 else _NO_CONTEXT
            with threads, precision:
                return self.function(*arguments, *further)
        except OutOfTime:  # from a built-in reference, which solves its equation
            raise
        except Exception as error:
            raise as_user_error(self.role.name, error, t) from error

    def checked(self, result: Any, inputs: Sequence[Any]) -> Tensor:
        """Return the function's result as a tensor of the right shape, or raise `UserError`."""
        role = self.role
        try:
            values = as_tensor(result, role.axis)
            if not values.numel():
                raise ValueError("it is empty")
            if values.dtype is not torch.float64 and not role.complex:
                raise ValueError("it is complex; split it into real components")
            return role.check_shape(values if role.needs_autograd else values.detach(), *inputs)
        except (TypeError, ValueError, RuntimeError) as error:
            raise UserError(f"{role.name} returned an unusable result: {error}") from None
