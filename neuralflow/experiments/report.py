"""`neuralflow-report DIR`: read a folder of runs, and write its report."""

import argparse
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from neuralflow.errors import InputError, NeuralFlowError
from neuralflow.experiments import about, run_folder
from neuralflow.experiments.console import EXIT_BAD_INPUT, tolerant_output
from neuralflow.experiments.keys import flat
from neuralflow.experiments.plan import Plan, started_jobs
from neuralflow.reports.sweep_table import SweepRun
from neuralflow.runs.record import Record


def main() -> None:
    parser = argparse.ArgumentParser("neuralflow-report", description=__doc__)
    parser.add_argument("folder", type=Path, help="a finished or partial sweep")
    tolerant_output()
    try:
        build(parser.parse_args().folder.expanduser())
    except (NeuralFlowError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(EXIT_BAD_INPUT)


def build(folder: Path) -> list[str]:
    """Write and print the report, with every job that was planned. Return the jobs' statuses."""
    from neuralflow.reports import sweep_page  # matplotlib is slow to import

    sweep_folders = [file.parent for file in sorted(folder.rglob(run_folder.PLAN))]
    plans = {sweep: Plan.read(sweep) for sweep in sweep_folders}
    configs = {sweep / job.folder: job.config for sweep, plan in plans.items() for job in plan.jobs}
    # A job that has started has its own config, which a resumed run may have changed.
    configs |= {folder / job.folder: job.config for job in started_jobs(folder)}
    if not configs:
        raise InputError(f"{folder} holds no runs. Give the folder of a sweep, under outputs/.")
    # A config that is older than the key `scheme` does not differ by that from a newer one.
    completed = [config | {"scheme": config.get("scheme", "auto")} for config in configs.values()]
    all_settings = _with_uniform_numbers([flat(config) for config in completed])
    runs = []
    for (path, config), settings in zip(configs.items(), all_settings):
        name = Path(os.path.relpath(path, folder)).as_posix()
        runs.append(SweepRun(name, settings, _result(path), about.facts(config)))
    commands = [plan.command for plan in plans.values() if plan.command]
    sweep_page.write(runs, folder, commands)
    return [run.status for run in runs]


def _result(path: Path) -> dict[str, Any]:
    """Return a run's report. If that is too old to name the scheme, the checkpoint tells it."""
    result = run_folder.read_result(path)
    if "scheme" not in result and result["status"] != "unfinished":
        with suppress(NeuralFlowError):
            stored = Record.read(path).report
            return result | {name: stored[name] for name in ("scheme", "method")}
    return result


def _with_uniform_numbers(all_settings: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Turn an integer into a float where another run has a float, to have both written alike."""
    real_keys = {"t_end"}
    for settings in all_settings:
        real_keys |= {key for key, value in settings.items() if isinstance(value, float)}
    return [
        {
            key: float(value) if key in real_keys and type(value) is int else value
            for key, value in settings.items()
        }
        for settings in all_settings
    ]
