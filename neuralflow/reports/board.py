"""Writes a run's TensorBoard events.

TensorBoard's horizontal axis counts whole numbers. Here it counts *ticks* of physical time, and not
steps, so that runs with different step sizes line up. docs/configuration.md lists the tags.
"""

import io
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard.summary import histogram, hparams, text

from neuralflow.reports import components
from neuralflow.reports.event_file import EventFile
from neuralflow.runs.run import Run

#: The errors that are also written as errors/log10_*, on which TensorBoard's page opens. The first
#: are columns of each step, and the second are measured now and then.
_STEP_ERRORS = ("error_bound", "defect_integral", "gradient_norm", "energy_error", "mass_error")
_MEASURED_ERRORS = ("error", "relative_error", "relative_error_estimate")
#: The fields of the final report that are written as result/*, and those that join the HParams.
_RESULT_FIELDS = (*_MEASURED_ERRORS, "error_bound", "defect_integral", "steps", "seconds")
_HPARAM_FIELDS = ("status", "scheme", "method", "eps", "h")
#: Each component gets a curve of its own, if there are at most so many.
_MAX_COMPONENT_CURVES = 16

#: TensorBoard stores float32, so a larger scalar is left out.
_MAX_SCALAR = 3e38
_SINGULAR_VALUE_RANGE = (1e-30, 1e30)
_HISTOGRAM_BINS = 30
#: The row of HParams is in an event file of its own, within so many bytes of its start.
_HPARAMS_PREFIX_BYTES = 4096
_RGB = 3  # TensorBoard's code for that colour space


@dataclass(frozen=True)
class TickRule:
    """The limits by which `tick_for` chooses the unit of the horizontal axis."""

    #: All intervals with a length in this range get the usual tick, so that their runs line up.
    min_usual_span: float = 1e-3
    max_usual_span: float = 1e7
    usual_tick: float = 1e-6
    #: Otherwise the shortest interval gets about 10⁶ ticks, unless the longest would then get more
    #: than 10¹⁵. TensorBoard's page counts exactly only up to about that number.
    wanted_decades: int = 6
    max_decades: int = 15


def tick_for(spans: Sequence[float], rule: TickRule = TickRule()) -> float:
    """Return the time that one unit of the axis stands for, in all runs of these lengths."""
    nonzero = [span for span in spans if span]
    shortest = min(nonzero, default=1.0)
    longest = max(nonzero, default=1.0)
    if rule.min_usual_span <= shortest and longest <= rule.max_usual_span:
        return rule.usual_tick
    wanted_exponent = math.floor(math.log10(shortest)) - rule.wanted_decades
    min_exponent = math.ceil(math.log10(longest)) - rule.max_decades
    return 10.0 ** max(wanted_exponent, min_exponent)


