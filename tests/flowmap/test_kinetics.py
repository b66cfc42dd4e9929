"""The published models, as their experiments set them up."""

import numpy as np
import pytest
import torch
from omegaconf import OmegaConf
from scipy.integrate import odeint

from neuralflow.experiments.config_files import packaged_experiment
from neuralflow.experiments.typed_input import plain_config
from neuralflow.flowmap import kinetics

#: The end time and the state there, from the Test Set for IVP Solvers.
PUBLISHED = {
    "robertson_rates": (1e11, [2.0833401e-8, 8.3333608e-14, 0.99999998]),
    "hires": (
        321.8122,
        [7.3713126e-4, 1.4424857e-4, 5.8887297e-5, 1.1756513e-3]
        + [2.3863562e-3, 6.2389683e-3, 2.8499984e-3, 2.8500016e-3],
    ),
    "pollu": (
        60.0,
        [5.6462555e-2, 1.3424841e-1, 4.1397343e-9, 5.5231402e-3, 2.0189773e-7]
        + [1.4645419e-7, 7.7842491e-2, 3.2450754e-1, 7.4940134e-3, 1.6222932e-8]
        + [1.1358638e-8, 2.2305060e-3, 2.0871629e-4, 1.3969210e-5, 8.9648849e-3]
        + [4.3528464e-18, 6.8992197e-3, 1.0078030e-4, 1.7721465e-6, 5.6829433e-5],
    ),
}
#: The weights of the states in a total that does not change.
TOTALS = [
    ("robertson_rates", {"A": 1, "B": 1, "C": 1}),
    ("hires", {"PfrX2E": 1, "E": 1}),
    ("pollu", {"SO2": 1, "SO4": 1}),
    ("pollu", {"NO2": 1, "NO": 1, "PAN": 1, "HNO3": 1, "NO3": 1, "N2O5": 2}),
]


def config_of(name, **changes):
    keys = packaged_experiment(name) | {"subject": "flow_map"} | changes
    return plain_config(OmegaConf.create(keys))


@pytest.fixture(scope="module")
def configs():
    return {name: config_of(name) for name in (*PUBLISHED, "drug_target")}


def random_rows(config):
    generator = torch.Generator().manual_seed(0)
    sizes = len(config["initial"]), len(config["domain"])
    return [torch.rand(2, 5, size, dtype=torch.float64, generator=generator) for size in sizes]


def solved_at_centre(name, config, t_end):
    inputs = {key: np.sqrt(np.prod(axis["log"])) for key, axis in config["domain"].items()}
    start = [inputs.get(entry, entry) for entry in config["initial"].values()]
    p = torch.tensor(list(inputs.values()))

    def rate(y, t):
        return getattr(kinetics, name)(t, torch.from_numpy(y), p).numpy()

    return odeint(rate, start, [0, t_end], rtol=1e-7, atol=1e-20, mxstep=10_000)[1]


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_centre_of_the_domain_has_the_published_solution(configs, name):
    t_end, published = PUBLISHED[name]
    assert solved_at_centre(name, configs[name], t_end) == pytest.approx(published, 2e-5, abs=0)


@pytest.mark.parametrize(("name", "weights"), TOTALS)
def test_totals_are_conserved(configs, name, weights):
    y, p = random_rows(configs[name])
    rates = getattr(kinetics, name)(0.0, y, p)
    terms = rates * y.new_tensor([weights.get(state, 0) for state in configs[name]["initial"]])
    assert (terms.sum(-1).abs() < 1e-14 * terms.abs().sum(-1)).all()


def test_the_drug_leaves_only_by_elimination_and_uptake(configs):
    config = configs["drug_target"]
    y, p = random_rows(config)
    states = dict(zip(config["initial"], y.unbind(-1)))
    inputs = dict(zip(config["domain"], p.unbind(-1)))
    drug, tissue, target, bound = kinetics.drug_target(0.0, y, p, turnover=2.0).unbind(-1)
    uptake = inputs["k_int"] * states["bound"]
    assert torch.allclose(drug + tissue + bound, -inputs["k_el"] * states["drug"] - uptake)
    assert torch.allclose(target + bound, 2 * (inputs["baseline"] - states["target"]) - uptake)


def test_the_target_returns_to_its_baseline(configs):
    end = solved_at_centre("drug_target", configs["drug_target"], 2000.0)
    assert end == pytest.approx([0, 0, 10, 0], abs=1e-6)


def test_pollu_names_its_states_in_the_fields_order(configs):
    config = configs["pollu"]
    assert tuple(config["initial"]) == tuple(config["atol"]) == kinetics.POLLU_SPECIES


def test_pollu_can_be_differentiated_after_a_call_in_inference_mode():
    y = torch.ones(20, dtype=torch.float32)
    with torch.inference_mode():
        kinetics.pollu(0.0, y, y)
    jacobian = torch.autograd.functional.jacobian(lambda y: kinetics.pollu(0.0, y, y), y)
    names = kinetics.POLLU_SPECIES
    assert jacobian[names.index("SO4"), names.index("OH")] == 1240


def test_atol_follows_rtol():
    config = config_of("robertson_rates", rtol="1/100")
    assert config["atol"] == pytest.approx({"A": 1e-8, "B": 3e-12, "C": 1e-8}, rel=1e-12, abs=0)
