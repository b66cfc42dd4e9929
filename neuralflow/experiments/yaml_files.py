"""Reads a YAML file as plain data. An error names the file, the line and the remedy."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from neuralflow.errors import InputError
from neuralflow.experiments.keys import NAMED_KEYS, TEXT_KEYS
from neuralflow.experiments.yaml_limits import (
    LARGE_DATA_REMEDY,
    MAX_BYTES,
    LimitExceeded,
    SizeCounter,
    check_interpolations,
)

NO_BREAK_SPACE = re.compile("[\u00a0\u2007\u202f]")
#: UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_QUOTED_OR_COMMENT = re.compile(r""""[^"]*"|'[^']*'|#.*""")
#: YAML reads 010 as 8, and 1:30 as 90.
_BASE_8_OR_60 = re.compile(r"[-+]?(0\d+|\d+(:\d+)+)")
_DIGITS_AND_SIGNS = re.compile(r"[-+.:_eE\d]+")
#: Names that YAML would take for a truth value, or as keys also for null or a number.
_LIKE_A_TRUTH_VALUE = re.compile(r"yes|no|on|off", re.IGNORECASE)
_LIKE_NO_TEXT = re.compile(r"yes|no|on|off|true|false|null|~|=|[-+.\d][-+.:\w]*", re.IGNORECASE)
#: What the parser's complaints mean, by some of their words.
_CAUSES = {
    "duplicate key": "a key is given twice. Remove one",
    "flow sequence": "a [ is not closed, or a comma is missing",
    "flow mapping": "a { is not closed, or a comma is missing",
    "quoted scalar": "a quote is not closed, or a backslash stands in double quotes",
    "alias": "a value starts with *. Put it in quotes",
    "single document": "a second document starts. Remove the ---",
    "constructor": "a value starts with !. Put it in quotes",
}
_USUAL_CAUSE = "a colon, the space after it, or the indentation is wrong. Write `key: value`"


def read(path: Path) -> dict[str, Any]:
    return parse(read_text(path), path)


def read_stored(path: Path) -> dict[str, Any]:
    """Read a config that a run has written. Releases 1 and 2 left text such as 08 unquoted."""
    text = read_text(path)
    with suppress(yaml.YAMLError):  # `parse` explains it
        text = _with_quoted_text(text, path)
    return parse(text, path)


def read_text(path: Path) -> str:
    """Decode a file as UTF-8, or as its byte-order mark says. A code page is never guessed."""
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise LimitExceeded(f"{path} is larger than the limit of 1 MB. {LARGE_DATA_REMEDY}")
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark))
    try:
        text = data.decode(next(marked, "utf-8-sig"))
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(
            f"{path} is not UTF-8: line {line} seems to be in a legacy code page. Save the file "
            "as UTF-8."
        ) from None
    if "\0" in text:
        raise InputError(f"{path} seems to be UTF-16 without a byte-order mark. Save it as UTF-8.")
    return "\n".join(text.splitlines()) + "\n"


def parse(text: str, source: object) -> dict[str, Any]:
    """Parse lines of the form `key: value`, and leave their interpolations as they are written.

    `source` is the file or the key that an error names.
    """
    for number, line in enumerate(_unquoted_lines(text), 1):
        if NO_BREAK_SPACE.search(line):
            raise InputError(f"{source}, line {number}, has a no-break space. Type a plain one.")
    data: Any
    try:
        _check_events(text, source)
        data = OmegaConf.to_container(OmegaConf.load(io.StringIO(_with_quoted_names(text))))
    except yaml.YAMLError as error:
        raise InputError(f"{source} is not valid: {_cause(error, text)}.") from None
    except OmegaConfBaseException as error:
        where = error.full_key or "a key"
        raise InputError(f"In {source}, {where} is neither a value nor a whole ${{key}}.") from None
    except InputError:
        raise  # it is a ValueError too
    except (OSError, ValueError):  # it holds a single value, or a number of thousands of digits
        data = None
    if not _has_entries(data, text):
        raise InputError(f"{source} must hold lines of the form `key: value`.")
    check_interpolations(data, source)
    return data


