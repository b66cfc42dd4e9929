"""A flow map's domain that is given by typical states, and its empirical measure.

The states are split into three parts: to train on, to check with, and to measure errors. Points
named z are in reference coordinates, in which the box around the cloud is [-1, 1]^d.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from neuralflow.errors import InputError
from neuralflow.flowmap.cloud_files import named_points
from neuralflow.quadrature import Box, Rule, Rules
from neuralflow.stepping.path import Layout
from neuralflow.stored import from_stored, stored_as, to_stored

_MIN_DISTINCT_POINTS = 32
#: Distances to a set of points are computed for so many others at once.
_NEIGHBOUR_CHUNK = 512


class Cloud:
    """Typical states of shape (n, d), such as points on an attractor, as a flow map's domain.

    `points` is an array, a dict of columns, a data frame, or the path of a .csv or .npy file. The
    columns' names, such as those in a file's header, become `names`.
    """

    #: The names of the d axes, if the points came with some.
    names: tuple[str, ...] | None = None

    def __init__(self, points: Any) -> None:
        given, self.names = named_points(points)
        given = given.detach().clone()
        if given.ndim == 1:
            given = given[:, None]
        if given.ndim != 2 or not given.shape[1] or not given.isfinite().all():
            raise InputError(
                f"A Cloud needs finite points of shape (n, d), not {tuple(given.shape)}. "
                "Put one state in each row, and leave out those with NaN or infinity."
            )
        count = len(given.unique(dim=0))
        if count < _MIN_DISTINCT_POINTS:
            raise InputError(
                f"A Cloud needs at least {_MIN_DISTINCT_POINTS} different points, and works best "
                f"with some thousands. These are {count}. Give more, or a box as the domain."
            )
        self.points = given

    def __repr__(self) -> str:
        return f"Cloud({len(self.points)} points in dimension {self.points.shape[1]})"


@dataclass(frozen=True)
class CloudLimits:
    """The constants by which a cloud becomes a domain."""

    #: An axis is flat if its width is at most this share of its distance from zero.
    flat_width: float = 1e-9
    #: The box then reaches out by this share of that distance, on each side.
    flat_padding: float = 1e-3
    max_part_size: int = 8192
    #: An isolated point is perturbed by up to so many times the distance to its neighbours, to
    #: reach the tails of the other parts.
    max_isolation_factor: float = 3.0
    max_landmarks: int = 512
    #: The landmarks' radius is so many times the one at which they just cover the cloud.
    covering_factor: float = 2.0
    #: That radius is at least this. And a point more than this beyond the box is always far.
    margin: float = 0.1


LIMITS = CloudLimits()


class CloudParts(NamedTuple):
    """Disjoint sets of reference points (n, d): a half of the cloud, and two quarters."""

    train: Tensor
    check: Tensor
    test: Tensor


@dataclass(frozen=True)
class Landmarks:
    """A few reference points, from which a trained map tells whether it is called on its cloud."""

    points: Tensor = stored_as("cloud.landmarks")  # (m, d)
    radius: float = stored_as("cloud.reach")  # a point is near the cloud within this of a landmark

    @classmethod
    def of(cls, layout: Layout) -> "Landmarks | None":
        """Return those of a run's first layout, or None if its domain is a box."""
        return from_stored(cls, layout) if "cloud.reach" in layout else None


