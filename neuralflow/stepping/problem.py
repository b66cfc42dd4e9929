"""The seam between the stepper and a subject.

An *element* is a member of the problem's function space. The stepper only adds and subtracts
elements, multiplies them by floats and asks the problem for their size. Where rows exist, an
element is a tensor of weighted values at the nodes.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from neuralflow.errors import InputError
from neuralflow.intake.course import STEADY, Course
from neuralflow.linalg.least_squares import LeastSquares, Metric
from neuralflow.linalg.ranks import ALONE, Ranks
from neuralflow.linalg.systems import ROUNDING, Gram, Rows

Element = Any


@dataclass(frozen=True)
class Linearization:
    value: Element  # u = Φ(θ)
    rhs: Element  # f(t, u)
    system: Rows | Gram  # Φ'(θ) v ≈ f


@dataclass(frozen=True)
class Velocity:
    v: Tensor
    slope: Element  # Φ'(θ) v
    delta: float
    speed: float  # the norm that ε weights


class Problem(ABC):
    """u' = f(t, u) for u = Φ(θ). Only `linearize` is required."""

    metric: Metric | None = None
    ranks: Ranks = ALONE
    #: A norm times `unit` is at least the norm in the user's units.
    unit: float = 1.0
    #: The rounding error of a norm, relative to the size of the terms in it.
    precision: float = ROUNDING
    #: The paper's ε⋆: the smallest ε whose defect can still be computed, and `eps=auto` may take.
    smallest_eps: float = 1e-9
    #: The bound's allowance for what happens between the nodes.
    margin: float = 1.0
    #: Without `tol`, aim at this ∫δ dt, relative to the size of the initial function.
    accuracy: float = 8e-5
    #: The expected error at the end, per unit of ∫δ dt. It turns `tol` into a defect.
    amplification: float = 1.0
    stiff_remedy: str = "use a larger eps, which damps fast components"
    #: Where f has short features in time.
    course: Course = STEADY
    #: The relative rounding error of f, where that is above float64's. It counts as a defect.
    noise: float = 0.0
    #: The size of a solution that starts from next to nothing.
    least_size: float = 0.0
    #: A time up to which the true solution is known not to blow up.
    sound_until: float | None = None
    #: The last failure of a user's function outside the steps themselves.
    lapse: str | None = None
    #: A time beyond which no solution exists, and why.
    obstacle: tuple[float, str] | None = None

    @abstractmethod
    def linearize(self, t: float, theta: Tensor) -> Linearization: ...

    def evaluate(self, t: float, theta: Tensor) -> tuple[Element, Element]:
        """u and f(t, u), where the Jacobian is not needed."""
        linear = self.linearize(t, theta)
        return linear.value, linear.rhs

    def tangent(self, linear: Linearization, v: Tensor) -> Element:
        """Φ'(θ) v."""
        assert isinstance(linear.system, Rows), "a problem without rows defines its own tangent"
        return linear.system.apply(v)

    def velocity(self, linear: Linearization, solver: LeastSquares, eps: float) -> Velocity:
        best = solver.solve(eps)
        slope = self.tangent(linear, best.v) if best.image is None else best.image
        return Velocity(best.v, slope, best.delta, best.speed)

    def speed(self, v: Tensor) -> float:
        return self.metric.norm(v) if self.metric else float(torch.linalg.vector_norm(v))

    def implicit_rows(self, t: float, theta: Tensor, shift: float) -> Rows:
        """(Φ' − shift F) v ≈ f, where F is the derivative of θ ↦ f(t, Φ(θ))."""
        raise InputError("This problem has no implicit methods. Use an explicit one, like dopri5.")

    def sizes(self, element: Element) -> Tensor:
        """The element's norm on each of the cells in which errors grow independently."""
        return torch.linalg.vector_norm(element).reshape(1)

    def norm(self, element: Element) -> float:
        return float(torch.linalg.vector_norm(self.sizes(element)))

    def initial_error(self, theta: Tensor) -> tuple[Tensor, float] | None:
        """The first fit's error by cell, and its norm on the second set of points."""
        return None

    def growth(self, t: float, value: Element, direction: float) -> Tensor | float | None:
        """The one-sided Lipschitz constant of `direction` · f by cell, if it is known."""
        return None

    def check_defect(self, t: float, theta: Tensor, v: Tensor, shift: float) -> float | None:
        """‖Φ'(θ) v − f‖ on a second set of points, where the norm is a quadrature.

        With a shift, the secant from θ − shift · v takes the place of Φ'(θ) v.
        """
        return None

    def invariants(self, theta: Tensor) -> Tensor | None:
        """The real quantities to conserve, shape (m,), as this rank's part of their sum."""
        return None

    def invariant_gradients(self, theta: Tensor, linear: Linearization) -> Tensor:
        """The (P, m) matrix C with dg = Re(C* dθ), as this rank's part of its sum."""
        with torch.enable_grad():
            theta = theta.detach().requires_grad_()
            values = self.invariants(theta)
            assert values is not None
            columns = [torch.autograd.grad(g, theta, retain_graph=True)[0] for g in values]
        return torch.stack(columns, 1)
