"""Reads a config's values as people type them: formulas, round brackets and any letter case."""

import re
from typing import Any

from omegaconf import DictConfig, OmegaConf

from neuralflow.errors import InputError
from neuralflow.experiments import condition_calls, formulas, yaml_files
from neuralflow.experiments.keys import TEXT_KEYS
from neuralflow.experiments.yaml_limits import LimitExceeded

#: A whole number that fits into 64 bits. A longer one is read as a float.
_INTEGER = re.compile(r"-?[0-9]{1,18}")
_WITH_DECIMAL_COMMA = re.compile(r"\s*[-+]?\d+,\d+(?:[eE][-+]?\d+)?\s*")


def plain_config(config: DictConfig) -> dict[str, Any]:
    """Return the config as plain data, with text such as 1/100, 2**-3 or 2pi read as numbers."""
    data: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    return {
        key: value if key in TEXT_KEYS else _read_value(key, value, is_argument=False)
        for key, value in data.items()
    }


def unresolved(config: DictConfig) -> dict[str, Any]:
    """Return the config as plain data, with its values and interpolations as they are written."""
    data: Any = OmegaConf.to_container(config)
    return data


def _read_value(key: str, value: Any, is_argument: bool) -> Any:
    """Read one value at any depth. A target's argument keeps its letter case and its brackets."""
    if key == "boundary" and condition_calls.has_call(value):
        value = _read_conditions(key, value)
    elif not is_argument:
        if isinstance(value, str) and value.lstrip().startswith(("(", "[", "{")):
            value = _read_brackets(key, value)
        elif isinstance(value, list) and any(str(item).startswith("(") for item in value):
            # YAML knows no round brackets, and has split [(0, 1)] into "(0" and "1)".
            value = _read_brackets(key, str(value).replace("'", ""))
    if isinstance(value, dict):
        is_argument = is_argument or "_target_" in value
        return {
            name: _read_value(f"{key}.{name}", item, is_argument) for name, item in value.items()
        }
    if isinstance(value, list):
        return [_read_value(key, item, is_argument) for item in value]
    if isinstance(value, str):
        return _read_text(key, value, is_argument)
    return value


def _read_text(key: str, text: str, is_argument: bool) -> int | float | str:
    if _INTEGER.fullmatch(text):
        return int(text)
    if _WITH_DECIMAL_COMMA.fullmatch(text):
        raise decimal_comma_error(key, text)
    if formulas.is_formula(text):
        try:
            return formulas.evaluate(text)
        except (ArithmeticError, ValueError):
            raise InputError(f"{key}={text} is not a finite number.") from None
    is_dotted_name = "." in text
    return text if is_argument or is_dotted_name else text.lower()


def _read_conditions(key: str, value: Any) -> Any:
    """Read text such as [Robin(1, 2), periodic], which YAML may have split at its commas."""
    text = value if isinstance(value, str) else str(value).replace("'", "")
    try:
        parsed = _read_brackets(key, condition_calls.calls_as_lists(text))
    except LimitExceeded:
        raise
    except InputError:
        raise InputError(f"The brackets or commas of {key}={text} do not match.") from None
    return condition_calls.lists_as_targets(parsed)


def _read_brackets(key: str, text: str) -> Any:
    """Read text such as [(0, 1), (2, 3)], (0,1),(2,3), [0,1]x[2,3] or {a:1} as lists and dicts."""
    text = text.replace("(", "[").replace(")", "]")
    text = re.sub(r":(?=\S)", ": ", text)  # YAML needs a space after a colon
    text = re.sub(r"\]\s*[x×]\s*\[", "], [", text)  # a product of intervals
    try:
        items = yaml_files.parse(f"value: [{text}]", key)["value"]
    except LimitExceeded:
        raise
    except InputError:
        raise InputError(f"The brackets or commas of {key}={text} do not match.") from None
    return items[0] if len(items) == 1 else items


def decimal_comma_error(key: str, value: str) -> InputError:
    return InputError(
        f"{key}={value} seems to have a decimal comma. Write a decimal point, as in 0.001; commas "
        "separate the values of a sweep."
    )
