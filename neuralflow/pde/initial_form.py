"""Chooses the trial function u = scale · (lift + mask · network) for a PDE's initial values.

A mask makes Dirichlet values hold exactly, but only those that the multilinear lift can take. In
every other case the lift is the mean of the initial values, and the conditions are left to
equations at boundary nodes. Each component's scale gives (u − lift) / scale the size 1.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from neuralflow.errors import InputError
from neuralflow.pde.conditions import Condition
from neuralflow.pde.form import Form
from neuralflow.pde.initial_data import BOUNDARY_TOLERANCE, InitialData
from neuralflow.pde.region import Domain
from neuralflow.quadrature import sobol


@dataclass(frozen=True)
class FormSampling:
    """Where the initial values are sampled, and when they count as equal to the lift."""

    interior_points: int = 2048
    points_per_face: int = 64
    seed: int = 6
    rounding: float = 1e-12  # a smaller deviation from the lift, relative to u, gives no scale


_DEFAULT_SAMPLING = FormSampling()


def choose_form(
    data: InitialData,
    sides: list[Condition],
    as_complex: bool,
    frequency: float,
    mask_tolerance: float,
    one_scale: bool = False,
    sampling: FormSampling = _DEFAULT_SAMPLING,
) -> Form:
    """Return the form for these initial values, and check that they are periodic where asked.

    Args:
        sides: The conditions on the low and the high side of axis 0, of axis 1, and so on.
        frequency: A typical ratio of u_t to u. It is ignored if `data` has no velocity.
        mask_tolerance: A mask is used only if, on the Dirichlet sides, the initial values are
            within this fraction of the scale from the lift.
        one_scale: Whether all components are to have the scale of the one that varies most.
    """
    domain = data.domain
    periodic = [condition == "periodic" for condition in sides[::2]]
    z = _sample_points(domain, sampling)
    face_sample = z[: sampling.points_per_face]

    mean = data.unscaled(z, as_complex).mean(1)[None]
    unscaled = Form(
        periodic=periodic,
        corners=_with_zero_velocity(mean, data),
        scale=1.0,
        scalar=data.scalar,
        masked=all(periodic),  # in which case there is no axis to mask
        complex=as_complex,
        frequency=0.0 if data.velocity is None else frequency,
    )
    _check_periodicity(_scaled(unscaled, data, sampling), data, face_sample)
    only_dirichlet = all(condition in ("periodic", "dirichlet") for condition in sides)
    if only_dirichlet and not domain.curved and not all(periodic):
        corners = data.unscaled(_corner_points(domain, periodic), as_complex).T
        masked = replace(unscaled, corners=_with_zero_velocity(corners, data), masked=True)
        if _lift_error(_scaled(masked, data, sampling), data, face_sample) <= mask_tolerance:
            unscaled = masked
    return _scaled(unscaled, data, sampling, one_scale)


def initial_extents(
    form: Form, data: InitialData, sampling: FormSampling = _DEFAULT_SAMPLING
) -> tuple[Tensor, Tensor]:
    """Return max |u − lift| and max |u| for each of the user's components, in the user's units.

    The first is 0 if it is only rounding.
    """
    z = _sample_points(data.domain, sampling)
    values = data.values(z, form)
    deviations = form.by_user_component(values - form(z).lift).abs().amax(1)
    magnitudes = form.by_user_component(values).abs().amax(1)
    deviations = deviations.where(deviations > sampling.rounding * magnitudes, 0.0)
    return deviations * form.scales, magnitudes * form.scales


def filled_scales(sizes: Tensor, magnitudes: Tensor) -> Tensor:
    """Return the sizes, (m,), with the magnitude for one that is 0, or else the least of all."""
    scales = sizes.where(sizes > 0, magnitudes)
    known = scales[scales > 0]
    return scales.where(scales > 0, float(known.min()) if len(known) else 1.0)


def _sample_points(domain: Domain, sampling: FormSampling) -> Tensor:
    return domain.within(sobol(domain.dimension, sampling.interior_points, sampling.seed)).points


def _with_zero_velocity(corners: Tensor, data: InitialData) -> Tensor:
    """Append the lift of u_t, which is zero, to that of u."""
    added = 0 if data.velocity is None else corners.shape[1]
    return torch.nn.functional.pad(corners, (0, added))


def _corner_points(domain: Domain, periodic: list[bool]) -> Tensor:
    """Return the corners of the axes that are not periodic, at the middle of those that are."""
    ends = [domain.half.new_tensor([0.0] if wraps else [-1.0, 1.0]) for wraps in periodic]
    return torch.cartesian_prod(*ends).reshape(-1, domain.dimension)


def _scaled(form: Form, data: InitialData, sampling: FormSampling, one_scale: bool = False) -> Form:
    """Rescale a form of scale 1 by max |u − lift|, or by max |u| where u is the lift."""
    deviations, magnitudes = initial_extents(form, data, sampling)
    if one_scale:
        return form.rescaled(float(deviations.max()) or float(magnitudes.max()) or 1.0)
    return form.rescaled(filled_scales(deviations, magnitudes))


def _check_periodicity(form: Form, data: InitialData, z: Tensor) -> None:
    for axis, periodic in enumerate(form.periodic):
        if not periodic:
            continue
        low, high = _onto_faces(data.domain, z, axis)
        if not len(low):
            continue
        if _max_distance(data.values(low, form), data.values(high, form)) > BOUNDARY_TOLERANCE:
            raise InputError(
                f"The initial function is not periodic along axis {axis}. Change it, widen "
                "the domain, or use boundary=dirichlet or neumann."
            )


def _lift_error(form: Form, data: InitialData, z: Tensor) -> float:
    """Return the largest distance of the initial values from the lift on the masked faces."""
    errors = []
    for axis, periodic in enumerate(form.periodic):
        if not periodic:
            faces = torch.cat(_onto_faces(data.domain, z, axis))
            errors.append(_max_distance(data.values(faces, form), form(faces).lift))
    return max(errors)


def _onto_faces(domain: Domain, z: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """Project points onto both faces of an axis, and keep the pairs that lie in the domain."""
    column = z.new_tensor(axis).long()
    low = z.index_fill(1, column, -1)
    high = z.index_fill(1, column, 1)
    inside = domain.inside(low) & domain.inside(high)
    return low[inside], high[inside]


def _max_distance(first: Tensor, second: Tensor) -> float:
    return float((first - second).abs().max())
