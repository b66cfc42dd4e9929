"""Gives checked jobs to Hydra, and runs each of them wherever Hydra's launcher puts it.

In a sweep Hydra composes each job's config once more, but that only tells a worker which job it
has. The settings come from the plan in the sweep's folder.
"""

import os
import sys
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import hydra
from hydra._internal.callbacks import Callbacks
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import configure_log, run_job
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig, read_write

from neuralflow.errors import NeuralFlowError
from neuralflow.experiments import config_files, report, run_folder
from neuralflow.experiments.console import EXIT_BAD_INPUT
from neuralflow.experiments.job import Job
from neuralflow.experiments.overrides import quoted
from neuralflow.experiments.plan import Plan, PlannedJob
from neuralflow.experiments.resuming import changed_config, restarted_job, resumed_job
from neuralflow.experiments.targets import search_targets_in
from neuralflow.experiments.yaml_writing import escaped
from neuralflow.reports.summary import resume_line

#: The name of the primary config that is made up for resuming a sweep.
_RESUMING_PRIMARY = "neuralflow_resuming"
#: With a change of these keys, a job that has ended goes on too.
_EXTENDING_KEYS = ("t_end", "max_steps")


def run_hydra(primary: str, arguments: list[str], task: Callable[[DictConfig], None]) -> None:
    """Run Hydra's own main program on these arguments. It calls `task` for each job."""

    def task_function(config: DictConfig) -> None:
        task(config)  # Hydra looks up its task's source file, which a partial does not have

    sys.argv = ["neuralflow", *arguments]
    previous = os.environ.get("HYDRA_FULL_ERROR")
    os.environ["HYDRA_FULL_ERROR"] = "1"  # otherwise it prints errors itself, and exits
    try:
        hydra.main(str(config_files.PACKAGED), primary, version_base="1.3")(task_function)()
    finally:
        os.environ["HYDRA_FULL_ERROR"] = previous or "0"


def launch_job(job: Job, composed: DictConfig) -> int:
    """Run a single job as Hydra would, and return its exit status.

    The keys under `hydra` all act: the logging, the callbacks, the working folder and the
    environment. But the config is not composed again, which `hydra.main` would do twice.
    """
    with read_write(composed.hydra):
        composed.hydra.mode = RunMode.RUN
        composed.hydra.run.dir = escaped({"dir": str(job.path)})["dir"]
    configure_log(composed.hydra.hydra_logging, composed.hydra.verbose)
    primary = composed.hydra.job.config_name
    with hydra.initialize_config_dir(str(config_files.PACKAGED), version_base="1.3"):
        callbacks = Callbacks(composed)
        callbacks.on_run_start(config=composed, config_name=primary)
        outcome = run_job(
            lambda config: _run_from_launch_folder(job),
            composed,
            job_dir_key="hydra.run.dir",
            job_subdir_key=None,
            hydra_context=HydraContext(GlobalHydra.instance().config_loader(), callbacks),
        )
        callbacks.on_run_end(config=composed, config_name=primary, job_return=outcome)
    return int(outcome.return_value)  # which raises what the job has raised


def launch_sweep(
    folder: Path, primary: str, overrides: list[str], changes: dict[str, Any] | None = None
) -> int:
    """Run jobs of the plan in this folder, and write the report whatever becomes of them.

    `changes` are the keys that a resuming command sets, and None for a new sweep.
    """
    arguments = ["--multirun", *overrides, f"hydra.sweep.dir={quoted(str(folder))}"]
    failed = False
    try:
        run_hydra(primary, arguments, partial(_run_planned_job, folder, changes))
    except NeuralFlowError:
        raise
    except Exception as error:  # each launcher has its own classes
        failed = True
        cause = str(error).strip().partition("\n")[0]
        print(
            f"Error: the launcher or a job failed ({type(error).__name__}: {cause}).",
            file=sys.stderr,
        )
    finally:
        status = _report(folder)
    return EXIT_BAD_INPUT if failed else status


