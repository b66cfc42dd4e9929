"""The computed density."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from neuralflow.densities.ansatz import Snapshot, Terms
from neuralflow.runs.arguments import points_of
from neuralflow.runs.solution import Solution
from neuralflow.stepping.path import Layout


class Density(Solution):
    """`rho(x, t)` for x of shape (..., d). t defaults to the end, and may be a tensor of times."""

    kind = "density"

    def forward(self, x: Any, t: Any = None) -> Tensor:
        return self.log_prob(x, t).exp()

    def log_prob(self, x: Any, t: Any = None) -> Tensor:
        """log ρ, which is finite also where ρ underflows."""
        return self._evaluate(points_of(x, self._dimension, self._device), t)

    def mean(self, t: Any = None) -> Tensor:
        """Of shape (..., d), for t of shape (...)."""
        return self._of_time(lambda now: now.frame.mean.clone(), t)

    def covariance(self, t: Any = None) -> Tensor:
        """Of shape (..., d, d)."""
        return self._of_time(lambda now: now.frame.covariance, t)

    def entropy(self, t: Any = None) -> Tensor:
        """−∫ ρ log ρ dx."""
        return self._of_time(lambda now: now.entropy.clone(), t)

    @property
    def _dimension(self) -> int:
        return self._forms[0].fixed.shape[1]

    def _of_time(self, part: Callable[[Snapshot], Tensor], t: Any) -> Tensor:
        d = self._dimension
        return self._over_time(lambda _, theta: part(Snapshot.unpacked(theta, d)), self._times(t))

    def _form(self, layout: Layout, model: Any) -> Terms:
        return Terms(layout["neurons"])

    def _values(self, form: Terms, theta: Tensor, points: Tensor) -> Tensor:
        return form.log_density(Snapshot.unpacked(theta, points.shape[1]), points.T)
