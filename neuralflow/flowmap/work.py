"""The budget of an adaptive flow map or of a reference, and what each operation costs.

Work is counted from the sizes of the arrays and never timed, so that a run repeats to the bit.
Its unit is about a second of one core. A *link* is one of the small networks that the map composes.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from neuralflow.intake.field import Field
from neuralflow.linalg.tanh_stack import layer_sizes
from neuralflow.linalg.variable_projection import NO_ACCELERATION, Acceleration
from neuralflow.runs.budget import WorkLimits

LIMITS = WorkLimits(without_tolerance=80.0, with_tolerance=80.0)


@dataclass(frozen=True)
class UnitCosts:
    """The work of the elementary operations."""

    flop: float = 2.5e-11  # one operation within a matrix product
    entry: float = 4e-9  # one entry of an array that is formed elementwise
    call: float = 6e-5  # the overhead of one call from Python
    explicit_component: float = 1.2e-8  # one component of one state, in one call of the field
    stiff_component: float = 1.5e-8  # the same, under the stiff solver


COSTS = UnitCosts()


def of_solve(field: Field, stiff: bool, calls: int, states: int) -> float:
    """Return the work of a classical solve that calls the field `calls` times on `states` rows."""
    return calls * (COSTS.call + states * of_rate(field, stiff))


def of_rate(field: Field, stiff: bool) -> float:
    """Return the work of one state in one call of the field, with the solver's part."""
    work = field.state_count * (COSTS.stiff_component if stiff else COSTS.explicit_component)
    return work + COSTS.call if field.slow else work  # a slow field takes one state at a time


def of_last_layer(nodes: int, width: int) -> float:
    """Return the work of forming a (nodes, width) matrix of features and solving with it by QR."""
    return 2 * COSTS.call + nodes * width * (3 * COSTS.entry + 8 * width * COSTS.flop)


def of_fit(nodes: int, widths: Sequence[int], inputs: int, outputs: int) -> float:
    """Return the work of a stack's best last layer, with its residual and the cost's gradient."""
    features = widths[-1] + inputs + 1
    flops = features * (5 * features + 6 * outputs) + 6 * sum(layer_sizes(inputs, widths))
    entries = 0.8 * (sum(widths) + features + outputs)
    return 3 * COSTS.call + nodes * (flops * COSTS.flop + entries * COSTS.entry)


def of_iteration(
    nodes: int,
    widths: Sequence[int],
    inputs: int,
    outputs: int = 1,
    acceleration: Acceleration = NO_ACCELERATION,
) -> float:
    """Return the work of one Gauss–Newton iteration on hidden layers of these widths.

    It forms the Gauss–Newton matrix, factors it, and solves for the last layer once or, after a
    rejected step, again. Then come the corrections.
    """
    width = widths[-1]
    sizes = layer_sizes(inputs, widths)
    last = sizes[-1]
    columns = sum(sizes)
    inner = columns - last
    rows = nodes // acceleration.stride
    flops = rows * last * (last + 4 * width) + columns**3 / 2
    flops += rows * inner * (columns + last + 2 * min(outputs, width) * (width + inputs))
    entries = columns * (rows + columns)
    last_layers = 1.3 * of_last_layer(nodes, width)
    corrections = acceleration.corrections * of_fit(nodes, widths, inputs, outputs)
    return 2 * COSTS.call + flops * COSTS.flop + entries * COSTS.entry + last_layers + corrections


def of_values(points: int, neurons: int) -> float:
    """Return the work of applying a link once."""
    return COSTS.call + points * neurons * COSTS.entry
