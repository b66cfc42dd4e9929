"""A result: the parameters over time, the report on them, and the way to a file and back."""

import os
import warnings
from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from neuralflow import checkpoint, checks
from neuralflow.errors import InputError, NeuralFlowWarning
from neuralflow.quadrature import Box
from neuralflow.stepping.path import Path


@dataclass
class Record:
    """The part of a result that has one shape for all subjects."""

    path: Path
    report: dict[str, Any]
    history: dict[str, Tensor]
    state: dict[str, Tensor]  # the trainer's, for resuming
    notes: dict[str, Any] = field(default_factory=dict)  # the command's configuration

    @classmethod
    def of(cls, header: dict[str, Any], tensors: dict[str, Tensor]) -> "Record":
        def group(prefix: str) -> dict[str, Tensor]:
            return {k[len(prefix) :]: v for k, v in tensors.items() if k.startswith(prefix)}

        path, history = group("path."), group("history.")
        steps, parameters = len(path["times"]) - 1, path["thetas"].shape[1]
        checks.limit_parameters(parameters)
        checks.limit_steps(max(steps, header["report"]["steps"]), parameters)
        if len(path["thetas"]) != steps + 1 or path["bulges"].shape != (steps, 3, parameters):
            raise ValueError("the path's tensors do not fit together")
        history = {name: history[name] for name in header["columns"]}
        return cls(Path.of(path), header["report"], history, group("state."), header["notes"])


class Solution(nn.Module):
    """The base of everything that `nf.load` returns."""

    kind: ClassVar[str]

    def __init__(self, record: Record) -> None:
        super().__init__()
        self._record = record

    @property
    def report(self) -> dict[str, Any]:
        """The fields of result.json."""
        return self._record.report

    @property
    def history(self) -> dict[str, Tensor]:
        """The numeric columns of steps.csv."""
        return self._record.history

    @property
    def status(self) -> str:
        return self.report["status"]

    @property
    def error(self) -> float | None:
        """The measured L² error at `t_end`, where a reference exists."""
        return self.report["error"]

    @property
    def error_bound(self) -> float | None:
        """The bound on the L² error at `t_end`."""
        lost = self._record.state["bound.parts"].isinf().any()
        return torch.inf if lost else self.report["error_bound"]

    @property
    def t_start(self) -> float:
        return self._record.path.times[0]

    @property
    def t_end(self) -> float:
        """The last time reached."""
        return self._record.path.times[-1]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file, atomically."""
        record = self._record
        own, tensors = self._export()
        groups = {"path": record.path.tensors(), "history": record.history, "state": record.state}
        for prefix, group in groups.items():
            tensors |= {f"{prefix}.{name}": tensor for name, tensor in group.items()}
        header = {"kind": self.kind, "report": record.report, "notes": record.notes}
        checkpoint.write(
            os.path.expanduser(path), header | {"columns": list(record.history)} | own, tensors
        )

    def extra_repr(self) -> str:
        interval = f"t=[{self.t_start:g}, {self.t_end:g}]"
        return f"{interval}, status={self.status}, error_bound={self.error_bound}"

    def _export(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """The subject's own part of the header, and its own tensors."""
        raise NotImplementedError

    @classmethod
    def _restore(
        cls,
        record: Record,
        header: dict[str, Any],
        tensors: dict[str, Tensor],
        model: nn.Module | None,
    ) -> "Solution":
        raise NotImplementedError

    def _theta(self, t: Any) -> Tensor:
        if t is None:
            return self._record.path.thetas[-1]
        low, high = sorted((self.t_start, self.t_end))
        slack, t = _rounding(t) * max(abs(low), abs(high)), checks.finite("The time t", t)
        if not low - slack <= t <= high + slack:
            raise InputError(
                f"t = {t:.15g} is outside the trained interval [{low:.15g}, {high:.15g}]. Train "
                "with a t_end that covers it."
            )
        return self._record.path.at(min(max(t, low), high))

    def _points(self, x: Any, dimension: int) -> tuple[Tensor, torch.Size]:
        """x as (points, d), and its batch shape. In one dimension the last axis may be left out."""
        points = checks.real_tensor("x", x, self._record.path.thetas[0].device)
        if dimension == 1 and points.shape[-1:] != (1,):
            points = points[..., None]
        if points.shape[-1:] != (dimension,):
            raise InputError(
                f"x must have shape (..., {dimension}), not {tuple(points.shape)}. Put the "
                "coordinates on the last axis."
            )
        return points.reshape(-1, dimension), points.shape[:-1]

    def _warn_if_outside(self, points: Tensor, box: Box, given: Any) -> None:
        # Under vmap or torch.export the values are not there to look at.
        if (
            not len(points)
            or torch._C._are_functorch_transforms_active()
            or torch.compiler.is_compiling()
        ):
            return
        reach = box.half + _rounding(given) * box.bounds.abs().amax(1)
        extremes = torch.stack([torch.stack(torch.aminmax(axis)) for axis in points.detach().T], 1)
        if not ((extremes - box.center).abs() <= reach).all():
            warnings.warn(
                f"Some points lie outside the trained domain {box.bounds.tolist()}. Their values "
                "are extrapolated, and the error bound does not cover them.",
                NeuralFlowWarning,
                stacklevel=5,
            )


def _rounding(given: Any) -> float:
    """How far a point or a time on the boundary may miss it, given its type."""
    return 2e-7 if str(getattr(given, "dtype", "")).endswith("float32") else 1e-15
