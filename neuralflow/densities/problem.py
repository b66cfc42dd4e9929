"""The Fokker–Planck equation as a system of ODEs for weighted points, the nodes.

The equation ρ_t = −∇·(bρ) + ∇·(D∇ρ), with a drift b(t, x) and a constant diagonal D, is the
transport equation ρ_t = −∇·(vρ) for the velocity v = b − D∇ log ρ. This is its probability flow
(Boffi and Vanden-Eijnden, Mach. Learn.: Sci. Technol. 4, 035012, 2023).

Each node has a position x, a log-density ℓ and a weight p. Every evaluation fits a smooth function
g to the nodes' ℓ by least squares, and puts it in the place of log ρ:

    x' = b − D∇g,
    ℓ' = ∇·(D∇g) − ∇·b + γ (g − ℓ),
    (log p)' = γ (g − ℓ).

The relaxation γ (g − ℓ) is our own addition. Diffusion would smooth away the fine structure that g
does not resolve, but the flow of g cannot. So that structure is made to decay at a rate γ, which
is a fixed share of the diffusion rate E[∇gᵀD∇g] / d. E is the weighted mean over the nodes.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from neuralflow.densities.ansatz import Terms
from neuralflow.densities.fit import Fit
from neuralflow.densities.nodes import Nodes
from neuralflow.errors import Breakdown, time_text
from neuralflow.intake.field import Field
from neuralflow.linalg import kernels
from neuralflow.linalg.least_squares import LeastSquares
from neuralflow.stepping.diagnosis import not_finite
from neuralflow.stepping.problem import Hints, Linearization, Problem, Velocity

_STALL_CAUSE = (
    "The nodes' steps are too short for this interval. Try a shorter one, or a larger max_steps or "
    "rtol. If the drift has a jump, smooth it."
)


@dataclass(frozen=True)
class FlowConstants:
    """The constants in the nodes' equations."""

    relaxation_share: float = 0.5  # γ over the diffusion rate
    #: ∇·b comes from forward differences. Their step on an axis is this share of its scale, or the
    #: square root of the drift's relative rounding error if that is more.
    min_difference_step: float = 1e-6
    #: That scale is the standard deviation, plus this share of the mean's distance from zero.
    offset_share: float = 1e-3


CONSTANTS = FlowConstants()


@dataclass(frozen=True)
class ProbabilityFlow(Linearization):
    """The nodes' equations, evaluated at one time and state."""

    fit: Fit
    derivative: Tensor  # θ'
    diffusion_rate: float


class DensityProblem(Problem[ProbabilityFlow]):
    """The nodes' equations for the time stepper, whose θ holds all x, ℓ and log p.

    Norms measure x, in whitened coordinates, and ℓ. The path stores a `Snapshot` of the fitted
    density in place of θ.

    Args:
        diffusion: (d,), the diagonal of D.
        terms: the functions of which g is a linear combination.
        eps: the regularization of the fit.
        solver: the name of the fit's factorization, or "auto".
    """

    hints = Hints(stall_cause=_STALL_CAUSE, stiff_remedy="leave the fastest out of the drift")

    def __init__(
        self,
        drift: Field,
        diffusion: Tensor,
        terms: Terms,
        eps: float,
        solver: str,
        constants: FlowConstants = CONSTANTS,
    ) -> None:
        self.drift = drift
        self.diffusion = diffusion
        self.terms = terms
        self.eps = eps
        self.solver = solver
        self.constants = constants
        self.time_features = drift.time_features

    def fit(self, theta: Tensor, terms: Terms | None = None) -> Fit:
        """Fit g to the nodes of θ, with the problem's own terms unless others are given."""
        if terms is None:
            terms = self.terms
        return Fit(Nodes(theta, terms.dimension), terms, self.diffusion, self.eps, self.solver)

    def linearize(self, t: float, theta: Tensor) -> ProbabilityFlow:
        """Fit g, and evaluate the nodes' equations with it."""
        fit = self.fit(theta)
        nodes = fit.nodes
        gradient = fit.scaled_gradient()  # D^½ ∇g
        diffusion_rate = float(gradient.square().sum(0) @ nodes.weights) / len(gradient)
        relaxation = self.constants.relaxation_share * diffusion_rate * fit.residuals

        drift = self.drift(t, nodes.x.T).T
        velocities = drift - self.diffusion.sqrt()[:, None] * gradient
        divergence = self._divergence(t, nodes, drift)
        log_density_rates = fit.scaled_laplacian() - divergence + relaxation
        derivative = torch.cat([velocities.flatten(), log_density_rates, relaxation])
        if not math.isfinite(kernels.squared_norm(derivative)):
            if divergence.isfinite().all() and drift.isfinite().all():
                raise Breakdown(f"the density's rate has overflowed at t = {time_text(t)}")
            raise not_finite("the drift", t, nodes.x, torch.cat([drift.flatten(), divergence]))
        return ProbabilityFlow(
            value=nodes.weighted_state,
            rhs=nodes.element(derivative),
            system=fit.solver,
            fit=fit,
            derivative=derivative,
            diffusion_rate=diffusion_rate,
        )

    def velocity(self, linear: ProbabilityFlow, solver: LeastSquares, eps: float) -> Velocity:
        """Return θ', which needs no further solve.

        The defect δ is ‖γ (g − ℓ)‖, by which the nodes depart from the Fokker–Planck equation.
        """
        fit = linear.fit
        delta = self.constants.relaxation_share * linear.diffusion_rate * fit.misfit
        regularized_norm = float((fit.coefficients / fit.column_scale).norm())
        return Velocity(linear.derivative, linear.rhs, delta, regularized_norm)

    def kept(self, linear: ProbabilityFlow) -> Tensor:
        return linear.fit.snapshot.packed()

    def parameters(self, theta: Tensor) -> Tensor:
        """Return the coefficients of g, with which a packed `Snapshot` ends."""
        return theta[-len(self.terms) :]

    def transfer(self, old: Problem, theta: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
        return Nodes(theta, self.terms.dimension).weighted_state, errors

    def _divergence(self, t: float, nodes: Nodes, drift: Tensor) -> Tensor:
        """Return ∇·b at the nodes by forward differences, given b there with shape (d, n)."""
        constants = self.constants
        x = nodes.x
        scales = nodes.whitening.std + constants.offset_share * nodes.whitening.mean.abs()
        steps = max(constants.min_difference_step, self.drift.noise**0.5) * scales
        divergence = torch.zeros_like(x[0])
        shifted = x.clone()
        for axis, step in enumerate(steps):
            shifted[axis] += step
            difference = self.drift(t, shifted.T)[:, axis] - drift[axis]
            divergence += difference / (shifted[axis] - x[axis])  # the step as it was rounded
            shifted[axis] = x[axis]
        return divergence
