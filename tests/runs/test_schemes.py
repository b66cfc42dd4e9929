"""Which scheme a call gets."""

from dataclasses import fields
from functools import partial

import pytest
import torch

import neuralflow as nf
from neuralflow.runs.schemes import COMMON_OPTIONS
from neuralflow.subjects import SUBJECTS

POSED = {"flow_map": (print, [(0, 1)]), "pde": (print, print, [(0, 1)]), "quantum": (print, 0.0)}
EULER = nf.Tableau([[]], [1], 1)


def chosen(name, stored=None, **options):
    schemes = SUBJECTS[name]
    return schemes.choose(schemes.Options(*POSED[name], **options), stored).subject.__name__


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("flow_map", {"rtol": 1e-3, "seed": 4, "conserve": [print]}, "AdaptiveFlowMap"),
        ("flow_map", {"subset": False, "quadrature": nf.Quadrature()}, "AdaptiveFlowMap"),
        ("flow_map", {"quadrature": nf.Quadrature(order=3)}, "PaperFlowMap"),
        ("flow_map", {"hidden": [4]}, "PaperFlowMap"),
        ("flow_map", {"refine": True}, "PaperFlowMap"),
        ("flow_map", {"links": 2, "h": 0.1}, "PaperChain"),
        ("pde", {"hidden": [4], "solver": "qr"}, "AdaptivePDE"),
        ("pde", {"method": "rosenbrock", "eps": 1e-3, "h": 0.1}, "AdaptivePDE"),
        ("pde", {"h_rule": "paper"}, "PaperPDE"),
        ("pde", {"method": EULER}, "PaperPDE"),
        ("quantum", {"tol": 1e-3, "origin": 1.0, "conserve": []}, "AdaptiveWave"),
        ("quantum", {"conserve": "norm"}, "PaperWave"),
        ("flow_map", {"scheme": "paper", "tol": 1e-4, "t_end": 1.01}, "PaperFlowMap"),
        ("flow_map", {"scheme": "paper", "links": 2}, "PaperChain"),
        ("pde", {"scheme": "paper"}, "PaperPDE"),
        ("pde", {"scheme": "adaptive", "method": "rosenbrock", "h": 0.1}, "AdaptivePDE"),
        ("quantum", {"scheme": "paper", "tol": 1e-3}, "PaperWave"),
    ],
)
def test_the_first_scheme_that_honours_all_that_is_set(name, options, expected):
    assert chosen(name, **options) == expected


def test_a_stored_run_keeps_its_scheme():
    assert chosen("flow_map", stored={"model": {}}) == "PaperFlowMap"
    assert chosen("flow_map", stored={"link": {}}) == "AdaptiveFlowMap"
    assert chosen("flow_map", stored={"link": {}}, links=3) == "PaperChain"
    with pytest.raises(nf.InputError, match="stored run was made without links"):
        chosen("flow_map", stored={"model": {}}, links=3)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("flow_map", {"links": 2, "refine": True}, "links and refine cannot be used together"),
        ("flow_map", {"scheme": "adaptive", "h": 0.1, "hidden": [4]}, "cannot honour h, hidden"),
        ("pde", {"scheme": "adaptive", "h": 0.1}, "cannot honour h.*give method=rosenbrock"),
        ("pde", {"scheme": "adaptive", "method": "rk4"}, "cannot honour method.*scheme=auto"),
        ("pde", {"scheme": "paper", "method": "rosenbrock"}, "cannot honour method=rosenbrock"),
        ("pde", {"method": "rosenbrock", "h_rule": "paper"}, "rosenbrock cannot honour h_rule"),
        ("quantum", {"scheme": "adaptive", "gaussians": 4}, "cannot honour gaussians"),
        ("quantum", {"scheme": "best"}, "scheme must be one of"),
    ],
)
def test_options_that_no_scheme_takes_together_are_named(name, options, message):
    with pytest.raises(nf.InputError, match=message):
        chosen(name, **options)


def test_a_subject_refuses_a_scheme_that_it_lacks():
    with pytest.raises(nf.InputError, match="no scheme=adaptive .* only scheme=paper"):
        nf.evolve(torch.exp, lambda t, u: -u, [0.0], scheme="adaptive")
    with pytest.raises(nf.InputError, match="no scheme=paper .* only scheme=adaptive"):
        nf.solve_fokker_planck(lambda t, x: -x, 1.0, [0.0], 1.0, scheme="paper")


@pytest.mark.parametrize(
    ("options", "method"),
    [({}, "dopri5"), ({"h": 0.05}, "rk4"), ({"h": 0.05, "method": EULER}, "tableau")],
)
def test_the_report_names_the_method_that_ran(options, method):
    report = nf.evolve(torch.clone, lambda t, u: -u, [1.0], 0.1, **options).report
    assert (report["scheme"], report["method"]) == ("paper", method)


def test_a_diverged_run_names_its_scheme_and_method():
    with pytest.raises(nf.DivergenceError) as failure:
        nf.evolve(torch.clone, lambda t, u: u**2, [1.0], 5.0, h=0.5, eps=1e-6, method="heun")
    report = failure.value.partial.report
    assert (report["status"], report["scheme"], report["method"]) == ("diverged", "paper", "heun")


@pytest.mark.parametrize(("scheme", "other"), [("paper", "adaptive"), ("adaptive", "paper")])
def test_a_run_goes_on_with_its_scheme_whether_that_is_named_or_not(scheme, other):
    wave = partial(nf.solve_schroedinger, nf.Polynomial([(2, 0.5)]), 1.0)
    first = wave(0.01, scheme=scheme)
    assert wave(0.02, resume=first).report["scheme"] == scheme
    assert wave(0.02, resume=first, scheme=scheme).report["scheme"] == scheme
    assert first.history["curvature"].isnan().all() == (scheme == "adaptive")
    with pytest.raises(nf.InputError, match=f"stored run has scheme={scheme}"):
        wave(0.02, resume=first, scheme=other)


@pytest.mark.parametrize("name", POSED)
def test_every_option_is_honoured_by_some_scheme(name):
    schemes = SUBJECTS[name]
    honoured = COMMON_OPTIONS.union(*(scheme.honours for scheme in schemes.schemes))
    assert honoured == {option.name for option in fields(schemes.Options)}
