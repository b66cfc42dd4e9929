"""Describes a run by its equation, domain and interval, in words and in the name of a folder."""

import re
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any

from neuralflow.errors import time_text
from neuralflow.experiments.keys import TARGET_KEYS, is_target
from neuralflow.experiments.sweeps import shell_safe

_MAX_FACT_CHARACTERS = 90
_MAX_FOLDER_WORD_CHARACTERS = 40
#: These subjects live on all of space. The key with their starting point tells its dimension.
_WHOLE_SPACE_SUBJECTS = ("quantum", "density")


def facts(config: Mapping[str, Any]) -> dict[str, str]:
    """Return the texts for "equation", "domain" and "interval", as far as the subject has them."""
    found = {}
    key = equation_key(config)
    if key:
        found["equation"] = target_text(config[key])
    domain = config.get("domain")
    if config.get("subject") in _WHOLE_SPACE_SUBJECTS:
        start = config.get("position", config.get("mean"))
        dimension = len(start) if isinstance(start, list) else 1
        found["domain"] = f"R^{dimension}"
    elif domain:
        found["domain"] = _domain_text(domain)
    if "t_end" in config:
        ends = config.get("t_start", 0), config["t_end"]
        texts = [time_text(t) if isinstance(t, float) else t for t in ends]
        found["interval"] = _value_text(texts)
    return {name: _shortened(text) for name, text in found.items()}


def title(config: Mapping[str, Any]) -> str:
    """Return a line such as "heat: Heat on [0, 1] for t in [0, 2]"."""
    about = facts(config)
    equation = about.get("equation", "")
    is_named_after_equation = equation.partition("(")[0] == config["name"]
    words = [equation] if is_named_after_equation else [f"{config['name']}:", equation]
    if "domain" in about:
        words.append(f"on {about['domain']}")
    if "interval" in about:
        words.append(f"for t in {about['interval']}")
    return " ".join(word for word in words if word)


def folder_suffix(configs: Sequence[Mapping[str, Any]]) -> str:
    """Return the name, domain and interval, as far as all runs share them: "_heat_0..1_t0..2"."""
    suffix = ""
    for words in zip(*map(_folder_words, configs)):
        if len(set(words)) == 1 and words[0]:
            suffix += "_" + shell_safe(words[0])[:_MAX_FOLDER_WORD_CHARACTERS]
    return suffix


def _folder_words(config: Mapping[str, Any]) -> list[str]:
    about = facts(config)
    domain = _without_brackets(about.get("domain", "")).replace("R^", "R").replace("^", "_in_")
    if isinstance(config.get("domain"), dict) and not is_target(config["domain"]):
        domain = "-".join(map(str, config["domain"]))  # the ranges too would be cut off
    interval = _without_brackets(about.get("interval", ""))
    return [str(config["name"]), domain, f"t{interval}" if interval else ""]


def _without_brackets(fact: str) -> str:
    """Turn "[0, 1] x [2, 3]" into "0..1x2..3", and drop the arguments of a target."""
    return re.sub(r"\(.*|[][ ]", "", fact.replace(", ", ".."))


def equation_key(config: Mapping[str, Any]) -> str | None:
    """Return the key whose target is the run's equation, such as `field` or `potential`."""
    return next((key for key in TARGET_KEYS if isinstance(config.get(key), dict)), None)


def target_text(spec: Any) -> str:
    """Write a target as a call with its arguments. A built-in one goes by its last name."""
    if not isinstance(spec, dict):
        return str(spec)
    name = re.sub(r"^neuralflow\.(\w+\.)*", "", str(spec.get("_target_")))
    arguments = [
        f"{argument}={_value_text(value)}"
        for argument, value in spec.items()
        if value is not None and not argument.startswith("_")
    ]
    return f"{name}({', '.join(arguments)})" if arguments else name


def _domain_text(domain: Any) -> str:
    if isinstance(domain, list):
        return _box_text(domain)
    if isinstance(domain, dict) and not is_target(domain):
        return ", ".join(_axis_text(name, axis) for name, axis in domain.items())
    return PurePath(domain).name if isinstance(domain, str) else target_text(domain)


def _axis_text(name: str, axis: Any) -> str:
    return f"{name} {'in' if isinstance(axis, list | dict) else '='} {_value_text(axis)}"


def _box_text(domain: list[Any]) -> str:
    """Write a box as a product of intervals, or a cube of three or more axes as a power."""
    intervals = domain if any(isinstance(axis, list | dict) for axis in domain) else [domain]
    axes = [_value_text(interval) for interval in intervals]
    if len(axes) > 2 and len(set(axes)) == 1:
        return f"{axes[0]}^{len(axes)}"
    return " x ".join(axes)


def _value_text(value: object) -> str:
    if isinstance(value, dict) and list(value) == ["log"]:
        return f"log {_value_text(value['log'])}"
    if isinstance(value, list):
        return f"[{', '.join(map(_value_text, value))}]"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _shortened(text: str) -> str:
    if len(text) <= _MAX_FACT_CHARACTERS:
        return text
    return text[: _MAX_FACT_CHARACTERS - len("...")] + "..."
