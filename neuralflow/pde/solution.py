"""The computed solution of a PDE, which can be evaluated at any point and time.

It is u = scale · (lift + mask · Φ(θ)), for the stored `Form` and a network Φ whose weights θ are
interpolated in time. After Rosenbrock steps the stored parameters are θ and a correction w in a
row, and Φ(θ) + Φ'(θ) w takes the place of Φ(θ).
"""

import warnings
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from neuralflow.errors import NeuralFlowWarning
from neuralflow.parametrizations.layouts import restore_network
from neuralflow.parametrizations.network import Network
from neuralflow.pde.form import Form
from neuralflow.pde.region import pixel_indices
from neuralflow.quadrature import Box
from neuralflow.runs.arguments import points_of, warn_if_outside
from neuralflow.runs.record import Record
from neuralflow.runs.solution import Solution
from neuralflow.stepping.path import Layout
from neuralflow.stored import from_stored


class PDESolution(Solution):
    """`u(x, t)` for x of shape (..., d). A system adds a last axis. t defaults to the end."""

    kind = "pde"

    def forward(self, x: Any, t: Any = None) -> Tensor:
        box = self._box
        points = points_of(x, box.dimension, self._device)
        periodic = torch.tensor(self._trial_form.periodic, device=self._device)
        # No point is outside along a periodic axis.
        has_warned = warn_if_outside(torch.where(periodic, box.center, points), box.pairs, x)
        pixels = self._record.path[0].layout.get("region")
        if pixels is not None and not has_warned:
            _warn_if_outside_region(box.to_reference(points.detach()), periodic, pixels)
        return self._evaluate(points, t)

    def _take(self, record: Record, model: Any) -> None:
        self._networks_by_model: dict[str, Network] = {}
        super()._take(record, model)

    def _form(self, layout: Layout, model: Any) -> Network:
        """Return a segment's network. Segments that differ only in their nodes share one."""
        key = str(layout["model"])
        is_built_in = bool(layout["model"]["mlp"])
        if key not in self._networks_by_model or not is_built_in:
            self._networks_by_model[key] = restore_network(layout, model)
        network = self._networks_by_model[key]
        self._box = Box(layout["domain"], network.theta0.device)
        self._trial_form = from_stored(Form, layout)
        return network

    def _values(self, form: Network, theta: Tensor, points: Tensor) -> Tensor:
        network = form
        features, mask, lift = self._trial_form(self._box.to_reference(points))
        weights = theta[: len(network.theta0)]
        correction = theta[len(network.theta0) :]
        if len(correction):
            outputs = network.linearized_values(weights, correction, features)
        else:
            outputs = network.values(weights, features)
        return self._trial_form.solution(lift + mask * outputs)


def _warn_if_outside_region(z: Tensor, periodic: Tensor, pixels: Tensor) -> None:
    """Look up points of the reference box in the stored image of the region."""
    if torch.compiler.is_compiling():
        return
    with suppress(RuntimeError):  # under vmap the points cannot be looked at
        wrapped = torch.where(periodic, (z + 1) % 2 - 1, z)
        if not pixels[pixel_indices(wrapped, len(pixels))].all():
            message = "Some points lie outside the Region. Their values mean nothing."
            warnings.warn(message, NeuralFlowWarning, stacklevel=5)