class Board:
    """The event writer of one run. Without a `tick` the axis counts steps, as for descents."""

    def __init__(self, path: Path, run: Run, tick: float | None) -> None:
        self.path = path
        self.run = run
        self.tick = tick
        self.events = EventFile(path)  # first, so that it also sorts after the file that is removed
        _remove_hparams(path)
        # A resumed run repeats what came after its checkpoint, so those events are void.
        self.events.purge_from(self.position + 1 if run.trainer.steps else 0)
        unit = f"{tick:g} of physical time" if tick else "one iteration"
        self.events.add(text("axis", f"One step on the horizontal axis is {unit}."), self.position)

    @property
    def position(self) -> int:
        """Where the run is on the horizontal axis."""
        trainer = self.run.trainer
        if self.tick is None:
            return trainer.steps
        return round(abs(trainer.point.t - trainer.settings.t_start) / self.tick)

    def write_step(self, row: Mapping[str, Any]) -> None:
        """Write a step's row of the history."""
        self._write_scalars("run", row)
        self._write_scalars("errors", _logarithms(row, _STEP_ERRORS))

    def write_measurement(self, errors: Mapping[str, Any]) -> None:
        """Write the errors against the reference, and the singular values of the Jacobian."""
        self._write_scalars("measured", {"error": errors["error"]})
        self._write_scalars("errors", _logarithms(errors, _MEASURED_ERRORS))
        by_component = {
            _component_tag(errors, k): error for k, error in enumerate(components.errors_of(errors))
        }
        if 1 < len(by_component) <= _MAX_COMPONENT_CURVES:
            self._write_scalars(
                "errors_by_component", _logarithms(by_component, list(by_component))
            )
        self._write_singular_values()

    def write_picture(self, name: str, png: bytes) -> None:
        width, height = Image.open(io.BytesIO(png)).size
        image = Summary.Image(height=height, width=width, colorspace=_RGB, encoded_image_string=png)
        summary = Summary()
        summary.value.add(tag=f"pictures/{name}", image=image)
        self.events.add(summary, self.position)

    def close(self, labels: Mapping[str, Any], report: Mapping[str, Any]) -> None:
        """End the event file. A run that has ended gets a row of HParams, in a file of its own."""
        self.events.close()
        if report["status"] == "interrupted":
            return
        settings = {
            key: value if isinstance(value, int | float) else str(value)
            for key, value in labels.items()
        }
        settings |= {key: report[key] for key in _HPARAM_FIELDS if report[key] is not None}
        if report.get("outputs") and report["status"] != "diverged":
            worst = components.label_of(report, components.worst_of(report))
            settings |= {"worst_output": worst} if worst else {}
        results = {name: report.get(name) for name in _RESULT_FIELDS}
        results["worst_component"] = components.worst_of(report)
        if report["status"] == "diverged":  # its errors belong to an earlier time than the others'
            results |= dict.fromkeys((*_MEASURED_ERRORS, "worst_component"))
        self.events = EventFile(self.path)
        # The first summary describes the experiment. With it, TensorBoard would take the columns
        # of all runs from one of them.
        _, session_start, session_end = hparams(settings, {})
        self.events.add(session_start, 0)
        self.events.add(session_end, 0)
        self._write_scalars("result", results)
        self.events.close()

    def _write_scalars(self, group: str, values: Mapping[str, Any]) -> None:
        """Write one event for all the values, which costs a tenth of one event for each."""
        summary = Summary()
        for name, value in values.items():
            if isinstance(value, int | float) and abs(value) < _MAX_SCALAR:
                summary.value.add(tag=f"{group}/{name}", simple_value=value)
        self.events.add(summary, self.position)

    def _write_singular_values(self) -> None:
        trainer = self.run.trainer
        point = trainer.point
        if point.problem.ranks.count > 1:
            return  # the decomposition would need the other ranks, which do not log
        if point.linear.system is None or not trainer.steps:
            return
        values = point.solver.singular_values.cpu().numpy().clip(*_SINGULAR_VALUE_RANGE)
        summary = histogram("singular_values/log10", np.log10(values), _HISTOGRAM_BINS)
        self.events.add(summary, self.position)
        self._write_scalars("singular_values", {"largest": values[0], "smallest": values[-1]})


def _remove_hparams(path: Path) -> None:
    """Delete an earlier row of HParams, since TensorBoard keeps the first metadata of each tag."""
    for file in path.glob("events.out.tfevents.*"):
        with file.open("rb") as events:
            holds_hparams = b"_hparams_/" in events.read(_HPARAMS_PREFIX_BYTES)
        if holds_hparams:
            file.unlink()


def _component_tag(report: Mapping[str, Any], index: int) -> str:
    """The index comes first, since TensorBoard sorts the tags. A slash would begin a group."""
    name = f"_{report['outputs'][index]}" if report.get("outputs") else ""
    return f"{index:02d}{name}".replace("/", "_")


def _logarithms(values: Mapping[str, Any], names: Sequence[str]) -> dict[str, float]:
    """Return log₁₀ of those named values that are there and positive."""
    positive = (name for name in names if (values.get(name) or 0) > 0)
    return {f"log10_{name}": math.log10(values[name]) for name in positive}
