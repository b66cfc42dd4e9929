"""Whether a stored run may go on with a call's options."""

import os
import zlib
from contextlib import suppress
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from neuralflow import checkpoint
from neuralflow.checks import as_tensor
from neuralflow.errors import InputError
from neuralflow.intake.probes import real_pairs
from neuralflow.runs.record import Record
from neuralflow.runs.solution import Solution
from neuralflow.runs.subject import Subject
from neuralflow.threads import threads

#: The options that may change. No step depends on them, or only on how far the run is to go.
FREE = ("t_end", "max_steps", "max_seconds", "threads", "device", "compare")
_OF_THE_CALL = ("resume", "callback", "progress", "distributed", "full_output")


def digests(options: Any) -> dict[str, str]:
    """Of the options that must stay. A function is known only by its values, in the trainer."""
    names = (each.name for each in fields(options) if each.name not in (*FREE, *_OF_THE_CALL))
    return {name: _digest(getattr(options, name)) for name in names}


def _digest(value: Any) -> str:
    if callable(value) or value is None or isinstance(value, str):
        return "function" if callable(value) else repr(value)
    with suppress(TypeError, ValueError, RuntimeError):
        numbers = real_pairs(as_tensor(value).detach()).flatten().cpu().numpy()
        # Few digits, since numbers that the caller computes may differ from machine to machine.
        mantissas, exponents = np.frexp(numbers)
        return f"{zlib.crc32(mantissas.astype('<f4').tobytes() + exponents.tobytes()):08x}"
    if is_dataclass(value):
        value = [getattr(value, each.name) for each in fields(value)]
    value = list(value.items()) if isinstance(value, dict) else value
    return (
        ",".join(map(_digest, value)) if isinstance(value, list | tuple) else type(value).__name__
    )


def subject_for(kind: type[Subject], options: Any, source: Any) -> tuple[Subject, Record | None]:
    """`source` is None, or a record, result, checkpoint or run folder to go on from."""
    with threads(1):
        record = None if source is None else _own_record(source, options.device or "cpu")
        if record is None or record.notes.get("unfitted"):
            return kind.chosen(options, None), None
        if record.kind != kind.Result.kind:
            raise InputError(f"resume holds a {record.kind}. Use the function that made it.")
        stored = record.notes.get("options")
        if stored is None:  # format 1 has only its report to go by
            stored = {
                k: _digest(record.report[k]) for k in ("eps", "h") if vars(options)[k] != "auto"
            }
        changed = [k for k, value in digests(options).items() if stored.get(k, value) != value]
        start, reached = float(record.path[0].times[0]), record.report["t"]
        if kind.timed and (
            options.t_start != start or (options.t_end - reached) * (reached - start) < 0
        ):
            changed.append("interval")
        if changed:
            raise InputError(
                f"The stored run cannot go on with this {changed[0]}. Repeat the arguments that it "
                "was started with, and a t_end that it has not passed."
            )
        return kind.chosen(options, record.path[-1].layout), record


def _own_record(source: Any, device: Any) -> Record:
    source = source._record if isinstance(source, Solution) else source
    if isinstance(source, Record):
        return Record.read(checkpoint.to_bytes(*source.contents()), device)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            "resume must be a result, a checkpoint or a run folder. A fit returns its result with "
            "full_output=True."
        )
    return Record.read(source, device)
