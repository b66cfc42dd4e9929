"""The keys of a config: dotted keys for nested dicts, and the ways that people spell them."""

from collections.abc import Mapping
from typing import Any

from neuralflow.errors import InputError

PATH_KEYS = ("resume", "cache", "hydra.run.dir", "hydra.sweep.dir")
#: Keys whose values are any text, which is never read as a number or a list.
TEXT_KEYS = (*PATH_KEYS, "name")
#: Keys that name a function or a class by its `_target_`. The other keys below are its arguments.
TARGET_KEYS = ("field", "equation", "potential", "drift", "energy", "target", "model.module")
#: Keys whose value may be a dict with the user's own names, in an order that matters.
NAMED_KEYS = ("domain", "initial", "atol")
#: Keys that hold further keys, and never a value.
_GROUP_KEYS = ("model", "monitor", "quadrature", "first_fit", "hydra")
#: What lies below these keys is the user's or Hydra's to spell.
_CASE_SENSITIVE_BELOW = (*TARGET_KEYS, *NAMED_KEYS, "boundary", "hydra")
#: A file's dicts under these keys are values, whose own keys stay as they are written.
_DICT_VALUE_KEYS = (*TARGET_KEYS, *NAMED_KEYS, "boundary", "method", "hydra.sweeper.params")


def flat(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return the leaves of nested dicts by their dotted keys."""
    leaves: dict[str, Any] = {}
    for name, value in config.items():
        key = f"{prefix}{name}"
        if isinstance(value, dict):
            leaves |= flat(value, f"{key}.")
        else:
            leaves[key] = value
    return leaves


def is_target(value: Any) -> bool:
    return isinstance(value, dict) and "_target_" in value


def comparable(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return the leaves by their dotted keys, and the order of the names where that matters."""
    leaves = flat(config)
    for key in ("domain", "initial"):
        if isinstance(config.get(key), dict) and not is_target(config[key]):
            leaves[f"the order of {key}"] = list(config[key])
    return leaves


def value_at(config: Mapping[str, Any], key: str) -> Any:
    """Return the value of a dotted key in nested dicts."""
    value: Any = config
    for name in key.split("."):
        value = value[name]
    return value


def normalized_key(key: str) -> str:
    """Return a dotted key in lower case, but for a target's arguments and Hydra's own keys."""
    lower = key.lower()
    if lower in PATH_KEYS:
        return lower
    for start in _CASE_SENSITIVE_BELOW:
        if lower.startswith(f"{start}."):
            return start + key[len(start) :]
    return lower


def normalized_file(data: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return the entries of a user's file as Hydra needs them: nested, and in lower case.

    So {"Field": "my.f", "field.K": 2} becomes {"field": {"_target_": "my.f", "K": 2}}. `prefix` is
    the dotted key, with its last dot, under which `data` stands.
    """
    entries: dict[str, Any] = {}
    for written, value in data.items():
        relative_key = normalized_key(f"{prefix}{written}")[len(prefix) :]
        name, _, rest = relative_key.partition(".")
        key = prefix + name
        value = _normalized_value(key, {rest: value} if rest else value)
        entries[name] = _merged(key, entries[name], value) if name in entries else value
    return entries


def _normalized_value(key: str, value: Any) -> Any:
    """Write out the short forms of a file's value. `${...}` and `???` are OmegaConf's, and stay."""
    if key in TARGET_KEYS and isinstance(value, str) and not value.startswith(("$", "?")):
        return {"_target_": value}
    if key in TARGET_KEYS and isinstance(value, dict):
        return {
            "_target_" if str(name).lower() == "_target_" else name: argument
            for name, argument in value.items()
        }
    if key in _GROUP_KEYS and not (isinstance(value, dict) or str(value).startswith("$")):
        raise InputError(f"{key} is a group of keys. Write {key}.NAME: VALUE for one of them.")
    if key == "hydra.mode" and value:
        return str(value).upper()
    if key == "model.hidden" and isinstance(value, int):
        return [value]
    if isinstance(value, dict) and key not in _DICT_VALUE_KEYS:
        return normalized_file(value, f"{key}.")
    return value


def _merged(key: str, first: Any, second: Any) -> dict[str, Any]:
    """Merge two entries of one file for the same key, which must be dicts without a common leaf."""
    if not (isinstance(first, dict) and isinstance(second, dict)):
        raise InputError(f"{key} is given twice in one file. Remove one.")
    merged = dict(first)
    for name, value in second.items():
        merged[name] = _merged(f"{key}.{name}", first[name], value) if name in first else value
    return merged