class EmpiricalDomain(Box):
    """The box around a cloud. Its measure is the cloud's, with a total of 1."""

    def __init__(self, points: Tensor, device: torch.device, limits: CloudLimits = LIMITS) -> None:
        super().__init__(_bounds(points, limits), device)
        self.limits = limits
        # Weights on the reference box sum to 2^d, so this makes an L² norm a root mean square.
        self.root_volume = 2.0 ** (-self.dimension / 2)
        self.parts = self._split(points, device)

    def rules(self, count: int) -> Rules:
        """Return equal-weight rules to train on, to check with, and to measure errors.

        The first has `count` nodes, which are drawn around the training points.
        """
        return Rules(
            train=self.equal_weights(self._perturbed(count)),
            check=self.equal_weights(self.parts.check),
            test=self.equal_weights(self.parts.test),
        )

    def landmarks(self) -> Layout:
        """Return the stored form of `Landmarks` that cover the cloud.

        This is farthest-point sampling: each landmark is the point farthest from those before.
        """
        limits = self.limits
        z = torch.cat(self.parts)
        chosen = [0]
        distances = (z - z[0]).norm(dim=1)  # to the nearest landmark
        while len(chosen) < min(limits.max_landmarks, len(z) // 2):
            chosen.append(int(distances.argmax()))
            distances = distances.minimum((z - z[chosen[-1]]).norm(dim=1))
        radius = max(limits.margin, limits.covering_factor * float(distances.max()))
        return to_stored(Landmarks(z[chosen], radius))

    def _split(self, points: Tensor, device: torch.device) -> CloudParts:
        """Deal the points out at random, and shuffle each part."""
        generator = torch.Generator().manual_seed(0)
        # Copies of one point stay together, or training would see what is to test it.
        distinct, copy_of = points.unique(dim=0, return_inverse=True)
        quarter = torch.randperm(len(distinct), generator=generator, device="cpu")[copy_of] % 4
        order = torch.randperm(len(points), generator=generator, device="cpu")
        z = self.to_reference(points[order].to(device))
        quarter = quarter[order].to(device)
        size = self.limits.max_part_size
        return CloudParts(z[quarter < 2][:size], z[quarter == 2][:size], z[quarter == 3][:size])

    def _perturbed(self, count: int) -> Tensor:
        """Draw `count` training points, and add Gaussian noise to each.

        This smoothed bootstrap is our own heuristic. The noise's length is about the point's
        spacing, which fills the gaps in the cloud and reaches into its tails. Half of the draws
        are uniform. The others go by the spacing, since an isolated point stands for much room.
        """
        points = self.parts.train
        generator = torch.Generator().manual_seed(0)
        spacings = _spacings(points)
        cumulative = (spacings / spacings.sum() + 1 / len(points)).cumsum(0) / 2
        strata = torch.randperm(count, generator=generator, device="cpu").to(points)
        chosen = torch.searchsorted(cumulative, (strata + 0.5) / count).clamp_max(len(points) - 1)

        spacing = spacings[chosen, None]
        typical = spacings.median()
        # In high dimension a neighbour is about as far away as any point, and says too much. So on
        # each axis the typical length is at most the cloud's standard deviation.
        lengths = spacing * (points.std(0) / typical).clamp_max(1.0)
        lengths *= (spacing / typical).clamp(1.0, self.limits.max_isolation_factor**2).sqrt()
        noise = torch.randn(lengths.shape, generator=generator, dtype=points.dtype, device="cpu")
        return (points[chosen] + noise.to(points) * lengths / self.dimension**0.5).clamp(-1, 1)

    def equal_weights(self, z: Tensor) -> Rule:
        return Rule(z, z.new_full((len(z),), 2.0**self.dimension / len(z)))


def _bounds(points: Tensor, limits: CloudLimits) -> Tensor:
    """Return the bounding box (d, 2) of the points, with flat axes widened."""
    low, high = torch.aminmax(points, dim=0)
    widths = high - low
    magnitudes = torch.maximum(low.abs(), high.abs())
    scales = torch.where(magnitudes > 0, magnitudes, widths.max())
    is_flat = widths <= limits.flat_width * magnitudes
    # The share is rounded to torch's default dtype here, and stored runs have the resulting box.
    padding = torch.where(is_flat, limits.flat_padding, 0.0) * scales
    return torch.stack([low - padding, high + padding], 1)


def _spacings(points: Tensor) -> Tensor:
    """Return each point's distance to its second nearest neighbour, not counting copies."""
    distinct = points.unique(dim=0)
    spacings = []
    for part in points.split(_NEIGHBOUR_CHUNK):
        nearest = torch.cdist(part, distinct).topk(3, largest=False)  # the first is the point
        spacings.append(nearest.values[:, 2])
    return torch.cat(spacings)
