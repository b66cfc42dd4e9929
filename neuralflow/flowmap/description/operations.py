"""The array functions in which a flow map's formulas are written, beside Python's operators.

The same formulas run on NumPy arrays, on tensors, and on the symbols from which a graph is
recorded. Each part of a description holds the `Operations` that suit its arrays.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from itertools import accumulate
from typing import Any, TypeVar

import numpy as np

#: A NumPy array, a tensor, or a symbol that stands for one.
Array = Any

_Part = TypeVar("_Part")

#: Above this argument, softplus is the identity, as in torch.
SOFTPLUS_THRESHOLD = 20.0


@dataclass(frozen=True)
class Operations:
    """Those without a comment do what NumPy's functions of these names do."""

    array: Callable[[np.ndarray], Array]  # of this library, from NumPy's
    where: Callable[[Array, Array, Array], Array]
    maximum: Callable[[Array, Array], Array]
    minimum: Callable[[Array, Array], Array]
    abs: Callable[[Array], Array]
    log: Callable[[Array], Array]
    sinh: Callable[[Array], Array]
    arcsinh: Callable[[Array], Array]
    concatenate: Callable[[list[Array], int], Array]
    transpose: Callable[[Array, list[int]], Array]
    searchsorted: Callable[[Array, Array], Array]
    split: Callable[[Array, list[int]], Sequence[Array]]  # the last axis, into parts of these sizes
    dot: Callable[[Array, Array], Array]  # along the last axis, which stays with the length 1
    affine: Callable[[Array, Array, Array], Array]  # W a + b, from W, a and b
    merged: Callable[[Array, int], Array]  # (..., j, k, n) as (..., j·k, n), given j·k
    activations: dict[str, Callable[[Array], Array]]  # they may overwrite their argument
    #: Whether all entries are false. Where the values cannot be read, the answer is no.
    is_surely_none: Callable[[Array], bool]


def _sigmoid(a: np.ndarray) -> np.ndarray:
    return 0.5 + 0.5 * np.tanh(0.5 * a)


def _silu(a: np.ndarray) -> np.ndarray:
    return a * _sigmoid(a)


def _gelu(a: np.ndarray) -> np.ndarray:
    erfc = np.frompyfunc(math.erfc, 1, 1)
    return 0.5 * a * erfc(-math.sqrt(0.5) * a).astype(a.dtype)


def _softplus(a: np.ndarray) -> np.ndarray:
    return np.where(a > SOFTPLUS_THRESHOLD, a, np.logaddexp(a, 0))


def _split(a: Array, sizes: list[int]) -> list[Array]:
    return [a[..., last - size : last] for size, last in zip(sizes, accumulate(sizes))]


def _affine(weight: np.ndarray, a: np.ndarray, bias: np.ndarray) -> np.ndarray:
    product = weight.dot(a) if weight.ndim == a.ndim == 2 else weight @ a  # `dot` starts sooner
    product += bias
    return product


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.add.reduce(a * b, -1, keepdims=True)


def _merged(a: np.ndarray, rows: int) -> np.ndarray:
    return a.reshape((*a.shape[:-3], rows, a.shape[-1]))


def _is_none(mask: np.ndarray) -> bool:
    return not np.count_nonzero(mask)


NUMPY = Operations(
    array=np.asarray,
    where=np.where,
    maximum=np.maximum,
    minimum=np.minimum,
    abs=np.abs,
    log=np.log,
    sinh=np.sinh,
    arcsinh=np.arcsinh,
    concatenate=np.concatenate,
    transpose=np.transpose,
    searchsorted=np.ndarray.searchsorted,
    split=_split,
    dot=_dot,
    affine=_affine,
    merged=_merged,
    activations={
        "sigmoid": _sigmoid,
        "silu": _silu,
        "gelu": _gelu,
        "softplus": _softplus,
    },
    is_surely_none=_is_none,
)


def converted(part: _Part, ops: Operations) -> _Part:
    """Return a part of a description with the arrays of another library, or of another precision.

    It goes into tuples, and into the dataclasses that hold operations. All else stays.
    """
    value: Any = part
    if isinstance(value, np.ndarray):
        value = ops.array(value)
    elif isinstance(value, tuple):
        value = tuple(converted(each, ops) for each in value)
    elif isinstance(getattr(value, "ops", None), Operations):
        entries = {each.name: converted(getattr(value, each.name), ops) for each in fields(value)}
        value = replace(value, **entries | {"ops": ops})
    return value
