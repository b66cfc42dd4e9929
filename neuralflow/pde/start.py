"""A PDE's initial functions, and the form that suits them."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from neuralflow.errors import InputError
from neuralflow.intake.points import of_points
from neuralflow.pde.conditions import Condition
from neuralflow.pde.form import Form, packed
from neuralflow.pde.region import Domain
from neuralflow.quadrature import sobol

#: Values on opposite faces may differ by this share of the scale, and still count as periodic.
MISMATCH = 1e-3
_IMBALANCE = 1e3


class Start:
    def __init__(self, options: Any, domain: Domain, z: Tensor) -> None:
        self.domain, x = domain, domain.at(z)
        self.initial = of_points("initial(x)", options.initial, x, complex=True)
        self.parts = [self.initial]
        if options.velocity is not None:
            velocity = options.velocity
            velocity = (
                (lambda x: options.velocity) if isinstance(velocity, int | float) else velocity
            )
            self.parts.append(of_points("velocity(x)", velocity, x, complex=True))
        first, last = (self.parts[k].at_probe(0.0) for k in (0, -1))
        if last[0].numel() != first[0].numel() and (last.ndim > 1 or last.any()):
            raise InputError("velocity(x) must have the shape of initial(x).")
        self.scalar, self.complex = first.ndim == 1, first.is_complex() or last.is_complex()

    def imbalance(self) -> str | None:
        """A message, if a component is too small to count in the norm that all share."""
        sizes = self.initial.at_probe(0.0).abs().amax(0).reshape(-1)
        if not len(sizes := sizes[sizes > 0]) or sizes.max() <= _IMBALANCE * sizes.min():
            return None
        return (
            f"The components of initial(x) differ {sizes.max() / sizes.min():.2g} times in size. "
            "Errors are measured in one norm for all, so the small one may be far off. Rescale it."
        )

    def values(self, z: Tensor, form: Form) -> Tensor:
        """The form's components at points of the reference box, (components, n)."""
        found = self.plain(z, form.complex)
        return torch.cat([found[0], *(part / form.frequency for part in found[1:])]) / form.scale

    def derivative(self, z: Tensor, form: Form, axes: list[int], order: int = 0) -> Tensor:
        """Of `values`, by central differences that stay in the box."""
        if not axes:
            return self.values(z, form)
        order, step = order or len(axes), torch.zeros_like(z)
        step[:, axes[0]] = ((1 - z[:, axes[0]].abs()) / 2).clamp(1e-9, 10.0 ** (order - 7))
        ahead, behind = (self.derivative(z + s * step, form, axes[1:], order) for s in (1, -1))
        return (ahead - behind) / (2 * step[:, axes[0]])

    def plain(self, z: Tensor, as_complex: bool) -> list[Tensor]:
        """u, and u_t if it is given, as real rows in the user's units."""
        x = self.domain.at(z)
        found = [each(0.0, x).reshape(len(x), -1) for each in self.parts]
        return [packed(each.expand_as(found[0]), as_complex).T for each in found]

    def form(
        self, sides: list[Condition], as_complex: bool, frequency: float, slack: float
    ) -> Form:
        """It is masked if Dirichlet values are all there is, and multilinear to within `slack`."""
        periodic, domain = [side == "periodic" for side in sides[::2]], self.domain
        z, like = domain.within(sobol(domain.dimension, 2048, 6)).points, domain.half
        frequency *= len(self.parts) - 1
        values = self.plain(z, as_complex)[0]
        padding = (0, len(values) * bool(frequency))  # the velocity has no lift
        mean = torch.nn.functional.pad(values.mean(1)[None], padding)
        plain = Form(periodic, mean, 1.0, self.scalar, all(periodic), as_complex, frequency)
        form = self._scaled(plain, z)
        for axis in (axis for axis, wraps in enumerate(periodic) if wraps):
            faces = self._faces(z, axis)
            if len(faces[0]) and _apart(*(self.values(face, form) for face in faces)) > MISMATCH:
                raise InputError(
                    f"The initial function is not periodic along axis {axis}. Change it, widen "
                    "the domain, or use boundary=dirichlet or neumann."
                )
        if domain.curved or all(periodic) or any(s not in ("periodic", "dirichlet") for s in sides):
            return form
        ends = [like.new_tensor([0.0] if wraps else [-1.0, 1.0]) for wraps in periodic]
        corners = self.plain(torch.cartesian_prod(*ends).reshape(-1, len(like)), as_complex)[0].T
        corners = torch.nn.functional.pad(corners, padding)
        masked = self._scaled(replace(plain, corners=corners, masked=True), z)
        walled = (axis for axis, wraps in enumerate(periodic) if not wraps)
        faces = [torch.cat(self._faces(z, axis)) for axis in walled]
        gap = max(_apart(self.values(face, masked), masked(face)[2]) for face in faces)
        return masked if gap <= slack else form

    def _scaled(self, form: Form, z: Tensor) -> Form:
        values = self.values(z, form)
        scale, size = _apart(values, form(z)[2]), float(values.abs().max())
        return form.rescaled(scale if scale > 1e-12 * size else size or 1.0)

    def _faces(self, z: Tensor, axis: int) -> list[Tensor]:
        faces = [z[:64].index_fill(1, z.new_tensor(axis).long(), side) for side in (-1, 1)]
        kept = self.domain.inside(faces[0]) & self.domain.inside(faces[1])
        return [face[kept] for face in faces]


def _apart(first: Tensor, second: Tensor) -> float:
    return float((first - second).abs().max())
