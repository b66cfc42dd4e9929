"""A YAML file as plain data, within limits, and with errors in our own words."""

import codecs
import io
import re
from collections import Counter
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from neuralflow.errors import InputError

MAX_BYTES, MAX_VALUES, MAX_DEPTH = 2**20, 10_000, 20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_QUOTED_OR_COMMENT = re.compile(r""""[^"]*"|'[^']*'|#.*""")
ODD_SPACE = re.compile("[\u00a0\u2007\u202f]")
_ELSEWHERE = "Put large data in a file of its own, and load it in a `_target_`."
#: What the parser's complaints mean.
_CAUSES = {
    "duplicate key": "a key is given twice. Remove one",
    "flow sequence": "a [ is not closed, or a comma is missing",
    "flow mapping": "a { is not closed, or a comma is missing",
    "quoted scalar": "a quote is not closed, or a backslash stands in double quotes",
    "alias": "a value starts with *. Put it in quotes",
    "single document": "a second document starts. Remove the ---",
    "constructor": "a value starts with !. Put it in quotes",
}


def read_text(path: Path) -> str:
    """UTF-8, or the encoding that a byte-order mark names. A code page is never guessed."""
    with path.open("rb") as file:
        if len(data := file.read(MAX_BYTES + 1)) > MAX_BYTES:
            raise InputError(f"{path} is larger than the limit of 1 MB. {_ELSEWHERE}")
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(
            f"{path} is not UTF-8: line {line} seems to be in a legacy code page. Save the file "
            "as UTF-8."
        ) from None
    if "\0" in text:
        raise InputError(f"{path} seems to be UTF-16 without a byte-order mark. Save it as UTF-8.")
    return "\n".join(text.splitlines()) + "\n"


def parsed(text: str, source: object) -> dict[str, Any]:
    """Lines of the form `key: value`. Interpolations stay as they are."""
    bare = [_QUOTED_OR_COMMENT.sub("", line) for line in text.splitlines()]
    for number, line in enumerate(bare, 1):
        if ODD_SPACE.search(line):
            raise InputError(f"{source}, line {number}, has a no-break space. Type a plain one.")
    try:
        _check(text, source)
        data: Any = OmegaConf.to_container(OmegaConf.load(io.StringIO(text)))
    except yaml.YAMLError as error:
        raise InputError(f"{source} is not valid: {_cause(error, text, bare)}.") from None
    except OmegaConfBaseException as error:
        where = error.full_key or "a key"
        raise InputError(f"In {source}, {where} is neither a value nor a whole ${{key}}.") from None
    except InputError:
        raise
    except (OSError, ValueError):  # it holds a single value, or a number of thousands of digits
        data = None
    if not isinstance(data, dict) or not data or None in data.values() and ": " not in text:
        raise InputError(f"{source} must hold lines of the form `key: value`.")
    _limit_references(data, source)
    return data


def _check(text: str, source: object) -> None:
    """The limits, from the parser's events, which cost no recursion and expand no alias."""
    total, anchored, open_ = 0, dict[Any, tuple[int, int]](), list[list[Any]]()
    for event in yaml.parse(text, yaml.SafeLoader):
        if isinstance(event, yaml.CollectionEndEvent):
            anchor, before, depth = open_.pop()
            anchored[anchor], size = (total - before, depth + 1), 0
            depth += 1
        elif isinstance(event, yaml.AliasEvent):
            endless = any(event.anchor == each[0] for each in open_)
            size, depth = (1, MAX_DEPTH + 1) if endless else anchored.get(event.anchor, (1, 0))
        elif isinstance(event, yaml.CollectionStartEvent):
            open_.append([event.anchor, total, 0])
            size, depth = 1, 0
        else:
            size, depth = int(isinstance(event, yaml.ScalarEvent)), 0
            if size and not event.style and re.fullmatch(r"[-+]?(0\d+|\d+(:\d+)+)", event.value):
                raise InputError(
                    f"In {source}, line {event.start_mark.line + 1}, {event.value} would be read "
                    "in base 8 or 60. Write a plain number, or put text in quotes."
                )
        if open_:
            open_[-1][2] = max(open_[-1][2], depth)
        if len(open_) + depth > MAX_DEPTH:
            raise InputError(f"{source} is nested deeper than the limit of {MAX_DEPTH} levels.")
        if (total := total + size) > MAX_VALUES:
            raise _too_many(source)


def _limit_references(data: dict[str, Any], source: object) -> None:
    """Interpolations multiply as aliases do. Keys of one name are taken for one."""
    named: dict[str, Counter[str]] = {}

    def gather(value: Any, names: list[str]) -> None:
        if isinstance(value, dict | list):
            for name, item in value.items() if isinstance(value, dict) else enumerate(value):
                gather(item, [*names, str(name)])
        for target in re.findall(r"\$\{[\w.]*?(\w+)\}", value) if isinstance(value, str) else ():
            for name in set(names) - {target}:
                named.setdefault(name, Counter())[target] += 1

    gather(data, [])
    costs: dict[str, int] = {}
    for _ in range(2 * MAX_DEPTH):
        costs = {k: sum(n * costs.get(to, 1) for to, n in own.items()) for k, own in named.items()}
        if max(costs.values(), default=0) > MAX_VALUES:
            raise _too_many(source)


def _too_many(source: object) -> InputError:
    return InputError(
        f"{source} holds more than the limit of {MAX_VALUES:,} values, once its aliases and "
        f"references are written out. {_ELSEWHERE}"
    )


def _cause(error: yaml.YAMLError, text: str, bare: list[str]) -> str:
    if isinstance(error, yaml.reader.ReaderError):
        line = text[: error.position].count("\n") + 1
        return f"line {line} has the control character U+{error.character:04X}. Delete it"
    assert isinstance(error, yaml.MarkedYAMLError) and error.problem_mark
    line, said = error.problem_mark.line, f"{error.context} {error.problem}"
    if "\\t" in said or line < len(bare) and "\t" in bare[line]:
        return f"line {line + 1} has a tab. Use spaces"
    if error.context_mark and re.search("flow (seq|map)|quoted|simple key", said):
        line = error.context_mark.line
    if line and re.match(r"\s*[\w.]+[:=]\S", bare[line - 1]):
        line -= 1
    usual = "a colon, the space after it, or the indentation is wrong. Write `key: value`"
    return f"in line {line + 1}, {next((v for k, v in _CAUSES.items() if k in said), usual)}"
