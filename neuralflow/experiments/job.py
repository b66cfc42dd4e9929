"""One run of the command, from its checked config to its folder and its closing summary.

Under `torchrun` every rank runs the same job. Only the first has a folder, writes and prints.
"""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from neuralflow.errors import DivergenceError, NeuralFlowError
from neuralflow.experiments import about, fit_cache
from neuralflow.experiments.console import (
    EXIT_BAD_INPUT,
    EXIT_DIVERGED,
    plain_warnings,
    tolerant_output,
)
from neuralflow.experiments.keys import flat
from neuralflow.experiments.monitor import Monitor
from neuralflow.experiments.notes import CommandNotes, read_notes
from neuralflow.experiments.run_folder import ERROR, RunFolder
from neuralflow.experiments.schema import options_of
from neuralflow.experiments.signals import DeferredSignals
from neuralflow.files import write_text
from neuralflow.flowmap.cloud import Cloud
from neuralflow.linalg.ranks import process_group
from neuralflow.reports.board import tick_for
from neuralflow.reports.summary import one_line, resume_line, summary
from neuralflow.runs.bar import Bar, progress_bar
from neuralflow.runs.conclusion import result_of
from neuralflow.runs.record import Record
from neuralflow.runs.resuming import subject_for
from neuralflow.runs.run import Run
from neuralflow.runs.subject import RunOptions, Subject
from neuralflow.stepping.clock import announce, stopping_if, time_limit
from neuralflow.stored import to_stored
from neuralflow.subjects import SUBJECTS
from neuralflow.threads import threads

#: The result.json of a run that a signal has stopped before its first step.
_REPORT_WITHOUT_STEPS: dict[str, Any] = {
    "status": "interrupted",
    "steps": 0,
    "rejected_steps": 0,
    "error": None,
    "error_bound": None,
    "defect_integral": None,
    "initial_error": None,
    "eps": None,
    "h": None,
}


