"""The jobs of a sweep, and the names of their folders."""

import math
import re
from collections.abc import Sequence
from itertools import product
from typing import Any

from hydra.core.override_parser.types import Override
from omegaconf import OmegaConf

from neuralflow.errors import InputError

MAX_JOBS = 10_000


def expand(overrides: Sequence[Override]) -> list[list[str]]:
    """Each job's overrides. Of two for one key the later holds, as in Hydra's sweeper."""
    last = {override.get_key_element(): override for override in overrides}
    if (count := math.prod(map(_count, last.values()))) > MAX_JOBS:
        raise InputError(
            f"A sweep of {count:,.0f} jobs is beyond the limit of {MAX_JOBS:,}. Use fewer values, "
            "or several sweeps."
        )
    choices = (
        [f"{key}={value}" for value in each.sweep_string_iterator()]
        if each.is_sweep_override()
        else [str(each.input_line)]
        for key, each in last.items()
    )
    return [list(job) for job in product(*choices)]


def _count(override: Override) -> float:
    if not override.is_sweep_override():
        return 1
    if not override.is_discrete_sweep():
        raise InputError(f"{override.key_or_group} must be swept over a list or a range(...).")
    values: Any = override.value()
    if override.is_range_sweep():
        count = (values.stop - values.start) / values.step if values.step else math.inf
    else:
        count = len(list(override.sweep_string_iterator()))
    if not count > 0:
        raise InputError(f"{override.input_line} holds no values. A range stops before its end.")
    return math.ceil(count) if count < 1e15 else count


def swept_keys(jobs: list[list[str]]) -> list[str]:
    return [
        column[0].partition("=")[0].lstrip("+") for column in zip(*jobs) if len(set(column)) > 1
    ]


def subdir_override(jobs: list[list[str]]) -> str:
    """Names a job's folder after its number and swept values, as in 07_eps-0.001_h-0.01."""
    keys, width = swept_keys(jobs), len(str(len(jobs) - 1))

    def name(number: int) -> str:
        values = dict(override.lstrip("+").partition("=")[::2] for override in jobs[int(number)])
        parts = [
            f"{key.removesuffix('._target_')}-{values.get(key, '')}".replace("/", "over")
            for key in keys
        ]
        # Characters that would need quotes in a later `resume=` stay out.
        words = [re.sub(r"[^A-Za-z0-9_.-]+", "-", part).strip("-") for part in parts]
        return "_".join([f"{number:0{width}d}", *words])[:120]

    OmegaConf.register_new_resolver("job_name", name, replace=True)
    return "hydra.sweep.subdir='${job_name:${hydra.job.num}}'"
