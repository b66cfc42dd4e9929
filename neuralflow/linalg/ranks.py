"""Collective operations for the processes, or ranks, that share the nodes of one problem.

A rank that raised an error would leave the others waiting for ever. So each exchange opens with a
header of one fixed shape: whether the rank has failed, what it is about to exchange, and one
number. A rank that has failed sends a header too. It thereby meets the others at whichever exchange
they have reached, and all raise an error together.
"""

import hashlib
import os
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from neuralflow.checks import usable_device
from neuralflow.errors import Breakdown, InputError, NeuralFlowError, OutOfTime, UserError

#: A header's tag is the size of the tensor that follows it, or one of these.
_TAG_NUMBER_ONLY = -1
_TAG_END_OF_BLOCK = -2

#: The errors that keep their class on other ranks, with the gravest first. Any other counts as the
#: first. All ranks raise the gravest, so a step is retried only if every failure allows that.
_ERROR_CLASSES = (NeuralFlowError, InputError, OutOfTime, UserError, Breakdown)
#: An error with this attribute is known to all ranks.
_SHARED_MARK = "_shared"

_NO_CONTEXT = nullcontext()
_REMEDY = "Pass distributed=False if each process is to solve a problem of its own."


class _FailureReport(NamedTuple):
    error_class: int  # an index into _ERROR_CLASSES
    rank: int
    message: str


@dataclass(frozen=True)
class Ranks:
    """This process's place among `count` ranks. With one rank, nothing is exchanged."""

    index: int = 0
    count: int = 1
    device: torch.device = torch.device("cpu")

    def own_slice(self, total: int) -> slice:
        """Return this rank's part of `total` nodes."""
        return slice(total * self.index // self.count, total * (self.index + 1) // self.count)

    def gather(self, tensor: Tensor) -> list[Tensor]:
        """Return every rank's tensor, in the order of the ranks."""
        if self.count == 1:
            return [tensor]
        self._exchange_headers(tensor.numel())
        return self._all_gather(tensor)

    def sum(self, tensor: Tensor) -> Tensor:
        # Unlike an all-reduce, a fixed order gives all ranks the same bits, and the same decisions.
        return tensor if self.count == 1 else torch.stack(self.gather(tensor)).sum(0)

    def max(self, tensor: Tensor) -> Tensor:
        return tensor if self.count == 1 else torch.stack(self.gather(tensor)).amax(0)

    def gather_numbers(self, number: float) -> list[float]:
        """Return every rank's number, in the order of the ranks."""
        return [number] if self.count == 1 else self._exchange_headers(_TAG_NUMBER_ONLY, number)

    def total(self, number: float) -> float:
        """Return the sum of all ranks' numbers, with the same bits on each."""
        return number if self.count == 1 else sum(self.gather_numbers(number))

    def failing_together(self) -> AbstractContextManager[None]:
        """Open a block in which, if any rank fails, all fail with errors of one class."""
        return _NO_CONTEXT if self.count == 1 else self._sharing_failures()

    @contextmanager
    def _sharing_failures(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not hasattr(error, _SHARED_MARK):
                self._exchange_headers(_TAG_END_OF_BLOCK, error=error)
            raise
        self._exchange_headers(_TAG_END_OF_BLOCK)

    def require_equal(self, facts: Mapping[str, object]) -> None:
        """Raise `InputError` unless all ranks hold the same tensors, arrays and plain values."""
        if self.count == 1:
            return
        for name, value in facts.items():
            digest = hashlib.sha256(_as_bytes(value)).digest()
            checksum = int.from_bytes(digest[:6], "little")  # 48 bits are exact in a float64
            if len(set(self.gather_numbers(checksum))) > 1:
                message = f"The ranks share one problem, but differ in their {name}. {_REMEDY}"
                raise _mark_shared(InputError(message))

    def _exchange_headers(
        self, tag: int, number: float = 0.0, error: Exception | None = None
    ) -> list[float]:
        """Return every rank's number, or raise if a rank has failed or is at another exchange."""
        header = [error is not None, tag, number]
        try:
            headers = self._all_gather(
                torch.tensor(header, dtype=torch.float64, device=self.device)
            )
        except RuntimeError as cause:
            message = (
                f"Rank {self.index} cannot reach the others ({cause}). All must be running, "
                f"in a group with a backend for {self.device.type} (gloo for cpu). {_REMEDY}"
            )
            raise _mark_shared(NeuralFlowError(message)) from cause
        failed, tags, numbers = torch.stack(headers).T.tolist()
        if any(failed):
            self._raise_gravest(error)
        if len(set(tags)) > 1:
            raise _mark_shared(NeuralFlowError(f"The ranks are at different steps. {_REMEDY}"))
        return numbers

    def _raise_gravest(self, error: Exception | None) -> NoReturn:
        """Raise the gravest of all ranks' errors. `error` is this rank's own, if it has one."""
        own = None if error is None else self._report(error)
        reports: list[_FailureReport | None] = [None] * self.count
        dist.all_gather_object(reports, own)
        gravest = min(report for report in reports if report is not None)
        if error is not None and self._report(error).error_class == 0:
            raise _mark_shared(error)  # nothing is graver, and it has its own traceback
        shared = _ERROR_CLASSES[gravest.error_class](f"On rank {gravest.rank}: {gravest.message}")
        cause = None if error is None else error.__cause__
        raise _mark_shared(shared) from cause

    def _report(self, error: Exception) -> _FailureReport:
        error_class = _ERROR_CLASSES.index(type(error)) if type(error) in _ERROR_CLASSES else 0
        message = str(error) if isinstance(error, NeuralFlowError) else repr(error)
        return _FailureReport(error_class, self.index, message)

    def _all_gather(self, tensor: Tensor) -> list[Tensor]:
        parts = [tensor.new_empty(tensor.shape) for _ in range(self.count)]
        dist.all_gather(parts, tensor.contiguous())
        return parts


#: The only rank of a run that is not distributed.
SINGLE_RANK = Ranks()


def process_group(device: str | torch.device = "cpu") -> Ranks:
    """Return this process's place in torch.distributed's default group, if one has been started."""
    if not (dist.is_available() and dist.is_initialized()):
        return SINGLE_RANK
    return Ranks(dist.get_rank(), dist.get_world_size(), usable_device(device))


@contextmanager
def torchrun_group(device: str | None) -> Iterator[Ranks]:
    """Under torchrun, start the default group for the length of the block."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1 or "RANK" not in os.environ:
        yield SINGLE_RANK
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


def _mark_shared(error: Exception) -> Exception:
    """Mark an error that the other ranks know of, so that it is not announced to them again."""
    setattr(error, _SHARED_MARK, True)
    return error


def _as_bytes(value: object) -> bytes:
    if isinstance(value, dict):
        value = list(value.items())
    if isinstance(value, list | tuple):
        return b",".join(map(_as_bytes, value))
    if isinstance(value, Tensor):
        value = value.numpy(force=True)
    return value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode()
