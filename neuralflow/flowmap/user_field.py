"""A user's field, however it is written, as a function of a float and a batch of states.

The field is only ever evaluated. Its derivative comes from differences, so NumPy, `math` and
`torch.tensor([...])`, which cut autograd off without a word, are all safe.
"""

import contextlib
import copy
import math
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from neuralflow.errors import Breakdown, InputError, NeuralFlowWarning

_FORM = (
    "Write it as f(t, y) for float64 y of shape (..., {d}), for example: a, b = y.unbind(-1); "
    "return torch.stack([b, -torch.sin(a)], -1)."
)
_SCAN = 2048

Call = Callable[[float, Tensor], Tensor]


class Field:
    """Finds the fastest way to call `function` that agrees with calling it state by state.

    `probe` holds some states of the domain, shape (n, d).
    """

    def __init__(self, function: Any, t_start: float, t_end: float, probe: Tensor) -> None:
        self.form = _FORM.format(d=probe.shape[1])
        if not callable(function):
            raise InputError(f"The field must be a function or a module. {self.form}")
        if isinstance(function, nn.Module):
            function = copy.deepcopy(function).to(probe.device, torch.float64).eval()
        ways = [partial(way, function) for way in (_with_tensors, _with_doubles, _with_arrays)]
        with warnings.catch_warnings(), torch.no_grad():
            warnings.simplefilter("ignore")
            single = self._one_by_one(ways, t_start, probe)
            # Several times, since a field may vanish at the start or switch on later.
            times = [t_start + share * (t_end - t_start) for share in (0.0, 0.382, 0.854)]
            batched = (partial(layout, way) for layout, way in product((_rows, _columns), ways))
            found = next((c for c in batched if _agrees(c, single, times, probe)), None)
        if found is None:
            warnings.warn(
                f"The field takes one state at a time, which works but is slow. {self.form}",
                NeuralFlowWarning,
                stacklevel=4,
            )
        self._call: Call = found or single
        #: The longest step that cannot pass over a short pulse of the field unseen.
        self.longest_step = math.inf
        if t_end != t_start and _uses_time(function, probe):
            self.longest_step = abs(t_end - t_start) * self._widest_sampling(t_start, t_end, probe)

    def __call__(self, t: float, y: Tensor) -> Tensor:
        """f at states of shape (n, d)."""
        try:
            return self._call(t, y).detach()
        except Exception as error:
            raise Breakdown(f"the field raised {type(error).__name__}: {error}") from error

    def jacobian(self, t: float, y: Tensor, scale: Tensor) -> Tensor:
        """(n, d, d): the derivative of f/scale by y/scale, by central differences."""
        d = y.shape[1]
        steps = 1e-5 * scale + 1e-8 * y.abs()
        nudges = torch.diag_embed(steps).transpose(0, 1)
        ahead, behind = self(t, torch.cat([y + nudges, y - nudges]).view(-1, d)).view(2, d, -1, d)
        return (ahead - behind).permute(1, 2, 0) * (scale / (2 * steps))[:, None] / scale[:, None]

    def _widest_sampling(self, t_start: float, t_end: float, probe: Tensor) -> float:
        """Four times the widest spacing that shows f's course, as a share of the interval."""
        times, rows = np.linspace(t_start, t_end, _SCAN + 1).tolist(), []
        with contextlib.suppress(Breakdown), torch.no_grad():
            for t in times:
                rows.append(self(t, probe[:3]).flatten())
        course = torch.stack(rows).nan_to_num(0.0, 0.0, 0.0).cpu().numpy().T
        noise, index = 1e-9 * np.abs(course).max(1), np.arange(len(rows))
        for stride in (2**k for k in range(1, 7)):
            lines = np.array([np.interp(index, index[::stride], c[::stride]) for c in course])
            if (np.abs(lines - course).max(1) > np.ptp(course, axis=1) / 5 + noise).any():
                return 2 * stride / _SCAN
        return math.inf

    def _one_by_one(self, ways: list[Any], t: float, probe: Tensor) -> Call:
        errors: list[Exception] = []
        for keep_axis, way in product((False, True), ways):
            call = partial(_each, way, keep_axis)
            try:
                truth = call(t, probe)
            except Exception as failure:
                errors.append(failure)
                continue
            if (bad := ~truth.isfinite().all(1)).any():
                raise InputError(
                    f"The field returned NaN or infinity at t = {t:g}, y = {probe[bad][0].tolist()}"
                    ". Choose a domain on which it is defined."
                )
            return call
        error = next((e for e in errors if isinstance(e, InputError)), errors[0])
        if isinstance(error, InputError):
            raise InputError(f"{error} {self.form}") from None
        raise InputError(
            f"The field raised {type(error).__name__}: {error}. {self.form}"
        ) from error


