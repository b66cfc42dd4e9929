"""Operations that record an ONNX graph while a flow map's formulas run on symbols.

They use only operators that onnxruntime has in float64. So sinh, asinh, softplus and the normal
distribution function are composed of others.
"""

import math
from collections.abc import Callable
from functools import cache, partial, partialmethod
from itertools import count
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper
from scipy import special

from neuralflow.flowmap.description.operations import NUMPY, SOFTPLUS_THRESHOLD, Array, Operations

#: The function erfcx(z) is a polynomial of this degree in (z − c) / (z + c), for 0 ≤ z ≤ the limit.
_ERFCX_DEGREE = 20
_ERFCX_CENTER = 3.0
_ERFCX_LIMIT = 7.0  # beyond it, erfc is below 1e-22
#: Above this, 1 + a² is a² to rounding. Its square still fits into a float32.
_LARGE = 1e18


class Symbol:
    """A value of the graph, with the operators of an array."""

    __array_ufunc__ = None  # NumPy then leaves its operators to this class

    def __init__(self, graph: "Graph", name: str) -> None:
        self.graph = graph
        self.name = name

    def _operator(self, kind: str, *others: Array) -> "Symbol":
        return self.graph.node(kind, self, *others)

    def _reflected(self, kind: str, other: Array) -> "Symbol":
        return self.graph.node(kind, other, self)

    __add__: Any = partialmethod(_operator, "Add")
    __radd__: Any = partialmethod(_reflected, "Add")
    __sub__: Any = partialmethod(_operator, "Sub")
    __rsub__: Any = partialmethod(_reflected, "Sub")
    __mul__: Any = partialmethod(_operator, "Mul")
    __rmul__: Any = partialmethod(_reflected, "Mul")
    __truediv__: Any = partialmethod(_operator, "Div")
    __rtruediv__: Any = partialmethod(_reflected, "Div")
    __matmul__: Any = partialmethod(_operator, "MatMul")
    __rmatmul__: Any = partialmethod(_reflected, "MatMul")
    __and__: Any = partialmethod(_operator, "And")
    __rand__: Any = partialmethod(_reflected, "And")
    __lt__: Any = partialmethod(_operator, "Less")
    __le__: Any = partialmethod(_operator, "LessOrEqual")
    __gt__: Any = partialmethod(_operator, "Greater")
    __ge__: Any = partialmethod(_operator, "GreaterOrEqual")
    __neg__: Any = partialmethod(_operator, "Neg")
    __abs__: Any = partialmethod(_operator, "Abs")

    @property
    def T(self) -> "Symbol":
        return self.graph.node("Transpose", self, perm=[1, 0])

    def __getitem__(self, key: tuple[Any, ...]) -> "Symbol":
        """The key is an ellipsis, then a slice or an array of indices, and then only colons."""
        _, index, *colons = key
        axis = -1 - len(colons)
        if isinstance(index, np.ndarray):
            return self.graph.node("Gather", self, index, axis=axis)
        stop = np.iinfo(np.int64).max if index.stop is None else index.stop
        return self.graph.node("Slice", self, *np.array([[index.start or 0], [stop], [axis]]))

    def reshape(self, shape: tuple[int, ...]) -> "Symbol":
        return self.graph.node("Reshape", self, np.array(shape, np.int64))

    def clip(self, max: float) -> "Symbol":
        return self.graph.node("Min", self, max)


