"""Writes a config as YAML from which our reader and Hydra get the same text back.

PyYAML quotes only what it would misread itself. But OmegaConf takes 1e3 for a number and ${a} for
a reference, and our reader refuses 08.
"""

import re
from collections.abc import Callable
from typing import Any

import yaml

#: Whatever some reader takes for a number starts like this.
_NUMBER_START = re.compile(r"[-+.\d]")
_REFERENCE_START = re.compile(r"(\\*)\$\{")
_ESCAPED_REFERENCE_START = re.compile(r"(?<!\\)(\\*)\1\\\$\{")


class _Dumper(yaml.SafeDumper):
    def represent_text(self, text: str) -> yaml.ScalarNode:
        style = "'" if _NUMBER_START.match(text) else None
        return self.represent_scalar("tag:yaml.org,2002:str", text, style)


_Dumper.add_representer(str, _Dumper.represent_text)


def as_yaml(config: dict[str, Any]) -> str:
    return yaml.dump(escaped(config), Dumper=_Dumper, sort_keys=False, default_flow_style=None)


def escaped(config: dict[str, Any]) -> dict[str, Any]:
    r"""Return a resolved config as OmegaConf must get it, which resolves it to the same text again.

    Each ${ becomes \${, and the backslashes before it are doubled.
    """
    return _map_text(lambda text: _REFERENCE_START.sub(r"\1\1\\${", text), config)


def unescaped(config: dict[str, Any]) -> dict[str, Any]:
    """Undo `escaped`."""
    return _map_text(lambda text: _ESCAPED_REFERENCE_START.sub(r"\1${", text), config)


def _map_text(function: Callable[[str], str], value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _map_text(function, item) for key, item in value.items()}
    if isinstance(value, list):
        return [_map_text(function, item) for item in value]
    return function(value) if isinstance(value, str) else value
