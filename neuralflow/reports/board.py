"""TensorBoard events. Their step axis is physical time, so runs with different h line up."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard import SummaryWriter

from neuralflow.runs.run import Run


def tick_for(span: float) -> float:
    """The time that one TensorBoard step stands for: a power of ten, near span / 10⁶."""
    return 10.0 ** (math.floor(math.log10(span or 1.0)) - 6)


class Board:
    """Without a `tick` in the run's notes the axis counts steps, as for descents."""

    def __init__(self, path: Path, run: Run) -> None:
        self.run, self.tick = run, (tick := run.notes["tick"])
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

    def measured(self, error: float | None) -> None:
        self.scalars("measured", {"error": error})
        point = self.run.trainer.point
        # With several ranks the spectrum would need the others' help.
        if point.problem.ranks.count > 1 or point.linear.system is None:
            return
        values = point.solver.singular_values.cpu().numpy().clip(1e-30, 1e30)
        self.writer.add_histogram("jacobian/log10_singular_values", np.log10(values), self.now, 30)
        ends = {"largest_singular_value": values[0], "smallest_singular_value": values[-1]}
        self.scalars("jacobian", ends)

    def picture(self, name: str, pixels: np.ndarray) -> None:
        self.writer.add_image(f"pictures/{name}", pixels, self.now, dataformats="HWC")

    def close(self, labels: dict[str, Any], report: dict[str, Any]) -> None:
        settings = {k: v if isinstance(v, int | float) else str(v) for k, v in labels.items()}
        settings |= {key: report[key] for key in ("status", "eps", "h") if report[key] is not None}
        names = ("error", "error_bound", "defect_integral", "steps", "seconds")
        metrics = {
            f"result/{name}": math.nan if report[name] is None else report[name] for name in names
        }
        if report["status"] not in ("ok", "unreliable"):  # that error belongs to an earlier time
            metrics["result/error"] = math.nan
        self.writer.close()
        self.writer.add_hparams(settings, metrics, run_name=".", global_step=self.now)
        self.writer.close()
