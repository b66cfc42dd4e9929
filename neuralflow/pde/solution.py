"""The computed solution of a PDE."""

import warnings
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from neuralflow.errors import NeuralFlowWarning
from neuralflow.parametrizations.layouts import restored
from neuralflow.parametrizations.network import Network
from neuralflow.pde.form import Form
from neuralflow.pde.region import pixel_of
from neuralflow.quadrature import Box
from neuralflow.runs.arguments import points_of, warn_if_outside
from neuralflow.runs.record import Record
from neuralflow.runs.solution import Solution
from neuralflow.stepping.path import Layout


class PDESolution(Solution):
    """`u(x, t)` for x of shape (..., d). A system adds a last axis. t defaults to the end."""

    kind = "pde"

    def forward(self, x: Any, t: Any = None) -> Tensor:
        box, points = self._box, points_of(x, self._box.dimension, self._device)
        wraps = torch.tensor(self._shape.periodic, device=self._device)
        wrapped = torch.where(wraps, box.center, points)
        pixels = self._record.path[0].layout.get("region")
        if not warn_if_outside(wrapped, box, x) and pixels is not None:
            _warn_if_off(box.to_reference(points.detach()), wraps, pixels)
        return self._evaluate(points, t)

    def _take(self, record: Record, model: Any) -> None:
        self._built: dict[str, Network] = {}
        super()._take(record, model)

    def _form(self, layout: Layout, model: Any) -> Network:
        """Segments that differ in their nodes alone share it."""
        if (key := str(layout["model"])) not in self._built or not layout["model"]["mlp"]:
            self._built[key] = restored(layout, model)
        device = self._built[key].theta0.device
        self._box, self._shape = Box(layout["domain"], device), Form.stored(layout)
        return self._built[key]

    def _values(self, form: Network, theta: Tensor, points: Tensor) -> Tensor:
        inputs, mask, lift = self._shape(self._box.to_reference(points))
        weights, w = theta[: len(form.theta0)], theta[len(form.theta0) :]
        raw = form.carried(weights, w, inputs) if len(w) else form.values(weights, inputs)
        return self._shape.unpacked(lift + mask * raw)


def _warn_if_off(z: Tensor, wraps: Tensor, pixels: Tensor) -> None:
    with suppress(RuntimeError):  # under vmap the points cannot be looked at
        z = torch.where(wraps, (z + 1) % 2 - 1, z)
        if not torch.compiler.is_compiling() and not pixels[pixel_of(z, len(pixels))].all():
            message = "Some points lie outside the Region. Their values mean nothing."
            warnings.warn(message, NeuralFlowWarning, stacklevel=5)
