"""The conventions by which a user's function can be called, and the search for the best one.

Users write their functions for tensors or for NumPy arrays, for t as a tensor or as a float, and
often with float32 constants. They need not say which: each convention is tried on a probe.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from neuralflow.errors import UserError
from neuralflow.intake import probes
from neuralflow.intake.modes import Interception, NumPyUsed, without_numpy

#: The rounding of t matters to times that are fewer units in the last place apart.
_COARSE_SPACING_ULPS = 1e7


@dataclass(frozen=True)
class Convention:
    """One way to call a function. By default, t and the inputs are plain float64 tensors."""

    force_float64: bool = False  # the function's own tensors are made float64; see `in_float64`
    inputs_require_grad: bool = False  # for a function that differentiates by its own input
    float_time: bool = False
    numpy_inputs: bool = False


PLAIN = Convention()
NUMPY = Convention(float_time=True, numpy_inputs=True)


def candidate_conventions(needs_autograd: bool, float_time: bool) -> list[Convention]:
    """Return the conventions in the order in which they are tried: the promised kind of t first."""
    # Both NumPy's arrays and inputs that are new leaves would cut the caller's graph.
    grad_choices = (False,) if needs_autograd else (False, True)
    candidates = [
        Convention(force_float64, inputs_require_grad, time_is_float)
        for time_is_float in (False, True)
        for inputs_require_grad in grad_choices
        for force_float64 in (False, True)
    ]
    if not needs_autograd:
        candidates.append(NUMPY)
    return sorted(candidates, key=lambda convention: convention.float_time != float_time)


def copy_argument(value: Any, convention: Convention = PLAIN) -> Any:
    """Return a copy of a tensor or an array, which the function is free to overwrite."""
    if not isinstance(value, Tensor):
        return value.copy() if isinstance(value, np.ndarray) else value
    if convention.numpy_inputs:
        return value.numpy(force=True).copy()
    if convention.inputs_require_grad:
        return value.detach().clone().requires_grad_()
    return value.clone()


def furthest_failure(failures: Sequence[UserError]) -> UserError:
    """Return the failure of the call that got furthest into the function.

    That call is most likely the one that its author meant, so its error is the real one.
    """

    def last_instruction(failure: UserError) -> float:
        trace = None if failure.__cause__ is None else failure.__cause__.__traceback__
        if trace is None:  # the function returned, but its result was unusable
            return math.inf
        # The first frame is our own call, and the next the function's, if it was entered.
        return trace.tb_next.tb_lasti if trace.tb_next else -1

    return max(failures, key=last_instruction)


class Choice(NamedTuple):
    convention: Convention
    noise: float  # the relative rounding error of the values, or 0 if that is float64's


class _Score(NamedTuple):
    failed_times: int
    noise: float


@dataclass
class ConventionSearch:
    """The search for one function's convention. It can be repeated, for each layout of a batch.

    Attributes:
        evaluate: it calls the function by a convention, at a time and a probe.
        times: a convention should work at each of these.
        usage: a sentence on how to write the function, for the error if no convention works.
        first_values: the result of the first call that succeeded.
    """

    evaluate: Callable[[Convention, float, Tensor], Tensor]
    candidates: Sequence[Convention]
    times: Sequence[float]
    usage: str
    first_values: Tensor | None = None
    _may_need_numpy_on_tensors: bool = True

    def best(self, probe: Tensor, scale: Tensor, noise_rows: int | None = None) -> Choice:
        """Return the first convention that works at all times and has only float64's rounding.

        If there is none, take the first of those that fail at the fewest times, and among them one
        without noise. The noise is measured on the first `noise_rows` rows of the probe.
        """
        scores: dict[Convention, _Score] = {}
        failures: list[UserError] = []
        # NumPy accepts tensors, but may warn at each call. So at first that counts as a failure.
        for forbid_numpy in (True, False) if self._may_need_numpy_on_tensors else (True,):
            for convention in self.candidates:
                grad_may_help = bool(scores) or any("grad" in str(each) for each in failures)
                if convention.inputs_require_grad and not grad_may_help:
                    continue
                try:
                    self._try(convention, probe, forbid_numpy)
                except UserError as failure:
                    if not isinstance(failure.__cause__, NumPyUsed):
                        failures.append(failure)
                    continue
                if convention not in scores:
                    scores[convention] = self._score(convention, probe, scale, noise_rows)
                if scores[convention] == _Score(failed_times=0, noise=0.0):
                    return Choice(convention, 0.0)
        if not scores:
            furthest = furthest_failure(failures)
            raise UserError(f"{furthest}. {self.usage}") from furthest.__cause__
        best = min(scores, key=lambda each: (scores[each].failed_times, scores[each].noise > 0))
        return Choice(best, scores[best].noise)

    def _try(self, convention: Convention, probe: Tensor, forbid_numpy: bool) -> None:
        """Call the function at the first time, and note what a success shows."""
        with Interception(without_numpy) if forbid_numpy else nullcontext():
            values = self.evaluate(convention, self.times[0], probe)
        if self.first_values is None:
            self.first_values = values
        if forbid_numpy:
            self._may_need_numpy_on_tensors = False

    def _score(
        self, convention: Convention, probe: Tensor, scale: Tensor, rows: int | None
    ) -> _Score:
        """Return at how many times a convention fails, and its median noise at the others."""
        if rows:
            probe = probe[:rows]
            scale = scale[:rows]
        span = self.times[-1] - self.times[0]

        def near(t: float, time_shift: float, moved_probe: Tensor) -> Tensor:
            return self.evaluate(convention, t + time_shift * _evenly_divided(span, t), moved_probe)

        noises = []
        for t in self.times:
            with suppress(UserError):
                noises.append(probes.noise_of(partial(near, t), probe, scale))
        median = sorted(noises)[len(noises) // 2] if noises else 0.0
        return _Score(len(self.times) - len(noises), median)


def _evenly_divided(span: float, t: float) -> float:
    """Return about `span`, such that the times of the test for noise from t need no rounding.

    Their rounding would count as the function's own. The odd multiple lets that of ω·t show.
    """
    spacing = probes.NoiseRule().spacing
    ulps = abs(span) * spacing / math.ulp(t)
    if not 0 < ulps < _COARSE_SPACING_ULPS:
        return span
    return math.copysign((int(ulps) | 1) * math.ulp(t) / spacing, span)
