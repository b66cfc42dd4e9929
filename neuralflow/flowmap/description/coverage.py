"""Where a flow map was trained and checked.

The inputs x must lie in a box. The other two conditions are on the *reference point*
z = (ξ − center) · scale, in which the domain is [-1, 1]ᵐ, and ξ is x or its logarithm. If the
domain is a cloud, z must lie in one of the balls that cover it. And it must lie in no *hole*: those
are balls around the inputs whose trajectories failed.
"""

from dataclasses import dataclass

from neuralflow.flowmap.description.coordinates import Coordinates
from neuralflow.flowmap.description.operations import NUMPY, Array, Operations

#: Distances to the centres are computed for so many points at once.
_CHUNK_POINTS = 256


@dataclass(frozen=True)
class Balls:
    centers: Array  # (k, m)
    squared_radii: Array  # (k,)
    ops: Operations = NUMPY

    def contain(self, z: Array) -> Array:
        """Return for each of the points (n, m) whether |z − c|² ≤ r² for one of the balls."""
        dot = self.ops.dot
        centers = self.centers
        limits = self.squared_radii - dot(centers, centers)[:, 0]
        found = []
        for first in range(0, max(1, len(z)), _CHUNK_POINTS):
            part = z[first : first + _CHUNK_POINTS]
            found.append((dot(part, part) - (2 * part) @ centers.T <= limits).any(-1))
        return self.ops.concatenate(found, 0)


@dataclass(frozen=True)
class Coverage:
    """All arrays are (m,). The ends of the box and of the times leave room for rounding."""

    low: Array
    high: Array
    times: tuple[float, float]  # the least and the largest t
    center: Array
    scale: Array  # 0 on a fixed axis
    cloud: Balls | None
    holes: Balls | None
    ops: Operations = NUMPY

    def covers_times(self, t: Array) -> Array:
        least, largest = self.times
        return (t >= least) & (t <= largest)

    def covers(self, x: Array, coordinates: Coordinates) -> Array:
        """Return for each of the inputs (n, m) whether it is covered. NaN is not."""
        covered = ((self.low <= x) & (x <= self.high)).all(-1)
        if self.cloud is None and self.holes is None:
            return covered
        z = (coordinates.carried_inputs(x) - self.center) * self.scale
        if self.cloud is not None:
            covered = covered & self.cloud.contain(z)
        if self.holes is not None:
            covered = covered & ~self.holes.contain(z)
        return covered
