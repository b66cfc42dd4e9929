"""What `neuralflow` does with a command line: one run, a sweep, or the resuming of either.

The whole request is checked before any work starts, so that a mistake leaves no folder behind.
"""

import os
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from hydra.core.override_parser.types import Override
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, read_write
from omegaconf.errors import OmegaConfBaseException

from neuralflow.errors import InputError, NeuralFlowError, NeuralFlowWarning
from neuralflow.experiments import about, config_files, launching, run_folder, schema, sweeps
from neuralflow.experiments.arguments import Request, parse_arguments
from neuralflow.experiments.composing import (
    checked_job,
    compose,
    overrides_to_show,
    parse_overrides,
)
from neuralflow.experiments.console import EXIT_BAD_INPUT
from neuralflow.experiments.job import Job
from neuralflow.experiments.messages import explain
from neuralflow.experiments.overrides import to_overrides
from neuralflow.experiments.plan import Plan, PlannedJob, is_sweep
from neuralflow.experiments.resuming import restarted_job, resumed_job
from neuralflow.experiments.typed_input import unresolved
from neuralflow.linalg.ranks import torchrun_group
from neuralflow.reports import shell
from neuralflow.reports.board import tick_for
from neuralflow.runs.resuming import subject_for
from neuralflow.subjects import SUBJECTS

#: The folders that configs/neuralflow.yaml names, and the subfolder that Hydra gives a job.
_DEFAULT_RUN_DIR = "outputs/${now:%Y-%m-%d_%H-%M-%S_%f}"
_DEFAULT_SWEEP_DIR = f"{_DEFAULT_RUN_DIR}_sweep"
_DEFAULT_SUBDIR = "${hydra.job.num}"


def run(words: list[str]) -> int:
    """Do what the words of the command line ask, and return the exit status."""
    try:
        return _dispatch(parse_arguments(words), shell.command_line(["neuralflow", *words]))
    except (NeuralFlowError, HydraException, OmegaConfBaseException, OSError) as error:
        print(f"Error: {explain(error, schema.SCHEMAS)}", file=sys.stderr)
        return EXIT_BAD_INPUT


def _dispatch(request: Request, command_line: str) -> int:
    schema.register()
    primary = config_files.use_folders(request.config_folders, request.config_name)
    overrides = to_overrides(request.settings, request.multirun)
    parsed = parse_overrides(overrides)
    if any(each.key_or_group == "resume" and each.value() is not None for each in parsed):
        return _resume(request, parsed)

    jobs = sweeps.expand(parsed)
    first = compose(primary, jobs[0])
    if request.queries:
        launching.run_hydra(primary, [*overrides_to_show(first, jobs[0]), *request.queries], print)
        return 0
    multirun = request.multirun or first.hydra.mode == RunMode.MULTIRUN
    _print_notices(_unused_folder_notices(parsed, multirun))
    if multirun:
        return _sweep(primary, overrides, first, command_line)
    if len(jobs) > 1:
        raise InputError(
            f"{sweeps.swept_keys(jobs)[0]} has several values. Add -m for a sweep, put a list in "
            "[brackets], or write a decimal point if that is a decimal comma."
        )
    return _single_run(first)


def _single_run(composed: DictConfig) -> int:
    """Run one job. Under `torchrun` every rank comes here, and the first one owns the folder."""
    checked = checked_job(composed)
    job = Job(checked.config, _output_folder(composed.hydra.run, [checked.config]), checked.labels)
    with torchrun_group(job.config["device"]) as ranks:
        with ranks.failing_together():
            schema.options_of(job.config)  # it raises if an option is bad
            if os.environ.get("SLURM_RESTART_COUNT", "0") != "0":
                job = restarted_job(job.config, job.path) or job
            if ranks.index == 0 and job.fresh:
                _make_folder(job.path)
                _print_notices(checked.notices)
        if ranks.index > 0:
            return job.run()  # without Hydra, which would make a folder for this rank
        return launching.launch_job(job, composed)


