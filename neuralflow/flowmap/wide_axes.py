"""Which axes over many decades are logarithmic, although the user has given them as plain pairs.

That of a parameter is. That of a state which moves is only if its lowest decades matter, since a
range from 1e-6 to 1 often means no more than "positive", and logarithms would then crowd all that
happens into one end. None is with `tol`, which refers to the L² norm over the box as it was given.
The rules are our own.
"""

from contextlib import suppress
from dataclasses import dataclass

import torch

from neuralflow.flowmap.axes import Axes, wide_columns
from neuralflow.flowmap.cloud import Cloud
from neuralflow.flowmap.family import Family
from neuralflow.reference.dense_reference import ReferenceFailure


@dataclass(frozen=True)
class DecadeTest:
    """The lowest decades matter if a small part of the axis holds much of a state's variation."""

    fractions: tuple[float, ...] = (0.0, 0.01, 0.3, 1.0)  # of the axis; the first two end that part
    min_share: float = 0.1
    rows: int = 4  # which differ in the other axes
    times: int = 16


def untold_wide_axes(domain: object) -> list[int]:
    """Return the axes that span many decades, but that are not given as `Log`."""
    if isinstance(domain, Cloud):
        return [k for k, is_wide in enumerate(wide_columns(domain.points)) if is_wide]
    told = Axes.of_box(domain)
    wide = told.with_wide_ones_logarithmic()
    return [k for k in told.free if wide.is_log[k] and not told.is_log[k]]


def harmless_wide_states(family: Family, test: DecadeTest = DecadeTest()) -> list[int]:
    """Return the untold wide axes of states that move, and whose lowest decades do not matter."""
    wide = untold_wide_axes(family.options.domain)
    if not wide or family.initial is not None or family.floor is not None:
        return []
    t_start = family.options.t_start
    t_end = family.options.t_end
    times = torch.linspace(t_start, t_end, test.times + 1, dtype=torch.float64, device="cpu")
    harmless = []
    for axis in wide:
        low, high = family.axes.ranges[axis]
        rows = family.probe[: test.rows].repeat(len(test.fractions), 1, 1)
        rows[..., axis] = low + (high - low) * rows.new_tensor(test.fractions)[:, None]
        with suppress(ReferenceFailure):  # then it stays logarithmic
            solution = family.solver().solve_roughly(rows.flatten(0, 1), t_start, t_end)
            states = torch.stack([solution.at(t).view_as(rows) for t in times.tolist()])
            variation = (states.amax(1) - states.amin(1)).amax(0).maximum(family.unit)
            in_lowest = (states[:, 1] - states[:, 0]).abs().amax(0)
            moves = (states[..., axis] != rows[..., axis]).any()
            if moves and (in_lowest <= test.min_share * variation).all():
                harmless.append(axis)
    return harmless


def notes_on_wide_axes(family: Family) -> list[str]:
    """Return a sentence on the untold wide axes that are logarithmic, and one on the others."""
    axes = family.axes
    wide = untold_wide_axes(family.options.domain)
    logarithmic = ", ".join(axes.label(k) for k in wide if axes.is_log[k])
    linear = ", ".join(axes.label(k) for k in wide if not axes.is_log[k])
    notes = []
    if logarithmic:
        notes.append(f"The run treats {logarithmic} as logarithmic, since it spans many decades.")
    if linear:
        notes.append(
            f"The run treats {linear} as linear, so the lowest of its many decades count for "
            "little. Log(low, high) makes an axis logarithmic."
        )
    return notes
