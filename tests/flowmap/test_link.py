"""A link and its frame, against their formulas."""

from dataclasses import replace
from itertools import pairwise

import pytest
import torch

import neuralflow as nf
from neuralflow.flowmap.description.coordinates import Coordinates
from neuralflow.flowmap.link import AffineFrame, Link
from neuralflow.flowmap.standalone import FixedLink, standalone_chain
from tests.helpers import doubles, random

ONE_NETWORK = torch.tensor([[0, 1, 2]])
ONE_FOR_EACH_OUTPUT = torch.tensor([[0, 1], [1, 2], [2, 0]])
WIDTH = 5


def random_link(inputs, first_end=1.0, repeats=1, widths=(WIDTH,), is_direct=False):
    networks, k = inputs.shape
    frame = AffineFrame.around(random(0, 50, 3), inputs, doubles(1, 1, 3), doubles(1.0, 0.5, 2.0))
    layers = [random(1, networks, after, before + 1) for before, after in pairwise([k, *widths])]
    link = Link(frame, layers, None, first_end, repeats, is_direct)
    return link, 0.1 * random(2, 3 * (widths[-1] + k + 1))


def by_the_formula(link, theta, x):
    frame = link.frame
    networks = len(frame.inputs)
    outputs = []
    for n, last_layer in enumerate(theta.view(networks, -1, 3 // networks)):
        z = (x[:, frame.inputs[n]] - frame.center[n].T) @ frame.axes[n].T
        one = torch.ones_like(z[:, :1])
        neurons = z
        for layer in link.layers:
            neurons = torch.tanh(torch.cat([neurons, one], 1) @ layer[n].T)
        outputs.append(torch.cat([neurons, z, one], 1) @ last_layer)
    return torch.cat([x[:, :3] + torch.cat(outputs, 1) * frame.scale.T, x[:, 3:]], 1)


@pytest.mark.parametrize("widths", [(WIDTH,), (4, 6, WIDTH)])
@pytest.mark.parametrize("inputs", [ONE_NETWORK, ONE_FOR_EACH_OUTPUT])
def test_numpy_torch_and_the_standalone_module_all_follow_the_formula(inputs, widths):
    link, theta = random_link(inputs, widths=widths)
    x = random(3, 7, 3)
    twice = by_the_formula(link, theta, by_the_formula(link, theta, x))
    plain = Coordinates(3, 0, torch.zeros(3).bool(), None, None, None)
    module = standalone_chain([FixedLink(link, theta)] * 2, plain, None)
    assert torch.allclose(link.repeated(theta, x, 2), twice, atol=1e-13)
    assert torch.allclose(link.repeated(theta, x.clone().requires_grad_(), 2), twice, atol=1e-13)
    assert torch.allclose(module(x), twice, atol=1e-13)
    assert module[0] is module[1]
    assert torch.equal(link.values(0 * theta, x), x)


@pytest.mark.parametrize("with_gradient", [False, True])
def test_a_link_reads_the_carried_inputs_and_leaves_them_alone(with_gradient):
    link, theta = random_link(ONE_NETWORK)
    link = replace(link, frame=replace(link.frame, inputs=torch.tensor([[0, 3, 4]])))
    x = random(3, 7, 5).requires_grad_(with_gradient)
    assert torch.allclose(link.values(theta, x), by_the_formula(link, theta, x), atol=1e-13)


@pytest.mark.parametrize("seed", range(3))
def test_a_frame_maps_its_points_onto_the_cube_in_any_units(seed):
    points = random(seed, 200, 3) @ (torch.eye(3) + 0.3 * random(seed + 10, 3, 3))
    units = 10 ** (3 * random(seed + 20, 3))
    plain = AffineFrame.around(points, ONE_NETWORK, torch.ones_like(units), units).inward(points)
    x = (points + 5) * units
    assert torch.allclose(
        AffineFrame.around(x, ONE_NETWORK, units, units).inward(x), plain, atol=1e-9
    )
    assert plain.amin(2)[0].tolist() == pytest.approx([-1] * 3)
    assert plain.amax(2)[0].tolist() == pytest.approx([1] * 3)


def test_a_frame_around_a_line_stays_well_conditioned():
    line = random(0, 100, 1) * doubles(1.0, 2.0, -1.0)
    frame = AffineFrame.around(line, ONE_NETWORK, doubles(1, 1, 1), doubles(1, 1, 1))
    assert torch.linalg.cond(frame.axes[0]) <= 8.1 * 8


def test_a_link_is_read_from_its_stored_keys_and_needs_each():
    link, theta = random_link(ONE_NETWORK, widths=(4, WIDTH))
    entries = link.frame.entries()
    assert set(entries) == {"link.inputs", "link.center", "link.axes", "link.scale"}
    layout = entries | {
        "link.hidden": link.layers[0],
        "link.hidden.1": link.layers[1],
        "link": {"turn": 1.0, "repeats": 1, "depth": 2, "direct": False},
    }
    x = random(3, 7, 3)
    assert torch.equal(Link.of(layout).values(theta, x), link.values(theta, x))
    for missing in layout:
        with pytest.raises(nf.CheckpointError, match=missing):
            Link.of({key: value for key, value in layout.items() if key != missing})
