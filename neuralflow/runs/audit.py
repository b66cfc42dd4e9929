"""The audit: a second look at the user's equation, at states that the run has passed through.

The intake tests an equation at made-up states, before the run. Two faults may show only at real
ones: a function that mixes its points, and a short pulse in t that the steps have passed over.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralflow.errors import UserError, time_text
from neuralflow.intake import probes
from neuralflow.intake.function import UserFunction
from neuralflow.intake.time_features import scan
from neuralflow.runs.verdict import Finding, Severity
from neuralflow.stepping.path import Segment
from neuralflow.stepping.settings import Settings
from neuralflow.stepping.trainer import Trainer


@dataclass(frozen=True)
class _Limits:
    #: So many states are visited, evenly spaced in time, and so many points of each are scanned.
    visits: int = 8
    scanned_points: int = 256
    #: A step may be this many times the one that is safe for a pulse: it samples f in its middle.
    max_step_factor: float = 2
    #: A feature counts as a pulse if its step is shorter than the interval over this.
    min_pulses_per_interval: float = 6
    #: A network's high derivatives may round differently in batches of other sizes, by this much.
    batch_rounding: float = 1e-6


_LIMITS = _Limits()


@dataclass(frozen=True)
class Visit:
    """The user's function at one state of the run."""

    function: UserFunction
    #: What it is evaluated at, one in each row; or None if it takes the state as a whole.
    points: Tensor | None
    #: Some of the rows of `points` ↦ the function's arguments after t.
    inputs: Callable[[Any], Sequence[Any]]

    def few_inputs(self) -> Sequence[Any]:
        if self.points is None:
            return self.inputs(None)
        return self.inputs(self.points[:: 1 + len(self.points) // _LIMITS.scanned_points])

    def mixes(self, t: float) -> bool:
        """Return whether the value at a point depends on which other points are passed."""
        if self.points is None:
            return False
        function = self.function
        # Near a steady state the values are small, but their rounding is that of their terms.
        usual = probes.zero_nonfinite(function.at_probe(t).detach()).abs().amax(0)
        tolerance = max(_LIMITS.batch_rounding, probes.tolerance_for(function.noise))
        return probes.mixes(
            lambda some: function(t, *self.inputs(some)), self.points, tolerance, usual
        )


def audit(
    trainer: Trainer, visit: Callable[[Segment, Tensor], Visit | None], was_measured: bool
) -> list[Finding]:
    """Return reasons for doubt. `was_measured` says whether a reference has judged the run too."""
    ranks = trainer.problem.ranks
    times = torch.cat([segment.times for segment in trainer.path]).cpu().numpy()
    places = [(segment, n) for segment in trainer.path for n in range(segment.steps + 1)]
    elapsed = np.abs(times - times[0])
    doubts = []
    inputs = []
    for k in elapsed.searchsorted(np.linspace(0, elapsed[-1], _LIMITS.visits + 1)[1:]):
        t = float(times[k])
        segment, n = places[k]
        state = visit(segment, segment.thetas[n].clone())
        if state is None:
            return []
        function = state.function
        inputs.append(state.few_inputs())
        with suppress(UserError), ranks.failing_together():
            ranks.require_equal({"equation": function(t, *inputs[-1])})
            if state.mixes(t):
                name = function.role.name.lower()
                doubts = [f"At t = {time_text(t, 4)}, {name} {probes.MIXING_MESSAGE}"]
    if trainer.steps and not all(map(function.ignores_time, inputs)):
        with suppress(UserError):
            doubts += _missed_pulse(function, inputs, times, trainer.settings, was_measured)
    return [Finding(Severity.DOUBT, text) for text in doubts]


def _missed_pulse(
    function: UserFunction,
    inputs: list[Sequence[Any]],
    times: np.ndarray,
    settings: Settings,
    was_measured: bool,
) -> list[str]:
    """Scan f in t at the visited states, and name the shortest pulse that a step may miss."""

    def along_the_run(t: float) -> Tensor:
        # Equal parts, since a change of state near another or near an end looks like a pulse.
        part = int(len(inputs) * abs(t - times[0]) / abs(times[-1] - times[0]))
        return function(t, *inputs[min(part, len(inputs) - 1)])

    steps = np.sort(np.stack([times[:-1], times[1:]], 1))
    by_column = function.role.by_column
    pieces = scan(along_the_run, settings.t_start, settings.t_end, by_column=by_column).pieces
    for *ends, safe_step in sorted(pieces, key=lambda piece: piece[2]):
        max_step = _LIMITS.max_step_factor * safe_step
        overlapping = steps[(steps[:, 0] < max(ends)) & (steps[:, 1] > min(ends))]
        longest = min(np.diff(overlapping).max(), settings.span / _LIMITS.min_pulses_per_interval)
        # A pulse that the intake has found is met by step control, and by the reference solver.
        known_step = min(map(function.time_features.longest_step, ends))
        was_known = known_step <= _LIMITS.max_step_factor * max_step
        was_met = was_known and (was_measured or settings.h == "auto")
        if longest > max_step and not was_met:
            return [
                f"The equation has a short pulse near t = {time_text(sum(ends) / 2, 4)}, which "
                f"the steps may have passed over. Give an h below {max_step:.2g}."
            ]
    return []
