"""The `neuralflow` command. It checks the whole request, and then hands it to Hydra."""

import argparse
import difflib
import os
import re
import signal
import sys
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from neuralflow import __version__
from neuralflow.errors import InputError, NeuralFlowError
from neuralflow.experiments import config_files, report, run_folder, schema, sweeps
from neuralflow.experiments.console import handling_signals, tolerant_output
from neuralflow.experiments.job import BAD_INPUT, Job, subject_of
from neuralflow.experiments.main_job import with_the_papers_network
from neuralflow.experiments.resuming import resumed_job
from neuralflow.experiments.targets import search_targets_in
from neuralflow.experiments.typed_input import flat, plain, quoted, tidy_override
from neuralflow.linalg.ranks import joining

_exit_statuses: list[int] = []


def main() -> None:
    def interrupt(number: int, frame: Any) -> None:
        raise KeyboardInterrupt(number)

    tolerant_output()
    try:
        with handling_signals(interrupt):
            status = _command(sys.argv[1:])
    except (NeuralFlowError, HydraException, OmegaConfBaseException, OSError) as error:
        print(f"Error: {_explained(error)}", file=sys.stderr)
        status = BAD_INPUT
    except KeyboardInterrupt as stop:
        status = 128 + (stop.args[0] if stop.args else signal.SIGINT)
    sys.exit(status)


