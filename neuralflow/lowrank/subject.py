"""A low-rank run from start to end, and its result."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor, nn
from typing_extensions import Unpack

from neuralflow import checks
from neuralflow.errors import InputError
from neuralflow.intake.course import reach
from neuralflow.intake.function import Role, UserFunction, shape_of
from neuralflow.intake.probes import ripple
from neuralflow.lowrank.problem import LowRankProblem, factors
from neuralflow.runs.reference import Motion
from neuralflow.runs.run import solve
from neuralflow.runs.solution import Record, Solution
from neuralflow.runs.subject import Subject, relative
from neuralflow.stepping.settings import Options, Settings
from neuralflow.stepping.trainer import Step

_MOST_BYTES = 4 * 2**30
#: What the reference may spend in any case, and the cost of one of its evaluations.
_FREE_EVALUATIONS, _OPERATIONS_FOR_AN_ENTRY = 1000, 2000

_FIELD = Role(
    "field(t, Y)",
    "It must map a float64 matrix to one of that shape.",
    lambda values, matrix: shape_of(matrix.shape, values, "the shape of Y"),
    axis=0,
)


class LowRankSolution(Solution):
    """Calling it with a time gives the matrix. t defaults to the end."""

    kind = "low_rank"

    def __init__(self, record: Record, layout: dict[str, Any]) -> None:
        super().__init__(record)
        self._layout = layout

    def factors(self, t: Any = None) -> tuple[Tensor, Tensor]:
        """U (m, rank) and V (n, rank), with Y = UVᵀ."""
        left, right = factors(self._theta(t), self._layout["rows"], self._layout["rank"])
        return left * self._layout["scale"], right.clone()

    def forward(self, t: Any = None) -> Tensor:
        left, right = self.factors(t)
        return left @ right.mT

    def _export(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        return {"factors": self._layout}, {}

    @classmethod
    def _restore(
        cls,
        record: Record,
        header: dict[str, Any],
        tensors: dict[str, Tensor],
        model: nn.Module | None,
    ) -> "LowRankSolution":
        return cls(record, header["factors"])


class LowRankSubject(Subject):
    """The arguments are those of `solve_low_rank`."""

    problem: LowRankProblem

    def __init__(
        self,
        field: Any,
        initial: Any,
        rank: int,
        settings: Settings,
        lipschitz: float | None = None,
        device: str | torch.device = "cpu",
        args: Any = (),
        stored: Solution | None = None,
    ) -> None:
        initial = checks.real_tensor("initial", initial, checks.usable_device(device)).detach()
        if initial.ndim != 2 or not initial.isfinite().all():
            raise InputError("initial must be a matrix of finite numbers.")
        if (rank := checks.whole("rank", rank)) > min(initial.shape):
            raise InputError(f"rank can be at most {min(initial.shape)} for this matrix.")
        if (needed := 8 * initial.numel() * sum(initial.shape) * rank) > _MOST_BYTES:
            raise InputError(
                f"The Jacobian of these factors would need {needed // 2**30:,} GB of memory, and "
                f"the limit is {_MOST_BYTES // 2**30} GB. Use a smaller matrix or rank."
            )
        # Near the initial matrix, but without its zeros, at which a field may hide a pulse.
        size, spread = float(initial.norm()), float(initial.abs().max()) or 1.0
        probe, interval = (
            initial + spread * (1 + ripple(initial)) / 20,
            (settings.t_start, settings.t_end),
        )
        field = UserFunction(_FIELD, field, probe, spread, interval, args)
        drive = reach(lambda t, y: field(t, 0 * initial if y is None else y), field.course)
        unit = (drive if drive > 10 * size else size) or 1.0
        unit = stored._layout["scale"] if isinstance(stored, LowRankSolution) else unit
        self.settings, self._known = settings, (settings.t_start, initial)
        self.problem = LowRankProblem(field, initial, rank, settings.growth_rate(lipschitz), unit)
        self.problem.stages = len(settings.tableau.b) * stored.report["steps"] if stored else 0

    def first_fit(self) -> Tensor:
        """The truncated SVD. Columns of U beyond the matrix's rank point where it is heading.

        U keeps full rank, since a pair of zero columns could never grow.
        """
        problem = self.problem
        rate = problem.rate(self.settings.t_start, problem.initial)
        heading = (1e-9 * rate / (problem.norm(rate) or 1.0)).nan_to_num(0.0)
        both = torch.cat([problem.initial, heading], 1)
        left, values, _ = torch.linalg.svd(both, full_matrices=False)
        left, root = left[:, : problem.rank], (values[: problem.rank] + 1e-2).sqrt()
        return torch.cat([left * root, problem.initial.T @ left / root]).flatten()

    def exact(self, t: float) -> Tensor | None:
        """The full matrix equation's solution in the user's units, unless it would cost more than
        the run has. It goes on from the last one that was asked for."""
        problem, shape = self.problem, self.problem.initial.shape
        if abs(t - self.settings.t_start) < abs(self._known[0] - self.settings.t_start):
            self._known = self.settings.t_start, problem.unit * problem.initial

        def rate(t: float, flat: Tensor) -> Tensor:
            return problem.field(t, flat.view(shape)).reshape(1, -1)

        start, first = self._known[0], self._known[1].reshape(1, -1)
        scale = torch.full_like(first[0], problem.unit)
        motion = Motion(rate, first, scale, (start, t), problem.course, problem.noise)
        # A stage's Gram matrix takes P² operations for each entry of Y.
        share = 2 + (sum(shape) * problem.rank) ** 2 / _OPERATIONS_FOR_AN_ENTRY
        if (last := motion.end(_FREE_EVALUATIONS + share * problem.stages)) is not None:
            self._known = t, last.view(shape)
        return None if last is None else self._known[1]

    def measure(self, t: float, theta: Tensor) -> dict[str, Any]:
        if (exact := self.exact(t)) is None:
            return {"error": None, "relative_error": None, "truncation_error": None}
        problem = self.problem
        error = problem.norm(problem.unit * problem.matrix(theta) - exact)
        return {
            "error": error,
            "relative_error": relative(error, problem.norm(exact), problem.unit),
            "truncation_error": problem.norm(torch.linalg.svdvals(exact)[problem.rank :]),
        }

    def solution(self, record: Record) -> LowRankSolution:
        problem = self.problem
        layout = {"rows": len(problem.initial), "rank": problem.rank, "scale": problem.unit}
        return LowRankSolution(record, layout)


def solve_low_rank(
    field: Callable[..., Any],
    initial: Any,
    rank: int,
    t_end: float = 1.0,
    *,
    args: Any = (),
    lipschitz: float | None = None,
    device: str | torch.device = "cpu",
    callback: Callable[[Step], object] | None = None,
    **options: Unpack[Options],
) -> LowRankSolution:
    """Solve Y' = field(t, Y) from the real matrix `initial`, with Y held at the given rank.

    `lipschitz` is the field's one-sided Lipschitz constant. Without it there is no error bound.
    """
    subject = partial(
        LowRankSubject, field, initial, rank, Settings.of(t_end, options), lipschitz, device, args
    )
    return cast(LowRankSolution, solve(subject, callback))
