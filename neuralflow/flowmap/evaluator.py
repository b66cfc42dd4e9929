"""The calls of a flow map from Python: which library evaluates its description, and in which way.

A NumPy call costs a third of a torch call, so few points are evaluated in NumPy. Torch takes over
where derivatives are wanted, and for many points, since its logistic function is vectorized on all
processors.
"""

from dataclasses import replace

import numpy as np
import torch
from scipy import special
from torch import Tensor

from neuralflow.flowmap.description.batches import at_many_times, at_one_time
from neuralflow.flowmap.description.layers import LayeredLink
from neuralflow.flowmap.description.operations import NUMPY, Array, converted
from neuralflow.flowmap.description.whole import AnyLink, Description
from neuralflow.flowmap.torch_operations import torch_operations
from neuralflow.flowmap.unread_times import at_unread_times
from neuralflow.linalg.arrays import is_recording, is_transformed
from neuralflow.runs.arguments import batch_of

#: NumPy is the faster library up to about so many activations in a layer.
_MAX_NUMPY_ACTIVATIONS = 2048

#: Each of SciPy's functions is one call, where NumPy alone needs several.
_WITH_SCIPY = replace(
    NUMPY,
    activations=NUMPY.activations
    | {"sigmoid": special.expit, "gelu": lambda a: a * special.ndtr(a)},
)


class Evaluator:
    """Points are float64 tensors (..., m) on the device, and times lie in the map's interval.

    `is_refined` says whether the description's last link is the θ that `refine` has fitted.
    """

    def __init__(
        self, description: Description[AnyLink], device: torch.device, is_refined: bool
    ) -> None:
        self._in_numpy = converted(description, _WITH_SCIPY)
        self.in_torch = converted(description, torch_operations(device))
        self._input_count = len(description.coverage.low)
        self._state_count = description.coordinates.state_count
        self._unrefined = None
        if is_refined:
            schedule = replace(description.schedule, spans=description.schedule.spans[:-1])
            self._unrefined = replace(
                self.in_torch, links=self.in_torch.links[:-1], schedule=schedule
            )
        has_layers = isinstance(description.links[0], LayeredLink)
        self._max_numpy_size = 0
        if has_layers and device.type == "cpu":
            self._max_numpy_size = self._input_count * _MAX_NUMPY_ACTIVATIONS // description.width

    def at_one_time(self, points: Tensor, t: float) -> Tensor:
        if is_recording():  # chunks would fix the size of the batch
            states = self.in_torch.at_time(points.reshape(-1, self._input_count), t)
            return states.reshape(points.shape[:-1] + (self._state_count,))
        if self._suits_numpy(points):
            return self._numpy_at_one_time(points.numpy(), t)
        return self._at_one_time(self.in_torch, points, t).contiguous()

    def at_times(self, points: Tensor, t: Tensor, times: np.ndarray | None) -> Tensor:
        """`times` has the values of t, or is None if they cannot be read."""
        has_derivative = t.requires_grad or is_transformed()
        if times is not None and not times.ndim and not has_derivative:
            return self.at_one_time(points, float(times))
        try:
            if times is not None and not has_derivative and self._suits_numpy(points):
                return self._numpy_at_times(points.numpy(), times)
            states = self._at_times(self.in_torch, points, t, times)
        except (ValueError, RuntimeError):
            batch_of(points, t)  # it raises if the shapes are to blame
            raise
        if self._unrefined is None or not has_derivative:
            return states
        return states + self._slope_at_refined_end(points, t, times)

    def _at_times(
        self, description: Description[AnyLink], points: Tensor, t: Tensor, times: np.ndarray | None
    ) -> Tensor:
        if times is None:
            return at_unread_times(description, points, t)
        return at_many_times(description, points, t, times).contiguous()

    def _slope_at_refined_end(self, points: Tensor, t: Tensor, times: np.ndarray | None) -> Tensor:
        """Return zeros, whose derivative in t is the path's where the refined θ is used.

        That θ lies off the path, and does not move.
        """
        assert self._unrefined is not None
        schedule = self.in_torch.schedule
        is_end = schedule.direction * t >= schedule.starts[-1]
        moving = self._at_times(self._unrefined, points, t, times)
        resting = self._at_times(self._unrefined, points, t.detach(), times)
        return torch.where(is_end[..., None], moving - resting, 0.0)

    def _suits_numpy(self, points: Tensor) -> bool:
        if points.requires_grad or is_transformed() or type(points) is not Tensor:
            return False
        return 0 < points.numel() <= self._max_numpy_size and not points.is_neg()

    def _at_one_time(self, description: Description[AnyLink], x: Array, t: float) -> Array:
        if x.ndim == 2:
            return at_one_time(description, x, t)
        states = at_one_time(description, x.reshape(-1, self._input_count), t)
        return states.reshape(x.shape[:-1] + (self._state_count,))

    @np.errstate(all="ignore")
    def _numpy_at_one_time(self, x: np.ndarray, t: float) -> Tensor:
        return _own_tensor(self._at_one_time(self._in_numpy, x, t))

    @np.errstate(all="ignore")
    def _numpy_at_times(self, x: np.ndarray, times: np.ndarray) -> Tensor:
        return _own_tensor(at_many_times(self._in_numpy, x, times, times))


def _own_tensor(values: np.ndarray) -> Tensor:
    """Return a contiguous copy. A tensor in NumPy's memory could not be resized."""
    return torch.from_numpy(values).clone(memory_format=torch.contiguous_format)