def _command(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser("neuralflow", add_help=False, allow_abbrev=False)
    parser.add_argument("--config-dir", "-cd", "--config-path", "-cp", action="append", default=[])
    parser.add_argument("--config-name", "-cn")
    parser.add_argument("--multirun", "-m", action="store_true")
    parser.add_argument("--run", "-r", action="store_true")
    parser.add_argument("--cfg", "-c")
    parser.add_argument("--version", action="version", version=f"neuralflow {__version__}")
    options, rest = parser.parse_known_args(arguments)
    overrides = [tidy_override(word) for word in rest if not word.startswith("-")]
    schema.register()
    name = config_files.use_folders(options.config_dir, options.config_name)
    if options.cfg or len(overrides) < len(rest):  # --help, --info and Hydra's other questions
        _hydra(name, [*rest, *(["--cfg", options.cfg] if options.cfg else [])])
        return 0

    parsed = OverridesParser.create().parse_overrides(overrides)
    if any(each.key_or_group == "resume" and each.value() is not None for each in parsed):
        if options.config_name or options.multirun:
            raise InputError("resume takes its settings from the run folder. Leave out -m and -cn.")
        job = resumed_job(parsed)
        with joining(job.config["device"]):
            return job.run()

    def compose(overrides: list[str]) -> DictConfig:
        with hydra.initialize_config_dir(str(config_files.PACKAGED), version_base="1.3"):
            return hydra.compose(name, overrides, return_hydra_config=True)

    jobs = sweeps.expand(parsed)
    first = compose(jobs[0])
    if options.multirun or first.hydra.mode == RunMode.MULTIRUN:
        listed = [f"{key}={value}" for key, value in (first.hydra.sweeper.params or {}).items()]
        jobs = sweeps.expand(OverridesParser.create().parse_overrides(listed + overrides))
        configs = [_task_config(compose(job)) for job in jobs]
        for config in configs:
            schema.options_of(config)
        subject_of(configs[0])
        return _sweep(name, overrides, Path(first.hydra.sweep.dir).expanduser(), jobs)
    if len(jobs) > 1:
        raise InputError(
            f"{sweeps.swept_keys(jobs)[0]} has several values. Add -m for a sweep, or write a "
            "decimal point if that is a decimal comma."
        )
    config, folder = _task_config(first), Path(first.hydra.run.dir).expanduser().resolve()
    if config["resume"]:
        raise InputError("Give resume=<run folder> on the command line, not in a config file.")
    with joining(config["device"]) as ranks:
        with ranks.together():
            schema.options_of(config)
            if ranks.index == 0:
                run_folder.refuse_if_taken(folder)
                folder.mkdir(parents=True, exist_ok=True)
        if ranks.index > 0:  # Hydra would make a folder for it
            return Job(config, folder).run()
        _hydra(name, [*overrides, f"hydra.run.dir={quoted(str(folder))}"])
    return _exit_statuses.pop()


def _sweep(name: str, overrides: list[str], folder: Path, jobs: list[list[str]]) -> int:
    folder = folder.resolve()
    run_folder.refuse_if_taken(folder)
    folder.mkdir(parents=True, exist_ok=True)
    places = [sweeps.subdir_override(jobs), *overrides, f"hydra.sweep.dir={quoted(str(folder))}"]
    print(f"Sweep of {len(jobs)} jobs in {folder}", flush=True)
    try:
        _hydra(name, ["--multirun", *places])
    finally:
        finished = report.build(folder) if any(folder.rglob(run_folder.CONFIG)) else 0
    return 0 if finished == len(jobs) else BAD_INPUT


def _hydra(name: str, arguments: list[str]) -> None:
    sys.argv = ["neuralflow", *arguments]
    hydra.main(str(config_files.PACKAGED), name, version_base="1.3")(_task)()


def _task(composed: DictConfig) -> None:
    state, config = HydraConfig.get(), with_the_papers_network(plain(composed))
    keys = ["name", "seed", *(word.partition("=")[0].lstrip("+") for word in state.overrides.task)]
    values = flat(config)
    labels = {
        key: values[key]
        for key in keys
        if key in values and not key.startswith(("cache", "monitor"))
    }
    sweep = Path(state.sweep.dir) if state.mode == RunMode.MULTIRUN else None
    # With hydra.job.chdir the working folder is the run's by now, but the user meant their own.
    search_targets_in(home := state.runtime.cwd)
    if config["cache"] and home != os.getcwd():
        config["cache"] = str(home / Path(config["cache"]).expanduser())
    _exit_statuses.append(Job(config, Path(state.runtime.output_dir), labels, sweep).run())


def _task_config(composed: DictConfig) -> dict[str, Any]:
    HydraConfig.instance().set_config(composed)
    task = OmegaConf.masked_copy(composed, [str(key) for key in composed if key != "hydra"])
    config = plain(task)
    if config.get("subject") not in schema.SCHEMAS:
        raise InputError("The config names no experiment. Start its `defaults` with `neuralflow`.")
    # Hydra lets `+key=...` through, and a misspelt key must not be ignored.
    OmegaConf.merge(OmegaConf.structured(schema.SCHEMAS[config["subject"]]), config)
    return with_the_papers_network(config)


def _explained(error: BaseException) -> str:
    """Hydra's message without its internals, and the nearest key to a misspelt one."""
    chain = [error]
    while (cause := chain[-1].__cause__ or chain[-1].__context__) is not None:
        chain.append(cause)
    if own := next((each for each in chain if isinstance(each, NeuralFlowError)), None):
        return str(own)
    text = "\n".join(map(str, chain))
    if unknown := re.search(r"Key '(.*?)' (?:is )?not in", text):
        key = full[1] if (full := re.search(r"full_key: (\S+)", text)) else unknown[1]
        kinds = [each for each in schema.SCHEMAS.values() if each.__name__ in text]
        known = {k for each in kinds or schema.SCHEMAS.values() for k in flat(_defaults(each))}
        near = difflib.get_close_matches(key, sorted(known - {key}), 1, 0.7)
        guess = f" Did you mean {near[0]}?" if near else ""
        return (
            f"This experiment has no key {key}.{guess} `neuralflow --cfg job` lists the keys, and "
            "+field.name=value adds an argument of your own."
        )
    text = str(error).partition("Config search path")[0]
    if isinstance(chain[-1], OmegaConfBaseException) and chain[-1] is not error:
        text += f": {chain[-1]}"
    return re.sub(r"\n\s*(reference_type|object_type)=.*", "", text).strip()


def _defaults(kind: type) -> Any:
    return OmegaConf.to_container(OmegaConf.structured(kind))
