"""The computed wave function."""

from typing import Any

import torch
from torch import Tensor, nn

from neuralflow.gaussians import monomials
from neuralflow.gaussians.packets import Packets
from neuralflow.runs.arguments import points_of
from neuralflow.runs.solution import Record, Solution


class WaveFunction(Solution):
    """`psi(x, t)` is complex128, with x of shape (..., d). t defaults to the end."""

    kind = "wave_function"

    def __init__(self, record: Record, layout: dict[str, Any]) -> None:
        super().__init__(record)
        self._layout = layout
        # The packets' tables are cached, and must not be made first under a caller's transform.
        self(layout["origin"])

    def forward(self, x: Any, t: Any = None) -> Tensor:
        points = points_of(x, len(self._layout["origin"]), self._device)
        origin, scale = (
            torch.tensor(self._layout[key], dtype=torch.float64, device=self._device)
            for key in ("origin", "scale")
        )
        return self._evaluate(self._values, (points - origin) / scale, t) / scale.prod().sqrt()

    def _values(self, theta: Tensor, y: Tensor) -> Tensor:
        packets = Packets(theta, y.shape[1], self._layout["frozen"])
        return packets.c @ packets.gaussians(monomials.values(y, 2))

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