def _with_quoted_text(text: str, source: object) -> str:
    """Quote what was text to PyYAML, which wrote it, if `parse` might take it for a number."""
    counter = SizeCounter(source)
    resolver = yaml.resolver.Resolver()
    pieces = []
    position = 0
    previous_value = None
    for event in yaml.parse(text, yaml.SafeLoader):
        counter.add(event)
        value = getattr(event, "value", None)
        if value and not event.style and _DIGITS_AND_SIGNS.fullmatch(value):
            tag = resolver.resolve(yaml.ScalarNode, value, (True, False))
            is_misread = previous_value in TEXT_KEYS or _BASE_8_OR_60.fullmatch(value)
            if tag == resolver.DEFAULT_SCALAR_TAG and is_misread:
                pieces += [text[position : event.end_mark.index - len(value)], f"'{value}'"]
                position = event.end_mark.index
        previous_value = value
    return "".join(pieces) + text[position:]


def _with_quoted_names(text: str) -> str:
    """Quote the names of axes and states, such as NO or 1e3, that YAML would not read as text."""
    has_names = re.search("|".join(NAMED_KEYS), text, re.IGNORECASE)
    root = yaml.compose(text, yaml.SafeLoader) if has_names else None
    if not isinstance(root, yaml.MappingNode):
        return text
    names = set()
    for key, value in root.value:
        name = str(key.value).lower().partition(".")[0]
        if name in NAMED_KEYS:
            names |= set(_misread_names(value, values_too=name == "initial"))
    for node in sorted(names, key=lambda node: -node.end_mark.index):
        end = node.end_mark.index
        text = f"{text[: end - len(node.value)]}'{node.value}'{text[end:]}"
    return text


def _misread_names(node: Any, values_too: bool) -> Iterator[Any]:
    if isinstance(node, yaml.SequenceNode):
        for item in node.value:
            yield from _misread_names(item, values_too)
    elif isinstance(node, yaml.ScalarNode):
        if values_too and not node.style and _LIKE_A_TRUTH_VALUE.fullmatch(node.value):
            yield node
    elif all(key.value != "_target_" for key, _ in node.value):
        for key, value in node.value:
            is_plain = isinstance(key, yaml.ScalarNode) and not key.style
            if is_plain and _LIKE_NO_TEXT.fullmatch(key.value):
                yield key
            yield from _misread_names(value, values_too)


def _has_entries(data: Any, text: str) -> bool:
    if not isinstance(data, dict) or not data:
        return False
    # OmegaConf takes bare text, such as eps=1e-3, for one key without a value.
    is_bare_text = None in data.values() and ": " not in text
    return not is_bare_text


def _unquoted_lines(text: str) -> list[str]:
    """Return the lines without their comments and their quoted text, in which anything may be."""
    return [_QUOTED_OR_COMMENT.sub("", line) for line in text.splitlines()]


def _check_events(text: str, source: object) -> None:
    """Refuse a document that is too large, or that has a number which YAML would misread."""
    counter = SizeCounter(source)
    for event in yaml.parse(text, yaml.SafeLoader):
        is_unquoted = isinstance(event, yaml.ScalarEvent) and not event.style
        if is_unquoted and _BASE_8_OR_60.fullmatch(event.value):
            raise InputError(
                f"In {source}, line {event.start_mark.line + 1}, {event.value} would be read "
                "in base 8 or 60. Write a plain number, or put text in quotes."
            )
        counter.add(event)


def _cause(error: yaml.YAMLError, text: str) -> str:
    """Say in which line the mistake is, which is often before the one that the parser names."""
    if isinstance(error, yaml.reader.ReaderError):
        number = text[: error.position].count("\n") + 1
        return f"line {number} has the control character U+{error.character:04X}. Delete it"
    assert isinstance(error, yaml.MarkedYAMLError) and error.problem_mark
    lines = _unquoted_lines(text)
    index = error.problem_mark.line
    complaint = f"{error.context} {error.problem}"
    if "\\t" in complaint or (index < len(lines) and "\t" in lines[index]):
        return f"line {index + 1} has a tab. Use spaces"
    if error.context_mark and re.search("flow (seq|map)|quoted|simple key", complaint):
        index = error.context_mark.line  # where the bracket, the quote or the key begins
    if index and re.match(r"\s*[\w.]+[:=]\S", lines[index - 1]):
        index -= 1  # key:value or key=value is noticed only in the line after it
    causes = (cause for words, cause in _CAUSES.items() if words in complaint)
    return f"in line {index + 1}, {next(causes, _USUAL_CAUSE)}"
