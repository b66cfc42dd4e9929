"""Values as people type them: numbers, round brackets, letter case and dotted keys."""

import ast
import math
import operator
import re
from functools import reduce
from typing import Any

from omegaconf import DictConfig, OmegaConf

from neuralflow.errors import InputError
from neuralflow.experiments import yaml_files

PATH_KEYS = ("resume", "cache", "hydra.run.dir", "hydra.sweep.dir")
#: Keys that name a function or a class. What lies below them is its arguments.
TARGET_KEYS = ("field", "equation", "potential", "drift", "energy", "target", "model.module")
_GROUPS = ("model", "monitor", "quadrature", "first_fit", "hydra")

_PLAIN = r"(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_FACTOR = rf"[-+]?(?:(?:{_PLAIN})?pi|{_PLAIN})"
#: Sums count only with a π in them, since 2024-01-02 is a date.
_NUMBER = re.compile(
    rf"{_FACTOR}(?:(?:\*\*?|/){_FACTOR}){{0,8}}|(?=.*pi){_FACTOR}(?:(?:\*\*?|[-+/]){_FACTOR}){{1,8}}"
)
_COMMA = re.compile(r"\s*[-+]?\d+,\d+(?:[eE][-+]?\d+)?\s*")
_SIGNS = str.maketrans({"π": "pi", "−": "-", "^": "**"})
_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


def plain(config: DictConfig) -> dict[str, Any]:
    """The configuration as plain data, with text such as 1/100, 2**-3 or 2pi read as numbers."""
    data: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    return {
        key: value if key in (*PATH_KEYS, "name") else _read(key, value)
        for key, value in data.items()
    }


def _read(key: str, value: Any, own: bool = True) -> Any:
    """`own` is false for a target's arguments, which are the user's to spell."""
    if own and isinstance(value, str) and value.lstrip()[:1] in ("(", "[", "{"):
        value = _in_brackets(key, value)
    elif own and isinstance(value, list) and any(str(item)[:1] == "(" for item in value):
        value = _in_brackets(key, str(value).replace("'", ""))  # YAML has split it at each comma
    if isinstance(value, dict):
        own = own and "_target_" not in value
        return {name: _read(f"{key}.{name}", item, own) for name, item in value.items()}
    if isinstance(value, list):
        return [_read(key, item, own) for item in value]
    if not isinstance(value, str):
        return value
    if re.fullmatch(r"-?[0-9]{1,18}", value):
        return int(value)
    if _COMMA.fullmatch(value):
        raise comma_error(key, value)
    if (formula := as_formula(value)) is None:
        return value.lower() if own and "." not in value else value
    try:
        return _computed(ast.parse(formula, mode="eval").body)
    except (ArithmeticError, ValueError):
        raise InputError(f"{key}={value} is not a finite number.") from None


def _in_brackets(key: str, text: str) -> Any:
    text = re.sub(r":(?=\S)", ": ", text.replace("(", "[").replace(")", "]"))
    text = re.sub(r"\]\s*[x×]\s*\[", "], [", text)
    try:
        items = yaml_files.parsed(f"value: [{text}]", key)["value"]
    except InputError as error:
        if "limit" in str(error):
            raise
        raise InputError(f"The brackets or commas of {key}={text} do not match.") from None
    return items[0] if len(items) == 1 else items


def as_formula(text: str) -> str | None:
    """A number as Python would write it, or None."""
    text = re.sub(r"\s*([-+*/]|(?=pi))\s*", r"\1", text.lower().translate(_SIGNS)).strip()
    if not _NUMBER.fullmatch(text):
        return None
    text = re.sub(_PLAIN, lambda found: repr(float(found[0])).replace("inf", "1e999"), text)
    # 1/2pi is 1/(2π), and 2pi**2 is 2π².
    term = rf"({_PLAIN})?pi(\*\*[-+]?{_PLAIN})?"
    return re.sub(term, lambda found: f"({found[1] or 1}*{math.pi}{found[2] or ''})", text)


def _computed(node: Any) -> float:
    if isinstance(node, ast.Constant):
        return ast.literal_eval(node)
    parts = (node.left, node.right) if isinstance(node, ast.BinOp) else (node.operand,)
    return _OPERATORS[type(node.op)](*map(_computed, parts))


def flat(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """The leaves by their dotted keys."""
    leaves: dict[str, Any] = {}
    for key, value in config.items():
        name = f"{prefix}{key}"
        leaves |= flat(value, f"{name}.") if isinstance(value, dict) else {name: value}
    return leaves


def at_key(config: Any, key: str) -> Any:
    return reduce(operator.getitem, key.split("."), config)


def tidy_key(key: str) -> str:
    """In lower case, but for a target's arguments and Hydra's own keys."""
    if (lower := key.lower()) in PATH_KEYS:
        return lower
    for start in (*TARGET_KEYS, "domain", "boundary", "hydra"):
        if lower.startswith(f"{start}."):
            return start + key[len(start) :]
    return lower


def tidy_file(data: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """A file's keys, nested and in lower case, and a target's name as its `_target_`."""
    found: dict[str, Any] = {}
    for name, value in data.items():
        first, _, rest = tidy_key(f"{prefix}{name}")[len(prefix) :].partition(".")
        key, value = prefix + first, {rest: value} if rest else value
        if key in TARGET_KEYS and isinstance(value, str) and not value.startswith(("$", "?")):
            value = {"_target_": value}
        if key in _GROUPS and not (isinstance(value, dict) or str(value).startswith("$")):
            raise InputError(f"{key} is a group of keys. Write {key}.NAME: VALUE for one of them.")
        if key in TARGET_KEYS and isinstance(value, dict):
            value = {"_target_" if str(k).lower() == "_target_" else k: v for k, v in value.items()}
        if key == "hydra.mode":
            value = value and str(value).upper()
        if key == "model.hidden" and isinstance(value, int):
            value = [value]
        if isinstance(value, dict) and key != "hydra.sweeper.params":
            own = key not in (*TARGET_KEYS, "domain", "boundary", "method")
            value = tidy_file(value, f"{key}.") if own else value
        found[first] = _joined(key, found[first], value) if first in found else value
    return found


def _joined(key: str, old: Any, new: Any) -> Any:
    if not (isinstance(old, dict) and isinstance(new, dict)):
        raise InputError(f"{key} is given twice in one file. Remove one.")
    return old | {k: _joined(f"{key}.{k}", old[k], v) if k in old else v for k, v in new.items()}


def comma_error(key: str, value: str) -> InputError:
    return InputError(
        f"{key}={value} seems to have a decimal comma. Write a decimal point, as in 0.001; commas "
        "separate the values of a sweep."
    )
