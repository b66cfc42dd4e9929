"""First fits, shared between the jobs that have the same start."""

import hashlib
import json
from contextlib import suppress
from pathlib import Path

import torch
from filelock import FileLock
from torch import Tensor

from neuralflow import __version__, checkpoint
from neuralflow.errors import CheckpointError
from neuralflow.runs.clock import out_of_time
from neuralflow.runs.subject import Subject


def first_fit(subject: Subject, folder: Path | None, device: str) -> tuple[Tensor, bool]:
    """θ₀, and whether it came from the cache."""
    if folder is None or (key := subject.first_fit_key()) is None:
        return subject.first_fit(), False
    text = json.dumps([key, subject.settings.threads, device, __version__, torch.__version__])
    path = folder / f"{hashlib.sha256(text.encode()).hexdigest()[:24]}.fit"
    folder.mkdir(parents=True, exist_ok=True)
    # The system frees the lock of a killed job, and a fit appears whole or not at all.
    with FileLock(path.with_suffix(".lock")):
        with suppress(CheckpointError):
            return checkpoint.read(path)[1]["theta"].to(device), True
        theta = subject.first_fit()
        if out_of_time():  # it may have been cut short
            return theta, False
        with suppress(CheckpointError):
            checkpoint.write(path, {"kind": "first_fit"}, {"theta": theta})
        return theta, False
