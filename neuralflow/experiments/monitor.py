"""What consumes the stream of steps: progress bar, CSV, TensorBoard and checkpoints."""

import math
import time
from typing import Any

import torch
from PIL import Image
from tqdm import tqdm

from neuralflow.experiments.run_folder import RunFolder
from neuralflow.reports import pictures
from neuralflow.reports.board import Board
from neuralflow.runs.run import Run
from neuralflow.runs.solution import Solution
from neuralflow.stepping.trainer import Step
from neuralflow.threads import threads


class Pace:
    """Lets a task run at intervals, and never for more than a small share of the time."""

    def __init__(self, seconds: float) -> None:
        self.seconds, self.due = seconds, time.perf_counter() + seconds

    def ready(self) -> bool:
        return time.perf_counter() >= self.due

    def done(self, began: float) -> None:
        now = time.perf_counter()
        self.due = now + (self.seconds and max(self.seconds, 30 * (now - began)))


class Monitor:
    def __init__(self, run: Run, folder: RunFolder, notes: dict[str, Any], quiet: bool) -> None:
        self.run, self.folder, self.notes = run, folder, notes
        self.options = options = notes["config"]["monitor"]
        self.board = Board(folder.path, run, notes["tick"]) if options["tensorboard"] else None
        began = time.perf_counter()
        self.rows, self.saves, self.looks = (
            Pace(0.25),
            Pace(options["checkpoint_seconds"]),
            Pace(10),
        )
        self.milestone = self._milestone()
        self.bar = tqdm(
            total=1.0,
            initial=self._share(),
            disable=quiet or not options["progress"],
            bar_format="{percentage:3.0f}%|{bar:20}| {elapsed}<{remaining}{postfix}",
            mininterval=0.25,
        )
        with folder.tolerating_failure():
            folder.write_steps(run.history)
            folder.write_checkpoint(run.snapshot(), notes)
        #: The time that logging and checkpoints have taken.
        self.seconds = time.perf_counter() - began

    def __call__(self, step: Step) -> None:
        began, run = time.perf_counter(), self.run
        status = f"t={step.t:.4g}, h={step.h:.1e}, eps={step.eps:.1e}, delta={step.delta:.1e}"
        self.bar.set_postfix_str(status, refresh=False)
        self.bar.update(self._share() - self.bar.n)
        with self.folder.tolerating_failure(), threads(run.subject.settings.threads):
            if self.saves.ready():
                self.saves.done(began)  # also if the write fails
                self.folder.write_checkpoint(run.snapshot(), self.notes)
                self.saves.done(began)
            if self.rows.ready():
                self.rows.done(time.perf_counter())
                self.folder.write_steps(run.history)
            if self.board:
                row = {name: column[-1] for name, column in run.history.items()}
                norm = float(torch.linalg.vector_norm(step.theta))
                self.board.scalars("run", row | {"theta_norm": norm})
                self._look(self.board)
        self.seconds += time.perf_counter() - began

    def save(self, solution: Solution) -> None:
        began, report = time.perf_counter(), solution.report
        if report["status"] in ("ok", "unreliable"):
            self.bar.update(1.0 - self.bar.n)
        self.bar.close()
        try:
            self.folder.write_checkpoint(solution, self.notes)
            self.folder.write_steps(self.run.history)
        finally:
            report["monitor_seconds"] = self.seconds + time.perf_counter() - began
            self.folder.write_result(report)

    def close(self, solution: Solution, labels: dict[str, Any]) -> None:
        """The final figures and events, once the result is safe."""
        report = solution.report
        with self.folder.tolerating_failure(), threads(self.run.subject.settings.threads):
            if self.board:
                self.board.scalars("measured", {"error": report["error"]})
                self._spectrum(self.board)
            if self.options["figures"] and report["status"] != "interrupted":
                for name, figure in pictures.final(
                    self.run.subject, solution, self.notes["config"]
                ):
                    pixels = pictures.pixels(figure)
                    Image.fromarray(pixels).save(self.folder.path / f"{name}.png")
                    if self.board:
                        self.board.picture(name, pixels)
            if self.board:
                self.board.close(labels, report)

    def _share(self) -> float:
        trainer, settings = self.run.trainer, self.run.subject.settings
        if self.notes["tick"] is None:
            return min(1.0, trainer.steps / settings.max_steps)
        return abs(trainer.point.t - settings.t_start) / settings.span if settings.span else 1.0

    def _milestone(self) -> int:
        return math.floor(self._share() * self.options["measurements"])

    def _look(self, board: Board) -> None:
        """Measure at even shares of the interval, and more often in a long run."""
        run, began, slow = self.run, time.perf_counter(), self.looks.ready()
        passed, self.milestone = self.milestone, self._milestone()
        if (
            run.trainer.done
            or not self.options["measurements"]
            or (passed == self.milestone and not slow)
        ):
            return
        board.scalars("measured", {"error": run.measure_at(-1)["error"]})
        self._spectrum(board)
        for name, pixels in pictures.live(run, with_figures=slow):
            board.picture(name, pixels)
        if slow:
            self.looks.done(began)

    def _spectrum(self, board: Board) -> None:
        if self.run.subject.problem.ranks.count == 1:  # it would need the other ranks' help
            board.singular_values()
