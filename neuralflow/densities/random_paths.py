"""Random paths of dX = b(t, X) dt + √(2D) dW, whose density solves the Fokker–Planck equation.

They share nothing with the deterministic scheme, so their moments check a run independently. Their
sampling error hides small errors, though.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from neuralflow.densities.whitening import Whitening
from neuralflow.intake.field import Field
from neuralflow.stepping.clock import check_time

#: The classical Runge–Kutta method: each stage's share of the step, and six times its weight.
_RK4_STAGES = ((0.0, 1), (0.5, 2), (0.5, 2), (1.0, 1))
#: Chance may explain a distance of (1 + this / √d) times its root mean square.
_NOISE_MARGIN = 2.5


@dataclass(frozen=True)
class PathSteps:
    """The random paths' step size, at which their variance is off by less than a hundredth."""

    max_rate_times_h: float = 0.12  # for the rate at which diffusion acts on the density
    min_steps_per_interval: int = 2


PATH_STEPS = PathSteps()


def sample_paths(
    drift: Field,
    diffusion: Tensor,
    x: Tensor,
    times: Sequence[float],
    rates: Sequence[float],
    limits: PathSteps = PATH_STEPS,
) -> Iterator[Tensor]:
    """Yield the positions of random paths at each time but the first, at which they are x (d, n).

    The method is Strang splitting: half a step of the noise, which is exact, a Runge–Kutta step of
    the drift, and half a step of the noise. Within an interval, two adjacent halves are one draw.
    `rates` holds the diffusion rate E[∇gᵀD∇g] / d of the log-density g, for each interval.
    """
    random = torch.Generator().manual_seed(0)

    def add_noise(x: Tensor, h: float) -> Tensor:
        # float32 is four times faster to draw, and the noise has no digits to lose.
        noise = torch.randn(x.shape, generator=random, dtype=torch.float32, device="cpu").to(x)
        return torch.addcmul(x, (2 * h * diffusion[:, None]).sqrt(), noise)

    for (start, end), rate in zip(pairwise(times), rates):
        needed = math.ceil((end - start) * rate / limits.max_rate_times_h)
        steps = max(limits.min_steps_per_interval, needed)
        h = (end - start) / steps
        for step in range(steps):
            check_time()
            x = add_noise(x, h / 2 if step == 0 else h)
            x = _drift_step(drift, x, start, step, h)
        x = add_noise(x, h / 2)
        yield x


def _drift_step(drift: Field, x: Tensor, start: float, step: int, h: float) -> Tensor:
    """Advance x (d, n) along the drift, by a Runge–Kutta step from the time start + step · h."""
    slope = torch.zeros_like(x)
    increment = torch.zeros_like(x)
    for share, weight in _RK4_STAGES:
        stage = x.add(slope, alpha=share * h)
        slope = drift(start + (step + share) * h, stage.T).T
        increment.add_(slope, alpha=weight * h / 6)
    return x + increment


def distance_beyond_noise(moments: Whitening, x: Tensor) -> float:
    """Return the distance of these moments from those of a sample (d, n), less its sampling error.

    The distances are those of `Whitening.distance`, and the larger one counts. Under chance alone,
    the mean's has the expected square 1/n. The covariance's has (E|z|⁴ / ‖E zzᵀ‖² − 1) / n, where z
    is the sample with each axis standardized. These, with a margin, are subtracted from the
    squared distances. A sample that is not finite is infinitely far away.
    """
    d, count = x.shape
    sample = Whitening.of(x, x.new_full((count,), 1 / count))
    z = (x - sample.mean[:, None]) / sample.std[:, None]
    squared_correlation_norm = float((z @ z.T / count).square().sum())
    fourth_moment = float(z.square().sum(0).square().mean())
    mean_noise = 1 / count
    covariance_noise = (fourth_moment / squared_correlation_norm - 1) / count

    margin = (1 + _NOISE_MARGIN / d**0.5) ** 2
    distance = moments.distance(sample)
    of_mean = distance.mean * distance.mean - margin * mean_noise
    of_covariance = distance.covariance * distance.covariance - margin * covariance_noise
    if not math.isfinite(of_mean + of_covariance):
        return math.inf
    return max(0.0, of_mean, of_covariance) ** 0.5
