"""The jobs of a sweep, and the names of their folders."""

import re
from collections.abc import Sequence
from itertools import product

from hydra.core.override_parser.types import Override
from omegaconf import OmegaConf

from neuralflow.errors import InputError


def expand(overrides: Sequence[Override]) -> list[list[str]]:
    """Each job's overrides. Of two for one key the later holds, as in Hydra's sweeper."""
    choices: dict[str, list[str]] = {}
    for override in overrides:
        key = override.get_key_element()
        if not override.is_sweep_override():
            choices[key] = [str(override.input_line)]
        elif override.is_discrete_sweep():
            choices[key] = [f"{key}={value}" for value in override.sweep_string_iterator()]
        else:
            raise InputError(f"{key} must be swept over a list or a range(...) of values.")
    return [list(job) for job in product(*choices.values())]


def swept_keys(jobs: list[list[str]]) -> list[str]:
    return [column[0].partition("=")[0] for column in zip(*jobs) if len(set(column)) > 1]


def subdir_override(jobs: list[list[str]]) -> str:
    """Names a job's folder after its number and swept values, as in 07_eps-0.001_h-0.01."""
    keys, width = swept_keys(jobs), len(str(len(jobs) - 1))

    def name(number: int, overrides: Sequence[str]) -> str:
        values = dict(override.partition("=")[::2] for override in overrides)
        parts = [f"{key}-{values.get(key, '')}".replace("/", "over") for key in keys]
        # Characters that would need quotes in a later `resume=` stay out.
        words = [re.sub(r"[^A-Za-z0-9_.-]+", "-", part).strip("-") for part in parts]
        return "_".join([f"{number:0{width}d}", *words])[:120]

    OmegaConf.register_new_resolver("job_name", name, replace=True)
    return "hydra.sweep.subdir='${job_name:${hydra.job.num},${hydra.overrides.task}}'"
