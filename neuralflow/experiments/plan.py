"""A sweep's plan: all its jobs, written down before the first one starts."""

import json
from dataclasses import asdict, dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

from neuralflow.errors import InputError
from neuralflow.experiments import run_folder
from neuralflow.experiments.run_folder import MULTIRUN, PLAN
from neuralflow.files import write_text


@dataclass
class Planned:
    folder: str  # within the sweep's
    config: dict[str, Any]
    labels: dict[str, Any] = field(default_factory=dict)  # its HParams


@dataclass
class Plan:
    jobs: list[Planned]
    command: str = ""
    launcher: dict[str, Any] | None = None  # Hydra's settings of it
    tick: float | None = None  # TensorBoard's unit of time

    def write(self, folder: Path) -> None:
        write_text(folder / PLAN, json.dumps(asdict(self)))

    @classmethod
    def read(cls, folder: Path) -> "Plan":
        """Without a plan's file, as in a sweep of release 1, it has the runs that are there."""
        if not (folder / PLAN).exists():
            return cls(found_in(folder))
        try:
            data = json.loads((folder / PLAN).read_text(encoding="utf-8"))
            return cls(**data | {"jobs": [Planned(**job) for job in data["jobs"]]})
        except (ValueError, TypeError, LookupError):
            raise InputError(
                f"{folder / PLAN} is damaged. Remove it, and go on with the jobs that have started."
            ) from None

    @classmethod
    def shared(cls, folder: Path) -> "Plan":
        """Read once for all jobs of this process, which must leave it as it is."""
        if not (folder / PLAN).exists():
            raise InputError(f"{folder / PLAN} is gone. Start the sweep again, or resume it.")
        stat = (folder / PLAN).stat()
        return _read_once(folder, stat.st_ino, stat.st_mtime_ns)


@lru_cache(1)
def _read_once(folder: Path, *version: int) -> Plan:
    return Plan.read(folder)


def is_sweep(folder: Path) -> bool:
    return (folder / PLAN).exists() or (folder / MULTIRUN).exists()


def found_in(folder: Path) -> list[Planned]:
    """The runs at any depth below a folder."""
    jobs = []
    for path in sorted(file.parent for file in folder.rglob(run_folder.CONFIG)):
        try:
            jobs.append(Planned(path.relative_to(folder).as_posix(), run_folder.read_config(path)))
        except InputError:
            continue
    return jobs
