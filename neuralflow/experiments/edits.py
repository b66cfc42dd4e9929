"""Carries the user's changes to `domain`, `initial` and `atol` past Hydra, which would garble them.

These keys may hold dicts whose names are the user's and whose order matters. Hydra would merge two
such dicts, cannot put a dict in the place of a list, and has no grammar for most names. So a file's
entries are taken out before Hydra sees them, and `domain.k1=0.04` becomes an override of the
stand-in key `set-domain-k1`. `named_values.py` applies both to the config that Hydra has composed.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote, unquote

from neuralflow.errors import InputError
from neuralflow.experiments.keys import NAMED_KEYS, normalized_key

_STAND_IN = re.compile(rf"(set|add)-({'|'.join(NAMED_KEYS)})-(.*)")


@dataclass(frozen=True)
class Edit:
    key: str  # one of NAMED_KEYS
    path: str | None  # the dotted rest, such as "k1.log", or None for the whole value
    value: Any
    may_add: bool = False  # whether it was typed with Hydra's +

    @property
    def dotted_key(self) -> str:
        return self.key if self.path is None else f"{self.key}.{self.path}"

    @property
    def stand_in(self) -> str:
        """A key in Hydra's grammar, which has $ and no %, for the path."""
        encoded = quote(self.path or "", safe="").replace(".", "%2E").replace("~", "%7E")
        return f"{'add' if self.may_add else 'set'}-{self.key}-{encoded.replace('%', '$')}"


def edit_of(key: str, value: Any = None, may_add: bool = False) -> Edit | None:
    """Return the edit that a dotted key or a stand-in makes, or None if it is any other key."""
    match = _STAND_IN.fullmatch(key)
    if match:
        return Edit(match[2], unquote(match[3].replace("$", "%")), value, match[1] == "add")
    name, dot, path = normalized_key(key).partition(".")
    return Edit(name, path if dot else None, value, may_add) if name in NAMED_KEYS else None


def typed_key(key: str) -> str:
    """Return the dotted key for which a stand-in stands. Any other key is returned as it is."""
    edit = edit_of(key)
    return edit.dotted_key if edit else key


def for_hydra(typed: str) -> str:
    """Return the key of an override, with its prefix, as Hydra is to get it."""
    edit = edit_of(typed.lstrip("+"), may_add=typed.startswith("+"))
    return f"++{edit.stand_in}" if edit and edit.path is not None else typed


def file_edits(data: Mapping[Any, Any]) -> list[Edit]:
    """Return the edits among a file's entries, with whole values and targets first."""
    edits = [edit for key, value in data.items() for edit in [edit_of(str(key), value)] if edit]
    keys = [edit.dotted_key for edit in edits]
    for key in keys:
        if keys.count(key) > 1:
            raise InputError(f"{key} is given twice in one file. Remove one.")
    return sorted(edits, key=lambda edit: (edit.path is not None, edit.path != "_target_"))
