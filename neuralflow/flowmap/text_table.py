"""Reads a table of numbers from text, as spreadsheets, pandas, NumPy, R and people write it.

The encoding, the delimiter, the decimal mark and the header are found from the file. What could be
read in two ways is refused. Lines and columns count from 1, as in an editor.
"""

import codecs
import csv
import math
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from neuralflow.errors import InputError

#: UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
#: In the order of preference. The space stands for any run of white space.
_DELIMITERS = ";\t|, "
#: The delimiter is chosen by so many lines at the end of the file.
_SAMPLE_LINES = 200
#: A spreadsheet's #N/A or #DIV/0! is a cell, and no comment.
_COMMENT = re.compile(r"\s*(?:#(?!N/A|[A-Z/0]+[!?])|%|//)[#%]*")
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_MISSING = re.compile(r"[-+]?(?:nan|inf|infinity)|n/?a|null|none|#.*", re.IGNORECASE)
_UNIT = re.compile(r"-|%|[(\[].*|.+/.+")
_INDEX_NAME = re.compile(r"|#|index|id|row|Unnamed: \d+", re.IGNORECASE)
#: The typographic minus, Fortran's exponent, and the marks that only ever separate thousands.
_PLAIN_SIGNS = str.maketrans("−dDE’\u00a0\u202f", "-eee'''")


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{thousands}' ]\d{{3}})+"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d+)?")


#: A number, by its decimal mark.
_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


class Table(NamedTuple):
    values: np.ndarray  # (rows, columns)
    names: tuple[str, ...] | None


class _Row(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool


def read_table(data: bytes, source: str) -> Table:
    """Return the numbers in a file's bytes, and the header's names. Errors name `source`."""
    lines = re.split(r"\r\n?|\n", _decoded(data, source))
    delimiter = _delimiter([line for line in lines if line.strip() and not _COMMENT.match(line)])
    rows = list(_rows(lines, delimiter))
    start = next((k for k, row in enumerate(rows) if _is_data(row)), None)
    if start is None:
        raise InputError(f"{source} has no rows of numbers. Put one point in each line.")
    body = [row for row in rows[start:] if not row.is_comment]
    width = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    header = _header(rows[:start], body, width)
    if header is None and _has_numbered_columns(body):
        numbered = body.pop(0)
        columns = [k for k, cell in enumerate(numbered.cells) if cell]
    else:
        columns = _columns(header, body, width, source)
    _check_widths(body, max(width, len(header.cells) if header else 0), source)
    return Table(_values(body, columns, delimiter, source), _names(header, columns, source))


def _decoded(data: bytes, source: str) -> str:
    encodings = [name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)]
    if not encodings and b"\0" in data:  # a digit's other byte in UTF-16
        is_little_endian = data[1::2].count(0) > data[::2].count(0)
        encodings = ["utf-16-le" if is_little_endian else "utf-16-be"]
    for encoding in encodings or ["utf-8-sig", "cp1252"]:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.rstrip("\x1a")  # DOS ends a file so
    raise InputError(f"{source} is no table in plain text. Save it as CSV in UTF-8, or as .npy.")


def _delimiter(lines: list[str]) -> str:
    """Return the delimiter that leaves the fewest cells which are no numbers."""
    sample = lines[-_SAMPLE_LINES:]

    def badness(delimiter: str) -> tuple[bool, int]:
        cells = [cell for line in sample for cell in _split(line, delimiter) if cell]
        numbers = sum(map(_is_number, cells))
        return numbers == 0, len(cells) - numbers

    common = [each for each in _DELIMITERS if 2 * sum(each in x for x in sample) > len(sample)]
    if common and _is_one_column(lines):
        common = []
    return min([*common, _DELIMITERS[0]], key=badness)


def _is_one_column(lines: list[str]) -> bool:
    """Whether lines such as 1,5 are one number each. Two columns have two names, and no 05."""
    first, *others = (line.strip().translate(_PLAIN_SIGNS) for line in lines)
    if not all(map(_NUMBER[","].fullmatch, others)):
        return False
    if _is_number(first):
        return any(re.search(r"[, ]0\d", line) for line in others)
    return ("," if "," in "".join(others) else " ") not in first


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [(quoted or bare).strip() for quoted, bare in _WORD.findall(line)]
    if '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def _rows(lines: list[str], delimiter: str) -> Iterator[_Row]:
    """Yield the rows that hold anything, without the empty cells at their ends."""
    for number, line in enumerate(lines, 1):
        comment = _COMMENT.match(line)
        if comment and line[comment.end() :].startswith(delimiter) and delimiter != " ":
            comment = None  # the first column is called # or %
        cells = _split(line[comment.end() :] if comment else line, delimiter)
        if comment and len(cells) == 1:
            cells = re.split(r"[\s,;]+", cells[0])  # np.savetxt takes any text as its header
        while cells and not cells[-1]:
            cells.pop()
        if cells and not re.fullmatch(r'"?sep=.?"?', line):  # Excel's note of the delimiter
            yield _Row(number, cells, comment is not None)


def _is_number(cell: str) -> bool:
    plain = cell.translate(_PLAIN_SIGNS)
    return any(pattern.fullmatch(plain) for pattern in _NUMBER.values())


def _is_data(row: _Row) -> bool:
    """Whether a row is a point, if perhaps one with bad cells, and no title or header."""
    cells = [cell for cell in row.cells if cell]
    others = [cell for cell in cells if not _is_number(cell)]
    is_mostly_numbers = 2 * len(others) <= len(cells)
    return not row.is_comment and (is_mostly_numbers or all(map(_MISSING.fullmatch, others)))


