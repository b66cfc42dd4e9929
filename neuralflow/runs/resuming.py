"""Whether a stored run may go on with a call's options and functions."""

import os
import zlib
from contextlib import suppress
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np
import torch

from neuralflow import checkpoint
from neuralflow.checks import as_tensor
from neuralflow.errors import InputError
from neuralflow.intake.probes import real_pairs
from neuralflow.runs.record import Record
from neuralflow.runs.schemes import Schemes
from neuralflow.runs.solution import Solution
from neuralflow.runs.subject import EvolutionOptions, RunOptions, Subject
from neuralflow.stepping.clock import without_deadline
from neuralflow.stored import required
from neuralflow.threads import threads

#: The options that may change. No step depends on them, or only on how far the run is to go.
CHANGEABLE_OPTIONS = ("t_end", "max_steps", "max_seconds", "threads", "device", "compare")
_OF_THE_CALL = ("scheme", "resume", "callback", "progress", "distributed", "full_output")
#: The first fit's error may have grown by this factor, and by so many rounding errors.
_MAX_INITIAL_ERROR_FACTOR = 1.01
_INITIAL_ERROR_ULPS = 1e3

#: What a run can be resumed from: a record, a result, a checkpoint or a run folder.
Source = Record | Solution | str | os.PathLike[str]


def subject_for(
    schemes: Schemes, options: RunOptions, source: Source | None
) -> tuple[Subject, Record | None]:
    """Return the subject for these options, and the record to go on from if there is one."""
    # A resumed run would get nowhere if `max_seconds` could stop it while it is set up.
    with threads(1), without_deadline(source is not None):
        record = None if source is None else _own_copy(source, options.device or "cpu")
        if record is None:
            return schemes.subject(options), None
        if record.kind != schemes.Result.kind:
            raise InputError(f"resume holds a {record.kind}. Use the function that made it.")
        stored_scheme = required(record.report, "scheme")
        if options.scheme not in ("auto", stored_scheme):
            raise InputError(
                f"The stored run has scheme={stored_scheme}, and cannot go on with "
                f"scheme={options.scheme}. Leave scheme out, or start a new run."
            )
        if record.notes.get("unfitted"):
            return schemes.subject(replace(options, scheme=stored_scheme)), None
        changed = _changed_options(options, record)
        if changed:
            raise InputError(
                f"The stored run cannot go on with this {changed[0]}. Repeat the arguments that it "
                "was started with, and a t_end that it has not passed."
            )
        return schemes.subject(options, record.path[-1].layout), record


def check_initial_values(subject: Subject, record: Record, initial_norm: float) -> None:
    """Raise `InputError` unless the stored θ₀ fits the call's initial values as well as it did."""
    first = record.path[0]
    problem = subject.problem
    if len(record.path) > 1:
        subject.problem = subject.problem_for(first.layout)
    error = subject.measure(float(first.times[0]), first.thetas[0].clone())["error"]
    subject.problem = problem
    stored_error = required(record.report, "initial_error")
    if error is None or stored_error is None:
        return
    rounding = _INITIAL_ERROR_ULPS * problem.precision * problem.unit * initial_norm
    if error > _MAX_INITIAL_ERROR_FACTOR * stored_error + rounding:
        raise InputError(
            "The initial values are not those that this run was started with. Restore them, or "
            "start a new run."
        )


def digests(options: RunOptions) -> dict[str, str]:
    """Return a short text for each option that must stay. The trainer compares the functions."""
    exempt = (*CHANGEABLE_OPTIONS, *_OF_THE_CALL)
    names = [each.name for each in fields(options) if each.name not in exempt]
    return {name: _digest(getattr(options, name)) for name in names}


def _changed_options(options: RunOptions, record: Record) -> list[str]:
    stored = record.notes.get("options")
    if stored is None:  # release 1 noted none, but its report has a given ε or h
        given = [name for name in ("eps", "h") if getattr(options, name) != "auto"]
        stored = {name: _digest(record.report[name]) for name in given}
    # An option that is newer than the stored run has no digest there.
    changed = [name for name, text in digests(options).items() if stored.get(name, text) != text]
    if isinstance(options, EvolutionOptions):
        t_start = float(record.path[0].times[0])
        t_reached = record.report["t"]
        has_passed_end = (vars(options)["t_end"] - t_reached) * (t_reached - t_start) < 0
        if options.t_start != t_start or has_passed_end:
            changed.append("interval")
    return changed


def _digest(value: Any) -> str:
    if callable(value):
        return "function"
    if value is None or isinstance(value, str):
        return repr(value)
    with suppress(TypeError, ValueError, RuntimeError):
        numbers = real_pairs(as_tensor(value).detach()).flatten().cpu().numpy()
        # Few digits, since numbers that the caller computes may differ from machine to machine.
        mantissas, exponents = np.frexp(numbers)
        return f"{zlib.crc32(mantissas.astype('<f4').tobytes() + exponents.tobytes()):08x}"
    if is_dataclass(value):
        value = [getattr(value, each.name) for each in fields(value)]
    if isinstance(value, dict):
        value = list(value.items())
    if isinstance(value, list | tuple):
        return ",".join(map(_digest, value))
    return type(value).__name__


def _own_copy(source: Source, device: str | torch.device) -> Record:
    if isinstance(source, Solution):
        source = source._record
    if isinstance(source, Record):
        return Record.read(checkpoint.to_bytes(*source.contents()), device)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            "resume must be a result, a checkpoint or a run folder. A fit returns its result with "
            "full_output=True."
        )
    return Record.read(source, device)
