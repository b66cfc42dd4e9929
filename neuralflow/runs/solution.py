"""A result: the parameters over time, the report on them, and the way to a file and back."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from neuralflow import checkpoint, checks
from neuralflow.errors import CheckpointError
from neuralflow.runs.arguments import broadcast, in_chunks, times_of
from neuralflow.stepping.path import Path
from neuralflow.threads import threads

_OF_MODULES = frozenset(vars(nn.Module()))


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
        return cls(Path(**path), header["report"], history, group("state."), header["notes"])


class Solution(nn.Module):
    """The base of everything that `nf.load` returns."""

    kind: ClassVar[str]
    _version = 2  # torch notes it in each state dict

    def __init__(self, record: Record) -> None:
        super().__init__()
        self._record, self._device = record, record.path.thetas.device
        self._ends: list[float] = record.path.times[[0, -1]].tolist()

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
        return self._ends[0]

    @property
    def t_end(self) -> float:
        """The last time reached."""
        return self._ends[1]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file, atomically."""
        checkpoint.write(os.path.expanduser(path), *self._contents())

    def extra_repr(self) -> str:
        interval = f"t=[{self.t_start:g}, {self.t_end:g}]"
        return f"{interval}, status={self.status}, error_bound={self.error_bound}"

    def get_extra_state(self) -> Tensor:
        """The checkpoint's bytes are a result's one entry in a state dict, whatever its shapes."""
        return torch.frombuffer(
            bytearray(checkpoint.to_bytes(*self._contents())), dtype=torch.uint8
        )

    def set_extra_state(self, state: Tensor) -> None:
        self._become(state.cpu().numpy().astype("u1").tobytes(), self._own_model(), self._device)

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: Any, *more: Any) -> None:
        if metadata.get("version") != 1:  # the state dicts of release 1 hold nothing of a result
            super()._load_from_state_dict(state, prefix, metadata, *more)

    def __getstate__(self) -> dict[str, Any]:
        # As tensors, it would take a file descriptor for each on its way to another process.
        kept = {k: v for k, v in vars(self).items() if k in _OF_MODULES or k[0] != "_"}
        data = checkpoint.to_bytes(*self._contents())
        return kept | {"_stored": (data, self._own_model(), self._device)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        stored = state.pop("_stored")
        super().__setstate__(state)
        self._become(*stored)

    def _become(self, data: bytes, model: nn.Module | None, device: torch.device) -> None:
        with threads(1):
            header, tensors = checkpoint.read(data)
            if header["kind"] != self.kind:
                raise CheckpointError(f"The state is of a {header['kind']}, not of a {self.kind}.")
            tensors = {name: tensor.to(device) for name, tensor in tensors.items()}
            model = None if header.get("model", {}).get("mlp") else model
            other = self._restore(Record.of(header, tensors), header, tensors, model)
        vars(self).update({k: v for k, v in vars(other).items() if k not in _OF_MODULES})

    def _contents(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        record = self._record
        own, tensors = self._export()
        groups = {"path": record.path.tensors(), "history": record.history, "state": record.state}
        for prefix, group in groups.items():
            tensors |= {f"{prefix}.{name}": tensor for name, tensor in group.items()}
        header = {"kind": self.kind, "report": record.report, "notes": record.notes}
        return header | {"columns": list(record.history)} | own, tensors

    def _own_model(self) -> nn.Module | None:
        network = getattr(self, "_network", None)
        return None if network is None or network.description else network.module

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

    def _times(self, t: Any) -> Tensor:
        return times_of(self.t_end if t is None else t, self.t_start, self.t_end, self._device)

    def _theta(self, t: Any) -> Tensor:
        """(..., P) for times of shape (...)."""
        if t is None:
            return self._record.path.thetas[-1]
        thetas = self._record.path.at((times := self._times(t)).reshape(-1))
        return thetas.reshape(*times.shape, thetas.shape[1])

    def _evaluate(self, values: Callable[[Tensor, Tensor], Tensor], x: Tensor, t: Any) -> Tensor:
        if t is None:
            return in_chunks(values, self._theta(None), x)
        return broadcast(values, self._record.path.at, x, self._times(t))