@dataclass
class Job:
    """A config, and the folder `path` in which it is to run."""

    config: dict[str, Any]
    path: Path
    #: The settings that TensorBoard shows as its HParams.
    labels: dict[str, Any] = field(default_factory=dict)
    #: Whether the folder must not hold a run yet.
    fresh: bool = True

    #: For a resumed job: the stored run, and the cloud of states that was its domain.
    stored: Record | None = None
    cloud: Cloud | None = None

    #: For a job of a sweep: the sweep's folder, and its unit of time on TensorBoard's axis.
    sweep: Path | None = None
    tick: float | None = None

    signals: DeferredSignals = field(default_factory=DeferredSignals)

    def run(self) -> int:
        """Return the exit status. Only a stop by a signal raises."""
        tolerant_output()
        ranks = process_group()
        try:
            limit = time_limit(self.config["max_seconds"], ranks)
            with plain_warnings(), ranks.failing_together(), limit, threads(1):
                shown = self.config["monitor"]["progress"] and not self.sweep and ranks.index == 0
                with progress_bar(shown) as bar:
                    report = self._compute(bar)
                if ranks.index == 0:
                    self._print_summary(report)
                self.signals.raise_if_stopped()
        except (NeuralFlowError, OSError) as error:
            self._report_error(error)
            return EXIT_BAD_INPUT
        return EXIT_DIVERGED if report["status"] == "diverged" else 0

    def _compute(self, bar: Bar) -> dict[str, Any]:
        """Make the run and its files, and return its report."""
        start_time = time.perf_counter()
        options = options_of(self.config, self.cloud)
        try:
            subject, stored = subject_for(SUBJECTS[self.config["subject"]], options, self.stored)
        except KeyboardInterrupt:  # a subject may begin with a long solve
            if self.fresh and self.stored is None:
                with self._claimed_folder(options) as folder:
                    self._note_early_stop(folder, start_time, None, bar)
            raise
        # A stored run that does not suit the config is refused here, before its folder is touched.
        run = None if stored is None else Run(subject, stored)
        with self._claimed_folder(options) as folder:
            first_fit_reused = False
            if run is None:
                run, first_fit_reused = self._start(subject, folder, start_time, bar)
            bar.follow(run)
            with self.signals.collecting(), stopping_if(lambda: self.signals.stop_signal != 0):
                run.notes.update(to_stored(self._notes(subject)))
                monitor = Monitor(run, folder, bar) if folder else None
                record = self._integrate(run, monitor)
                record.report["first_fit_reused"] = first_fit_reused
                if monitor:
                    monitor.save(record)
            if monitor:
                monitor.close(record, self._hparams())
        return record.report

    @contextmanager
    def _claimed_folder(self, options: RunOptions) -> Iterator[RunFolder | None]:
        """Lock the folder and store the run's settings in it. A further rank gets None."""
        if process_group().index > 0:
            yield None
            return
        folder = RunFolder(self.path)
        with folder.claimed(self.config, self.fresh):
            domain = getattr(options, "domain", None)  # not every subject has one
            if isinstance(domain, Cloud):
                folder.write_cloud(domain)
            yield folder

    def _start(
        self, subject: Subject, folder: RunFolder | None, start_time: float, bar: Bar
    ) -> tuple[Run, bool]:
        """Return a new run at its first fit, and whether that fit came from the cache."""
        try:
            if folder and not self.sweep:
                bar.print(f"Running in {self.path}")
            announce("making the first fit")
            with threads(subject.settings.threads):
                fit = fit_cache.first_fit(subject, self._cache_folder(), self.config["device"])
            run = Run(subject, fit.theta)
        except KeyboardInterrupt:
            self._note_early_stop(folder, start_time, subject, bar)
            raise
        run.seconds = time.perf_counter() - start_time
        return run, fit.reused

    def _note_early_stop(
        self, folder: RunFolder | None, start_time: float, subject: Subject | None, bar: Bar
    ) -> None:
        if folder:
            known = {"scheme": subject.scheme, "method": subject.method_name} if subject else {}
            seconds = time.perf_counter() - start_time
            folder.write_result(_REPORT_WITHOUT_STEPS | known | {"seconds": seconds})
            if not self.sweep:
                bar.print(resume_line(self.path))

    def _cache_folder(self) -> Path | None:
        # Several ranks make their first fit together, so none of them may take it from a cache.
        if self.config["cache"] and process_group().count == 1:
            return Path(self.config["cache"]).expanduser()
        return self.sweep / "first_fits" if self.sweep else None

    def _notes(self, subject: Subject) -> CommandNotes:
        """A resumed run keeps its unit of TensorBoard's axis, and what it has measured."""
        stored = read_notes(self.stored.notes) if self.stored else None
        if stored:
            return CommandNotes(self.config, self.labels, stored.tick, stored.measurements)
        tick = None
        if subject.timed:
            tick = self.tick or tick_for([subject.settings.span])
        return CommandNotes(self.config, self.labels, tick, measurements=[])

    def _integrate(self, run: Run, monitor: Monitor | None) -> Record:
        """Step until the run ends or diverges, or until any rank has had a signal."""
        signals = self.signals
        try:
            for step in run:
                if monitor:
                    monitor(step)
                if self._is_stopped():
                    break
                if monitor and signals.wants_checkpoint:
                    signals.wants_checkpoint = False
                    with monitor.folder.tolerating_failure():
                        monitor.folder.write_checkpoint(run.snapshot())
            if self._is_stopped() and not run.trainer.done:
                return run.snapshot()
            record = result_of(run)
        except DivergenceError as failure:
            record = result_of(run, failure)
        if self._is_stopped():  # the layers below cannot tell a signal from the deadline
            reasons = record.report["reasons"]
            reasons[:] = [reason for reason in reasons if not reason.startswith("max_seconds")]
        return record

    def _is_stopped(self) -> bool:
        """Return whether any rank has had a signal to stop, which all then take for their own."""
        number = int(max(process_group().gather_numbers(self.signals.stop_signal)))
        if number:
            self.signals.stop_signal = number
        return number != 0

    def _hparams(self) -> dict[str, Any]:
        """Return the labels with their present values, which resuming may change, and the facts."""
        settings = flat(self.config)
        labels = {key: settings.get(key, value) for key, value in self.labels.items()}
        return labels | about.facts(self.config)

    def _print_summary(self, report: dict[str, Any]) -> None:
        if self.sweep:
            print(one_line(report, self.path), flush=True)
        else:
            print(summary(report, self.path, about.title(self.config)), flush=True)

    def _report_error(self, error: Exception) -> None:
        """Print the error. A job of a sweep also leaves it in its folder, for the report."""
        where = f" in {self.path.name}" if self.sweep else ""
        print(f"Error{where}: {error}", file=sys.stderr)
        with suppress(OSError):
            if self.sweep:
                self.path.mkdir(parents=True, exist_ok=True)
                write_text(self.path / ERROR, str(error))
            self.path.rmdir()  # Hydra made it, and this succeeds only if no work was done
