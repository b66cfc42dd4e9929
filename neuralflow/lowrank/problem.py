"""The factorization Y = UVᵀ as a problem for the stepper."""

from torch import Tensor

from neuralflow.intake.function import UserFunction
from neuralflow.linalg.systems import Rows
from neuralflow.stepping.problem import Linearization, Problem


def factors(theta: Tensor, rows: int, rank: int) -> tuple[Tensor, Tensor]:
    stacked = theta.unflatten(-1, (-1, rank))
    return stacked[..., :rows, :], stacked[..., rows:, :]


class LowRankProblem(Problem):
    """θ stacks U on V. The norm is Frobenius's, in units of the solution's usual size."""

    def __init__(
        self, field: UserFunction, initial: Tensor, rank: int, lipschitz: float | None, unit: float
    ) -> None:
        self.field, self.rank, self.lipschitz = field, rank, lipschitz
        self.unit, self.initial, self.least_size = unit, initial / unit, 1.0
        self.course, self.noise = field.course, field.noise
        self.stages = 0

    def matrix(self, theta: Tensor) -> Tensor:
        left, right = factors(theta, len(self.initial), self.rank)
        return left @ right.T

    def rate(self, t: float, matrix: Tensor) -> Tensor:
        return self.field(t, matrix * self.unit) / self.unit

    def evaluate(self, t: float, theta: Tensor) -> tuple[Tensor, Tensor]:
        matrix = self.matrix(theta)
        return matrix, self.rate(t, matrix)

    def linearize(self, t: float, theta: Tensor) -> Linearization:
        (m, n), (matrix, rate) = self.initial.shape, self.evaluate(t, theta)
        left, right = factors(theta, m, self.rank)
        self.stages += 1
        block = theta.new_zeros(len(theta) + 1, m, n)
        by_entry = block[:-1].view(m + n, self.rank, m, n)
        by_entry[:m].diagonal(0, 0, 2).copy_(right.T[:, :, None])
        by_entry[m:].diagonal(0, 0, 3).copy_(left.T[:, :, None])
        block[-1] = rate
        return Linearization(matrix, rate, Rows(block, rate))

    def initial_error(self, theta: Tensor) -> tuple[Tensor, float]:
        sizes = self.sizes(self.matrix(theta) - self.initial)
        return sizes, float(sizes)

    def growth(self, t: float, value: Tensor, direction: float) -> float | None:
        return self.lipschitz
