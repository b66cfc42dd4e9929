"""Sums over the processes that share a problem's nodes, and their failing together.

Each exchange opens with a header of one fixed shape. A rank that has failed sends one too, with
its flag set, and so meets the others at whichever exchange they have reached.
"""

import hashlib
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from neuralflow.checks import usable_device
from neuralflow.errors import Breakdown, InputError, NeuralFlowError, UserError

_UNWATCHED = nullcontext()
_ALONE = "Pass distributed=False if each process is to solve a problem of its own."


@dataclass(frozen=True)
class Ranks:
    """This process's place among `count`. Alone, every method is the identity."""

    index: int = 0
    count: int = 1
    device: torch.device = torch.device("cpu")

    def share(self, total: int) -> slice:
        """This rank's part of `total` nodes."""
        return slice(total * self.index // self.count, total * (self.index + 1) // self.count)

    def gather(self, tensor: Tensor) -> list[Tensor]:
        """Every rank's tensor, in the order of the ranks."""
        if self.count == 1:
            return [tensor]
        self._meet(tensor.numel())
        return self._all(tensor)

    def sum(self, tensor: Tensor) -> Tensor:
        # A fixed order gives all ranks the same bits, and so the same decisions.
        return tensor if self.count == 1 else torch.stack(self.gather(tensor)).sum(0)

    def max(self, tensor: Tensor) -> Tensor:
        return tensor if self.count == 1 else torch.stack(self.gather(tensor)).amax(0)

    def numbers(self, number: float) -> list[float]:
        """Every rank's number."""
        return [number] if self.count == 1 else self._meet(-1, number)

    def together(self) -> AbstractContextManager[None]:
        """If any rank fails within the block, all do, and with errors of one kind."""
        return _UNWATCHED if self.count == 1 else self._together()

    @contextmanager
    def _together(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not hasattr(error, "_shared"):
                self._meet(-2, error=error)
            raise
        self._meet(-2)

    def agree(self, facts: dict[str, Any]) -> None:
        """Refuse unless all ranks hold the same tensors, arrays and plain values."""
        for name, value in facts.items() if self.count > 1 else ():
            digest = hashlib.sha256(_bytes(value)).digest()
            if len(set(self.numbers(int.from_bytes(digest[:6], "little")))) > 1:
                message = f"The ranks share one problem, but differ in their {name}. {_ALONE}"
                raise _shared(InputError(message))

    def _meet(self, size: int, number: float = 0.0, error: Exception | None = None) -> list[float]:
        header = [error is not None, size, number]
        try:
            found = self._all(torch.tensor(header, dtype=torch.float64, device=self.device))
        except RuntimeError as cause:
            raise _shared(
                NeuralFlowError(
                    f"Rank {self.index} cannot reach the others ({cause}). All must be running, "
                    f"in a group with a backend for {self.device.type} (gloo for cpu). {_ALONE}"
                )
            ) from cause
        flags, sizes, numbers = torch.stack(found).T.tolist()
        if any(flags):
            self._fail(error)
        if len(set(sizes)) > 1:
            raise _shared(NeuralFlowError(f"The ranks are at different steps. {_ALONE}"))
        return numbers

    def _fail(self, error: Exception | None) -> None:
        # A step is tried again only if every failure is one that a step may meet.
        kinds = (NeuralFlowError, InputError, UserError, Breakdown)
        kind = kinds.index(type(error)) if type(error) in kinds else 0
        text = str(error) if isinstance(error, NeuralFlowError) else repr(error)
        reports: list[Any] = [None] * self.count
        dist.all_gather_object(reports, error and (kind, self.index, text))
        worst, rank, text = min(filter(None, reports))
        if error is not None and kind == worst == 0:
            raise _shared(error)
        raise _shared(kinds[worst](f"On rank {rank}: {text}")) from error and error.__cause__

    def _all(self, tensor: Tensor) -> list[Tensor]:
        parts = [tensor.new_empty(tensor.shape) for _ in range(self.count)]
        dist.all_gather(parts, tensor.contiguous())
        return parts


ALONE = Ranks()


def process_group(device: str | torch.device = "cpu") -> Ranks:
    """The ranks of torch.distributed's default group, if one has been started."""
    started = dist.is_available() and dist.is_initialized()
    return (
        Ranks(dist.get_rank(), dist.get_world_size(), usable_device(device)) if started else ALONE
    )


@contextmanager
def joining(device: str | None) -> Iterator[Ranks]:
    """Under torchrun, start the default group for the length of the block."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1 or "RANK" not in os.environ:
        yield ALONE
        return
    on_gpus = str(device).startswith("cuda") and torch.cuda.is_available()
    if on_gpus:  # a plain `cuda` then means this rank's own
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", "0")))
    # Unless it is named, a CUDA build of torch has no backend for tensors on the CPU.
    dist.init_process_group("cpu:gloo,cuda:nccl" if on_gpus else "gloo")
    try:
        yield process_group()
    finally:
        dist.destroy_process_group()


def _shared(error: Exception) -> Exception:
    """Marks an error that the other ranks know of."""
    vars(error)["_shared"] = True
    return error


def _bytes(value: Any) -> bytes:
    if isinstance(value, dict | list | tuple):
        return b",".join(map(_bytes, value.items() if isinstance(value, dict) else value))
    value = value.numpy(force=True) if isinstance(value, Tensor) else value
    return value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode()
