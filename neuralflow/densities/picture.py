"""The pictures of a density."""

from typing import Any

import numpy as np
import torch

from neuralflow.densities.sampling import normal_points
from neuralflow.linalg.arrays import array
from neuralflow.runs.drawing import Panels, heat

#: So many axes are drawn, out to so many spreads. So many points integrate over the other axes.
_AXES, _REACH, _OTHERS = 8, 3.5, 1024


def marginals(subject: Any, rho: Any, panels: Panels) -> str:
    (left, right), times = panels(2), np.linspace(rho.t_start, rho.t_end, 81)
    means, spreads = _tracks(rho, times)
    lines = np.linspace((means - _REACH * spreads).min(0), (means + _REACH * spreads).max(0), 121).T
    found = [np.interp(lines[0], *marginal(rho, t, 0, 41), 0, 0) for t in times]
    heat(
        left,
        lines[0],
        times,
        np.array(found),
        xlabel="$x_0$",
        ylabel="t",
        title="Marginal of $x_0$",
    )
    for axis in _shown(len(lines)):
        right.plot(*marginal(rho, rho.t_end, axis, 121), label=f"$x_{{{axis}}}$")
    right.set(xlabel="x", title=f"Marginals at t = {rho.t_end:.4g}")
    right.legend()
    return "marginals"


def moments(subject: Any, rho: Any, panels: Panels) -> str:
    (first, second, third), times = panels(3), np.linspace(rho.t_start, rho.t_end, 401)
    means, spreads = _tracks(rho, times)
    for axis in _shown(means.shape[1]):
        first.plot(times, means[:, axis], label=f"$x_{{{axis}}}$")
        second.plot(times, spreads[:, axis])
    third.plot(times, array(rho.entropy(times)))
    for axes, title in zip((first, second, third), ("Mean", "Standard deviation", "Entropy")):
        axes.set(xlabel="t", title=title)
    first.legend()
    return "moments"


def marginal(rho: Any, t: float, axis: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points on one axis and the density there, by normal points on the other axes."""
    mean, covariance = rho.mean(t), rho.covariance(t)
    slope = covariance[axis] / covariance[axis, axis]
    shifts = mean.new_tensor(np.linspace(-_REACH, _REACH, count)) * covariance[axis, axis].sqrt()
    x, logs = (mean + shifts[:, None] * slope)[:, None], mean.new_zeros(1)
    if others := [k for k in range(len(mean)) if k != axis]:
        root = torch.linalg.cholesky(
            (covariance - slope[:, None] * covariance[axis])[others][:, others]
        )
        y, weights = normal_points(
            len(others), min(_OTHERS, 128 * len(others)) * count // 121, 0, mean
        )
        x = x.repeat(1, len(weights), 1)
        x[..., others] += (root @ y).T
        logs = weights.log() + y.square().sum(0) / 2
    found = array((rho.log_prob(x, t) + logs).logsumexp(1))
    line, density = array(mean[axis] + shifts), np.exp(found - found.max())
    return line, density / (density.sum() * (line[1] - line[0]))


def _tracks(rho: Any, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return array(rho.mean(times)), array(rho.covariance(times)).diagonal(0, 1, 2) ** 0.5


def _shown(d: int) -> range:
    return range(0, d, -(-d // _AXES))
