"""What the stepper needs to know of an equation u' = f(t, u) with u = Φ(θ).

Each stage solves min ‖Φ'(θ) v − f‖² + ε² ‖v‖² for the velocity v of the parameters. The root of
that minimum is the *defect* δ (the paper's Section 2). A `Problem` sets this system up. Only its
`linearize` is required: `Hints`, `BoundData`, `Invariants` and `implicit_rows` are optional.

An *element* is a member of the problem's function space. The stepper only adds and subtracts
elements, multiplies them by floats, and asks the problem for their norms. Where the system is
given by rows, an element is a tensor of values at the quadrature nodes, each times the root of its
weight. Its Euclidean norm is then the L² norm.

A *cell* is a part of the domain in which errors grow independently of the rest, such as one
initial value of a flow map. The error bound is carried cell by cell. By default there is one.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic

import torch
from torch import Tensor
from typing_extensions import TypeVar

from neuralflow.intake.time_features import STEADY, TimeFeatures
from neuralflow.linalg.least_squares import LeastSquares, Metric
from neuralflow.linalg.ranks import SINGLE_RANK, Ranks
from neuralflow.linalg.systems import MACHINE_EPSILON, Gram, Rows

#: A tensor, or a subject's own type with +, − and a product with floats.
Element = Any


@dataclass(frozen=True)
class Linearization:
    """The equation at one point (t, θ). A problem may extend it with what it wants to reuse."""

    value: Element  # u = Φ(θ)
    rhs: Element  # f(t, u)
    #: Φ'(θ) v ≈ f; or a solver that many points share; or None if each step sets up its own.
    system: Rows | Gram | LeastSquares | None


@dataclass(frozen=True)
class Velocity:
    """The solution of one regularized least-squares problem."""

    v: Tensor
    slope: Element  # Φ'(θ) v
    delta: float  # the defect
    speed: float  # ‖v‖, in the norm that ε weights


@dataclass(frozen=True)
class Hints:
    """What helps to choose ε and h, and to explain a stall. No result's truth rests on them."""

    #: Without a tolerance, this is the target for ∫δ dt, relative to the norm of the solution.
    accuracy: float = 8e-5
    #: The norm to expect of a solution that starts from next to nothing.
    min_norm: float = 0.0
    #: The expected error at the end, per unit of ∫δ dt. It turns `tol` into a defect.
    amplification: float = 1.0
    #: The paper's ε⋆: the smallest ε whose defect can still be computed.
    smallest_eps: float = 1e-9
    #: A larger ε freezes θ.
    largest_eps: float = 0.1
    #: About how far θ moves while u changes by its own norm.
    theta_scale: float = 1.0
    #: The advice if the equation is stiff, and if the model is too small for the tolerance.
    stiff_remedy: str = "use method=implicit_midpoint or implicit_euler"
    small_model_remedy: str = (
        "The model is too small for it: use a larger model, tolerance or max_steps."
    )
    #: Why a run stalls, if the causes that hold for the paper's step do not.
    stall_cause: str = ""
    #: What to add to any explanation of a stall.
    note: str = ""
    #: A time up to which the true solution is known not to blow up.
    bounded_until: float | None = None
    #: A time beyond which no solution can be had, and why.
    obstacle: tuple[float, str] | None = None


@dataclass(frozen=True)
class BoundData:
    """What the error bound needs beyond the steps themselves. Without `lipschitz` there is none."""

    #: The one-sided Lipschitz constant ℓ, or a function of (t, u, direction) that gives it by cell.
    #: For a tighter bound, the function gives each cell's matrix direction · f' instead.
    lipschitz: float | Callable[[float, Element, float], Tensor] | None = None
    #: θ ↦ the first fit's error by cell, and its norm on a second set of points. Without it the
    #: bound takes Φ(θ₀) to be exact.
    initial_error: Callable[[Tensor], tuple[Tensor, float]] | None = None
    #: (t, θ, v, shift) ↦ ‖Φ'(θ) v − f‖ on that set. With a shift, the secant from θ − shift · v
    #: takes the place of Φ'(θ) v.
    defect: Callable[[float, Tensor, Tensor, float], float] | None = None
    #: The factor on the bound that allows for what happens between the points.
    margin: float = 1.0
    #: (t, u) ↦ a bound on the error itself, where true states are at hand. It replaces the above.
    direct_bound: Callable[[float, Element], float] | None = None


