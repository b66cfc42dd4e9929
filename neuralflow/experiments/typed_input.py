"""Numbers and paths as people type them."""

import re
from functools import reduce
from operator import getitem
from typing import Any

from omegaconf import DictConfig, OmegaConf

from neuralflow.errors import InputError

PATH_KEYS = ("resume", "cache", "hydra.run.dir", "hydra.sweep.dir")

_PLAIN = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_NUMBER = re.compile(rf"\s*({_PLAIN})\s*(?:(/|\*\*|\^)\s*({_PLAIN}))?\s*")
_COMMA = re.compile(r"\s*[-+]?\d+,\d+(?:[eE][-+]?\d+)?\s*")


def plain(config: DictConfig) -> dict[str, Any]:
    """The configuration as plain data, with text such as 1/100, 2**-3 or .001 read as numbers."""
    data: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    return {
        key: value if key in (*PATH_KEYS, "name") else _read(key, value)
        for key, value in data.items()
    }


def _read(key: str, value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _read(f"{key}.{name}", item) for name, item in value.items()}
    if isinstance(value, list):
        return [_read(key, item) for item in value]
    if not isinstance(value, str):
        return value
    if _COMMA.fullmatch(value):
        raise _comma_error(key, value)
    if not (match := _NUMBER.fullmatch(value)):
        return value
    first, operator, second = match.groups()
    try:
        if operator is None:
            return float(first)
        return float(first) / float(second) if operator == "/" else float(first) ** float(second)
    except ArithmeticError:
        raise InputError(f"{key}={value} is not a finite number.") from None


def flat(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """The leaves by their dotted keys."""
    leaves: dict[str, Any] = {}
    for key, value in config.items():
        name = f"{prefix}{key}"
        leaves |= flat(value, f"{name}.") if isinstance(value, dict) else {name: value}
    return leaves


def at_key(config: Any, key: str) -> Any:
    return reduce(getitem, key.split("."), config)


def quoted(text: str) -> str:
    """Any text as one value of Hydra's override grammar."""
    return "'" + re.sub(r"(\\*)('|$)", lambda m: m[1] * 2 + ("\\'" if m[2] else ""), text) + "'"


def tidy_override(override: str) -> str:
    """Quote what Hydra's grammar would trip over, and catch a decimal comma."""
    key, equals, value = override.partition("=")
    if not equals or value[:1] in ("'", '"'):
        return override
    if key.startswith("model.module."):  # it is null until a first key is given
        return f"++{override}"
    if key in PATH_KEYS and value != "null":
        return f"{key}={quoted(value)}"
    items = value.split(",")
    zero = key in ("eps", "h", "tol", "rtol") and "0" in items[:-1]
    if zero or any(re.fullmatch(r"0\d+(?:[eE][-+]?\d+)?", item) for item in items[1:]):
        raise _comma_error(key, value)
    return override.replace("^", "**") if all(map(_NUMBER.fullmatch, items)) else override


def _comma_error(key: str, value: str) -> InputError:
    return InputError(
        f"{key}={value} seems to have a decimal comma. Write a decimal point, as in 0.001; commas "
        "separate the values of a sweep."
    )
