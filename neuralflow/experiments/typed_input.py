"""Reads a config's values as people type them: formulas, round brackets and any letter case."""

import json
import re
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from neuralflow.errors import InputError
from neuralflow.experiments import condition_calls, formulas, yaml_files
from neuralflow.experiments.keys import NAMED_KEYS, TEXT_KEYS, is_target
from neuralflow.experiments.targets import names_a_file
from neuralflow.experiments.yaml_limits import LimitExceeded

#: A whole number that fits into 64 bits. A longer one is read as a float.
_INTEGER = re.compile(r"-?[0-9]{1,18}")
_WITH_DECIMAL_COMMA = re.compile(r"\s*[-+]?\d+,\d+(?:[eE][-+]?\d+)?\s*")
_QUOTED_OR_REFERENCE = re.compile(r"""("(?:[^"\\]|\\.)*"|'(?:[^']|'')*'|\$\{[^{}]*\})""")
_LOG_CALL = re.compile(r"(?:\b(?:nf|neuralflow)\.)?\b[Ll]og\s*\(([^(),]*,[^(),]*)\)")


def plain_config(config: DictConfig) -> dict[str, Any]:
    """Return the config as plain data, with text such as 1/100, 2**-3 or 2pi read as numbers."""
    data: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    is_flow_map = data.get("subject") == "flow_map"
    for key, value in data.items():
        if key in NAMED_KEYS and is_flow_map and not is_target(value):
            data[key] = _read_named(key, value, data["domain"])
        elif key not in TEXT_KEYS:
            data[key] = _read_value(key, value, is_argument=False)
    return data


def read_named_text(key: str, text: str) -> Any:
    """Read text such as {k: Log(1, 9), 'a (b)': (0, 1)} as a dict or a list. Other text stays.

    What stands in quotes is left as it is, and references stay for OmegaConf to resolve.
    """
    is_entry_of_initial = key.startswith("initial.")  # a name, such as [A]
    has_brackets = text.lstrip().startswith(("(", "[", "{")) or _LOG_CALL.match(text)
    if not has_brackets or is_entry_of_initial or names_a_file(text):
        return text
    pieces = _QUOTED_OR_REFERENCE.split(text)
    pieces[::2] = [_as_yaml(_LOG_CALL.sub(r"{log: [\1]}", piece)) for piece in pieces[::2]]
    pieces[1::2] = [json.dumps(piece) if piece[0] == "$" else piece for piece in pieces[1::2]]
    return _parsed_items(key, "".join(pieces), text)


def unresolved(config: DictConfig) -> dict[str, Any]:
    """Return the config as plain data, with its values and interpolations as they are written."""
    data: Any = OmegaConf.to_container(config)
    return data


def _read_named(key: str, value: Any, domain: Any) -> Any:
    """Read a flow map's `domain`, `initial` or `atol`. Names keep their spelling.

    A file's path becomes absolute, so that it holds in whatever folder the job runs.
    """
    if isinstance(value, str):
        if key == "domain" and names_a_file(value):
            return str(Path(value).expanduser().absolute())
        return _read_value(key, value, is_argument=key == "initial")
    if not isinstance(value, dict | list) or (key == "domain" and _has_split_brackets(value)):
        return _read_value(key, value, is_argument=False)

    def read_entry(name: object, entry: Any) -> Any:
        if key != "initial" and isinstance(entry, str):
            entry = read_named_text(f"{key}.{name}", entry)
        if key != "initial" or not isinstance(entry, str):
            return _read_value(f"{key}.{name}", entry, is_argument=False)
        is_axis = isinstance(domain, dict) and entry in domain
        return entry if is_axis else _read_text(f"{key}.{name}", entry, is_argument=True)

    if isinstance(value, list):
        return [read_entry(index, entry) for index, entry in enumerate(value)]
    return {name: read_entry(name, entry) for name, entry in value.items()}


def _has_split_brackets(value: Any) -> bool:
    """YAML knows no round brackets, and has split [(0, 1)] into "(0" and "1)"."""
    return isinstance(value, list) and any(str(item).startswith("(") for item in value)


def _read_value(key: str, value: Any, is_argument: bool) -> Any:
    """Read one value at any depth. A target's argument keeps its letter case and its brackets."""
    if key == "boundary" and condition_calls.has_call(value):
        value = _read_conditions(key, value)
    elif not is_argument:
        if isinstance(value, str) and value.lstrip().startswith(("(", "[", "{")):
            value = _read_brackets(key, value)
        elif _has_split_brackets(value):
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
    return _parsed_items(key, _as_yaml(text), _as_yaml(text))


def _as_yaml(text: str) -> str:
    text = text.replace("(", "[").replace(")", "]")
    text = re.sub(r":(?!\s)", ": ", text)  # YAML needs a space after a colon
    return re.sub(r"\]\s*[x×]\s*\[", "], [", text)  # a product of intervals


def _parsed_items(key: str, yaml_text: str, text: str) -> Any:
    """Return the one value in the text, or a list of several. An error quotes `text`."""
    name = key if key in NAMED_KEYS else "value"  # under which the reader keeps names as text
    try:
        items = yaml_files.parse(f"{name}: [{yaml_text}]", key)[name]
    except LimitExceeded:
        raise
    except InputError:
        cause = ", or a name is given twice" if "{" in text else ""
        raise InputError(f"The brackets or commas of {key}={text} do not match{cause}.") from None
    return items[0] if len(items) == 1 else items


def decimal_comma_error(key: str, value: str) -> InputError:
    return InputError(
        f"{key}={value} seems to have a decimal comma. Write a decimal point, as in 0.001; commas "
        "separate the values of a sweep."
    )
