"""A result: a run's record as a torch module, which can be evaluated at any time of the run.

A subclass has a `kind`, and a `forward` that calls `_evaluate` if Φ(θ) is a function of points, or
else `_over_time`. For `_evaluate` it also defines `_values`. A segment's *form* is whatever `_form`
makes of its layout, once, for those calls: a network, say, or the layout itself.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from neuralflow import checkpoint
from neuralflow.errors import CheckpointError, InputError, time_text
from neuralflow.parametrizations.network import Network
from neuralflow.parametrizations.subset_path import SubsetPath
from neuralflow.runs.arguments import at_each, broadcast, in_chunks, times_of
from neuralflow.runs.old_pickles import convert_release_1
from neuralflow.runs.record import Record
from neuralflow.stepping.path import Layout
from neuralflow.stored import required
from neuralflow.threads import threads

#: The attributes that every torch module has.
_OF_MODULES = frozenset(vars(nn.Module()))


class Solution(nn.Module):
    """The base of everything that `nf.load` returns. `model` is the user's own Φ, if any."""

    kind: ClassVar[str]  # in a checkpoint
    _version = 2  # torch notes it in each state dict

    def __init__(self, record: Record, model: Any = None) -> None:
        super().__init__()
        self._take(record, model)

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
        overflowed = required(self._record.state, "bound.parts").isinf().any()
        return torch.inf if overflowed else self.report["error_bound"]

    @property
    def t_start(self) -> float:
        return self._ends[0]

    @property
    def t_end(self) -> float:
        """The last time reached."""
        return self._ends[1]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file, atomically."""
        checkpoint.write(os.path.expanduser(path), *self._record.contents())

    def extra_repr(self) -> str:
        interval = f"t=[{time_text(self.t_start)}, {time_text(self.t_end)}]"
        return f"{interval}, status={self.status}, error_bound={self.error_bound}"

    def get_extra_state(self) -> Tensor:
        """The checkpoint's bytes are a result's one entry in a state dict, whatever its shapes."""
        data = checkpoint.to_bytes(*self._record.contents())
        return torch.frombuffer(bytearray(data), dtype=torch.uint8)

    def set_extra_state(self, state: Tensor) -> None:
        self._become(state.cpu().numpy().astype("u1").tobytes(), self._model(), self._device)

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: Any, *more: Any) -> None:
        if metadata.get("version") != 1:  # the state dicts of release 1 hold nothing of a result
            super()._load_from_state_dict(state, prefix, metadata, *more)

    def __getstate__(self) -> dict[str, Any]:
        # As tensors, it would take a file descriptor for each on its way to another process.
        kept = {
            name: value
            for name, value in vars(self).items()
            if name in _OF_MODULES or not name.startswith("_")
        }
        data = checkpoint.to_bytes(*self._record.contents())
        return kept | {"_stored": (data, self._model(), self._device)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        stored = state.pop("_stored", None) or convert_release_1(self.kind, state)
        super().__setstate__(state)
        self._become(*stored)

    def _become(self, data: bytes, model: Any, device: torch.device) -> None:
        with threads(1):
            record = Record.read(data, device)
        if record.kind != self.kind:
            raise CheckpointError(f"The state is of a {record.kind}, not of a {self.kind}.")
        self._take(record, model)

    def _take(self, record: Record, model: Any) -> None:
        has_subsets = "subset" in record.path[0].layout
        with threads(1):
            # A path of subsets is read as one segment of the whole network.
            self._path: Any = [SubsetPath(record.path)] if has_subsets else record.path
            self._forms = [self._form(segment.layout, model) for segment in self._path]
        self._record = record
        self._device = record.path[0].times.device
        self._ends = float(record.path[0].times[0]), float(record.path[-1].times[-1])

    def _form(self, layout: Layout, model: Any) -> Any:
        """Return what `_values` needs to evaluate a segment's Φ."""
        return layout

    def _values(self, form: Any, theta: Tensor, points: Tensor) -> Tensor:
        """Return Φ(θ) at points (n, d), shape (n, ...)."""
        raise NotImplementedError

    def _networks(self) -> list[Any]:
        return self._forms

    def _model(self) -> Any:
        """Return what `model` must be to open this result's record again."""
        for network in self._networks():
            if isinstance(network, Network) and not network.description:  # it is not built in
                return network.module
        return None

    def _times(self, t: Any) -> Tensor:
        """Return the user's t as a checked tensor. None is the end."""
        return times_of(self.t_end if t is None else t, *self._ends, self._device)

    def _owners(self, times: Tensor) -> Tensor:
        """Return each time's segment. Where two meet, it is the later one."""
        sign = 1 if self.t_end >= self.t_start else -1
        starts = torch.stack([segment.times[0] for segment in self._path])
        return torch.searchsorted(sign * starts, sign * times.detach(), right=True) - 1

    def _only_time(self, t: Any) -> Tensor:
        """Return the user's t as a checked tensor (1,)."""
        times = self._times(t).reshape(-1)
        if len(times) != 1:
            raise InputError(f"t must be one time here, and not {len(times)}.")
        return times

    def _at_one(self, t: Any) -> tuple[Any, Tensor]:
        """Return the form and θ of one time."""
        times = self._only_time(t)
        owner = int(self._owners(times)) if len(self._forms) > 1 else 0
        return self._forms[owner], self._path[owner].at(times)[0]

    def _over_time(self, compute: Callable[[Any, Tensor], Tensor], times: Tensor) -> Tensor:
        """Apply `compute(form, θ)`, which maps (k, P) to (k, ...), at times of any shape."""
        flat = times.reshape(-1)
        needed = list(range(len(self._path)))
        if len(needed) > 1:
            owners = self._owners(flat)
            with suppress(RuntimeError):  # under vmap, any segment may be needed
                needed = sorted({int(owner) for owner in owners.unique()}) or [0]
        found = compute(self._forms[needed[0]], self._path[needed[0]].at(flat))
        for k in needed[1:]:
            values = compute(self._forms[k], self._path[k].at(flat))
            found = torch.where((owners == k).view(-1, *[1] * (found.ndim - 1)), values, found)
        return found.reshape(times.shape + found.shape[1:])

    def _evaluate(self, points: Tensor, t: Any, theta: Tensor | None = None) -> Tensor:
        """Return Φ at points (..., d) and times that broadcast. No t means this or the last θ."""
        if isinstance(t, int | float):
            form, theta = self._at_one(t)
            return in_chunks(partial(self._values, form), theta, points)
        if t is None:
            theta = self._path[-1].last if theta is None else theta
            return in_chunks(partial(self._values, self._forms[-1]), theta, points)

        def at(times: Tensor, x: Tensor) -> Tensor:
            def compute(form: Any, thetas: Tensor) -> Tensor:
                return at_each(partial(self._values, form), thetas, x)

            return self._over_time(compute, times)

        return broadcast(at, points, self._times(t), len(self._path[-1].last))
