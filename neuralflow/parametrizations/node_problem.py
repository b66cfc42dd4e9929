"""The part that all problems share whose Φ is a network and whose norm is a quadrature."""

import math
from abc import abstractmethod

from torch import Tensor

from neuralflow.errors import Breakdown
from neuralflow.linalg.kernels import squared_norm
from neuralflow.linalg.systems import Rows
from neuralflow.parametrizations.sample import Adjust, Sample
from neuralflow.stepping.problem import Linearization, Problem


class NodeProblem(Problem):
    """`nodes` are trained on. `check` is the second set of points, which only watches."""

    margin = 1.5
    stiff_remedy = "use method=implicit_midpoint or implicit_euler"

    def __init__(self, nodes: Sample, check: Sample | None = None) -> None:
        self.nodes, self.check, self.ranks = nodes, check, nodes.ranks

    @abstractmethod
    def rhs(self, t: float, theta: Tensor, values: Tensor, sample: Sample) -> Tensor:
        """f(t, u) at the sample's points, unweighted, with shape (outputs, nodes)."""

    def initial(self, sample: Sample) -> Tensor | None:
        """The exact initial values at the sample's points, if the problem has any."""
        return None

    def shifted(self, t: float, theta: Tensor, shift: float) -> Adjust:
        """For implicit methods: subtracts shift · ∂f/∂θ from the weighted columns of Φ'."""
        raise NotImplementedError

    def linearize(self, t: float, theta: Tensor) -> Linearization:
        with self.ranks.together():
            values, rows = self.nodes.linearize(theta)
            b = self._weighted_rhs(t, theta, values)
        return Linearization(values * self.nodes.root, b, rows(b))

    def evaluate(self, t: float, theta: Tensor) -> tuple[Tensor, Tensor]:
        with self.ranks.together():
            values = self.nodes.values(theta)
            return values * self.nodes.root, self._weighted_rhs(t, theta, values)

    def implicit_rows(self, t: float, theta: Tensor, shift: float) -> Rows:
        with self.ranks.together():
            values, rows = self.nodes.linearize(theta, self.shifted(t, theta, shift))
            return rows(self._weighted_rhs(t, theta, values))

    def sizes(self, element: Tensor) -> Tensor:
        return self.nodes.sizes(element)

    def norm(self, element: Tensor) -> float:
        return self.nodes.norm(element)

    def initial_error(self, theta: Tensor) -> tuple[Tensor, float] | None:
        nodes, check = self.nodes, self.check or self.nodes
        on, off = self.initial(nodes), self.initial(check)
        if on is None or off is None:
            return None
        sizes = self.sizes((nodes.values(theta) - on) * nodes.root)
        return sizes, check.norm((check.values(theta) - off) * check.root)

    def check_defect(self, t: float, theta: Tensor, v: Tensor, shift: float) -> float | None:
        if (check := self.check) is None:
            return None
        try:
            with self.ranks.together():
                values, slope = check.tangent(theta, v)
                if shift:
                    slope = (values - check.values(theta - shift * v)) * check.root / shift
                rhs = self.rhs(t, theta, values, check)
        except Breakdown as failure:
            self.lapse = str(failure)
            return math.inf
        return check.norm(slope - rhs * check.root)

    def _weighted_rhs(self, t: float, theta: Tensor, values: Tensor) -> Tensor:
        b = (self.rhs(t, theta, values, self.nodes) * self.nodes.root).contiguous()
        if not math.isfinite(squared_norm(b)):
            raise Breakdown(f"the right-hand side is NaN or infinite at t = {t:.6g}")
        return b