def resume_sweep(folder: Path, changes: dict[str, Any], hydra_overrides: list[str]) -> int:
    """Finish or extend a sweep, on its stored launcher unless `hydra_overrides` choose another."""
    plan = Plan.read(folder)
    for job in plan.jobs:
        changed_config(job.config, changes)  # it raises on a conflict, before any job starts
    remaining = [
        number
        for number, job in enumerate(plan.jobs)
        if _extends(changes) or not run_folder.has_ended(folder / job.folder)
    ]
    print(f"{len(remaining)} of {len(plan.jobs)} jobs are left in {folder}", flush=True)
    if not remaining:
        return _report(folder)
    plan.write(folder)  # a sweep of release 1 has had none

    chooses_launcher = any(each.startswith("hydra/launcher") for each in hydra_overrides)
    _store_resuming_primary(None if chooses_launcher else plan.launcher)
    # Hydra sweeps over the jobs' numbers alone. Their settings come from the plan.
    overrides = [*hydra_overrides, f"+job={','.join(map(str, remaining))}"]
    multirun_file = folder / run_folder.MULTIRUN  # Hydra would overwrite it with that sweep's
    original = multirun_file.read_bytes() if multirun_file.exists() else None
    try:
        return launch_sweep(folder, _RESUMING_PRIMARY, overrides, changes)
    finally:
        if original:
            multirun_file.write_bytes(original)


def _store_resuming_primary(launcher: dict[str, Any] | None) -> None:
    """Give Hydra a primary config without an experiment, and with these settings of a launcher."""
    defaults: list[Any] = [config_files.PRIMARY, "_self_", {"override experiment": None}]
    settings: dict[str, Any] = {"sweep": {"subdir": ""}}
    if launcher:
        defaults.append({"override hydra/launcher": None})
        settings["launcher"] = launcher
    ConfigStore.instance().store(_RESUMING_PRIMARY, {"defaults": defaults, "hydra": settings})


def _extends(changes: Mapping[str, Any]) -> bool:
    return any(key in changes for key in _EXTENDING_KEYS)


def _run_planned_job(folder: Path, changes: dict[str, Any] | None, composed: DictConfig) -> None:
    """Run one job of a sweep, in whichever process the launcher has chosen."""
    plan = Plan.read_cached(folder)
    if changes is None:
        planned = deepcopy(plan.jobs[int(HydraConfig.get().job.num)])
    else:
        planned = deepcopy(plan.jobs[int(composed.job)])
    path = folder / planned.folder
    try:
        job = _job_in(path, planned, changes)
    except NeuralFlowError as error:
        print(f"Error in {path.name}: {error}", file=sys.stderr)
        return
    if job.fresh or not run_folder.has_ended(path) or _extends(changes or {}):
        labels = planned.labels or job.labels
        _run_from_launch_folder(replace(job, labels=labels, sweep=folder, tick=plan.tick))


def _job_in(path: Path, planned: PlannedJob, changes: dict[str, Any] | None) -> Job:
    """Return the job for a planned one. If a scheduler has started it again, it goes on."""
    if changes is None:
        return restarted_job(planned.config, path) or Job(planned.config, path)
    if (path / run_folder.CONFIG).exists():
        return resumed_job(path, changes)
    return Job(changed_config(planned.config, changes), path)


def _run_from_launch_folder(job: Job) -> int:
    """Run a job, with its targets and its cache relative to the folder where the command began.

    With hydra.job.chdir the working folder is the run's by now, but the user meant their own.
    """
    launch_folder = HydraConfig.get().runtime.cwd
    search_targets_in(launch_folder)
    if job.config["cache"] and launch_folder != os.getcwd():
        job.config["cache"] = str(launch_folder / Path(job.config["cache"]).expanduser())
    return job.run()


def _report(folder: Path) -> int:
    """Write the sweep's report, say how to go on if that would help, and return the exit status."""
    statuses = report.build(folder)
    incomplete = [status for status in statuses if status in run_folder.RESUMABLE_STATUSES]
    refused = list(folder.rglob(run_folder.ERROR))  # these would only be refused again
    if len(incomplete) > len(refused):
        print(resume_line(folder))
    return EXIT_BAD_INPUT if "unfinished" in statuses else 0
