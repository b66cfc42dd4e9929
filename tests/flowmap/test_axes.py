"""The forms of a flow map's domain, and the way between inputs and the box."""

import math

import numpy as np
import pytest
import torch

import neuralflow as nf
from neuralflow.flowmap.axes import Axes
from neuralflow.flowmap.family import axes_and_box
from tests.helpers import doubles, random

CPU = torch.device("cpu")
MIXED = {"k": nf.Log(0.1, 10), "volume": 3, "dose": (50, 200), "rate": {"log": [1, 5]}}


def test_each_form_of_an_axis_is_read_in_order():
    axes = Axes.of_box(MIXED)
    assert axes.names == list(MIXED)
    assert axes.ranges == [[0.1, 10], [3, 3], [50, 200], [1, 5]]
    assert axes.is_log == [True, False, False, True] and axes.free == [0, 2, 3]
    assert Axes.of_box(list(MIXED.values())) == Axes(None, axes.ranges, axes.is_log)


@pytest.mark.parametrize("domain", [(1, 2), [[1, 2]], np.array([1, 2]), doubles(1, 2)[None]])
def test_two_numbers_are_one_axis(domain):
    assert Axes.of_box(domain).ranges == [[1, 2]]


@pytest.mark.parametrize("seed", range(3))
def test_the_box_has_each_decade_alike_and_leads_back_to_the_inputs(seed):
    axes, box = axes_and_box(MIXED, CPU, None)
    assert axes.inputs_at(box.center).tolist() == pytest.approx([1, 3, 125, math.sqrt(5)])
    xi = box.from_reference(random(seed, 20, 3).tanh())
    assert torch.allclose(axes.in_box(axes.inputs_at(xi)), xi, rtol=1e-14)


@pytest.mark.parametrize(
    ("pair", "is_log"),
    [((1e-3, 1), True), ((2e5, 3e9), True), ((0.01, 1), False), ((0, 1e6), False)],
)
def test_a_positive_axis_of_three_decades_is_logarithmic_unasked(pair, is_log):
    assert axes_and_box([pair], CPU, None)[0].is_log == [is_log]


def test_a_cloud_is_logarithmic_where_it_fills_decades_and_not_where_it_only_nears_zero():
    uniform = torch.rand(20_000, 2, generator=torch.Generator().manual_seed(0)).double()
    points = torch.stack([uniform[:, 0], 10 ** (4 * uniform[:, 1])], 1)
    axes, box = axes_and_box(nf.Cloud(points), CPU, None)
    assert axes.is_log == [False, True]
    assert box.pairs[1] == pytest.approx([0, math.log(1e4)], abs=0.01)


@pytest.mark.parametrize(
    ("domain", "message"),
    [
        ({"k": (2, 1)}, "Axis 'k' .* is empty"),
        ({"k": (0, 1, 2)}, "Axis 'k' of the domain is"),
        ({"k": "wide"}, "Axis 'k' of the domain is"),
        ({"k": {"log": [0, 1]}}, "Axis 'k' .* 0 < low < high"),
        ({"k": {"lg": [1, 2]}}, "Axis 'k' of the domain is"),
        ({"k": math.nan, "m": (0, 1)}, "not finite"),
        ({"k": 1, "m": (2, 2)}, "Each axis of the domain is fixed"),
        ({True: (0, 1)}, "must be text"),
        ([1, 2, 3], "pair for each axis"),
        ({}, "pair for each axis"),
    ],
)
def test_a_wrong_domain_is_named(domain, message):
    with pytest.raises(nf.InputError, match=message):
        Axes.of_box(domain)


@pytest.mark.parametrize("ends", [(0, 1), (-1, 1), (2, 1), (1, math.inf), ("1", 2)])
def test_a_log_axis_is_positive_and_finite(ends):
    with pytest.raises(nf.InputError, match="Log axis"):
        nf.Log(*ends)


def test_inputs_by_name_broadcast_and_may_leave_out_the_fixed_ones():
    axes = Axes.of_box(MIXED)
    x = axes.stacked({"rate": 2, "k": [1, 4], "dose": np.float32(60)}, axes.names, CPU)
    assert x.tolist() == [[1, 3, 60, 2], [4, 3, 60, 2]]
    for values, message in [
        ({"k": 1, "dose": 60}, "'rate' is missing"),
        ({"k": 1, "dosis": 60, "rate": 2}, "Did you mean dose"),
        ({"k": [1, 2], "dose": [60, 70, 80], "rate": 2}, r"k \(2,\)"),
    ]:
        with pytest.raises(nf.InputError, match=message):
            axes.stacked(values, axes.names, CPU)
