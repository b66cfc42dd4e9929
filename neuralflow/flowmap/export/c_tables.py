"""A flow map's description as the macros and constant arrays that the files in `c/` read.

`c/links.h` has the layout of the links. All their numbers are in one array, to which the others
hold offsets. So no table holds a pointer, and all can stay in read-only memory.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from neuralflow.flowmap.description.constraints import MAX_RESCALINGS, MIN_WEIGHT, Constraints
from neuralflow.flowmap.description.coverage import Balls
from neuralflow.flowmap.description.layers import Layer, LayeredLink
from neuralflow.flowmap.description.operations import SOFTPLUS_THRESHOLD
from neuralflow.flowmap.description.whole import Description
from neuralflow.stepping.dense_output import TERMS

_NUMBERS_PER_LINE = 4
_INTEGERS_PER_LINE = 16
#: A loop over whole vectors may pass an array's end by fewer numbers than the widest one has.
_OVERRUN = 16
_ROW_MULTIPLE = 8  # `c/links.h` says why
_HIDDEN_FACTOR = -1 / math.log(2)  # `c/links.h` says why
_FIXED = -1  # in place of the offset of a layer's polynomials


class _LinkRow(NamedTuple):
    """An `nf_link`."""

    start: float
    period: float
    repeats: int
    first_link: int
    networks: int
    read_count: int
    reads: int
    center: int
    has_bypass: bool
    is_residual: bool
    first_layer: int
    last_layer: int
    steps: int
    step_ends: int


class _LayerRow(NamedTuple):
    """An `nf_layer`."""

    inputs: int
    outputs: int
    weights: int
    polynomials: int


class CTables:
    """The text is `str` of this. `dtype` is NumPy's float64 or float32."""

    def __init__(self, description: Description[LayeredLink], dtype: np.dtype) -> None:
        self._description = description
        self._is_single = dtype == np.float32
        self._lines: list[str] = []
        self._numbers: list[np.ndarray] = []
        self._number_count = 0
        self._reads: list[int] = []
        self._layers: list[_LayerRow] = []
        self._add_coordinates()
        self._add_constraints()
        self._add_coverage()
        self._add_sizes()
        self._add_links()

    def __str__(self) -> str:
        return "\n".join(self._lines) + "\n"

    def _add_coordinates(self) -> None:
        """The matrix of the start is stored by its nonzero entries, row after row."""
        coordinates = self._description.coordinates
        d = coordinates.state_count
        matrix = np.eye(d) if coordinates.matrix is None else coordinates.matrix
        offset = np.zeros(d) if coordinates.offset is None else coordinates.offset
        rows, columns = matrix.nonzero()
        self._define(
            INPUTS=len(coordinates.is_log),
            OUTPUTS=d,
            CARRIED=coordinates.carried,
            HAS_FLOOR=coordinates.floor is not None,
        )
        self._integers("start_row_ends", np.searchsorted(rows, np.arange(d + 1)))
        self._integers("start_columns", columns)
        self._reals("start_values", matrix[rows, columns])
        self._reals("start_offset", offset)
        self._reals("offset_as_u", coordinates.inward(offset))
        self._reals("floor", np.ones(d) if coordinates.floor is None else coordinates.floor)
        self._integers("is_log", coordinates.is_log)
        self._reals("least", coordinates.least)

    def _add_constraints(self) -> None:
        d = self._description.coordinates.state_count
        rules = self._description.constraints or Constraints(None, None, (), np.ones(d), False)
        self._define(
            HAS_CONSTRAINTS=self._description.constraints is not None,
            INVARIANTS=len(rules.invariants),
            PASSES=2 + min(len(rules.invariants), MAX_RESCALINGS),
            IS_RELATIVE=rules.is_relative,
            MIN_WEIGHT=MIN_WEIGHT,
        )
        for name in ("is_constant", "is_nonnegative"):
            mask = getattr(rules, name)
            self._integers(name, np.zeros(d) if mask is None else mask)
        self._reals("invariants", np.array(rules.invariants))
        self._reals("error_scale", rules.scale)
        largest = rules.largest_coefficients if rules.invariants else np.ones(d)
        self._reals("largest_coefficients", largest)

    def _add_coverage(self) -> None:
        coverage = self._description.coverage
        least_time, most_time = coverage.times
        cloud = _rows_of(coverage.cloud)
        holes = _rows_of(coverage.holes)
        self._define(
            DIRECTION=self._description.schedule.direction,
            LEAST_TIME=least_time,
            MOST_TIME=most_time,
            CLOUD_BALLS=len(cloud),
            HOLES=len(holes),
        )
        self._reals("low", coverage.low)
        self._reals("high", coverage.high)
        self._reals("reference_center", coverage.center)
        self._reals("reference_scale", coverage.scale)
        self._reals("cloud", cloud)
        self._reals("holes", holes)

    def _add_sizes(self) -> None:
        """The sizes of the work arrays, which are those of the largest link."""
        links = self._description.links
        stacks = [[weight.shape for weight, _ in link.fixed + link.final] for link in links]
        moving = [link for link in links if _moves(link)]
        moving_widths = [shape[-2] for link in moving for shape in link.moving_shapes[:-1]]
        self._define(
            LINKS=len(links),
            TERMS=TERMS,
            OVERRUN=_OVERRUN,
            ROW_MULTIPLE=_ROW_MULTIPLE,
            MAX_READS=max(link.center.shape[-2] for link in links),
            MAX_WIDTH=max(shape[-1] for stack in stacks for shape in stack),
            MAX_FEATURES=max(math.prod(stack[-1]) // stack[-1][-2] for stack in stacks),
            MAX_MOVING=moving_weights(self._description),
            MAX_MOVING_WIDTH=max(moving_widths, default=0),
            HIDDEN_BUFFERS=2 if max(map(len, stacks)) > 2 else 1,
            SOFTPLUS_THRESHOLD=SOFTPLUS_THRESHOLD,
        )
        self._lines.append(f"#define NF_ACTIVATION NF_{links[0].activation.upper()}")

    def _add_links(self) -> None:
        schedule = self._description.schedule
        rows = []
        first_link = 0
        for index, (link, span) in enumerate(zip(self._description.links, schedule.spans)):
            if span.is_direct:
                first_link = index
            reads = np.arange(link.state_count) if link.reads is None else link.reads
            first_read = len(self._reads)
            self._reads += reads.ravel().tolist()
            first_layer = len(self._layers)
            self._add_layers(link, needs_end=span.repeats > 1 or schedule.is_passed_on(index))
            row = _LinkRow(
                start=span.start,
                period=span.period,
                repeats=span.repeats,
                first_link=first_link,
                networks=reads.size // reads.shape[-1],
                read_count=reads.shape[-1],
                reads=first_read,
                center=self._stored(link.center),
                has_bypass=link.has_bypass,
                is_residual=link.is_residual,
                first_layer=first_layer,
                last_layer=len(self._layers) - 1,
                steps=len(link.starts),
                step_ends=self._stored(np.array(link.step_ends)),
            )
            rows.append(row)
        self._structures("nf_link", "links", rows)
        self._structures("nf_layer", "layers", self._layers)
        self._integers("reads", self._reads)
        numbers = self._literals(np.concatenate([*self._numbers, np.zeros(_OVERRUN)]))
        self._array("NF_ALIGNED nf_real", "numbers", numbers, _NUMBERS_PER_LINE)

    def _add_layers(self, link: LayeredLink, needs_end: bool) -> None:
        """`needs_end` says whether the link is ever applied as it is at its end."""
        layers = link.fixed + link.final
        polynomials = link.layers_of(link.coefficients, link.coefficients.shape[:2])
        first_moving = len(link.fixed) if _moves(link) else len(layers)
        for index, layer in enumerate(layers):
            factor = _HIDDEN_FACTOR if index < len(layers) - 1 else 1.0
            outputs, inputs = layer[0].shape[-2:]
            weights = 0
            if index < first_moving or needs_end:
                weights = self._stored(_padded(factor * _by_input(layer)))
            coefficients = _FIXED
            if index >= first_moving:
                by_input = factor * _by_input(polynomials[index - first_moving])
                by_term = np.moveaxis(by_input, 1, -2)
                coefficients = self._stored(_padded(by_term.reshape(*by_term.shape[:-2], -1)))
            self._layers.append(_LayerRow(inputs, outputs, weights, coefficients))

    def _stored(self, values: np.ndarray) -> int:
        """Append the values to `nf_numbers`, and return their offset."""
        offset = self._number_count
        self._numbers.append(_padded(values.ravel()))
        self._number_count += self._numbers[-1].size
        return offset

    def _define(self, **macros: int | float) -> None:
        for name, value in macros.items():
            self._lines.append(f"#define NF_{name} ({self._literal(value)})")

    def _structures(self, kind: str, name: str, rows: Sequence[Sequence[int | float]]) -> None:
        entries = ["{" + ", ".join(map(self._literal, row)) + "}" for row in rows]
        self._array(kind, name, entries, 1)

    def _literal(self, value: int | float) -> str:
        return self._literals([value])[0] if isinstance(value, float) else str(int(value))

    def _integers(self, name: str, values: Iterable[int]) -> None:
        self._array("int", name, [str(int(value)) for value in values], _INTEGERS_PER_LINE)

    def _reals(self, name: str, values: np.ndarray) -> None:
        self._array("nf_real", name, self._literals(values.ravel()), _NUMBERS_PER_LINE)

    def _array(self, kind: str, name: str, entries: list[str], per_line: int) -> None:
        entries = entries or ["0"]  # C has no empty arrays
        self._lines.append(f"static const {kind} nf_{name}[] = {{")
        for first in range(0, len(entries), per_line):
            self._lines.append("    " + ", ".join(entries[first : first + per_line]) + ",")
        self._lines.append("};")

    def _literals(self, values: Sequence[float] | np.ndarray) -> list[str]:
        """Return the shortest decimals that read back as the same numbers."""
        if self._is_single:
            return [f"{value!s}f" for value in np.asarray(values, np.float32)]
        return [repr(value) for value in np.asarray(values, float).tolist()]


def moving_weights(description: Description[LayeredLink]) -> int:
    """Return the most numbers that the moving layers of a link take at one time."""
    links = filter(_moves, description.links)
    sizes = [sum(_padded(_by_input(layer)).size for layer in link.final) for link in links]
    return max(sizes, default=0)


def _moves(link: LayeredLink) -> bool:
    return link.terms > 1


def _by_input(layer: Layer) -> np.ndarray:
    """Return (..., inputs + 1, outputs), with the bias last."""
    return np.concatenate(layer, -1).swapaxes(-1, -2)


def _padded(rows: np.ndarray) -> np.ndarray:
    """Fill the last axis up with zeros, to the length `NF_ROW`."""
    zeros = np.zeros((*rows.shape[:-1], -rows.shape[-1] % _ROW_MULTIPLE))
    return np.concatenate([rows, zeros], -1)


def _rows_of(balls: Balls | None) -> np.ndarray:
    return np.empty(0) if balls is None else np.c_[balls.centers, balls.squared_radii]
