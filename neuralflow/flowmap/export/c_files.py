"""A flow map as one C99 file and its header.

The file is the map's tables, the code of the folder `c/`, which is the same for all maps, and the
public functions. It does not include the header, so either may be renamed.
"""

from importlib import resources
from typing import NamedTuple

import numpy as np

from neuralflow.errors import InputError
from neuralflow.flowmap.description.layers import LayeredLink
from neuralflow.flowmap.description.whole import Description
from neuralflow.flowmap.export.c_tables import CTables, moving_weights
from neuralflow.flowmap.export.identifiers import c_comment
from neuralflow.flowmap.export.summary import Summary

#: The files of `c/` that follow the tables, in their order.
_CODE = (
    "vectors.c",
    "functions.c",
    "coordinates.c",
    "constraints.c",
    "coverage.c",
    "schedule.c",
    "blocks.c",
    "point.c",
    "calls.c",
)
_INCLUDES = ("float.h", "math.h", "stddef.h", "stdint.h", "string.h")
#: The weights of one time are formed on the stack, so there may be no more than these.
_MAX_MOVING_WEIGHTS = 2**16

#: That of a header's include guard, by which it is known as ours.
GUARD_ENDING = "_FLOW_MAP_H"
ONE_TIME_REMEDY = (
    "It cannot be exported or compiled for all times, but flow.export(path, t=flow.t_end) writes "
    "it for one time."
)
_USAGE = [
    "Each function returns 0, or 1 if an input or a time is not covered. Beyond the inputs' domain",
    "the states are extrapolated, and outside the interval they are NaN. Arrays are row-major. The",
    "functions allocate nothing and keep no state, so threads may share them. With as many outputs",
    "as inputs, y may be x. Compile with -O2 -march=native, and link with -lm.",
]


class _Function(NamedTuple):
    signature: str
    meaning: str
    call: str  # of the code in `c/`


def c_header(name: str, summary: Summary, dtype: np.dtype) -> str:
    prefix = name.upper()
    macros = {"N_INPUTS": len(summary.inputs), "N_OUTPUTS": len(summary.outputs)}
    definitions = [f"#define {prefix}_{key} {value}" for key, value in macros.items()]
    definitions.append(f"#define {prefix}_T_START ({summary.t_start!r})")
    t_end = summary.t_end if summary.fixed_time is None else summary.fixed_time
    definitions.append(f"#define {prefix}_T_END ({t_end!r})")
    parts = [
        c_comment([*summary.lines(), "", *_USAGE]),
        f"#ifndef {prefix}{GUARD_ENDING}\n#define {prefix}{GUARD_ENDING}\n",
        "#include <stddef.h>\n",
        "\n".join(definitions) + "\n",
        _declarations(_functions(name, summary, dtype)),
        "#endif\n",
    ]
    return "\n".join(parts)


def c_source(
    name: str, description: Description[LayeredLink], summary: Summary, dtype: np.dtype
) -> str:
    weights = moving_weights(description)
    if weights > _MAX_MOVING_WEIGHTS:
        raise InputError(
            f"This map has {weights:,} weights that move in time, and C has room for "
            f"{_MAX_MOVING_WEIGHTS:,}. {ONE_TIME_REMEDY}"
        )
    functions = _functions(name, summary, dtype)
    parts = [
        c_comment([f"The flow map {name}. Its header has the inputs, the outputs and the errors."]),
        "".join(f"#include <{header}>\n" for header in _INCLUDES),
        _declarations(functions),
        _number_types(dtype),
        code_of("links.h"),
        str(CTables(description, dtype)),
        *map(code_of, _CODE),
        *(f"{each.signature} {{\n    return {each.call};\n}}\n" for each in functions),
    ]
    return "\n".join(parts)


def code_of(file: str) -> str:
    return resources.files(__package__).joinpath("c").joinpath(file).read_text(encoding="utf-8")


def _real(dtype: np.dtype) -> str:
    return "float" if dtype == np.float32 else "double"


def _number_types(dtype: np.dtype) -> str:
    form = np.finfo(dtype)
    return (
        f"typedef {_real(dtype)} nf_real;\n"
        f"typedef uint{form.bits}_t nf_word;\n"
        f"#define NF_MANTISSA_BITS {form.nmant}\n"
        f"#define NF_EXPONENT_BIAS {form.maxexp - 1}\n"
    )


def _functions(name: str, summary: Summary, dtype: np.dtype) -> list[_Function]:
    """Return the public functions. For one time they have no t, and there is no trajectory."""
    real = _real(dtype)
    is_timed = summary.fixed_time is None
    x = f"const {real} *x"
    x_and_t = f"{x}, {real} t" if is_timed else x
    y = f"{real} *y"
    t = "t" if is_timed else "NF_LEAST_TIME"
    functions = [
        _Function(
            f"int {name}({x_and_t}, {y})",
            "One state: x[inputs] gives y[outputs].",
            f"nf_point(x, {t}, y)",
        ),
        _Function(
            f"int {name}_batch(size_t n, {x_and_t}, {y}, unsigned char *covered)",
            "x[n][inputs] gives y[n][outputs], and 1 or 0 in covered[n], which may be NULL.",
            f"nf_batch(n, x, {t}, y, covered)",
        ),
        _Function(
            f"int {name}_jacobian({x_and_t}, {y}, {real} *dy_dx)",
            "One state, and its derivatives dy_dx[outputs][inputs].",
            f"nf_jacobian(x, {t}, y, dy_dx)",
        ),
    ]
    trajectory = _Function(
        f"int {name}_trajectory({x}, size_t n_times, const {real} *times, {y})",
        "x[inputs] gives y[n_times][outputs]. Times in the order of the flow are the fastest.",
        "nf_trajectory(x, n_times, times, y)",
    )
    return [*functions, trajectory] if is_timed else functions


def _declarations(functions: list[_Function]) -> str:
    lines = "\n".join(f"/* {each.meaning} */\n{each.signature};\n" for each in functions)
    return f'#ifdef __cplusplus\nextern "C" {{\n#endif\n\n{lines}\n#ifdef __cplusplus\n}}\n#endif\n'