def _uses_time(function: Any, probe: Tensor) -> bool:
    """A field that gets by without a time cannot depend on it."""
    for y in (probe, probe[0], probe[0].cpu().numpy()):
        with contextlib.suppress(Exception), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            function(None, y * 1)
            return False
    return True


def _with_tensors(function: Any, t: float, y: Tensor, axis: int) -> Tensor:
    return _as_tensor(function(y.new_tensor(t), y.clone()), y, axis)


def _with_doubles(function: Any, t: float, y: Tensor, axis: int) -> Tensor:
    """For fields that build tensors from Python floats, which would be float32."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        return _with_tensors(function, t, y, axis)
    finally:
        torch.set_default_dtype(before)


def _with_arrays(function: Any, t: float, y: Tensor, axis: int) -> Tensor:
    with np.errstate(all="ignore"):
        return _as_tensor(function(t, y.cpu().numpy().copy()), y, axis)


def _as_tensor(result: Any, y: Tensor, axis: int) -> Tensor:
    if isinstance(result, list | tuple):
        parts = [_as_tensor(part, y, axis) for part in result]
        return torch.stack(torch.broadcast_tensors(*parts), axis)
    if not isinstance(result, Tensor):
        if (array := np.array(result)).dtype.kind not in "fiuc":
            raise InputError(f"The field returned {type(result).__name__}, not numbers.")
        result = torch.from_numpy(array)
    if result.is_complex():
        raise InputError("The field returned complex values. Split them into real components.")
    if result.is_floating_point() and result.dtype != torch.float64:
        raise InputError(f"The field returned {result.dtype}, which loses accuracy. Use float64.")
    return result.to(y.device, torch.float64, copy=True)  # the field may reuse its buffer


def _each(way: Any, keep_axis: bool, t: float, y: Tensor) -> Tensor:
    results = [way(t, state[None] if keep_axis else state, -1) for state in y]
    if results[0].numel() != y.shape[1]:
        raise InputError(
            f"The field returned shape {tuple(results[0].shape)} for one state of the domain, "
            f"which has dimension {y.shape[1]}."
        )
    return torch.stack(results).view(y.shape)


def _rows(way: Any, t: float, y: Tensor) -> Tensor:
    return way(t, y, -1).expand_as(y)


def _columns(way: Any, t: float, y: Tensor) -> Tensor:
    """SciPy's convention, in which y[0] is the first component."""
    return way(t, y.T, 0).expand_as(y.T).T


def _agrees(call: Call, single: Call, times: list[float], probe: Tensor) -> bool:
    for t in times:
        try:
            truth = single(t, probe).nan_to_num()
        except Exception:  # the run will meet and report this, if it gets there
            continue
        try:
            with warnings.catch_warnings():
                # NumPy complains on every call when it is handed a tensor.
                warnings.simplefilter("error", DeprecationWarning)
                gap = (call(t, probe).nan_to_num() - truth).abs().amax(0)
        except Exception:
            return False
        if (gap > 1e-9 * truth.abs().amax(0)).any():
            return False
    return True
