"""Reads and writes the files in the folder of one run. docs/checkpoints.md describes them."""

import errno
import json
import math
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from neuralflow import checkpoint
from neuralflow.errors import CheckpointError, InputError
from neuralflow.experiments import yaml_files, yaml_writing
from neuralflow.files import strict_json, write_text
from neuralflow.flowmap.cloud import Cloud
from neuralflow.runs.record import CHECKPOINT, Record
from neuralflow.stored import required

CONFIG = "config.yaml"
RESULT = "result.json"
STEPS = "steps.csv"
#: A domain of typical states. If they come from a chaotic flow, no other machine can repeat them.
CLOUD = "cloud.safetensors"
#: Why a job of a sweep could not run.
ERROR = "error.txt"
#: The folder of a sweep holds our plan of its jobs, and Hydra's own record.
PLAN = "sweep.json"
MULTIRUN = "multirun.yaml"

#: The statuses of a run that has no readable result, and of one that was stopped before its end.
RESUMABLE_STATUSES = ("unfinished", "interrupted")
_INTEGER_COLUMNS = ("step", "rejected_steps", "segment", "parameters")
#: The failures of a lock that no run could survive. File systems without locks have many others.
_CANNOT_WRITE = (errno.EACCES, errno.EROFS, errno.ENOSPC)
_SAFETENSORS_TEMPORARY = re.compile(r"\.tmp[A-Za-z0-9]{6}")


def read_config(folder: Path) -> dict[str, Any]:
    try:
        config = yaml_writing.unescaped(yaml_files.read_stored(folder / CONFIG))
    except OSError:
        config = {}
    if "subject" not in config:
        raise InputError(f"{folder} is not a run folder: it has no readable {CONFIG} of a run.")
    return config


def read_cloud(folder: Path) -> Cloud | None:
    if not (folder / CLOUD).exists():
        return None
    metadata, tensors = checkpoint.read(folder / CLOUD)
    points = required(tensors, "points")
    names = metadata.get("names")  # a cloud without names has no such key
    return Cloud(dict(zip(names, points.T)) if names else points)


def read_result(folder: Path) -> dict[str, Any]:
    """Return a run's report. A run without a readable one has the status `unfinished`."""
    try:
        result = dict(json.loads((folder / RESULT).read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        result = {"reasons": _reasons_for_no_result(folder)}
    return {"status": "unfinished"} | result


def _reasons_for_no_result(folder: Path) -> list[str]:
    with suppress(OSError):
        return [(folder / ERROR).read_text(encoding="utf-8", errors="replace")]
    return [] if (folder / CONFIG).exists() else ["It has not started."]


def has_ended(folder: Path) -> bool:
    return read_result(folder)["status"] not in RESUMABLE_STATUSES


def refuse_if_taken(folder: Path) -> None:
    """Raise `InputError` if the folder holds a run or a sweep."""
    names = (CONFIG, RESULT, STEPS, CHECKPOINT, PLAN, MULTIRUN)
    if any((folder / name).exists() for name in names):
        raise InputError(
            f"{folder} already holds a run, which a new one would overwrite. Choose another "
            "folder, or continue that run with resume=<its folder>."
        )


class RunFolder:
    """Writes one run's files. Each appears whole or not at all, but for new rows of steps.csv."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._csv_rows = 0  # those that steps.csv is known to hold; with none it is written anew
        self._has_warned = False

    @contextmanager
    def claimed(self, config: dict[str, Any], fresh: bool) -> Iterator[None]:
        """Lock the folder against other processes, and put this config in it.

        With `fresh` it must not hold a run yet. What an earlier, killed or ended command has left
        of temporary files and of its result is removed.
        """
        self.path.mkdir(parents=True, exist_ok=True)
        with self._lock():
            if fresh:
                refuse_if_taken(self.path)
            self._remove_temporary_files()
            write_text(self.path / CONFIG, yaml_writing.as_yaml(config))
            for outdated in (RESULT, ERROR):
                (self.path / outdated).unlink(missing_ok=True)
            yield

    def write_steps(self, history: Mapping[str, Sequence[float]], rewrite: bool = False) -> None:
        """Bring steps.csv up to the history, by appending the new rows where that is safe.

        The first call replaces the file, so that a resumed run doubles no row. So does the first
        call after a failed write, which may have left half a row.
        """
        written = 0 if rewrite else self._csv_rows
        self._csv_rows = 0  # until this write has succeeded
        rows = zip(*(column[written:] for column in history.values()))
        text = "".join(",".join(map(_csv_cell, history, row)) + "\n" for row in rows)
        if written:
            with open(self.path / STEPS, "a", encoding="utf-8") as file:
                file.write(text)
        else:
            write_text(self.path / STEPS, ",".join(history) + "\n" + text)
        self._csv_rows = len(history["step"])

    def write_result(self, report: dict[str, Any]) -> None:
        text = json.dumps(strict_json(report), indent=2, allow_nan=False)
        write_text(self.path / RESULT, text + "\n")

    def write_cloud(self, cloud: Cloud) -> None:
        names = {"names": list(cloud.names)} if cloud.names else {}
        checkpoint.write(self.path / CLOUD, {"kind": "cloud", **names}, {"points": cloud.points})

    def write_checkpoint(self, record: Record) -> None:
        checkpoint.write(self.path / CHECKPOINT, *record.contents())

    @contextmanager
    def tolerating_failure(self) -> Iterator[None]:
        """Warn once of a failed write and let the run go on, since a later write may succeed."""
        try:
            yield
        except (OSError, CheckpointError) as error:
            if not self._has_warned:
                with suppress(OSError):
                    print(f"Warning: a write failed, and the run goes on. {error}", file=sys.stderr)
            self._has_warned = True

    def _lock(self) -> AbstractContextManager[object]:
        """Take the system's lock, which ends with its process, or warn that there is none.

        filelock's substitute is a marker file, which would outlive a job killed on another host.
        """
        try:
            return FileLock(self.path / ".lock", fallback_to_soft=False).acquire(timeout=0)
        except Timeout:
            raise InputError(f"Another process is running in {self.path}. Stop it first.") from None
        except OSError as error:
            if error.errno in _CANNOT_WRITE:
                raise
            print(
                f"Warning: {self.path} cannot be locked ({error.strerror}), and the run goes on "
                "without a lock. Start no second process in that folder.",
                file=sys.stderr,
            )
            return nullcontext()

    def _remove_temporary_files(self) -> None:
        """safetensors writes only after the config, so before that such a name is the user's."""
        has_run = (self.path / CONFIG).exists()
        for file in self.path.glob(".*"):
            is_of_safetensors = has_run and _SAFETENSORS_TEMPORARY.fullmatch(file.name)
            if (file.suffix == ".tmp" or is_of_safetensors) and file.is_file():
                file.unlink()


def _csv_cell(column: str, value: float) -> str:
    if column in _INTEGER_COLUMNS:
        return str(int(value))
    return "" if math.isnan(value) else repr(value)