def _sweep(primary: str, overrides: list[str], first: DictConfig, command_line: str) -> int:
    """Check every job, write the plan, and launch it. `first` is the first job's config."""
    swept_in_file = [f"{key}={value}" for key, value in (first.hydra.sweeper.params or {}).items()]
    jobs = sweeps.expand(parse_overrides(swept_in_file + overrides))
    naming = [sweeps.subdir_override(jobs)]
    if unresolved(first.hydra.sweep)["subdir"] != _DEFAULT_SUBDIR:
        naming = []  # the user names the jobs' folders

    planned = []
    notices = []
    for number, job_overrides in enumerate(jobs):
        composed = compose(primary, naming + job_overrides)
        with read_write(composed.hydra):
            composed.hydra.job.num = number
            composed.hydra.job.id = number
        checked = checked_job(composed)
        schema.options_of(checked.config)  # it raises if an option is bad
        planned.append(PlannedJob(str(composed.hydra.sweep.subdir), checked.config, checked.labels))
        notices += checked.notices
    configs = [job.config for job in planned]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NeuralFlowWarning)  # the job itself will give them
        # The subject checks more, such as what the user's functions return.
        subject_for(SUBJECTS[configs[0]["subject"]], schema.options_of(configs[0]), None)

    spans = [abs(config["t_end"] - config["t_start"]) for config in configs if "t_end" in config]
    plan = Plan(planned, command_line, unresolved(first.hydra.launcher), tick_for(spans))
    folder = _output_folder(first.hydra.sweep, configs)
    _make_folder(folder)
    plan.write(folder)
    _print_notices(notices)
    print(f"Sweep of {len(jobs)} jobs in {folder}", flush=True)
    return launching.launch_sweep(folder, primary, naming + overrides)


def _resume(request: Request, parsed: list[Override]) -> int:
    if request.config_name or request.queries:
        flag = request.queries[0] if request.queries else "-cn"
        raise InputError(f"resume has its settings in the folder's config.yaml. Leave out {flag}.")
    if any(override.is_sweep_override() for override in parsed):
        raise InputError("resume continues one run or one sweep. Give single values.")
    changes: dict[str, Any] = {override.key_or_group: override.value() for override in parsed}
    source = Path(str(changes.pop("resume"))).expanduser().resolve()
    if source.is_file():
        source = source.parent
    if is_sweep(source):
        hydra_overrides = [
            str(override.input_line)
            for override in parsed
            if override.key_or_group.startswith("hydra")
        ]
        return launching.resume_sweep(source, changes, hydra_overrides)
    job = resumed_job(source, changes)
    with torchrun_group(job.config["device"]):
        return job.run()


def _output_folder(settings: DictConfig, configs: list[dict[str, Any]]) -> Path:
    """Return the folder in `hydra.run` or `hydra.sweep`. A default name gains the problem's."""
    is_default = unresolved(settings)["dir"] in (_DEFAULT_RUN_DIR, _DEFAULT_SWEEP_DIR)
    suffix = about.folder_suffix(configs) if is_default else ""
    return Path(f"{settings.dir}{suffix}").expanduser().resolve()


def _make_folder(folder: Path) -> None:
    run_folder.refuse_if_taken(folder)
    folder.mkdir(parents=True, exist_ok=True)


def _unused_folder_notices(parsed: list[Override], multirun: bool) -> list[str]:
    """Point out a run's folder that is given to a sweep, or the other way round."""
    used = "hydra.sweep.dir" if multirun else "hydra.run.dir"
    unused = "hydra.run.dir" if multirun else "hydra.sweep.dir"
    keys = [override.key_or_group for override in parsed]
    if unused in keys and used not in keys:
        return [f"{unused} has no effect here. Give the folder as {used}."]
    return []


def _print_notices(notices: Iterable[str]) -> None:
    for notice in dict.fromkeys(notices):  # the jobs of a sweep repeat each other's
        print(f"Note: {notice}", flush=True)
