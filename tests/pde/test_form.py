"""The trial function, and its choice for given initial values."""

import math
from pathlib import Path

import pytest
import torch

import neuralflow as nf
from neuralflow import checkpoint
from neuralflow.parametrizations.jets import AutogradPartials
from neuralflow.pde.form import Form, real_columns
from neuralflow.pde.initial_data import InitialData
from neuralflow.pde.initial_form import choose_form
from neuralflow.pde.sides import conditions_by_side
from neuralflow.stored import to_stored
from tests.helpers import doubles, random
from tests.pde.parts import domain_of

Z = random(0, 9, 3).tanh()
MIXED = Form([False, True, False], random(1, 4, 2), scale=3.0, scalar=False)


@pytest.mark.parametrize("axes", [(0,), (1,), (1, 1), (0, 2), (0, 1), (0, 0, 2), (1, 1, 1)])
def test_the_derivatives_of_the_terms_are_autograds(axes):
    z = Z.clone().requires_grad_()
    terms = MIXED(z)
    derivatives = MIXED(Z, axes)
    assert torch.allclose(derivatives.features.T, AutogradPartials(terms.features.T, z)(axes))
    assert torch.allclose(derivatives.mask, AutogradPartials(terms.mask, z)(axes))
    assert torch.allclose(derivatives.lift, AutogradPartials(terms.lift, z)(axes))


def test_the_lift_takes_the_corner_values_where_the_mask_vanishes():
    terms = MIXED(torch.cartesian_prod(doubles(-1, 1), doubles(0.3), doubles(-1, 1)))
    assert torch.equal(terms.lift.T, MIXED.corners) and not terms.mask.any()


def test_rescaling_keeps_the_lift_in_the_users_units():
    rescaled = MIXED.rescaled(0.2)
    assert torch.allclose(rescaled.solution(rescaled(Z).lift), MIXED.solution(MIXED(Z).lift))


def test_complex_values_and_velocities_come_back_from_their_components():
    u, u_t = random(2, 2, 5, 3, dtype=torch.complex128)
    form = Form([True], torch.zeros(1, 12), scale=2.0, scalar=False, complex=True, frequency=4.0)
    components = torch.cat([real_columns(u, True).T / 2, real_columns(u_t, True).T / 8])
    assert torch.equal(form.solution(components), u)
    assert torch.equal(form.velocity(components), u_t)


def test_the_stored_keys_are_fixed():
    keys = ["periodic", "corners", "scale", "scalar", "masked", "complex", "frequency"]
    assert list(to_stored(MIXED)) == [*keys, "scale.relative", "scale.weights"]


def test_a_layout_of_release_1_is_completed_and_a_damaged_one_refused(tmp_path):
    original = Path(__file__).parents[1] / "fixtures" / "pde.safetensors"

    def load_without(*keys):
        header, tensors = checkpoint.read(original)
        header["notes"]["options"] = {}  # which release 2 adds when it resumes a run
        for key in keys:
            del header["segments"][0][key]
        checkpoint.write(tmp_path / "u", header, tensors)
        return nf.load(tmp_path / "u")

    u = load_without("quadrature", "relaxation", "masked", "complex", "frequency")
    assert torch.equal(u(0.3), nf.load(original)(0.3))
    with pytest.raises(nf.CheckpointError, match="lacks the entry 'masked'"):
        load_without("masked")


def data_of(initial):
    return InitialData(initial, None, domain_of([(0, 1), (0, 2)]), Z[:, :2])


def form_of(initial, boundary):
    return choose_form(data_of(initial), conditions_by_side(boundary, 2, 1), False, 0.0, 1e-10)


def bubble(x):
    return (math.pi * x[:, 0]).sin() * (math.pi / 2 * x[:, 1]).sin()


def test_multilinear_dirichlet_values_are_masked_and_the_rest_sets_the_scale():
    form = form_of(lambda x: 300 + x.prod(1) + 5 * bubble(x), "dirichlet")
    assert form.masked and form.scale == pytest.approx(5, rel=1e-2)
    assert torch.allclose(form.corners[:, 0] * form.scale, doubles(300, 300, 300, 302))


def test_other_values_and_other_conditions_get_no_mask():
    assert not form_of(lambda x: x[:, 0] ** 2, "dirichlet").masked
    assert not form_of(bubble, ["dirichlet", "neumann"]).masked


@pytest.mark.parametrize(("constant", "scale"), [(-7.0, 7.0), (0.0, 1.0)])
def test_a_constant_has_a_scale_too(constant, scale):
    assert form_of(lambda x: constant, "periodic").scale == scale


def test_differences_of_the_initial_values_stay_in_the_box():
    def initial(x):
        return x[:, 0] ** 2.5 * x[:, 1]  # NaN to the left of the box

    data = data_of(initial)
    z = torch.cat([Z[:, :2], doubles(-1 + 1e-6, 0)[None]])
    form = Form([False, False], torch.zeros(1, 1), scale=1.0, scalar=True, masked=False)
    by_z = 2.5 * data.domain.at(z)[:, 0] ** 1.5 / 2
    assert torch.allclose(data.derivative(z, form, [0, 1])[0], by_z, atol=1e-5)


def test_each_component_has_its_own_scale_and_is_checked_on_it():
    form = form_of(lambda x: doubles(300, 0) + doubles(20, 1e-9) * bubble(x)[:, None], "dirichlet")
    assert form.masked and form.scales.tolist() == pytest.approx([20, 1e-9], rel=1e-2, abs=0)
    with pytest.raises(nf.InputError, match="not periodic"):
        form_of(lambda x: torch.stack([bubble(x), 1e-9 * x[:, 0]], 1), "periodic")
