"""A torch field as C, with its exact Jacobian, so that no equation is typed a second time.

torch records the field's operations for one state. They are replayed on arrays of SymPy's symbols,
and SymPy differentiates the result and shares the common subexpressions.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy
import torch
from sympy.codegen.rewriting import create_expand_pow_optimization
from torch import Tensor
from torch.fx.experimental.proxy_tensor import make_fx

Field = Callable[[Tensor, Tensor, Tensor], Tensor]

#: NumPy's equivalents of those operations of torch that the benchmarks' fields use.
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "rsub": lambda a, b: b - a,
    "mul": operator.mul,
    "neg": operator.neg,
    "mm": operator.matmul,
    "getitem": operator.getitem,
    "unbind": lambda a, axis=0: list(np.moveaxis(a, axis, 0)),
    "stack": np.stack,
    "cat": np.concatenate,
    "view": np.reshape,
    "permute": np.transpose,
    "slice": lambda a, axis, start, end: a.take(range(a.shape[axis])[start:end], axis),
    "index_select": lambda a, axis, indices: a.take(indices, axis),
    "ones_like": np.ones_like,
}
_as_products = create_expand_pow_optimization(4)


class Model(NamedTuple):
    """`header` is C that defines STATES, INPUTS, `start`, `field` and `jacobian` for a `real`."""

    header: str
    state_count: int


class _Replay(torch.fx.Interpreter):
    def get_attr(self, target: Any, args: Any, kwargs: Any) -> Any:
        return super().get_attr(target, args, kwargs).numpy()

    def call_function(self, target: Any, args: Any, kwargs: Any) -> Any:
        name = target.__name__.partition(".")[0]
        if name not in _OPERATIONS or kwargs.keys() - {"pin_memory"}:
            raise NotImplementedError(f"Add {target} with {dict(kwargs)} to _OPERATIONS.")
        return _OPERATIONS[name](*args)


def _symbols(name: str, count: int) -> np.ndarray:
    return np.array([sympy.Symbol(f"{name}[{index}]") for index in range(count)])


def _function(signature: str, results: dict[int, Any]) -> str:
    """Return a C function that sets these entries of its argument `out`."""
    shared, expressions = sympy.cse(list(results.values()))
    targets = [f"const real {symbol}" for symbol, _ in shared] + [f"out[{k}]" for k in results]
    values = [value for _, value in shared] + expressions
    lines = [f"    {a} = {sympy.ccode(_as_products(b))};\n" for a, b in zip(targets, values)]
    return f"static inline void {signature} {{\n{''.join(lines)}}}\n"


def model_in_c(field: Field, inputs: Sequence[str], initial: Sequence[str | float]) -> Model:
    """Translate field(t, y, p). Each entry of `initial` is a number or the name of an input.

    The Jacobian is stored by columns, and its zeros are not written.
    """
    d = len(initial)
    y = _symbols("y", d)
    p = _symbols("p", len(inputs))
    examples = [torch.ones(shape, dtype=torch.float64) for shape in ((), y.shape, p.shape)]
    field(*examples)  # so that the tables which it caches are constants of the record
    record = make_fx(lambda t, y, p: field(t, y, p))(*examples)
    rates = sympy.Matrix(_Replay(record).run(sympy.Symbol("t"), y, p))
    by_columns = rates.jacobian(list(y)).T
    named = dict(zip(inputs, p))
    start = [named[entry] if isinstance(entry, str) else sympy.Float(entry) for entry in initial]
    arguments = "double t, const real *restrict y, const real *restrict p, real *restrict out"
    parts = [
        f"enum {{ STATES = {d}, INPUTS = {len(inputs)} }};\n",
        _function("start(const real *restrict p, real *restrict out)", dict(enumerate(start))),
        _function(f"field({arguments})", dict(enumerate(rates))),
        _function(f"jacobian({arguments})", {k: v for k, v in enumerate(by_columns) if v != 0}),
    ]
    return Model("\n".join(parts), d)
