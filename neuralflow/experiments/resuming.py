"""`resume=<run folder>`: the job that continues a stored run, and which settings may change."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from neuralflow.errors import InputError
from neuralflow.experiments import run_folder
from neuralflow.experiments.edits import edit_of
from neuralflow.experiments.job import Job
from neuralflow.experiments.keys import comparable
from neuralflow.experiments.named_values import apply_edits
from neuralflow.experiments.notes import read_notes
from neuralflow.experiments.schema import merged_into_schema
from neuralflow.experiments.typed_input import plain_config
from neuralflow.experiments.yaml_writing import escaped
from neuralflow.runs.record import Record
from neuralflow.runs.resuming import CHANGEABLE_OPTIONS

#: The keys, and groups of keys, that a resumed run may change. No step depends on them, but for
#: `scheme`, which is compared with the one that the stored run took.
_CHANGEABLE_KEYS = (*CHANGEABLE_OPTIONS, "scheme", "cache", "monitor")


def resumed_job(source: Path, changes: Mapping[str, Any]) -> Job:
    """Return the job that continues the run in `source`, with the keys that the command changes.

    It runs in the same folder, unless `hydra.run.dir` is among the changes.
    """
    checkpoint = source / run_folder.CHECKPOINT
    # Without a checkpoint the run was stopped in its first fit, and starts again.
    record = Record.read(checkpoint) if checkpoint.exists() else None
    notes = read_notes(record.notes) if record else None
    stored_config = notes.config if notes else run_folder.read_config(source)

    changes = dict(changes)
    folder = Path(str(changes.pop("hydra.run.dir", source))).expanduser().resolve()
    name = stored_config["name"]
    experiment = changes.pop("experiment", name)
    named_after_target = "." in name  # then the name does not tell the experiment
    if experiment != name and not named_after_target:
        raise _conflict([f"experiment is {name}, not {experiment}"])
    return Job(
        changed_config(stored_config, changes),
        folder,
        labels=notes.labels if notes else {},
        fresh=folder != source,
        stored=record,
        cloud=run_folder.read_cloud(source),
    )


def restarted_job(config: dict[str, Any], folder: Path) -> Job | None:
    """Return the job that goes on in this folder, if that holds a run of this very config.

    A scheduler such as Slurm starts a job again with the command line that first began it.
    """
    if not (folder / run_folder.CONFIG).exists():
        return None
    stored = comparable(run_folder.read_config(folder))
    for key, value in comparable(config).items():
        if not _is_changeable(key) and stored.get(key) != value:
            return None
    return resumed_job(folder, {"max_seconds": config["max_seconds"]})


def changed_config(stored: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return a stored config with the changes, or raise `InputError` if they would alter its steps.

    Keys that are newer than the run get their defaults.
    """
    config = merged_into_schema(escaped(stored))
    config.max_seconds = None  # it holds for one command
    old = comparable(plain_config(config))
    edits = []
    for key, value in changes.items():
        edit = edit_of(key, value)
        if edit and edit.path is not None:
            edits.append(edit)
        elif not key.startswith("hydra"):
            OmegaConf.update(config, key, value)
    apply_edits(config, edits)
    changed = plain_config(config)
    new = comparable(changed)

    differing = [key for key in old | new if old.get(key) != new.get(key)]
    refused = [key for key in differing if not _is_changeable(key)]
    if refused:
        raise _conflict([f"{key} is {old.get(key)}, not {new.get(key)}" for key in refused])
    if "t_end" in differing and not _is_extension(old["t_start"], old["t_end"], new["t_end"]):
        raise _conflict([f"t_end is {old['t_end']}, and can only be moved further from t_start"])
    return changed


def _is_changeable(key: str) -> bool:
    return key.partition(".")[0] in _CHANGEABLE_KEYS


def _is_extension(t_start: float, old_end: float, new_end: float | str) -> bool:
    """Return whether the new end lies beyond the old one. Time may run backwards."""
    return not isinstance(new_end, str) and (new_end - old_end) * (old_end - t_start) >= 0


def _conflict(differences: list[str]) -> InputError:
    return InputError(
        f"The settings conflict with the stored run: {'; '.join(differences)}. Leave them out to "
        "continue it, or start a new run."
    )
