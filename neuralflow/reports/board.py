"""TensorBoard events. Their step axis is physical time, so runs with different h line up."""

import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from neuralflow.runs.run import Run

#: The errors that come first, in log10: a step's, and those that are measured now and then.
_OF_A_STEP = ("error_bound", "defect_integral", "gradient_norm", "energy_error", "mass_error")
_MEASURED = ("error", "relative_error", "relative_error_estimate")
_RESULTS = ("error", "error_bound", "defect_integral", "steps", "seconds")
#: Intervals of a length within these get the time 10⁻⁶ for one step on the axis.
_ORDINARY = 1e-3, 1e7


def tick_for(spans: Sequence[float]) -> float:
    """The time that one TensorBoard step stands for, in all runs of these lengths."""
    shortest, longest = (pick(filter(None, spans), default=1.0) for pick in (min, max))
    if _ORDINARY[0] <= shortest and longest <= _ORDINARY[1]:
        return 1e-6
    # TensorBoard's page counts exactly up to about 10¹⁵.
    return 10.0 ** max(math.floor(math.log10(shortest)) - 6, math.ceil(math.log10(longest)) - 15)


def _logarithms(values: dict[str, Any], names: Sequence[str]) -> dict[str, float]:
    return {f"log10_{k}": math.log10(values[k]) for k in names if (values.get(k) or 0) > 0}


class Board:
    """Without a `tick` in the run's notes the axis counts steps, as for descents."""

    def __init__(self, path: Path, run: Run) -> None:
        self.path, self.run, self.tick = path, run, (tick := run.notes["tick"])
        # TensorBoard keeps a tag's first metadata, so an earlier row of HParams must go.
        for file in path.glob("events.out.tfevents.*"):
            with file.open("rb") as events:
                outdated = b"_hparams_/" in events.read(4096)
            if outdated:
                file.unlink()
        # Events after the checkpoint that a resumed run starts from are void.
        purge = self.now + 1 if run.trainer.steps else None
        self.writer = SummaryWriter(str(path), purge_step=purge, max_queue=1000, flush_secs=2)
        unit = f"{tick:g} of physical time" if tick else "one iteration"
        self.writer.add_text("axis", f"One step on the horizontal axis is {unit}.", self.now)

    @property
    def now(self) -> int:
        trainer = self.run.trainer
        if self.tick is None:
            return trainer.steps
        return round(abs(trainer.point.t - trainer.settings.t_start) / self.tick)

    def scalars(self, group: str, values: dict[str, Any]) -> None:
        """One event for them all, which costs a tenth of one for each."""
        summary = Summary()
        for name, value in values.items():
            if isinstance(value, int | float) and abs(value) < 3e38:
                summary.value.add(tag=f"{group}/{name}", simple_value=value)
        self.writer._get_file_writer().add_summary(summary, self.now)

    def stepped(self, row: dict[str, Any]) -> None:
        self.scalars("run", row)
        self.scalars("errors", _logarithms(row, _OF_A_STEP))

    def measured(self, found: dict[str, Any]) -> None:
        self.scalars("measured", {"error": found["error"]})
        self.scalars("errors", _logarithms(found, _MEASURED))
        point = self.run.trainer.point
        # With several ranks the spectrum would need the others' help.
        if (
            point.problem.ranks.count > 1
            or point.linear.system is None
            or not self.run.trainer.steps
        ):
            return
        values = point.solver.singular_values.cpu().numpy().clip(1e-30, 1e30)
        self.writer.add_histogram("singular_values/log10", np.log10(values), self.now, 30)
        ends = {"largest": values[0], "smallest": values[-1]}
        self.scalars("singular_values", ends)

    def picture(self, name: str, png: bytes) -> None:
        summary, (width, height) = Summary(), Image.open(io.BytesIO(png)).size
        image = Summary.Image(height=height, width=width, colorspace=3, encoded_image_string=png)
        summary.value.add(tag=f"pictures/{name}", image=image)
        self.writer._get_file_writer().add_summary(summary, self.now)

    def close(self, labels: dict[str, Any], report: dict[str, Any]) -> None:
        """A run that has ended gets its row of HParams, in a file of its own."""
        self.writer.close()
        if report["status"] == "interrupted":
            return
        settings = {k: v if isinstance(v, int | float) else str(v) for k, v in labels.items()}
        settings |= {key: report[key] for key in ("status", "eps", "h") if report[key] is not None}
        results = {name: report[name] for name in _RESULTS}
        if report["status"] == "diverged":  # that error belongs to an earlier time
            del results["error"]
        self.writer = SummaryWriter(str(self.path))
        # With the first summary, TensorBoard would take all runs' columns from one run.
        for summary in hparams(settings, {})[1:]:
            self.writer._get_file_writer().add_summary(summary)
        self.scalars("result", results)
        self.writer.close()
