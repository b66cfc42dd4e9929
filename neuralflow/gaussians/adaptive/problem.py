"""The Schrödinger equation ψ' = −iHψ as a `Problem`, for the Gaussians of `basis.py`.

Each stage solves a regularized Dirac–Frenkel variational principle for a tangent t,

    δ² = min ‖t + iHψ‖² + ε² ‖(t − guide) / column_scale‖².

The first norm is that of L², and the second that of the coefficients. The *guide* is the motion
that each Gaussian would have alone. So ε damps only the departure from that, as it damps only the
departure from free flow in the paper's first modification (section 9.2). The guide's treatment of
the widths is our own heuristic.

Functions are never formed. One that the time stepper handles, an *element*, is given by three
coordinates: along ψ, along the part of Hψ that is orthogonal to ψ, and along a third direction for
Gaussians that are dropped between steps. That is exact for one θ, and the step compares no elements
of different θ.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from neuralflow.gaussians.adaptive.basis import GaussianBasis
from neuralflow.gaussians.adaptive.hamiltonian import Hamiltonian, HamiltonianAction
from neuralflow.gaussians.adaptive.layout import WaveLayout
from neuralflow.gaussians.adaptive.moving_grid import GridAction
from neuralflow.gaussians.adaptive.pairs import Pairs
from neuralflow.linalg.least_squares import LeastSquares
from neuralflow.linalg.systems import MACHINE_EPSILON, Gram
from neuralflow.stepping.problem import BoundData, Hints, Linearization, Problem, Velocity


@dataclass(frozen=True)
class WidthDamping:
    """Left to their variational motion alone, thawed Gaussians would end as needles."""

    #: The guide moves a width in imaginary time too, at this rate, which damps its breathing.
    imaginary_time_rate: float = 0.5
    #: In a well, a chirp or a broad width decays at about this many times the well's frequency.
    well_decay_rate: float = 1.8
    #: There, ε damps a width's departure from the guide more, by the inverse of this factor.
    well_column_scale: float = 0.15


_WIDTH_DAMPING = WidthDamping()
_REMEDY = (
    "Self-sizing got no further: use a larger tolerance (rounding limits it to about 1e-6) or a "
    "shorter interval."
)
_STALL_CAUSE = (
    "The wave's steps are too short for this interval. Shorten it, or use a larger tolerance or "
    "max_steps. If the potential has a jump, smooth it."
)
#: It takes the place of the above for a potential down which the wave can escape.
ESCAPE_CAUSE = (
    "The potential falls faster than any parabola, so a part of the wave that gets there speeds up "
    "without bound. Choose an earlier t_end or a larger tolerance, or let the potential level off."
)


@dataclass(frozen=True)
class GaussianLinearization(Linearization):
    """Its system is for the unknown (t − guide) / column_scale."""

    basis: GaussianBasis
    action: HamiltonianAction  # (H − energy_shift) ψ
    gram: Tensor  # (KM, KM): of the tangent functions, each times its column scale
    column_scale: Tensor  # (K, 1)
    guide: Tensor  # (K, M)

    @property
    def norm(self) -> float:
        """The norm ‖ψ‖."""
        return self.value[0].item().real

    @property
    def energy_over_norm(self) -> float:
        """The component of Hψ along ψ, which is ⟨ψ, Hψ⟩ / ‖ψ‖."""
        return -self.rhs[0].item().imag

    @property
    def energy_spread(self) -> float:
        """The norm of the rest of Hψ. For ‖ψ‖ = 1 it is the standard deviation of the energy."""
        return self.rhs[1].item().real

    @property
    def first_moments(self) -> Tensor:
        """The ⟨ψ, yᵢψ⟩, from y g = q g + h₁ g / √(2a) and the Gram matrix's rows for the g."""
        basis = self.basis
        with_wave = (basis.z.conj() @ self.gram[: len(basis)]).view(-1, len(basis))
        of_centers = basis.q @ (with_wave[0] * basis.z).real
        return of_centers + (with_wave[1 : 1 + basis.dimension].real / basis.hermite_scale).sum(1)


