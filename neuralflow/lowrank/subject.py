"""`solve_low_rank`: its options, its subject and its result.

It takes the paper's step for Y = UVᵀ, which `problem` defines. The report sets the error beside
that of the best approximation of this rank, from the singular values of the full solution.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor

from neuralflow import checks, limits
from neuralflow.dense_subject import DenseEquation, DenseSubject
from neuralflow.errors import InputError, time_text
from neuralflow.linalg.arrays import to_numpy
from neuralflow.lowrank.problem import Factorization, LowRankProblem, initial_factors
from neuralflow.options import MEMBER, REQUIRED, option
from neuralflow.runs.drawing import Panels
from neuralflow.runs.entry import public_function, solve
from neuralflow.runs.schemes import Scheme, Schemes
from neuralflow.runs.solution import Solution
from neuralflow.runs.subject import EvolutionOptions, lipschitz_constant
from neuralflow.stepping.path import Layout
from neuralflow.stepping.settings import end_time
from neuralflow.stored import from_stored, to_stored


@dataclass(frozen=True)
class LowRankOptions(EvolutionOptions):
    field: Callable[..., Any] = option(REQUIRED, "Y' from (t, Y)", **MEMBER)
    initial: Any = option(REQUIRED, "the real matrix at the start", **MEMBER)
    rank: int = option(REQUIRED, "of the factors", checks.whole)
    t_end: float = end_time()
    _: KW_ONLY
    lipschitz: float | None = lipschitz_constant()


class LowRankSolution(Solution):
    """Calling it with a time gives the matrix. t defaults to the end."""

    kind = "low_rank"

    def factors(self, t: Any = None) -> tuple[Tensor, Tensor]:
        """U (m, rank) and V (n, rank), with Y = UVᵀ."""
        times = self._times(t)
        u = self._over_time(lambda form, thetas: form.factors(thetas)[0] * form.scale, times)
        v = self._over_time(lambda form, thetas: form.factors(thetas)[1].clone(), times)
        return u, v

    def forward(self, t: Any = None) -> Tensor:
        def product(form: Factorization, thetas: Tensor) -> Tensor:
            u, v = form.factors(thetas)
            return (u * form.scale) @ v.mT

        return self._over_time(product, self._times(t))

    def _form(self, layout: Layout, model: object) -> Factorization:
        return from_stored(Factorization, layout)


class LowRankSubject(DenseSubject):
    name = "low_rank"
    Options = LowRankOptions
    Result = LowRankSolution
    resolves_entries = False  # to neglect what is small is the purpose of a low rank
    unit_remedy = "If they matter, scale the rows and columns to like sizes, or raise the rank."
    options: LowRankOptions
    problem: LowRankProblem

    def __init__(self, options: LowRankOptions, stored: Layout | None = None) -> None:
        device = checks.usable_device(options.device)
        initial = checks.real_tensor("initial", options.initial, device).detach().clone()
        if initial.ndim != 2 or not initial.isfinite().all():
            raise InputError("initial must be a matrix of finite numbers.")
        if options.rank > min(initial.shape):
            raise InputError(f"rank can be at most {min(initial.shape)} for this matrix.")
        limits.check_jacobian(initial.numel(), sum(initial.shape) * options.rank)
        interval = options.t_start, options.t_end
        equation = DenseEquation("field(t, Y)", options.field, initial, interval, options.args)
        super().__init__(options, equation)
        factorization = Factorization(len(initial), options.rank, scale=equation.typical_norm)
        self.enter(stored or to_stored(factorization))

    def problem_for(self, layout: Layout) -> LowRankProblem:
        lipschitz = self.settings.growth_rate(self.options.lipschitz)
        return LowRankProblem(self.equation, from_stored(Factorization, layout), lipschitz)

    def first_fit(self) -> Tensor:
        initial = self.equation.initial
        rate = self.equation.rhs(self.settings.t_start, initial)
        return initial_factors(initial / self.problem.unit, rate, self.problem.factorization.rank)

    def measure(self, t: float, theta: Tensor) -> dict[str, Any]:
        """Add the error of the full solution's truncated SVD, the least possible at this rank."""
        errors = super().measure(t, theta)
        exact = None if errors["error"] is None else self.exact(t)
        if exact is None:
            return errors | {"truncation_error": None}
        tail = torch.linalg.svdvals(exact)[self.problem.factorization.rank :]
        return errors | {"truncation_error": float(tail.norm())}

    def draw(self, solution: LowRankSolution, panels: Panels) -> str:
        (axes,) = panels(1)
        exact = self.exact(solution.t_end)
        if exact is not None:
            sigma = to_numpy(torch.linalg.svdvals(exact))
            axes.semilogy(range(1, len(sigma) + 1), sigma, "o", mfc="none", label="full solution")
        rank = self.problem.factorization.rank
        sigma = to_numpy(torch.linalg.svdvals(solution()))[:rank]
        axes.semilogy(range(1, len(sigma) + 1), sigma, "x", label=f"rank {len(sigma)}")
        axes.set(xlabel="index", title=f"Singular values at t = {time_text(solution.t_end, 4)}")
        axes.locator_params(axis="x", integer=True)
        axes.legend()
        return "singular_values"


LOW_RANK = Schemes(Scheme(LowRankSubject))


@public_function(LowRankOptions)
def solve_low_rank(options: LowRankOptions) -> LowRankSolution:
    """Solve Y' = field(t, Y) from the real matrix `initial`, with Y held at the given rank."""
    return solve(LOW_RANK, options)
