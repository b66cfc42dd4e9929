"""Options, declared once as the fields of a dataclass.

One declaration serves a function's keyword, the command's config key, and the docs' table of keys.
"""

from collections.abc import Callable
from dataclasses import MISSING, dataclass, field, fields
from typing import Any, ClassVar, TypeVar

#: A check takes an option's name and value. It returns the value to keep, or raises `InputError`.
Check = Callable[[str, Any], Any]
_Options = TypeVar("_Options", bound="CheckedOptions")

#: The default of an option that has none.
REQUIRED: Any = MISSING
#: The keywords for an option that the command takes from the object that `equation` names.
MEMBER: Any = {"key": "equation", "load": "member"}


def option(
    default: Any, doc: str, check: Check | None = None, key: str | None = "", load: str = ""
) -> Any:
    """Declare an option, as a field of a dataclass.

    Args:
        doc: its meaning, for the docs.
        key: its config key if that is not its name, or None if it has no key.
        load: how the command makes a Python object of the config's value.
            "": it takes the value as it is.
            "target": the value has a `_target_`, which names the object.
            "member": the option is the attribute of its own name in such a target.
            "names": the value is a list of dotted names.
            "either": the value is a target, a target's dotted name, or a plain value. A domain may
            also be the path of a cloud's file.
            "nested": the value may hold such names and targets at any depth, and a name may start
            with the key of an earlier target.
    """
    return field(default=default, metadata={"doc": doc, "check": check, "key": key, "load": load})


@dataclass(frozen=True)
class CheckedOptions:
    """A dataclass of options, each of which is checked when an instance is made.

    None passes unchecked where it is the default.
    """

    #: Error messages put this before an option's name.
    prefix: ClassVar[str] = ""

    def __post_init__(self) -> None:
        for declared in fields(self):
            check = declared.metadata["check"]
            value = getattr(self, declared.name)
            unset = value is None and declared.default is None
            if check and not unset:
                object.__setattr__(self, declared.name, check(self.prefix + declared.name, value))

    def given(self) -> list[str]:
        """Return the options that ask for something, as a plain `Quadrature()` does not."""
        return [
            each.name for each in fields(self) if _is_set(getattr(self, each.name), each.default)
        ]

    def unused(self) -> dict[str, str]:
        """Return the options that the others leave without effect, whether they are set or not.

        Each has the words that follow "… is ignored". A subclass adds its own.
        """
        return {}

    def ignored(self, also_unused: dict[str, str]) -> list[str]:
        """Return a sentence for each option that is set and unused, in groups of options too.

        `also_unused` is like `unused()`, with dotted names for the options within a group.
        """
        unused = {self.prefix + name: why for name, why in self.unused().items()} | also_unused
        sentences = []
        for name in self.given():
            value = getattr(self, name)
            key = self.prefix + name
            if key in unused:
                sentences.append(f"{key} is ignored {unused[key]}.")
            elif isinstance(value, CheckedOptions):
                sentences += value.ignored(also_unused)
        return sentences

    def convert(self, kind: type[_Options], **changes: Any) -> _Options:
        """Return options of another class, with the values that both have, and with `changes`."""
        shared = {f.name: getattr(self, f.name) for f in fields(kind) if f.name in vars(self)}
        return kind(**shared | changes)


def _is_set(value: Any, default: Any) -> bool:
    if value is None or value is False:
        return False
    if isinstance(value, CheckedOptions):
        return value != type(value)()
    plain = str | tuple | int | float
    if isinstance(value, plain) and isinstance(default, plain):
        return value != default
    return True
