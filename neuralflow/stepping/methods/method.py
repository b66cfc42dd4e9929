"""What the trainer asks of a time-stepping method, and what those with stages share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Generic

from neuralflow.stepping.problem import Element, P, Velocity
from neuralflow.stepping.progress import ProgressLimits
from neuralflow.stepping.stages import Point, Stage, StageSolver, combine
from neuralflow.stepping.step_result import R, StagedResult


class Method(ABC, Generic[P, R]):
    """Takes one step for a problem of type P. It does not judge it: a `Controller` does."""

    progress_limits = ProgressLimits()

    @abstractmethod
    def attempt(self, stage_solver: StageSolver[P], start: Point[P], t: float, eps: float) -> R:
        """Take one step from `start` to the time t, or raise `Breakdown`."""


class StagedMethod(Method[P, StagedResult[P]]):
    """A method with stages, whose h and ε the paper's `ErrorController` can choose."""

    #: The curvature term and the time error together fall like h to this power.
    error_order: int

    def first_velocity(self, start: Point[P], h: float, eps: float) -> Velocity:
        """Return the first stage's velocity. The choice of ε tries several, and looks at δ."""
        return start.free_velocity(eps)


def curvature_term(
    first: Element, last: Element, stages: Sequence[Stage], b: Sequence[float], h: float
) -> Element:
    """Return Φ(θₙ₊₁) − Φ(θₙ) − h Σ bᵢ Φ'(θₙ,ᵢ) vᵢ, for `first` = Φ(θₙ) and `last` = Φ(θₙ₊₁)."""
    return last - first - combine(b, [stage.velocity.slope for stage in stages], h)
