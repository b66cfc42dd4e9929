"""All that a run leaves behind, in one shape for every subject, and its way to a file and back."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from neuralflow import checkpoint, checks
from neuralflow.errors import CheckpointError, InputError
from neuralflow.stepping.path import Segment

CHECKPOINT = "checkpoint.safetensors"


@dataclass
class Record:
    kind: str
    path: list[Segment]
    report: dict[str, Any]
    history: dict[str, Tensor]
    state: dict[str, Tensor]  # the trainer's, for resuming
    notes: dict[str, Any] = field(default_factory=dict)  # the settings that it ran with

    def contents(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """A checkpoint's header and tensors."""
        groups, layouts = {"history": self.history, "state": self.state}, []
        for k, segment in enumerate(self.path):
            held = {name: v for name, v in segment.layout.items() if isinstance(v, Tensor)}
            layouts.append({name: v for name, v in segment.layout.items() if name not in held})
            groups |= {f"segment.{k}": segment.tensors(), f"segment.{k}.layout": held}
        tensors = {f"{k}.{name}": v for k, group in groups.items() for name, v in group.items()}
        header = {"kind": self.kind, "report": self.report, "notes": self.notes}
        return header | {"columns": list(self.history), "segments": layouts}, tensors

    @classmethod
    def read(cls, source: str | os.PathLike[str] | bytes, device: Any = "cpu") -> "Record":
        """From a checkpoint, the run folder that holds it, or its bytes."""
        if not isinstance(source, bytes):
            source = Path(source).expanduser()
            source = source / CHECKPOINT if source.is_dir() else source
        place, (header, tensors) = checks.usable_device(device), checkpoint.read(source)
        with refusing("The stored result" if isinstance(source, bytes) else source):
            return cls._of(header, tensors, place)

    @classmethod
    def _of(
        cls, header: dict[str, Any], tensors: dict[str, Tensor], device: torch.device
    ) -> "Record":
        def group(prefix: str) -> dict[str, Tensor]:
            return {
                k[len(prefix) :]: v.to(device) for k, v in tensors.items() if k.startswith(prefix)
            }

        path, history = [], group("history.")
        for k, layout in enumerate(header["segments"]):
            times, thetas, bulges = map(group(f"segment.{k}.").pop, ("times", "thetas", "bulges"))
            steps, parameters = len(times) - 1, thetas.shape[1]
            jumps = bulges.shape[1:2] == (4,)
            checks.limit_parameters(parameters // (1 + jumps))
            checks.limit_steps(max(steps, header["report"]["steps"]), parameters)
            if len(thetas) != steps + 1 or bulges.shape != (steps, 3 + jumps, parameters):
                raise ValueError("the path's tensors do not fit together")
            path.append(Segment(layout | group(f"segment.{k}.layout."), times, thetas, bulges))
        history = {name: history[name] for name in header["columns"]}
        return cls(
            header["kind"], path, header["report"], history, group("state."), header["notes"]
        )


@contextmanager
def refusing(name: object) -> Iterator[None]:
    """Whatever goes wrong within the block is the fault of the checkpoint of this name."""
    try:
        yield
    except InputError as error:
        raise CheckpointError(f"{name} is refused. {error}") from None
    except (LookupError, TypeError, ValueError) as error:
        raise CheckpointError(f"{name} is damaged ({error!r}). Restore it from a copy.") from None
