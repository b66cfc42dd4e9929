"""A flow map as one Python file that needs NumPy alone.

The file is a copy of the modules of `description/`, followed by the map's own description.
"""

import base64
import builtins
import keyword
import re
import textwrap
from dataclasses import fields, is_dataclass
from importlib import resources
from typing import Any

import numpy as np

from neuralflow.flowmap.description.layers import LayeredLink
from neuralflow.flowmap.description.whole import Description
from neuralflow.flowmap.export.identifiers import identifier, python_comment
from neuralflow.flowmap.export.summary import Summary

_PACKAGE = "neuralflow.flowmap.description"
MODULES = (
    "operations",
    "coordinates",
    "constraints",
    "coverage",
    "layers",
    "schedule",
    "whole",
    "batches",
    "interface",
)
_INDENT = " " * 4
_MAX_LISTED = 32  # the numbers of a larger array are written as bytes
_LINE_BYTES = 57

_READER = '''
import base64


def _array(shape, dtype, text):
    """Return the array whose little-endian bytes the text holds in base64."""
    return np.frombuffer(base64.b64decode(text), "<" + dtype).astype(dtype).reshape(shape)


def _rounded(values):
    return values.astype("{dtype}", copy=False) if values.dtype.kind == "f" else values
'''


def python_source(
    stem: str, description: Description[LayeredLink], summary: Summary, dtype: np.dtype
) -> str:
    code = "\n\n".join([*map(_copy_of, MODULES), _READER.format(dtype=dtype.name)])
    name = identifier(stem, _names_in_use(code))
    arguments = [
        f"converted({_expression(description, dtype)}, replace(NUMPY, array=_rounded))",
        *map(repr, (summary.inputs, summary.outputs, summary.axes.ranges)),
    ]
    calls = "(x, t)" if summary.fixed_time is None else "(x)"
    usage = [
        f"A flow map in NumPy. Import `{name}` from this file, and call it as {name}{calls}.",
        "It also has trajectory(x, times), covers(x), inputs, outputs and domain.",
        "",
    ]
    # Python takes the file's encoding from a comment in its first two lines, so those are ours.
    heading = python_comment(usage + summary.lines())
    return f"{heading}\n{code}\n\n{name} = {_call('NumPyMap', arguments)}\n"


def _copy_of(module: str) -> str:
    source = resources.files(_PACKAGE).joinpath(f"{module}.py").read_text(encoding="utf-8")
    return re.sub(rf"^from {re.escape(_PACKAGE)}\..*\n", "", source, flags=re.MULTILINE)


def _names_in_use(code: str) -> set[str]:
    """Return the keywords, and the global names that the code defines or reads."""
    module = compile(code, "<flow map>", "exec")
    built_in = {name for name in dir(builtins) if re.search(rf"(?<![\w.`]){name}\(", code)}
    return {*keyword.kwlist, *module.co_names, *built_in}


def _expression(value: Any, dtype: np.dtype) -> str:
    """Return Python code for a part of a description. Each part gets NumPy's operations."""
    if isinstance(value, np.ndarray):
        return _array_expression(value.astype(dtype) if value.dtype.kind == "f" else value)
    if is_dataclass(value):
        names = [each.name for each in fields(value) if each.init and each.name != "ops"]
        entries = [f"{name}={_expression(getattr(value, name), dtype)}" for name in names]
        return _call(type(value).__name__, entries)
    if type(value) is tuple and not all(isinstance(each, int) for each in value):
        return _call("", [_expression(each, dtype) for each in value])
    return repr(value)


def _array_expression(values: np.ndarray) -> str:
    kind = values.dtype.str[1:]
    if 0 < values.size <= _MAX_LISTED:
        return f"np.array({values.tolist()!r}, {kind!r})"
    data = values.astype(f"<{kind}").tobytes()
    chunks = [data[first : first + _LINE_BYTES] for first in range(0, len(data), _LINE_BYTES)]
    text = "\n".join(base64.b64encode(chunk).decode() for chunk in chunks)
    return f'_array({values.shape}, {kind!r}, """\n{text}\n""")'


def _call(function: str, arguments: list[str]) -> str:
    lines = "".join(f"{argument},\n" for argument in arguments)
    return f"{function}(\n{textwrap.indent(lines, _INDENT)})"
