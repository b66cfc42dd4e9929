"""A low-rank run from start to end, and its result."""

from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor, nn
from typing_extensions import Unpack

from neuralflow import checks
from neuralflow.errors import Breakdown, InputError
from neuralflow.lowrank.problem import LowRankProblem, factors
from neuralflow.runs.classical import solve_ode
from neuralflow.runs.run import solve
from neuralflow.runs.solution import Record, Solution
from neuralflow.runs.subject import Subject
from neuralflow.stepping.settings import Options, Settings
from neuralflow.stepping.trainer import Step

_MOST_BYTES = 4 * 2**30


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
        return left @ right.T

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
        field: Callable[[Tensor, Tensor], Tensor],
        initial: Any,
        rank: int,
        settings: Settings,
        lipschitz: float | None = None,
        device: str | torch.device = "cpu",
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
        lipschitz = settings.growth_rate(lipschitz)
        self.settings, self.problem = settings, LowRankProblem(field, initial, rank, lipschitz)

    def first_fit(self) -> Tensor:
        """The truncated SVD. Columns of U beyond the matrix's rank point where it is heading.

        U keeps full rank, since a pair of zero columns could never grow.
        """
        problem = self.problem
        try:
            rate = problem.rate(self.settings.t_start, problem.initial)
        except Breakdown as error:
            raise InputError(f"The equation cannot be used: {error}.") from error
        heading = (1e-9 * rate / (problem.norm(rate) or 1.0)).nan_to_num(0.0)
        both = torch.cat([problem.initial, heading], 1)
        left, values, _ = torch.linalg.svd(both, full_matrices=False)
        left, root = left[:, : problem.rank], (values[: problem.rank] + 1e-2).sqrt()
        return torch.cat([left * root, problem.initial.T @ left / root]).flatten()

    def exact(self, t: float) -> Tensor | None:
        """The full matrix equation's solution by a classical solver, in the user's units."""
        problem, first = self.problem, self.problem.initial.reshape(1, -1)

        def rate(t: float, flat: Tensor) -> Tensor:
            return problem.rate(t, flat.view(problem.initial.shape)).reshape(1, -1)

        last = solve_ode(rate, first, torch.ones_like(first[0]), self.settings.t_start, t)
        return None if last is None else problem.unit * last.view(problem.initial.shape)

    def measure(self, t: float, theta: Tensor) -> dict[str, Any]:
        if (exact := self.exact(t)) is None:
            return {"error": None, "relative_error": None, "truncation_error": None}
        problem = self.problem
        error = problem.norm(problem.unit * problem.matrix(theta) - exact)
        return {
            "error": error,
            "relative_error": error / (problem.norm(exact) or 1.0),
            "truncation_error": problem.norm(torch.linalg.svdvals(exact)[problem.rank :]),
        }

    def solution(self, record: Record) -> LowRankSolution:
        problem = self.problem
        layout = {"rows": len(problem.initial), "rank": problem.rank, "scale": problem.unit}
        return LowRankSolution(record, layout)


def solve_low_rank(
    field: Callable[[Tensor, Tensor], Tensor],
    initial: Any,
    rank: int,
    t_end: float = 1.0,
    *,
    lipschitz: float | None = None,
    device: str | torch.device = "cpu",
    callback: Callable[[Step], object] | None = None,
    **options: Unpack[Options],
) -> LowRankSolution:
    """Solve Y' = field(t, Y) from the real matrix `initial`, with Y held at the given rank.

    `lipschitz` is the field's one-sided Lipschitz constant. Without it there is no error bound.
    """
    subject = LowRankSubject(field, initial, rank, Settings.of(t_end, options), lipschitz, device)
    return cast(LowRankSolution, solve(subject, callback))
