"""Takes in the data g of a boundary condition: numbers, a function, or a list of both."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralflow.checks import as_tensor
from neuralflow.errors import InputError, UserError
from neuralflow.intake.function import UserFunction
from neuralflow.intake.points import function_of_points
from neuralflow.intake.time_features import merge_time_features
from neuralflow.pde.conditions import BoundaryData, Datum, data_entries

_NAME = "The boundary's g(t, x)"
_SYSTEM_USAGE = (
    "In a system, one function returns a column for each component, as torch.stack([g0, g1], -1) "
    "does. Or g is a list, with a number or a function for each component: Robin([1, 0], [0, 1], "
    "[g0, g1]) means u₀ = g0 and ∂u₁/∂n = g1."
)


class BoundaryValues:
    """The user's g, checked at the boundary points `probe`, with a column for each component.

    Attributes:
        noise: The relative rounding error of its values, or 0 if that is float64's.
        time_features: How it depends on t. Each component counts, however small its unit is.
        doubt: A warning if the rows of a function's result may be meant as components.
    """

    def __init__(
        self, g: BoundaryData, components: int, probe: Tensor, interval: tuple[float, float]
    ) -> None:
        self._components = components
        self._probe = probe
        self._interval = interval
        data = data_entries(g)
        if len(data) == 1 and not callable(data[0]):
            data *= components
        if not any(callable(datum) for datum in data):
            self._parts = [self._take_in(_NAME, _constant(data), components)]
        elif len(data) == 1:
            self._parts = [self._take_in(_NAME, data[0], components)]
        else:
            self._parts = [
                self._take_in(
                    f"{_NAME} of component {k}", datum if callable(datum) else _constant([datum]), 1
                )
                for k, datum in enumerate(data)
            ]
        self.noise = max(part.noise for part in self._parts)
        features = [part.time_features for part in self._parts]
        self.time_features = replace(
            merge_time_features(features),
            projections=np.concatenate([each.projections for each in features]),
        )
        self.doubt = self._doubt_about_rows()

    def __call__(self, t: float, x: Tensor) -> Tensor:
        """Return g in the user's units, (n, components)."""
        return torch.cat([part(t, x).reshape(len(x), -1) for part in self._parts], 1)

    def at_probe(self, t: float) -> Tensor:
        return self(t, self._probe)

    def _take_in(self, name: str, function: Any, width: int) -> UserFunction:
        usage = f" {_SYSTEM_USAGE}" if width > 1 else ""
        try:
            part = function_of_points(
                name, function, self._probe, interval=self._interval, complex=True
            )
        except InputError as error:
            error.args = (f"{error}{usage}",)
            raise
        if part.at_probe(self._interval[0])[0].numel() != width:
            wanted = "one value for each point"
            if width == self._components:
                wanted = f"{width} values for each point, as u has"
            raise InputError(f"{name} must have {wanted}.{usage}")
        return part

    def _doubt_about_rows(self) -> str | None:
        """A square result, as for two ends and two components, does not show which axis is x's."""
        count = self._components
        if count == 1 or len(self._probe) != count:
            return None
        try:
            self(self._interval[0], self._probe.repeat(2, 1))
        except UserError:
            return (
                f"{_NAME} is read as a row for each of the {count} boundary points and a column "
                "for each component. It fails for other numbers of points, so its rows may be "
                f"meant as components. {_SYSTEM_USAGE}"
            )
        return None


def _constant(numbers: list[Datum]) -> Callable[[float, Tensor], Tensor]:
    values = as_tensor(numbers)
    return lambda t, x: values.to(x.device).expand(len(x), -1)