class GaussianProblem(Problem[GaussianLinearization]):
    """The stages see H − energy_shift, which rounds less, and the phases γ make up for that.

    `direction` is −1 for a run backward in time, and else 1.
    """

    hints = Hints(small_model_remedy=_REMEDY, stall_cause=_STALL_CAUSE)
    bound_data = BoundData(lipschitz=0.0, margin=1.1)

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        layout: WaveLayout,
        direction: float,
        damping: WidthDamping = _WIDTH_DAMPING,
    ) -> None:
        self.hamiltonian = hamiltonian
        self.layout = layout
        self.noise = hamiltonian.noise
        self._direction = direction
        self._damping = damping

        kinetic = hamiltonian.kinetic
        well_widths = kinetic.new_tensor(layout.well_widths)[:, None]
        self._decay_rates = damping.well_decay_rate * kinetic[:, None] * well_widths
        # On an axis without a well the rate is zero, and any positive width will do.
        self._well_widths = well_widths.masked_fill(well_widths == 0, 1.0)
        scales = [1.0] * (1 + len(kinetic))
        if layout.thawed:
            scales += [damping.well_column_scale if a else 1.0 for a in layout.well_widths]
        self._column_scale = kinetic.new_tensor(scales)[:, None]

    def basis(self, theta: Tensor) -> GaussianBasis:
        return GaussianBasis(theta, len(self.hamiltonian.kinetic), self.layout.thawed)

    def linearize(self, t: float, theta: Tensor) -> GaussianLinearization:
        basis = self.basis(theta)
        pairs = Pairs(basis, basis)
        action = self.hamiltonian.apply(pairs, self.layout.energy_shift)
        guide = self._guide(basis, action.self_projection)
        augmented, gram = self._gram_matrices(pairs, action, guide)

        norm = pairs.wave_norm()
        along = torch.vdot(basis.z, action.projection[0]).item().real / norm
        across = abs(action.squared_norm - along * along) ** 0.5
        unshifted = along + self.layout.energy_shift * norm
        value, rhs = basis.z.new_tensor([[norm, 0, 0], [-1j * unshifted, across, 0]])
        return GaussianLinearization(
            value, rhs, Gram(augmented), basis, action, gram, self._column_scale, guide
        )

    def velocity(self, linear: GaussianLinearization, solver: LeastSquares, eps: float) -> Velocity:
        """Solve the stage. The velocity's `slope` is the tangent t."""
        best = solver.solve(eps)
        tangent = linear.guide + linear.column_scale * best.v.view_as(linear.guide)
        delta = best.delta
        if isinstance(linear.action, GridAction):
            residual = linear.action.residual_norm(tangent)
            delta = math.hypot(residual, eps * best.speed, self.layout.unresolved_norm)
        energies = linear.action.self_projection[0].real
        v = linear.basis.parameter_velocity(tangent, energies, self.layout.energy_shift)
        return Velocity(v, tangent, delta, best.speed)

    def transfer(self, old: Problem, theta: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
        """The old wave differs from this segment's by what was dropped, in the third direction."""
        basis = self.basis(theta)
        norm = Pairs(basis, basis).wave_norm()
        return basis.z.new_tensor([norm, 0, self.layout.dropped_norm]), errors

    def _guide(self, basis: GaussianBasis, self_projection: Tensor) -> Tensor:
        """Return the tangent of each Gaussian's own variational motion, with damped widths."""
        guide = -1j * self_projection
        guide[0] *= basis.z  # the other tangent functions include z
        if basis.thawed:
            of_widths = guide[1 + basis.dimension :]
            of_widths *= 1 - 1j * self._damping.imaginary_time_rate * self._direction
            too_broad = (basis.a / self._well_widths).log().clamp_max(0)
            chirp = basis.b / basis.a
            of_widths += self._direction * self._decay_rates * torch.complex(too_broad, chirp)
        return guide

    def _gram_matrices(
        self, pairs: Pairs, action: HamiltonianAction, guide: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return [A r]*[A r], and its block A*A as a view.

        A holds the scaled tangent functions, and r = −iHψ − guide.
        """
        flat_guide = guide.flatten()
        size = len(flat_guide)
        projected_rhs = -1j * action.projection.flatten()
        augmented = projected_rhs.new_empty(size + 1, size + 1)
        gram = augmented[:-1, :-1]
        pairs.write_gram(gram.view(*guide.shape, *guide.shape))

        projected_r = projected_rhs - gram @ flat_guide
        augmented[:-1, -1] = projected_r
        augmented[-1, :-1] = projected_r.conj()
        # ‖r‖² is a difference of terms of the size ‖Hψ‖², so it is raised by their rounding.
        explained = torch.vdot(flat_guide, projected_rhs + projected_r).item().real
        rounding = 4 * MACHINE_EPSILON * action.squared_norm
        augmented[-1, -1] = abs(action.squared_norm - explained) + rounding

        if self.layout.thawed:
            scale = self._column_scale
            scales = torch.cat([scale.expand_as(guide).flatten(), scale[0]])  # the last is 1, for r
            torch.view_as_real(augmented).mul_((scales[:, None] * scales)[..., None])
        return augmented, gram
