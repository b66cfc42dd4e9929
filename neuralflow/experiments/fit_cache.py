"""A folder of first fits θ₀, which jobs with the same start share in place of fitting again."""

import hashlib
import json
import sys
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import NamedTuple

import torch
from filelock import FileLock
from torch import Tensor

from neuralflow import __version__, checkpoint
from neuralflow.errors import CheckpointError
from neuralflow.runs.subject import Subject
from neuralflow.stepping.clock import out_of_time
from neuralflow.stored import required

_HASH_DIGITS = 24


class FirstFitResult(NamedTuple):
    theta: Tensor
    reused: bool  # whether it came from the cache


def first_fit(subject: Subject, folder: Path | None, device: str) -> FirstFitResult:
    """Return the subject's first fit from the cache in `folder`, or make it and store it there.

    A file's name is a hash of all that the fit's bits depend on. A damaged file is replaced, and a
    failed write does not end the run.
    """
    key = None if folder is None else subject.first_fit_key()
    if folder is None or key is None:
        return FirstFitResult(subject.first_fit(), reused=False)
    inputs = json.dumps([key, subject.settings.threads, device, __version__, torch.__version__])
    digest = hashlib.sha256(inputs.encode()).hexdigest()
    path = folder / f"{digest[:_HASH_DIGITS]}.fit"
    folder.mkdir(parents=True, exist_ok=True)
    with _lock_if_possible(path.with_suffix(".lock")):
        with suppress(CheckpointError):
            _, tensors = checkpoint.read(path)
            return FirstFitResult(required(tensors, "theta").to(device), reused=True)
        theta = subject.first_fit()
        if not out_of_time():  # otherwise the fit may have been cut short
            try:
                checkpoint.write(path, {"kind": "first_fit"}, {"theta": theta})
            except CheckpointError as error:
                print(f"Warning: the first fit is not cached. {error}", file=sys.stderr)
        return FirstFitResult(theta, reused=False)


def _lock_if_possible(path: Path) -> AbstractContextManager[object]:
    """Wait for a job that is making the same fit, for as long as `max_seconds` allows.

    The lock only saves work, since a fit appears whole or not at all. So a folder that is read-only
    or has no locks is used without. A marker file would outlive a job killed on another host.
    """
    try:
        return FileLock(path, fallback_to_soft=False).acquire(cancel_check=out_of_time)
    except OSError:  # filelock's `Timeout` is one
        return nullcontext()
