"""The part that all problems share whose Φ is a network and whose norm is a quadrature."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import cast

from torch import Tensor

from neuralflow.errors import Breakdown
from neuralflow.linalg.kernels import squared_norm
from neuralflow.linalg.systems import Rows
from neuralflow.parametrizations.sample import Adjust, Sample
from neuralflow.stepping.problem import Checks, Linearization, Problem

#: The bound's allowance for what a network does between its nodes.
MARGIN = 1.5


class NodeProblem(Problem):
    def __init__(self, nodes: Sample) -> None:
        self.nodes, self.ranks = nodes, nodes.ranks

    @abstractmethod
    def rhs(self, t: float, theta: Tensor, values: Tensor, sample: Sample) -> Tensor:
        """f(t, u) at the sample's points, unweighted, with shape (outputs, nodes)."""

    def linearize(self, t: float, theta: Tensor, adjust: Adjust | None = None) -> Linearization:
        with self.ranks.together():
            values, rows = self.nodes.linearize(theta, adjust)
            b = self._weighted_rhs(t, theta, values)
        return Linearization(values * self.nodes.root, b, rows(b))

    def evaluate(self, t: float, theta: Tensor) -> tuple[Tensor, Tensor]:
        with self.ranks.together():
            values = self.nodes.values(theta)
            return values * self.nodes.root, self._weighted_rhs(t, theta, values)

    def norm(self, element: Tensor) -> float:
        return self.nodes.norm(element)

    def parameters(self, theta: Tensor) -> Tensor:
        return self.nodes.network.filled(theta)

    def inherit(self, old: Problem, theta: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
        before = cast(NodeProblem, old).nodes
        values = Sample(before.network, self.nodes.rule, self.ranks, before.ansatz).values(theta)
        return values * self.nodes.root, errors

    def _weighted_rhs(self, t: float, theta: Tensor, values: Tensor) -> Tensor:
        b = (self.rhs(t, theta, values, self.nodes) * self.nodes.root).contiguous()
        if not math.isfinite(squared_norm(b)):
            raise Breakdown(f"the right-hand side is NaN or infinite at t = {t:.6g}")
        return b


class WatchedProblem(NodeProblem):
    """An evolution from known values. `check` watches the nodes, and `test` measures errors."""

    def __init__(self, samples: Sequence[Sample], growth: float | Callable | None) -> None:
        super().__init__(samples[0])
        self.check, self.test = samples[1:]
        self.checks = Checks(growth, self._initial_error, self._defect, MARGIN)

    @abstractmethod
    def initial(self, sample: Sample) -> Tensor:
        """The exact initial values at the sample's points."""

    @abstractmethod
    def shifted(self, t: float, theta: Tensor, shift: float) -> Adjust:
        """Subtracts shift · ∂f/∂θ from the weighted columns of Φ'."""

    def implicit_rows(self, t: float, theta: Tensor, shift: float) -> Rows:
        with self.ranks.together():
            adjust = self.shifted(t, theta, shift)
        return cast(Rows, self.linearize(t, theta, adjust).system)

    def _initial_error(self, theta: Tensor) -> tuple[Tensor, float]:
        on, off = ((s.values(theta) - self.initial(s)) * s.root for s in (self.nodes, self.check))
        return self.sizes(on), self.check.norm(off)

    def _defect(self, t: float, theta: Tensor, v: Tensor, shift: float) -> float:
        check = self.check
        with self.ranks.together():
            values, slope = check.tangent(theta, v)
            if shift:
                slope = (values - check.values(theta - shift * v)) * check.root / shift
            rhs = self.rhs(t, theta, values, check)
        return check.norm(slope - rhs * check.root)
