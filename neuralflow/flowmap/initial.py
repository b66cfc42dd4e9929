"""The option `initial`: how a flow map's inputs p (n, m) make its initial states y (n, d).

A checkpoint holds no code, so a map keeps only the affine part, y ≈ A p + b. That is all there is
to a dict or a list of names and numbers. Whatever else a function does, the networks learn.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralflow import checks
from neuralflow.errors import InputError, UserError
from neuralflow.flowmap.axes import Axes, checked_names
from neuralflow.intake import probes
from neuralflow.intake.conventions import furthest_failure
from neuralflow.intake.function import Role, UserFunction
from neuralflow.spelling import did_you_mean

_FORMS = (
    'Give it as a dict such as {"A": "dose", "B": 0}, whose values are numbers or names from the '
    "domain, or as a list of those, or as a function from inputs (..., m) to states (..., d)."
)
#: A component is affine if A p + b gives it to this fraction of its size.
_AFFINE_TOLERANCE = 1e-13


@dataclass(frozen=True)
class Initial:
    """Calling it gives the true initial states, of which a map stores A p + b."""

    names: list[str] | None
    matrix: Tensor  # (d, m): A, whose row is zero for a component that is not affine
    offset: Tensor  # (d,): b, which for such a component is a mean
    function: Callable[[Tensor], Tensor] | None = None
    is_affine: bool = True

    @classmethod
    def of(cls, given: Any, axes: Axes, probe: Tensor) -> "Initial":
        """Read the option. `probe` (n, m) holds some inputs from the domain."""
        if callable(given):
            return cls._of_function(_batched(given, probe), axes, probe)
        names = checked_names("initial", list(given)) if isinstance(given, Mapping) else None
        entries = _entries(given)
        matrix = probe.new_zeros(len(entries), probe.shape[1])
        offset = probe.new_zeros(len(entries))
        for row, entry in enumerate(entries):
            label = f"initial[{names[row] if names else row!r}]"
            if isinstance(entry, str):
                matrix[row, _axis_named(entry, axes, label)] = 1.0
            else:
                offset[row] = checks.finite(label, entry)
        return cls(names, matrix, offset)

    def __call__(self, p: Tensor) -> Tensor:
        if self.function is None:
            return p @ self.matrix.T + self.offset
        y = self.function(p)
        undefined = ~y.isfinite().all(1)
        if undefined.any():
            raise InputError(
                f"`initial` returned NaN or infinity at p = {p[undefined][0].tolist()}. Choose a "
                "domain on which it is defined."
            )
        return y

    @classmethod
    def _of_function(
        cls, function: Callable[[Tensor], Tensor], axes: Axes, probe: Tensor
    ) -> "Initial":
        """Find A by differences, which are exact where the function only picks inputs."""
        free = axes.free
        base = probe[0]
        others = probe[(probe - base).abs().argmax(0)].diagonal()
        moved = torch.where(torch.eye(len(base), device=base.device).bool(), others, base)[free]
        values = function(torch.cat([base[None], moved]))
        matrix = probe.new_zeros(values.shape[1], len(base))
        slopes = (values[1:] - values[0]).T / (others - base)[free]
        matrix[:, free] = probes.zero_nonfinite(slopes)
        offset = values[0] - matrix @ base

        y = cls(None, matrix, offset, function)(probe)
        residuals = (probe @ matrix.T + offset - y).abs().amax(0)
        affine = residuals <= _AFFINE_TOLERANCE * y.abs().amax(0)
        matrix[~affine] = 0.0
        return cls(None, matrix, offset.where(affine, y.mean(0)), function, bool(affine.all()))


def _entries(given: Any) -> list[Any]:
    if isinstance(given, Mapping):
        given = list(given.values())
    elif isinstance(given, Tensor | np.ndarray):
        given = given.tolist()
    if isinstance(given, str) or not isinstance(given, Sequence) or not given:
        raise InputError(f"initial cannot be {given!r:.80}. {_FORMS}")
    return list(given)


def _axis_named(name: str, axes: Axes, label: str) -> int:
    if not axes.names:
        raise InputError(
            f"{label} is the name {name!r}, but the domain's axes have no names. Give the domain "
            "as a dict."
        )
    if name not in axes.names:
        raise InputError(
            f"{label} is {name!r}, which is no axis of the domain.{did_you_mean(name, axes.names)} "
            f"The axes are {', '.join(axes.names)}. For a formula, give `initial` as a function."
        )
    return axes.names.index(name)


def _batched(function: Any, probe: Tensor) -> Callable[[Tensor], Tensor]:
    """Return the function for (n, m). What it gives for one point at a time defines it."""
    scale = probe.std(0)
    single = _for_one_point(function, probe[:1], scale)

    def one_by_one(p: Tensor) -> Tensor:
        return torch.cat([single.at_probe(0.0, point) for point in p.split(1)])

    expected = one_by_one(probe)

    def in_shape_of_batch(values: Tensor, p: Tensor) -> Tensor:
        is_column = expected.shape[1] == 1 and values.ndim == 1
        return (values[:, None] if is_column else values).expand(len(p), expected.shape[1])

    with suppress(InputError, UserError):
        batched = UserFunction(Role("`initial`", _FORMS, in_shape_of_batch), function, probe, scale)
        if not probes.differ(expected, batched.at_probe(0.0), probes.tolerance_for(0.0)):
            return lambda p: batched(0.0, p)
    return one_by_one


def _for_one_point(function: Any, point: Tensor, scale: Tensor) -> UserFunction:
    """Return the function on a point (1, m), which it gets as (m,), or else as it is."""
    role = Role("`initial`", _FORMS, _as_one_row)
    failures = []
    for inputs in (lambda point: (point[0],), lambda point: (point,)):
        try:
            return UserFunction(role, function, point, scale, inputs=inputs)
        except UserError as failure:
            failures.append(failure)
    furthest = furthest_failure(failures)
    raise InputError(str(furthest)) from furthest.__cause__


def _as_one_row(values: Tensor, p: Tensor) -> Tensor:
    if values.ndim > p.ndim or (values.ndim == 2 and len(values) != 1):
        raise ValueError(f"it has shape {tuple(values.shape)} for p of shape {tuple(p.shape)}")
    return values.reshape(1, -1)
