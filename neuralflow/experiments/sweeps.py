"""Expands the overrides of a sweep into its jobs, and names each job's folder."""

import math
import re
from collections.abc import Sequence
from itertools import product

from hydra.core.override_parser.types import Override, RangeSweep
from omegaconf import OmegaConf

from neuralflow.errors import InputError
from neuralflow.experiments.edits import typed_key

MAX_JOBS = 10_000
#: A larger count is not rounded, since it may be infinite. It is far beyond the limit anyway.
_MAX_ROUNDED_COUNT = 1e15
_MAX_FOLDER_CHARACTERS = 120


def expand(overrides: Sequence[Override]) -> list[list[str]]:
    """Return the overrides of each job: all combinations of the swept values.

    Of two overrides for one key the later holds, as in Hydra's sweeper.
    """
    by_key = {override.get_key_element(): override for override in overrides}
    count = math.prod(_value_count(override) for override in by_key.values())
    if count > MAX_JOBS:
        raise InputError(
            f"A sweep of {count:,.0f} jobs is beyond the limit of {MAX_JOBS:,}. Use fewer values, "
            "or several sweeps."
        )
    alternatives = []
    for key, override in by_key.items():
        if override.is_sweep_override():
            alternatives.append([f"{key}={value}" for value in override.sweep_string_iterator()])
        else:
            alternatives.append([str(override.input_line)])
    return [list(job) for job in product(*alternatives)]


def _value_count(override: Override) -> float:
    """Return the number of an override's values. Those of a range are not listed for that."""
    if not override.is_sweep_override():
        return 1
    if not override.is_discrete_sweep():
        raise InputError(
            f"{typed_key(override.key_or_group)} must be swept over a list or a range(...)."
        )
    values = override.value()
    if isinstance(values, RangeSweep):
        assert values.start is not None and values.stop is not None
        count = (values.stop - values.start) / values.step if values.step else math.inf
    else:
        count = len(list(override.sweep_string_iterator()))
    if not count > 0:
        raise InputError(f"{override.input_line} holds no values. A range stops before its end.")
    return math.ceil(count) if count < _MAX_ROUNDED_COUNT else count


def override_key(override: str) -> str:
    """Return the key of an override such as `++field.K=2`."""
    return typed_key(override.partition("=")[0].lstrip("+"))


def swept_keys(jobs: list[list[str]]) -> list[str]:
    """Return the keys whose values differ between the jobs that `expand` has returned."""
    return [override_key(column[0]) for column in zip(*jobs) if len(set(column)) > 1]


def subdir_override(jobs: list[list[str]]) -> str:
    """Return the override that names a job's folder after its number and its swept values.

    An example is 07_eps-0.001_h-0.01. The override calls a resolver, which is registered here.
    """
    keys = swept_keys(jobs)
    digits = len(str(len(jobs) - 1))

    def folder_name(number: int) -> str:
        values = {override_key(each): each.partition("=")[2] for each in jobs[int(number)]}
        words = [_folder_word(key, values.get(key, "")) for key in keys]
        return "_".join([f"{number:0{digits}d}", *words])[:_MAX_FOLDER_CHARACTERS]

    OmegaConf.register_new_resolver("job_name", folder_name, replace=True)
    return "hydra.sweep.subdir='${job_name:${hydra.job.num}}'"


def _folder_word(key: str, value: str) -> str:
    word = f"{key.removesuffix('._target_')}-{value}".replace("/", "over")
    return shell_safe(word).strip("-")


def shell_safe(text: str) -> str:
    """Put dashes for the characters that would need quotes in a later `resume=<folder>`."""
    return re.sub(r"[^A-Za-z0-9_.-]+", "-", text)
