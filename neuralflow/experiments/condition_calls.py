"""Reads boundary conditions that a config writes as Python does, such as Robin([1, 0], [0, 1], 0).

YAML knows no calls. So a call first becomes a list with a marked name at its head, which YAML can
parse, and that list then becomes a target.
"""

import inspect
import re
from typing import Any

from neuralflow.errors import InputError
from neuralflow.pde.conditions import Dirichlet, Neumann, Robin

_CONDITIONS = {f"<{kind.__name__.lower()}>": kind for kind in (Dirichlet, Neumann, Robin)}
_CALL = re.compile(r"(?<![\w.])(?:nf\.|neuralflow\.)?(dirichlet|neumann|robin)\(", re.IGNORECASE)
_KEYWORD = re.compile(r"(\w+)\s*=")


def has_call(value: object) -> bool:
    return _CALL.search(str(value)) is not None


def calls_as_lists(text: str) -> str:
    """Rewrite Robin(1, b=2) as (<robin>, 1, b: 2)."""
    text = _CALL.sub(lambda match: f"(<{match[1].lower()}>, ", text)
    return _KEYWORD.sub(r"\1: ", text)


def lists_as_targets(value: Any) -> Any:
    """Replace the marked lists in a parsed value with the targets that they stand for."""
    if not isinstance(value, list):
        return value
    if not value or str(value[0]) not in _CONDITIONS:
        return [lists_as_targets(item) for item in value]
    mark, *items = value
    kind = _CONDITIONS[mark]
    positional = [item for item in items if not isinstance(item, dict)]
    keywords = {
        name: each for item in items if isinstance(item, dict) for name, each in item.items()
    }
    try:
        arguments = inspect.signature(kind).bind(*positional, **keywords).arguments
    except TypeError as error:
        raise InputError(
            f"boundary: {kind.__name__}: {error}. Write Dirichlet(g), Neumann(g) or Robin(a, b, g)."
        ) from None
    return {"_target_": f"neuralflow.{kind.__name__}", **arguments}