@dataclass(frozen=True)
class Invariants:
    """Real quantities g to conserve. Both functions give this rank's part of a sum."""

    #: θ ↦ the quantities, shape (m,).
    values: Callable[[Tensor], Tensor]
    #: A `Linearization` of the problem's own type ↦ the (P, m) matrix C with dg = Re(C* dθ). It is
    #: needed only if autograd cannot find C.
    gradients: Callable[[Any], Tensor] | None = None


#: The type that a problem's `linearize` returns. A problem is only ever handed linearizations that
#: it made itself, so its methods may take that type, although the variable is covariant.
L = TypeVar("L", bound=Linearization, default=Linearization, covariant=True)


class Problem(ABC, Generic[L]):
    """The equation u' = f(t, u) for u = Φ(θ), with one Φ and one set of nodes."""

    #: A norm times `unit` is at least the norm in the user's units.
    unit: float = 1.0
    #: The rounding error of a norm, relative to the size of the terms in it.
    precision: float = MACHINE_EPSILON
    #: The pulses, jumps and kinks in t that have been found in the user's f.
    time_features: TimeFeatures = STEADY
    #: The relative rounding error of the user's f, which counts as a defect.
    noise: float = 0.0
    #: The norm of v, if it is not the Euclidean one.
    metric: Metric | None = None
    #: The processes that share the nodes.
    ranks: Ranks = SINGLE_RANK

    hints: Hints = Hints()
    bound_data: BoundData = BoundData()
    invariants: Invariants | None = None

    @abstractmethod
    def linearize(self, t: float, theta: Tensor) -> L:
        """Return u, f(t, u) and the least-squares system Φ'(θ) v ≈ f."""

    def evaluate(self, t: float, theta: Tensor) -> tuple[Element, Element]:
        """Return u and f(t, u). Override it if that is cheaper without the Jacobian."""
        linear = self.linearize(t, theta)
        return linear.value, linear.rhs

    def tangent(self, linear: L, v: Tensor) -> Element:  # type: ignore[misc]
        """Return Φ'(θ) v."""
        assert isinstance(linear.system, Rows), "a problem without rows defines its own tangent"
        return linear.system.apply(v)

    def velocity(self, linear: L, solver: LeastSquares, eps: float) -> Velocity:  # type: ignore[misc]
        """Solve the regularized least-squares problem at one point."""
        minimum = solver.solve(eps)
        slope = self.tangent(linear, minimum.v) if minimum.image is None else minimum.image
        return Velocity(minimum.v, slope, minimum.delta, minimum.speed)

    def implicit_rows(self, t: float, theta: Tensor, shift: float) -> Rows:
        """Return (Φ' − shift F) v ≈ f, where F is the derivative of θ ↦ f(t, Φ(θ)).

        A problem that overrides this can be solved with the implicit methods.
        """
        raise NotImplementedError(f"{type(self).__name__} takes explicit methods only.")

    @property
    def has_implicit_rows(self) -> bool:
        return type(self).implicit_rows is not Problem.implicit_rows

    def kept(self, linear: L) -> Tensor | None:  # type: ignore[misc]
        """Return what the path stores in place of θ, if θ is large and the result can do without.

        A step's dense output is then of this, and a checkpoint holds the last θ alone.
        """
        return None

    def parameters(self, theta: Tensor) -> Tensor:
        """Return the model's parameters, where the path's θ holds more or fewer."""
        return theta

    def norm(self, element: Element) -> float:
        return float(torch.linalg.vector_norm(element))

    def size_for_rtol(self, value: Element, norm: float) -> float:
        """Return the size that `rtol` refers to at this value. `norm` is the usual choice."""
        return norm

    def cell_norms(self, element: Element) -> Tensor:
        """Return the element's norm on each cell."""
        return torch.tensor([self.norm(element)], dtype=torch.float64, device="cpu")

    def transfer(self, old: "Problem", theta: Tensor, errors: Tensor) -> tuple[Element, Tensor]:
        """Return the old problem's Φ(θ) as an element of this one, and its errors on these cells.

        Only a problem that overrides this can follow another in a new segment of a run.
        """
        raise NotImplementedError(f"{type(self).__name__} has one segment only.")


#: The type of problem that a method, a controller or a subject is written for.
P = TypeVar("P", bound=Problem, default=Any)
#: The same for what only hands its problem out: a point, or the result of a step.
P_co = TypeVar("P_co", bound=Problem, default=Problem, covariant=True)
