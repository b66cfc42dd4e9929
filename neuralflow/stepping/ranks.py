"""Sums over the processes that share a problem's nodes."""

from dataclasses import dataclass

import torch
import torch.distributed as dist
from torch import Tensor


@dataclass(frozen=True)
class Ranks:
    """This process's place among `count`. Alone, every method is the identity."""

    index: int = 0
    count: int = 1

    def share(self, total: int) -> slice:
        """This rank's part of `total` nodes."""
        return slice(total * self.index // self.count, total * (self.index + 1) // self.count)

    def gather(self, tensor: Tensor) -> list[Tensor]:
        """Every rank's tensor, in the order of the ranks."""
        if self.count == 1:
            return [tensor]
        parts = [tensor.new_empty(tensor.shape) for _ in range(self.count)]
        dist.all_gather(parts, tensor.contiguous())
        return parts

    def sum(self, tensor: Tensor) -> Tensor:
        # A fixed order gives all ranks the same bits, and so the same decisions.
        return tensor if self.count == 1 else torch.stack(self.gather(tensor)).sum(0)

    def total(self, number: float, like: Tensor) -> float:
        """The sum of a number. It travels on the device of `like`."""
        return number if self.count == 1 else float(self.sum(like.real.new_tensor(number)))

    def max(self, tensor: Tensor) -> Tensor:
        return tensor if self.count == 1 else torch.stack(self.gather(tensor)).amax(0)


ALONE = Ranks()


def process_group() -> Ranks:
    """The ranks of torch.distributed's default group, if one has been started."""
    started = dist.is_available() and dist.is_initialized()
    return Ranks(dist.get_rank(), dist.get_world_size()) if started else ALONE
