"""All that a run leaves behind, in one shape for every subject, and its way to a file and back."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from neuralflow import checkpoint, checks, limits
from neuralflow.errors import CheckpointError, InputError
from neuralflow.stepping.path import Layout, Segment

CHECKPOINT = "checkpoint.safetensors"
_GROUP = re.compile(r"(history|state|segment\.\d+(\.layout)?)\.")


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
        before: Layout = {}
        for k, segment in enumerate(self.path):
            same = [name for name, v in segment.layout.items() if before.get(name, before) is v]
            own, before = {n: v for n, v in segment.layout.items() if n not in same}, segment.layout
            held = {name: v for name, v in own.items() if isinstance(v, Tensor)}
            layouts.append({n: v for n, v in own.items() if n not in held} | {"as_before": same})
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
        groups: dict[str, dict[str, Tensor]] = defaultdict(dict)
        for name, tensor in tensors.items():
            if prefix := _GROUP.match(name):
                groups[prefix[0]][name[prefix.end() :]] = tensor.to(device)
        path, history = list[Segment](), groups["history."]
        for k, layout in enumerate(header["segments"]):
            times, thetas, bulges = map(groups[f"segment.{k}."].pop, ("times", "thetas", "bulges"))
            steps, parameters = len(times) - 1, thetas.shape[1]
            jumps = bulges.shape[1:2] == (4,)
            limits.check_parameters(parameters // (1 + jumps))
            limits.check_steps(max(steps, header["report"]["steps"]), parameters)
            if len(thetas) != steps + 1 or bulges.shape != (steps, 3 + jumps, parameters):
                raise ValueError("the path's tensors do not fit together")
            same = {name: path[-1].layout[name] for name in layout.pop("as_before", ())}
            layout = same | layout | groups[f"segment.{k}.layout."]
            path.append(Segment(layout, times, thetas, bulges))
        history = {name: history[name] for name in header["columns"]}
        return cls(
            header["kind"], path, header["report"], history, groups["state."], header["notes"]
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
