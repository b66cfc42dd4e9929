"""An option is declared once. That serves a function, the command's schema, and the key table."""

from collections.abc import Callable
from dataclasses import MISSING, dataclass, field, fields
from typing import Any, ClassVar, TypeVar

#: Takes an option's name and value. Returns the value to keep, or raises `InputError`.
Check = Callable[[str, Any], Any]
_Options = TypeVar("_Options", bound="Declared")

REQUIRED: Any = MISSING
#: For an option that the command takes from the object that `equation` names.
MEMBER: Any = {"key": "equation", "load": "member"}


def option(
    default: Any, doc: str, check: Check | None = None, key: str | None = "", load: str = ""
) -> Any:
    """A dataclass field. `key` is its config key if that is not its name, or None if it has none.

    `load` says how the command gets a Python object for it: as a "target" that `_target_` names,
    as the "member" of its own name in such a target, or from a list of dotted "names". With
    "either" it is a target, a target's dotted name, or a plain value. With "nested" it may hold
    such names and targets at any depth, and a name may start with an earlier target's key.
    """
    return field(default=default, metadata={"doc": doc, "check": check, "key": key, "load": load})


@dataclass(frozen=True)
class Declared:
    """Options that check themselves. None is never checked where it is the default."""

    prefix: ClassVar[str] = ""

    def __post_init__(self) -> None:
        for each in fields(self):
            check, value = each.metadata["check"], getattr(self, each.name)
            if check and not (value is None and each.default is None):
                object.__setattr__(self, each.name, check(self.prefix + each.name, value))

    def convert(self, kind: type[_Options], **changes: Any) -> _Options:
        """Options of another kind, with the values that both kinds have."""
        shared = {f.name: getattr(self, f.name) for f in fields(kind) if f.name in vars(self)}
        return kind(**shared | changes)
