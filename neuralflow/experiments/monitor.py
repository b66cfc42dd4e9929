"""Records a run as it goes: the progress bar, steps.csv, TensorBoard events and checkpoints."""

import math
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch

from neuralflow.errors import OutOfTime
from neuralflow.experiments.notes import CommandNotes
from neuralflow.experiments.run_folder import RunFolder
from neuralflow.experiments.schema import MonitorOptions
from neuralflow.reports import pictures
from neuralflow.reports.board import Board
from neuralflow.runs.bar import Bar
from neuralflow.runs.record import Record
from neuralflow.runs.run import Run
from neuralflow.stepping.clock import announce
from neuralflow.stepping.trainer import Step
from neuralflow.stored import from_stored, to_stored
from neuralflow.threads import threads

#: The least time between two writes of steps.csv.
_CSV_SECONDS = 0.25
#: A long run is measured this often, beside the measurements at even shares of its interval.
_MEASUREMENT_SECONDS = 10.0


@dataclass
class Throttle:
    """Lets a task run at intervals, and never for more than a small share of the time.

    With an interval of 0 the task is always due, however long it takes.
    """

    interval: float
    #: The pause after the task is at least this many times as long as the task took.
    min_pause_ratio: float = 30.0

    def __post_init__(self) -> None:
        self.due_time = time.perf_counter() + self.interval

    def is_due(self) -> bool:
        return time.perf_counter() >= self.due_time

    def postpone(self, start_time: float) -> None:
        """Set the next time of the task, which has run from `start_time` until now."""
        now = time.perf_counter()
        pause = max(self.interval, self.min_pause_ratio * (now - start_time))
        self.due_time = now + pause if self.interval else now


class Monitor:
    """Call it with each step. At the end call `save`, and then `close`.

    The run's notes must hold the command's. A write that fails along the way does not end the run.
    """

    def __init__(self, run: Run, folder: RunFolder, bar: Bar) -> None:
        self.run = run
        self.folder = folder
        self.notes = from_stored(CommandNotes, run.notes)
        self.options = MonitorOptions(**self.notes.config["monitor"])
        self.board = Board(folder.path, run, self.notes.tick) if self.options.tensorboard else None
        start_time = time.perf_counter()
        self.milestone = self._current_milestone()
        self.csv_throttle = Throttle(_CSV_SECONDS)
        self.measurement_throttle = Throttle(_MEASUREMENT_SECONDS)
        self.checkpoint_throttle = Throttle(self.options.checkpoint_seconds)
        self.bar = bar
        with folder.tolerating_failure():
            folder.write_steps(run.history)
            folder.write_checkpoint(run.snapshot())
        #: The time that logging and checkpoints have taken.
        self.seconds = time.perf_counter() - start_time

    def __call__(self, step: Step) -> None:
        start_time = time.perf_counter()
        run = self.run
        self.bar(step)
        with self.folder.tolerating_failure(), threads(run.subject.settings.threads):
            if self.checkpoint_throttle.is_due():
                self.checkpoint_throttle.postpone(start_time)  # in case the write fails
                self.folder.write_checkpoint(run.snapshot())
                self.checkpoint_throttle.postpone(start_time)
            if self.csv_throttle.is_due():
                self.csv_throttle.postpone(time.perf_counter())
                self.folder.write_steps(run.history)
            if self.board:
                row = {name: column[-1] for name, column in run.history.items()}
                row["theta_norm"] = float(torch.linalg.vector_norm(step.theta))
                self.board.write_step(row)
                self._measure_if_due(self.board)
        self.seconds += time.perf_counter() - start_time

    def save(self, record: Record) -> None:
        """Write the final checkpoint, steps.csv and result.json."""
        start_time = time.perf_counter()
        self.bar.close()
        # A finer run may have taken the place of the one whose steps were recorded and measured.
        replaced = record.history["t"].tolist() != self.run.history["t"]
        if replaced:
            self.notes = replace(self.notes, measurements=[])
            record.notes.update(to_stored(self.notes))
        try:
            self.folder.write_checkpoint(record)
            history = {name: column.tolist() for name, column in record.history.items()}
            self.folder.write_steps(history, rewrite=replaced)
        finally:
            record.report["monitor_seconds"] = self.seconds + time.perf_counter() - start_time
            self.folder.write_result(record.report)

    def close(self, record: Record, labels: dict[str, Any]) -> None:
        """Write the final pictures and events, once the result is safe. `labels` are HParams."""
        report = record.report
        with self.folder.tolerating_failure(), threads(self.run.subject.settings.threads):
            if self.board:
                self.board.write_measurement(report)
            if self.options.figures and report["status"] != "interrupted":
                self._write_final_pictures(record)
            if self.board:
                self.board.close(labels, report)

    def _write_final_pictures(self, record: Record) -> None:
        solution = self.run.solution(record)
        with self.run.getting_somewhere():
            final = list(
                pictures.final_pictures(self.run.subject, solution, self.notes.measurements)
            )
        for picture in final:
            (self.folder.path / f"{picture.name}.png").write_bytes(picture.png)
            if self.board:
                self.board.write_picture(picture.name, picture.png)

    def _current_milestone(self) -> int:
        """Return how many of the even shares of the run, one for each measurement, are done."""
        return math.floor(self.run.fraction_done * self.options.measurements)

    def _measure_if_due(self, board: Board) -> None:
        """Measure the error at even shares of the interval, and more often in a long run."""
        start_time = time.perf_counter()
        due_by_clock = self.measurement_throttle.is_due()
        previous_milestone = self.milestone
        self.milestone = self._current_milestone()
        due = due_by_clock or self.milestone != previous_milestone
        if not due or not self.options.measurements or self.run.trainer.done:
            return
        with suppress(OutOfTime):  # the run then stops in its next step
            self._measure(board)
            self._show_state(board, may_draw=due_by_clock)
        if due_by_clock:
            self.measurement_throttle.postpone(start_time)

    def _measure(self, board: Board) -> None:
        announce("measuring the error")
        errors = self.run.measure()
        board.write_measurement(errors)
        if errors["error"] is not None:
            measurement = [self.run.trainer.point.t, errors["error"]]
            self.notes = replace(self.notes, measurements=[*self.notes.measurements, measurement])
            self.run.notes.update(to_stored(self.notes))

    def _show_state(self, board: Board, may_draw: bool) -> None:
        """Write the subject's quick sketch. One without gets its figure, which takes far longer."""
        run = self.run
        sketch = run.subject.sketch(run.trainer.point)
        if sketch:
            name, pixels = sketch
            board.write_picture(name, pictures.as_png(pixels))
        elif may_draw and run.subject.timed:
            picture = pictures.render(partial(run.subject.draw, run.solution(run.snapshot())))
            board.write_picture(picture.name, picture.png)
