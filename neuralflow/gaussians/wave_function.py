"""The computed wave function."""

from typing import Any

import torch
from torch import Tensor, nn

from neuralflow.gaussians import monomials
from neuralflow.gaussians.packets import Packets
from neuralflow.runs.solution import Record, Solution


class WaveFunction(Solution):
    """`psi(x, t)` is complex128, with x of shape (..., d). t defaults to the end."""

    kind = "wave_function"

    def __init__(self, record: Record, layout: dict[str, Any]) -> None:
        super().__init__(record)
        self._layout = layout

    def forward(self, x: Any, t: Any = None) -> Tensor:
        layout, theta = self._layout, self._theta(t)
        points, batch = self._points(x, len(layout["origin"]))
        origin, scale = points.new_tensor(layout["origin"]), points.new_tensor(layout["scale"])
        packets = Packets(theta, len(origin), layout["frozen"])
        chunks = ((points - origin) / scale).split(8192)
        values = [packets.c @ packets.gaussians(monomials.values(y, 2)) for y in chunks]
        return torch.cat(values).reshape(batch) / scale.prod().sqrt()

    def _export(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        return {"packets": self._layout}, {}

    @classmethod
    def _restore(
        cls,
        record: Record,
        header: dict[str, Any],
        tensors: dict[str, Tensor],
        model: nn.Module | None,
    ) -> "WaveFunction":
        return cls(record, header["packets"])
