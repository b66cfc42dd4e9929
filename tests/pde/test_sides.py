"""How lists in `boundary` are read, and what is said about those with two meanings."""

import re

import numpy as np
import pytest
import torch

import neuralflow as nf
from neuralflow import Dirichlet, Neumann, Robin
from neuralflow.pde.boundary import stated_boundary
from neuralflow.pde.initial_data import InitialData
from tests.helpers import random
from tests.pde.parts import domain_of, heat

LINE = [(0, 1)]
SQUARE = LINE * 2
DISC = nf.Region(lambda x: x.square().sum(1) - 1, [(-1, 1)] * 2)
MIXED = Robin([1, 0], [0, 1])


def one(t, x):
    return 1 + 0 * x[:, 0]


def stated(boundary, domain, components):
    domain = domain_of(domain)
    z = random(0, 8, domain.dimension).tanh() / 2
    data = InitialData(lambda x: torch.ones(len(x), components), None, domain, z)
    return stated_boundary(boundary, data, (0.0, 0.0))


def meaning(boundary):
    """(a, b, g) for each component, by side."""
    return {
        side: [(*pair, g) for pair, g in zip(each.pairs, each.g.at_probe(0.0)[0].tolist())]
        for each in boundary.conditions
        for side in each.sides
    }


def written(code):
    return eval(code, vars(nf))


@pytest.mark.parametrize(("domain", "per_entry"), [(LINE, 1), (SQUARE, 2)])
def test_a_list_of_conditions_goes_by_sides_and_its_warning_shows_both_meanings(domain, per_entry):
    terms = [(1, 0, 300.125), (2, 3, 0)]
    found = stated([Dirichlet(300.125), Robin(2, 3)], domain, 2)
    sides = range(2 * len(domain))
    assert meaning(found) == {side: [terms[side // per_entry]] * 2 for side in sides}

    (doubt,) = found.doubts
    codes = re.findall(r"write boundary=(.*?)\.(?: |$)", doubt)
    same, other = (stated(written(code), domain, 2) for code in codes)
    assert meaning(same) == meaning(found) and not same.doubts
    assert meaning(other) == dict.fromkeys(sides, terms) and not other.doubts


@pytest.mark.parametrize(("domain", "components"), [(LINE, 2), (SQUARE, 2), (SQUARE, 4)])
def test_a_list_of_values_goes_by_components_and_its_warning_shows_both_meanings(
    domain, components
):
    terms = [(0, 1, g) for g in range(components)]
    found = stated(Neumann(np.arange(components)), domain, components)
    sides = range(2 * len(domain))
    assert meaning(found) == dict.fromkeys(sides, terms)

    (doubt,) = found.doubts
    same_code, pairs_code = re.search(r"write (.*?)\. For .*: (.*)\.", doubt).groups()
    same = stated(written(same_code), domain, components)
    other = stated(written(f"[{pairs_code}]"), domain, components)
    assert meaning(same) == meaning(found) and not same.doubts
    by_side = {side: [terms[side * components // len(sides)]] * components for side in sides}
    assert meaning(other) == by_side and not other.doubts


@pytest.mark.parametrize(
    ("boundary", "domain", "components", "count"),
    [
        (("dirichlet", "neumann"), LINE, 2, 1),
        (["dirichlet", "neumann", "open"], LINE * 3, 3, 1),
        ([Dirichlet([0, 1])], LINE, 2, 1),
        ([Dirichlet([one, 0]), "periodic"], SQUARE, 2, 1),
        (Dirichlet(lambda t, x: torch.stack([300 * one(t, x), 301 * one(t, x)])), LINE, 2, 1),
        (["dirichlet", "neumann"], LINE, 1, 0),
        (["dirichlet", "neumann"], LINE, 3, 0),
        (["neumann", Neumann(0)], LINE, 2, 0),
        (["neumann", "periodic"], SQUARE, 2, 0),
        ([("dirichlet", "neumann")], LINE, 2, 0),
        ([MIXED, "neumann"], LINE, 2, 0),
        ([Dirichlet([0, 1]), "neumann"], LINE, 2, 0),
        ([Dirichlet(lambda t, x: x.repeat(1, 2)), "neumann"], LINE, 2, 0),
        (Dirichlet([1, 1]), LINE, 2, 0),
        (Dirichlet([0, 1, 2]), SQUARE, 3, 0),
        (Dirichlet([0, 1]), DISC, 2, 0),
    ],
)
def test_only_lists_with_two_meanings_are_doubted(boundary, domain, components, count):
    assert len(stated(boundary, domain, components).doubts) == count


def test_the_doubt_is_a_warning_at_the_users_call_before_the_run():
    with pytest.raises(nf.NeuralFlowWarning, match="read as one condition for each side"):
        nf.solve_pde(heat, lambda x: 0 * x.repeat(1, 2), LINE, boundary=["dirichlet", "neumann"])


@pytest.mark.parametrize(
    ("boundary", "domain", "components", "words"),
    [
        ([Dirichlet(5), "neumann", "open"], LINE, 3, "Robin([1, 0, 0], [0, 1, 0], [5, 0, 0])"),
        (["dirichlet", "neumann"], DISC, 2, "Robin([1, 0], [0, 1], [g0, g1])"),
        ({0: "dirichlet", 1: "neumann"}, LINE, 2, "Robin([1, 0], [0, 1], [g0, g1])"),
        ([("dirichlet", "neumann")] * 2, LINE, 2, "Robin([1, 0], [0, 1], [g0, g1])"),
        ([Dirichlet(one), Neumann(one)], LINE, 2, "Robin([1, 0], [0, 1], [g0, g1])"),
        (Dirichlet(lambda t, x: [t, 1.0]), LINE, 2, "a function for each component"),
        (Dirichlet([lambda t, x: x, 0]), SQUARE, 2, "component 0 must have one value"),
        (MIXED, LINE, 1, "[[Dirichlet(0), Neumann(1)]]"),
        (MIXED, SQUARE, 3, "a is a list of 2, but u has 3"),
    ],
)
def test_a_refusal_shows_what_to_write(boundary, domain, components, words):
    with pytest.raises(nf.InputError, match=re.escape(words)):
        stated(boundary, domain, components)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([0, 0], [0, 0]), "write 'open'"),
        (([1, 0], 0, [1, 2]), "both zero for component 1"),
        (([1, 0], [0, 1, 1]), "have 2, 3 and 1 entries"),
        (([1, 0], 1, [one, 0, 0]), "have 2, 1 and 3 entries"),
        (([[1, 2], [0, 1]], 0), "couple the components"),
        (([1, float("nan")], 0), "finite number"),
        ((1, 0, [0, None]), "a and b are both 0 has no condition"),
    ],
)
def test_a_bad_robin_condition(arguments, words):
    with pytest.raises(nf.InputError, match=words):
        Robin(*arguments)
