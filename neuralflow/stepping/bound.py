"""The a posteriori error bound, and the checks of its own assumptions.

In each cell the error obeys eₙ₊₁ ≤ exp(hℓ) eₙ + max(1, exp(hℓ)) (|h|δ + κ + 2τ), with the cell's
own one-sided Lipschitz constant ℓ. docs/method.md derives this.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from neuralflow.errors import Breakdown
from neuralflow.stepping.attempt import Attempt
from neuralflow.stepping.problem import Problem
from neuralflow.stepping.stages import Point

_TIME_SAFETY = 2.0  # τ is an estimate, where δ and κ are computed
_SWAMPED = 10.0
_UNRESOLVED = 3.0


@dataclass
class Bound:
    parts: Tensor  # (3, cells): from first fit and defects, from curvature, from time error
    rates: Tensor  # ℓ by cell at the last point; NaN where the problem knows none
    on_nodes: float  # first fit plus ∫δ dt
    off_nodes: float  # the same on the second set of points, where that is larger
    local_errors: float
    defect_integral: float = 0.0
    lapse = ""  # the last failure of a user's function in these checks; not part of the state

    @classmethod
    def begin(cls, start: Point, direction: float) -> "Bound":
        problem, fitted = start.problem, start.problem.checks.initial_error
        rounding = 30 * problem.precision * problem.sizes(start.linear.value)
        sizes, checked = fitted(start.theta) if fitted else (0 * rounding, 0.0)
        sizes = sizes + rounding
        on = float(torch.linalg.vector_norm(sizes))
        off = max(on, checked)
        parts = torch.stack([sizes * (off / on if on else 1.0), 0 * sizes, 0 * sizes])
        bound = cls(parts, sizes, on, off, off)
        bound.rates = bound._rates(start, direction)
        return bound

    def add(self, attempt: Attempt) -> None:
        problem, h, blind = attempt.start.problem, abs(attempt.h), self._blindness(attempt)
        defects, timing = blind * attempt.defect_sizes(problem), _TIME_SAFETY * attempt.time_sizes
        local = torch.stack([defects, attempt.curvature_sizes, timing])
        rates = self._rates(attempt.end, math.copysign(1.0, attempt.h))
        factor = torch.exp(h * torch.maximum(self.rates, rates).nan_to_num(0.0))
        parts = factor * self.parts + factor.clamp_min(1) * local
        self.parts = parts.nan_to_num(math.inf, math.inf)
        if carried := problem.checks.carried:
            self.parts = 0 * local
            self.parts[0] = carried(attempt.end.t, attempt.end.linear.value)
        self.rates = torch.where(self.rates.isnan(), self.rates, rates)  # once unknown, always
        self.defect_integral += h * attempt.delta
        self.on_nodes += h * attempt.delta
        self.off_nodes += h * attempt.delta * blind
        self.local_errors += h * attempt.delta * blind + attempt.curvature + attempt.time_error

    def hand_over(self, old: Point, new: Point, direction: float) -> None:
        """The errors so far move to the new cells, and the jump in the function joins them."""
        before, parts = new.problem.inherit(old.problem, old.theta, self.parts)
        jump = new.problem.sizes(new.linear.value - before)
        self.parts, size = torch.cat([parts[:1] + jump, parts[1:]]), float(jump.norm())
        self.on_nodes, self.off_nodes = self.on_nodes + size, self.off_nodes + size
        self.local_errors += size
        self.rates = self._rates(new, direction)

    def value(self, problem: Problem) -> float | None:
        """The bound in the user's units, or None if the problem knows no growth rate."""
        if self.rates.isnan().any():
            return None
        return (
            problem.unit
            * problem.checks.margin
            * float(torch.linalg.vector_norm(self.parts.sum(0)))
        )

    def doubts(self, harmless: float, error: float | None) -> list[str]:
        """Why the result cannot be trusted, if so.

        Curvature is no reason up to `harmless`, nor if the defects explain the measured `error`:
        then its terms have cancelled, and a smaller step would gain little.
        """
        found = [f"The bound could not be computed. {self.lapse}."] if self.lapse else []
        defects, curvature, _ = torch.linalg.vector_norm(self.parts, dim=1).tolist()
        explained = error is not None and error <= 2 * defects
        if curvature > _SWAMPED * defects + harmless and not explained:
            found.append(
                f"The step size is too large for this eps: the curvature term is "
                f"{curvature / max(defects, 1e-300):.3g} times the defect. Use a smaller h, a "
                "larger eps, or h=auto."
            )
        if self.off_nodes > _UNRESOLVED * self.on_nodes:
            found.append(
                f"The nodes do not resolve the solution: the defect on a second set of points is "
                f"{self.off_nodes / self.on_nodes:.3g} times that on the nodes. Use more nodes."
            )
        if not torch.linalg.vector_norm(self.parts).isfinite():
            found.append(
                "The error bound overflowed, since errors may grow too fast over this interval. "
                "Judge the result by its measured error, or shorten the interval."
            )
        return found

    def _rates(self, point: Point, direction: float) -> Tensor:
        growth = point.problem.checks.growth
        if not callable(growth):
            return torch.full_like(self.parts[0], math.nan if growth is None else growth)
        try:
            return growth(point.t, point.linear.value, direction).nan_to_num(math.inf, math.inf)
        except Breakdown as failure:
            self.lapse = str(failure)
            return torch.full_like(self.parts[0], math.inf)

    def _blindness(self, attempt: Attempt) -> float:
        """How many times larger the defect is between the nodes than on them, and at least 1."""
        stage, defect = attempt.stages[0], attempt.start.problem.checks.defect
        if defect is None or stage.velocity.delta == 0:
            return 1.0
        try:
            checked = defect(stage.t, stage.theta, stage.velocity.v, stage.shift)
        except Breakdown as failure:
            self.lapse, checked = str(failure), math.inf
        return max(1.0, checked / stage.velocity.delta) if math.isfinite(checked) else 1e100