def _header(above: list[_Row], body: list[_Row], width: int) -> _Row | None:
    """Return the last row above the numbers that names each column. Units come second to names."""
    candidates = []
    for row in reversed(above):
        if len(row.cells) == width or (len(row.cells) > width and not row.is_comment):
            candidates.append(row)
        elif len(row.cells) == width - 1 and not row.is_comment and _starts_with_labels(body):
            # R writes no header cell for the index.
            candidates.append(_Row(row.line, ["", *row.cells], is_comment=False))
    return min(
        candidates,
        key=lambda row: (row.is_comment, any(map(_UNIT.fullmatch, row.cells))),
        default=None,
    )


def _starts_with_labels(body: list[_Row]) -> bool:
    """Whether the first column counts the rows, or names them."""
    first = [row.cells[0] for row in body]
    if not any(map(_is_number, first)):
        return True
    return any(first == [str(start + k) for k in range(len(first))] for start in (0, 1))


def _has_numbered_columns(body: list[_Row]) -> bool:
    """Whether the first row is the 0, 1, 2, … that pandas writes for columns without names."""
    labels = body[0].cells if body[0].cells[0] else body[0].cells[1:]
    if len(body) == 1 or labels != [str(k) for k in range(len(labels))]:
        return False
    has_index = not body[0].cells[0]
    return has_index or not any(all(map(str.isdecimal, row.cells)) for row in body[1:])


def _columns(header: _Row | None, body: list[_Row], width: int, source: str) -> list[int]:
    """Return the positions of the columns that are neither empty throughout nor an index."""
    labels = header.cells if header else [""] * width
    filled = {k for row in body for k, cell in enumerate(row.cells) if cell}
    columns = [k for k, label in enumerate(labels) if label or k in filled]
    if len(columns) == 1:
        return columns
    if header is None:
        if columns[0] == 0 and body[0].cells[0].isdecimal() and _starts_with_labels(body):
            raise InputError(
                f"In {source}, column 1 counts the rows. Delete it, or if it is an axis, add a "
                "header with the columns' names."
            )
        return columns
    while len(columns) > 1 and _INDEX_NAME.fullmatch(labels[columns[0]]):
        cells = [row.cells[columns[0]] for row in body if len(row.cells) > columns[0]]
        if labels[columns[0]] and any(_is_number(x) and not x.isdecimal() for x in cells):
            break  # an axis that has such a name
        columns.pop(0)
    return columns


def _check_widths(body: list[_Row], width: int, source: str) -> None:
    for row in body:
        if len(row.cells) > width:
            raise InputError(
                f"In {source}, line {row.line}, column {len(row.cells)} is beyond the {width} of "
                "the other lines. Delete the cell, or write a decimal point for a decimal comma."
            )


def _values(body: list[_Row], columns: list[int], delimiter: str, source: str) -> np.ndarray:
    cells = [(row.line, k + 1, "".join(row.cells[k : k + 1])) for row in body for k in columns]
    mark = _decimal_mark(cells, delimiter, source)
    to_python = str.maketrans(mark, ".", "' " + ("," if mark == "." else "."))
    values = []
    for line, column, cell in cells:
        plain = cell.translate(_PLAIN_SIGNS)
        is_number = _NUMBER[mark].fullmatch(plain)
        values.append(float(plain.translate(to_python)) if is_number else math.nan)
        if not math.isfinite(values[-1]):
            found = f"is {cell[:40]!r}" if cell else "is empty"
            raise InputError(
                f"In {source}, line {line}, column {column} {found}. Write a finite number such as "
                f"1{mark}5e-3 there, or delete the line or the column."
            )
    return np.reshape(values, (len(body), len(columns)))


def _decimal_mark(cells: list[tuple[int, int, str]], delimiter: str, source: str) -> str:
    """Return the mark of most cells that tell. One such as 1,234 can be read with either."""
    votes: Counter[str] = Counter()
    undecided = []
    for line, column, cell in cells:
        plain = cell.translate(_PLAIN_SIGNS)
        if "," in plain or "." in plain:
            marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(plain)]
            if len(marks) == 1:
                votes.update(marks)
            elif marks:
                undecided.append((line, column, cell))
    usual = "," if delimiter == ";" and all("," in cell for *_, cell in undecided) else "."
    mark = votes.most_common(1)[0][0] if votes else usual
    # The other mark is taken to separate thousands only if some cell has both.
    other = "," if mark == "." else "."
    if any(mark in cell and other in cell for *_, cell in cells):
        return mark
    for line, column, cell in undecided:
        if other in cell:
            raise InputError(
                f"In {source}, line {line}, column {column}, {cell} may be a fraction or a number "
                "of thousands. Write all numbers with a decimal point, and no other marks."
            )
    return mark


def _names(header: _Row | None, columns: list[int], source: str) -> tuple[str, ...] | None:
    if header is None:
        return None
    names = [header.cells[k] for k in columns]
    for position, (name, k) in enumerate(zip(names, columns)):
        if not name or name in names[:position]:
            fault = f"repeats the name {name!r}" if name else "has no name"
            raise InputError(
                f"In {source}, line {header.line}, column {k + 1} {fault}. Give each column a name "
                "of its own."
            )
    return tuple(names)
