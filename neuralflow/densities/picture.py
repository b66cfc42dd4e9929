"""The pictures of a density ρ(x, t): its marginals on single axes, and its moments over time.

Each drawing function asks `panels` for matplotlib's axes, and returns the name of its picture.
"""

import math

import numpy as np
import torch

from neuralflow.densities.density import Density
from neuralflow.densities.sampling import normal_points
from neuralflow.errors import time_text
from neuralflow.linalg.arrays import to_numpy
from neuralflow.runs.drawing import Panels, heat
from neuralflow.runs.subject import Subject

_MAX_AXES_SHOWN = 8
#: A marginal is drawn out to so many standard deviations from its mean.
_HALF_WIDTH = 3.5
#: The points of a marginal that is drawn as a curve, and of one that is a row of the heat map.
_CURVE_POINTS = 121
_ROW_POINTS = 41
#: The times of the heat map, and of the moments' curves.
_ROWS = 81
_MOMENT_TIMES = 401
#: A curve's integrals over the other axes take so many points for each axis, and at most in all.
#: A marginal with fewer points than a curve takes fewer in proportion.
_QUADRATURE_POINTS_PER_AXIS = 128
_MAX_QUADRATURE_POINTS = 1024


def marginals(rho: Density, panels: Panels) -> str:
    """Draw the first axis's marginal over time as a heat map, and several marginals at the end."""
    over_time, at_end = panels(2)
    times = np.linspace(rho.t_start, rho.t_end, _ROWS)
    means, stds = _means_and_stds(rho, times)
    lowest = (means - _HALF_WIDTH * stds)[:, 0].min()
    highest = (means + _HALF_WIDTH * stds)[:, 0].max()
    grid = np.linspace(lowest, highest, _CURVE_POINTS)
    rows = [np.interp(grid, *marginal(rho, t, 0, _ROW_POINTS), left=0, right=0) for t in times]
    title = "Marginal of $x_0$"
    heat(over_time, grid, times, np.array(rows), xlabel="$x_0$", ylabel="t", title=title)

    for axis in _axes_shown(means.shape[1]):
        at_end.plot(*marginal(rho, rho.t_end, axis, _CURVE_POINTS), label=f"$x_{{{axis}}}$")
    at_end.set(xlabel="x", title=f"Marginals at t = {time_text(rho.t_end, 4)}")
    at_end.legend()
    return "marginals"


def moments(subject: Subject, rho: Density, panels: Panels) -> str:
    """Draw the mean, the standard deviation and the entropy over time."""
    mean_panel, std_panel, entropy_panel = panels(3)
    times = np.linspace(rho.t_start, rho.t_end, _MOMENT_TIMES)
    means, stds = _means_and_stds(rho, times)
    for axis in _axes_shown(means.shape[1]):
        mean_panel.plot(times, means[:, axis], label=f"$x_{{{axis}}}$")
        std_panel.plot(times, stds[:, axis])
    entropy_panel.plot(times, to_numpy(rho.entropy(times)))
    mean_panel.set(xlabel="t", title="Mean")
    std_panel.set(xlabel="t", title="Standard deviation")
    entropy_panel.set(xlabel="t", title="Entropy")
    mean_panel.legend()
    return "moments"


def marginal(rho: Density, t: float, axis: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return `count` points on one axis, and the marginal density there, scaled to the mass one.

    The other axes are integrated out by importance sampling. The points for that follow the
    Gaussian with the density's own moments, conditioned on the value on this axis.
    """
    mean = rho.mean(t)
    covariance = rho.covariance(t)
    variance = covariance[axis, axis]
    offsets = mean.new_tensor(np.linspace(-_HALF_WIDTH, _HALF_WIDTH, count)) * variance.sqrt()
    regression = covariance[axis] / variance
    x = (mean + offsets[:, None] * regression)[:, None]  # (count, 1, d): the conditional means
    log_weights = mean.new_zeros(1)

    others = [other for other in range(len(mean)) if other != axis]
    if others:
        conditional_covariance = covariance - regression[:, None] * covariance[axis]
        cholesky = torch.linalg.cholesky(conditional_covariance[others][:, others])
        for_curve = min(_MAX_QUADRATURE_POINTS, _QUADRATURE_POINTS_PER_AXIS * len(others))
        y, weights = normal_points(len(others), for_curve * count // _CURVE_POINTS, 0, mean)
        x = x.repeat(1, len(weights), 1)
        x[..., others] += (cholesky @ y).T
        log_weights = weights.log() + y.square().sum(0) / 2  # divided by the normal density

    log_marginal = to_numpy((rho.log_prob(x, t) + log_weights).logsumexp(1))
    density = np.exp(log_marginal - log_marginal.max())
    points = to_numpy(mean[axis] + offsets)
    return points, density / (density.sum() * (points[1] - points[0]))


def _means_and_stds(rho: Density, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the means and the standard deviations, each of shape (times, d)."""
    variances = to_numpy(rho.covariance(times)).diagonal(axis1=1, axis2=2)
    return to_numpy(rho.mean(times)), variances**0.5


def _axes_shown(d: int) -> range:
    return range(0, d, math.ceil(d / _MAX_AXES_SHOWN))