class Graph:
    """The nodes and constants of a model whose real numbers have one `dtype`."""

    def __init__(self, dtype: np.dtype) -> None:
        self.dtype = dtype
        self.element_type = helper.np_dtype_to_tensor_dtype(dtype)
        self.nodes: list[onnx.NodeProto] = []
        self.constants: dict[tuple[Any, ...], onnx.TensorProto] = {}
        self._numbers = count()
        node = self.node
        self.ops = Operations(
            array=np.asarray,
            where=partial(node, "Where"),
            maximum=partial(node, "Max"),
            minimum=partial(node, "Min"),
            abs=partial(node, "Abs"),
            log=partial(node, "Log"),
            sinh=self._sinh,
            arcsinh=self._arcsinh,
            concatenate=lambda parts, axis: node("Concat", *parts, axis=axis),
            transpose=lambda a, axes: node("Transpose", a, perm=axes),
            searchsorted=lambda ascending, value: self.count_of(value > ascending),
            split=NUMPY.split,
            dot=lambda a, b: node("ReduceSum", a * b, np.array([-1])),
            affine=lambda weight, a, bias: weight @ a + bias,
            merged=lambda a, rows: a.reshape((rows, -1)),
            activations={
                "sigmoid": self._sigmoid,
                "silu": lambda a: a / (1 + node("Exp", -a)),
                "gelu": lambda a: a * self._normal(a),
                "softplus": self._softplus,
            },
            is_surely_none=lambda mask: False,
        )

    def node(self, kind: str, *inputs: Array, **attributes: Any) -> Symbol:
        result = self._new_symbol(kind)
        names = [self._name_of(each) for each in inputs]
        self.nodes.append(helper.make_node(kind, names, [result.name], **attributes))
        return result

    def count_of(self, mask: Symbol) -> Symbol:
        """Return the number of true entries."""
        ones = self.node("Cast", mask, to=onnx.TensorProto.INT64)
        return self.node("ReduceSum", ones, keepdims=0)

    def loop(self, times: Array, body: Callable[[Symbol], Symbol], matrix: Symbol) -> Symbol:
        """Apply the body to a matrix so many times, which may be none."""
        outer_nodes = self.nodes
        self.nodes = []
        number = self._new_symbol("iteration")
        goes_on = self._new_symbol("condition")
        before = self._new_symbol("states")
        still_goes_on = self.node("Identity", goes_on)
        after = body(before)
        inputs = [
            helper.make_tensor_value_info(number.name, onnx.TensorProto.INT64, []),
            helper.make_tensor_value_info(goes_on.name, onnx.TensorProto.BOOL, []),
            helper.make_tensor_value_info(before.name, self.element_type, [None, None]),
        ]
        outputs = [
            helper.make_tensor_value_info(still_goes_on.name, onnx.TensorProto.BOOL, []),
            helper.make_tensor_value_info(after.name, self.element_type, [None, None]),
        ]
        graph = helper.make_graph(self.nodes, f"body_of_{number.name}", inputs, outputs)
        self.nodes = outer_nodes
        return self.node("Loop", times, np.array(True), matrix, body=graph)

    def _new_symbol(self, kind: str) -> Symbol:
        return Symbol(self, f"{kind.lower()}_{next(self._numbers)}")

    def _name_of(self, value: Array) -> str:
        """Python's numbers and NumPy's real arrays become constants of the graph's dtype."""
        if isinstance(value, Symbol):
            return value.name
        is_real = isinstance(value, int | float) or value.dtype.kind == "f"
        array = np.asarray(value, self.dtype if is_real else None)
        key = (array.dtype.str, array.shape, array.tobytes())
        if key not in self.constants:
            self.constants[key] = numpy_helper.from_array(array, self._new_symbol("constant").name)
        return self.constants[key].name

    def _sigmoid(self, a: Symbol) -> Symbol:
        return self.node("Sigmoid", a)

    def _log1p(self, a: Symbol) -> Symbol:
        """The quotient restores what the rounding of 1 + a has lost."""
        rounded = 1 + a
        return self.node("Log", rounded) + (a - (rounded - 1)) / rounded

    def _sinh(self, a: Symbol) -> Symbol:
        """It is tanh a · cosh a, in which nothing cancels near zero."""
        growing = self.node("Exp", a)
        return self.node("Tanh", a) * (growing + 1 / growing) * 0.5

    def _arcsinh(self, a: Symbol) -> Symbol:
        """For a ≥ 0 it is log(1 + a (1 + a / (1 + √(1 + a²))))."""
        limited = self.node("Min", abs(a), _LARGE)
        ratio = limited / (1 + self.node("Sqrt", 1 + limited * limited))
        size = self._log1p(abs(a) * (1 + ratio))
        return self.node("Where", a < 0, -size, size)

    def _softplus(self, a: Symbol) -> Symbol:
        below = self.node("Max", a, 0) + self._log1p(self.node("Exp", -abs(a)))
        return self.node("Where", a > SOFTPLUS_THRESHOLD, a, below)

    def _normal(self, a: Symbol) -> Symbol:
        """Φ(−|a|) = ½ exp(−z²) erfcx(z), with z = |a| / √2."""
        z = self.node("Min", abs(a) * math.sqrt(0.5), _ERFCX_LIMIT)
        mapped = (z - _ERFCX_CENTER) / (z + _ERFCX_CENTER)
        erfcx: Array = 0.0
        for coefficient in reversed(_erfcx_coefficients()):
            erfcx = erfcx * mapped + coefficient
        tail = self.node("Exp", -(z * z)) * erfcx * 0.5
        return self.node("Where", a < 0, tail, 1 - tail)


@cache
def _erfcx_coefficients() -> list[float]:
    """Return those of the powers, from interpolation at Chebyshev points."""

    def erfcx(mapped: np.ndarray) -> np.ndarray:
        return special.erfcx(_ERFCX_CENTER * (1 + mapped) / (1 - mapped))

    end = (_ERFCX_LIMIT - _ERFCX_CENTER) / (_ERFCX_LIMIT + _ERFCX_CENTER)
    series = np.polynomial.Chebyshev.interpolate(erfcx, _ERFCX_DEGREE, [-1, end])
    return series.convert(kind=np.polynomial.Polynomial).coef.real.tolist()
