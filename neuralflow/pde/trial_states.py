"""Smooth artificial states (x, u, d) on which a user's functions are tried before a network exists.

A state's components are base + mask · amplitude · (1 + sin(k · features) / 2), for fixed wave
vectors k and the mask and features of the PDE's form. Its derivatives come from autograd.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from neuralflow.intake.probes import pseudo_random_like
from neuralflow.parametrizations.jets import AutogradPartials
from neuralflow.parametrizations.series import Axes
from neuralflow.pde.derivatives import Derivatives, State
from neuralflow.pde.form import Form
from neuralflow.pde.region import Domain

#: The amplitude that is added to the initial values, in units of each component's scale.
_PERTURBATION = 0.1


class TrialStates:
    """Makes trial states, and adds each derivative that is asked of them to the set `requested`."""

    def __init__(self, domain: Domain, form: Form, requested: set[Axes]) -> None:
        self.domain = domain
        self.form = form
        self.requested = requested

    def near_values(self, probe: Tensor) -> State:
        """Perturb given values. A row of `probe` is a point z, then the components there."""
        d = self.domain.dimension
        return self._state(probe[:, :d], _PERTURBATION, base=probe[:, d:].T)

    def near_lift(self, z: Tensor, amplitude: float) -> State:
        """Perturb the form's lift. The amplitude 0 gives the lift itself, the state of rest."""
        return self._state(z, amplitude, base=None)

    def perturbation_series(self, z: Tensor, channels: Sequence[Axes]) -> Tensor:
        """Return these derivatives by x of the perturbation with the amplitude 1."""
        derivative_by_z = self._partials(z, 1.0, base=z.new_zeros(()))
        half_widths = self.domain.half
        return torch.stack(
            [derivative_by_z(axes).detach() / half_widths[list(axes)].prod() for axes in channels]
        )

    @torch.enable_grad()
    def _partials(self, z: Tensor, amplitude: float, base: Tensor | None) -> AutogradPartials:
        form = self.form
        leaf = z.detach().requires_grad_()
        features, mask, lift = form(leaf)
        wave_vectors = pseudo_random_like(features.new_empty(form.components, form.inputs)) / 3
        perturbation = amplitude * (1 + (wave_vectors @ features.T).sin() / 2)
        base = lift if base is None else base
        return AutogradPartials(base + mask * perturbation, leaf)

    @torch.enable_grad()
    def _state(self, z: Tensor, amplitude: float, base: Tensor | None) -> State:
        form = self.form
        half_widths = self.domain.half.tolist()
        derivative_by_z = self._partials(z, amplitude, base)

        def differentiate(axes: Axes) -> Tensor:
            self.requested.add(axes)
            by_z = derivative_by_z(axes).detach().requires_grad_()
            return by_z / math.prod(half_widths[axis] for axis in axes)

        u = form.solution(differentiate(()))
        return State(self.domain.from_reference(z), u, Derivatives(form, differentiate))
