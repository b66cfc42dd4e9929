"""Eight published models that had no part in tuning. Their tolerances were set before any run.

The equations and the central values are those of the sources. The ranges are ours.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

import neuralflow as nf
from benchmarks.study_problems import Study

#: Floats for SciPy, and tensors for a flow map.
Values = Sequence[Any]


def _around(factor: float, **centres: float) -> dict[str, Any]:
    return {name: nf.Log(centre / factor, centre * factor) for name, centre in centres.items()}


def _library(x: Any) -> Any:
    return torch if isinstance(x, Tensor) else math


def _saturating(amount: Any, half: Any) -> Any:
    return amount / (half + amount)


def proteinase(t: Any, y: Values, p: Values) -> list[Any]:
    """HIV proteinase, a dimer, with a substrate and an irreversible inhibitor, in µM and s.

    Kuzmič, Anal. Biochem. 237 (1996), 260–273.
    """
    monomer, enzyme, substrate, product, inhibitor, es, ep, ei, _ = y
    k_s, k_cat, k_p, k_i, k_de, *_ = p
    pairing = 0.1 * monomer * monomer - 0.001 * enzyme
    to_es = 100 * enzyme * substrate - k_s * es
    to_ep = 100 * enzyme * product - k_p * ep
    to_ei = 100 * enzyme * inhibitor - k_i * ei
    turnover = k_cat * es
    loss = k_de * ei
    free = [-2 * pairing, pairing + turnover - to_es - to_ep - to_ei, -to_es, turnover - to_ep]
    return [*free, -to_ei, to_es - turnover, to_ep, to_ei - loss, loss]


def kinase_cascade(t: Any, y: Values, p: Values) -> list[Any]:
    """Three tiers of MAP kinases, of which the last inhibits the first, in nM and s.

    Kholodenko, Eur. J. Biochem. 267 (2000), 1583–1588.
    """
    raf, raf_p, mek, mek_p, mek_pp, erk, erk_p, erk_pp = y
    v1, k_i, v2, k3, k4, v5, v6, k7, k8, v9 = p
    to_raf_p = v1 * _saturating(raf, 10) / (1 + erk_pp / k_i) - v2 * _saturating(raf_p, 8)
    to_mek_p = k3 * raf_p * _saturating(mek, 15) - v6 * _saturating(mek_p, 15)
    to_mek_pp = k4 * raf_p * _saturating(mek_p, 15) - v5 * _saturating(mek_pp, 15)
    to_erk_p = k7 * mek_pp * _saturating(erk, 15) - v9 * _saturating(erk_p, 15)
    to_erk_pp = k8 * mek_pp * _saturating(erk_p, 15) - v9 * _saturating(erk_pp, 15)
    upper = [-to_raf_p, to_raf_p, -to_mek_p, to_mek_p - to_mek_pp, to_mek_pp]
    return [*upper, -to_erk_p, to_erk_p - to_erk_pp, to_erk_pp]


def neutropenia(t: Any, y: Values, p: Values) -> list[Any]:
    """Neutrophils after a bolus of docetaxel, in µM of the central volume, 10⁹/l and days.

    Friberg, Henningsson, Maas, Nguyen and Karlsson, J. Clin. Oncol. 20 (2002), 4713–4721.
    """
    central, shallow, deep, dividing, *maturing = y
    _, _, elimination, baseline, transit_hours, slope, feedback = p
    to_shallow = 25.44 * central - 36.24 * shallow
    to_deep = 30.24 * central - 2.016 * deep
    transit = 4 * 24 / transit_hours
    growth = (1 - slope * central) * (baseline / maturing[-1]) ** feedback - 1
    passing = [transit * (before - own) for before, own in zip([dividing, *maturing], maturing)]
    drug = [-elimination * central - to_shallow - to_deep, to_shallow, to_deep]
    return [*drug, transit * growth * dividing, *passing]


def _after_bolus(p: Tensor) -> Tensor:
    dose, volume, _, baseline, *_ = p.unbind(-1)
    zero = torch.zeros_like(dose)
    return torch.stack([dose / (0.808 * volume), zero, zero, *[baseline] * 5], -1)


def sidarthe(t: Any, y: Values, p: Values) -> list[Any]:
    """COVID-19 in Italy at the first days' rates, in shares of the population and days.

    Giordano et al., Nat. Med. 26 (2020), 855–860. Rates that are equal there are one input here.
    """
    susceptible, infected, diagnosed, ailing, recognized, threatened, _, _ = y
    alpha, beta, gamma, epsilon, theta, zeta, mu, nu, tau, mild_healing, healing, _ = p
    cases = susceptible * (alpha * infected + beta * (diagnosed + recognized) + gamma * ailing)
    return [
        -cases,
        cases - (epsilon + zeta + mild_healing) * infected,
        epsilon * infected - (zeta + mild_healing) * diagnosed,
        zeta * infected - (theta + mu + healing) * ailing,
        zeta * diagnosed + theta * ailing - (nu + healing) * recognized,
        mu * ailing + nu * recognized - (healing + tau) * threatened,
        mild_healing * (infected + diagnosed) + healing * (ailing + recognized + threatened),
        tau * threatened,
    ]


def _first_cases(p: Tensor) -> Tensor:
    ill = p[..., -1:] * p.new_tensor([1, 0.1, 0.005, 0.01, 0, 0, 0]) / 60e6
    return torch.cat([1 - ill.sum(-1, keepdim=True), ill], -1)


def stratosphere(t: Any, y: Values, p: Values) -> list[Any]:
    """Chapman's ozone cycle with NOₓ from noon to noon, in molecules/cm³ and s.

    The mechanism `small_strato` of the manual of the Kinetic PreProcessor (KPP).
    """
    o1d, o, o3, no, no2 = y
    k2, k4, k8, k9, _, _ = p
    from_noon = (((t / 3600 + 12) % 24 - 12) / 7.5) ** 2  # 1 at sunrise and at sunset
    phase = from_noon.clamp_max(1) if isinstance(t, Tensor) else min(from_noon, 1)
    sun = (1 + _library(t).cos(math.pi * phase)) / 2
    oxygen = 1.697e16
    splitting = 2.643e-10 * sun**3 * oxygen
    to_ozone = k2 * oxygen * o - 6.12e-4 * sun * o3
    excitation = 1.07e-3 * sun**2 * o3
    quenching = 7.11e-11 * 8.12e16 * o1d
    loss_by_o = k4 * o * o3
    loss_by_o1d = 1.2e-10 * o1d * o3
    oxidation = k8 * no * o3
    reduction = k9 * no2 * o
    photolysis = 1.289e-2 * sun * no2
    return [
        excitation - quenching - loss_by_o1d,
        2 * splitting - to_ozone - loss_by_o + quenching - reduction + photolysis,
        to_ozone - loss_by_o - excitation - loss_by_o1d - oxidation,
        reduction + photolysis - oxidation,
        oxidation - reduction - photolysis,
    ]


def action_potential(t: Any, y: Values, p: Values) -> list[Any]:
    """A squid axon's membrane after a brief shock, in mV from rest and ms.

    Hodgkin and Huxley, J. Physiol. 117 (1952), 500–544.
    """
    v, m, h, n = y
    g_na, g_k, celsius, _, _ = p
    current = g_na * m**3 * h * (115 - v) + g_k * n**4 * (-12 - v) + 0.3 * (10.613 - v)
    speed = 3 ** ((celsius - 6.3) / 10)
    gates = zip((m, h, n), _gate_rates(v))
    return [current, *(speed * (up * (1 - gate) - down * gate) for gate, (up, down) in gates)]


def _gate_rates(v: Any) -> list[tuple[Any, Any]]:
    library = _library(v)

    def bernoulli(x: Any) -> Any:
        return (x + 1e-300) / library.expm1(x + 1e-300)  # 1 at zero

    return [
        (bernoulli((25 - v) / 10), 4 * library.exp(-v / 18)),
        (0.07 * library.exp(-v / 20), 1 / (library.exp((30 - v) / 10) + 1)),
        (0.1 * bernoulli((10 - v) / 10), 0.125 * library.exp(-v / 80)),
    ]


def _after_shock(p: Tensor) -> Tensor:
    *_, holding, shock = p.unbind(-1)
    return torch.stack([shock, *(up / (up + down) for up, down in _gate_rates(holding))], -1)


def digester(t: Any, y: Values, p: Values) -> list[Any]:
    """The biomasses and substrates of the anaerobic digester AM2, in g/l, mmol/l of acid and days.

    Bernard et al. (2001), doi:10.1002/bit.10036.
    """
    acidogens, methanogens, organics, acids = y
    dilution, organics_in, acids_in, mu1, k_s1, mu2, k_s2, k_i2 = p
    acidogenesis = mu1 * _saturating(organics, k_s1) * acidogens
    methanogenesis = mu2 * acids / (k_s2 + acids + acids * acids / k_i2) * methanogens
    return [
        acidogenesis - 0.5 * dilution * acidogens,
        methanogenesis - 0.5 * dilution * methanogens,
        dilution * (organics_in - organics) - 42.14 * acidogenesis,
        dilution * (acids_in - acids) + 116.5 * acidogenesis - 268 * methanogenesis,
    ]


def circadian_clock(t: Any, y: Values, p: Values) -> list[Any]:
    """The daily oscillation of the fruit fly's protein PER, in µM and hours.

    Goldbeter, Proc. R. Soc. Lond. B 261 (1995), 319–324.
    """
    mrna, per, per_p, per_pp, nuclear = y
    transcription, degradation, entry = p
    first = 3.2 * _saturating(per, 2) - 1.58 * _saturating(per_p, 2)
    second = 5 * _saturating(per_p, 2) - 2.5 * _saturating(per_pp, 2)
    to_nucleus = entry * per_pp - 1.3 * nuclear
    return [
        transcription / (1 + nuclear**4) - 0.65 * _saturating(mrna, 0.5),
        0.38 * mrna - first,
        first - second,
        second - to_nucleus - degradation * _saturating(per_pp, 0.2),
        to_nucleus,
    ]


STUDIES = {
    "proteinase": Study.of_rates(
        proteinase,
        domain=_around(2, k_s=46.3, k_cat=5.49, k_p=270, k_i=1.77e-4, k_de=5.82e-4)
        | {"S_0": (20, 30), "E_0": (0.004, 0.006), "I_0": (0.0015, 0.004)},
        initial={"M": 0, "E": "E_0", "S": "S_0", "P": 0, "I": "I_0"}
        | dict.fromkeys(("ES", "EP", "EI", "EJ"), 0),
        t_end=3600.0,
        rtol=5e-3,
    ),
    "kinase_cascade": Study.of_rates(
        kinase_cascade,
        domain=_around(1.25, v1=2.5, k_i=9, v2=0.25, k3=0.025, k4=0.025)
        | _around(1.25, v5=0.75, v6=0.75, k7=0.025, k8=0.025, v9=0.5),
        initial={"Raf": 90, "RafP": 10, "MEK": 280, "MEKP": 10, "MEKPP": 10}
        | {"ERK": 280, "ERKP": 10, "ERKPP": 10},
        t_end=1200.0,
        rtol=1e-2,
    ),
    "neutropenia": Study.of_rates(
        neutropenia,
        domain={"dose": (100, 200)}
        | _around(1.5, volume=7.4, elimination=124.8, baseline=5.05)
        | _around(1.3, transit_hours=88.7, slope=8.58, feedback=0.161),
        initial=_after_bolus,
        t_end=21.0,
        rtol=2e-3,
        atol=[2e-6] * 3 + [2e-5] * 5,
    ),
    "sidarthe": Study.of_rates(
        sidarthe,
        domain=_around(1.2, alpha=0.57, beta=0.011, gamma=0.456, epsilon=0.171, theta=0.371)
        | _around(1.2, zeta=0.125, mu=0.017, nu=0.027, tau=0.01, mild_healing=0.034, healing=0.017)
        | _around(2, first_cases=200),
        initial=_first_cases,
        t_end=100.0,
        rtol=1e-2,
        atol=[1e-8] * 8,
    ),
    "stratosphere": Study.of_rates(
        stratosphere,
        domain=_around(1.3, k2=8.018e-17, k4=1.576e-15, k8=6.062e-15, k9=1.069e-11)
        | _around(2, O3_0=5.326e11, NO_0=8.725e8),
        initial={"O1D": 99.06, "O": 6.624e8, "O3": "O3_0", "NO": "NO_0", "NO2": 2.24e8},
        t_end=86400.0,
        rtol=1e-3,
        atol=[1e-5, 1e2, 1e5, 1e2, 1e2],
    ),
    "action_potential": Study.of_rates(
        action_potential,
        domain=_around(1.25, g_na=120, g_k=36)
        | {"celsius": (6.3, 12), "holding": (-5, 0), "shock": (15, 30)},
        initial=_after_shock,
        t_end=10.0,
        rtol=5e-3,
    ),
    "digester": Study.of_rates(
        digester,
        domain={"dilution": (0.2, 0.6), "organics_in": (4, 10), "acids_in": (50, 100)}
        | _around(1.3, mu1=1.2, k_s1=7.1, mu2=0.74, k_s2=9.28, k_i2=256),
        initial={"acidogens": 0.5, "methanogens": 1, "organics": 1, "acids": 5},
        t_end=20.0,
        rtol=1e-3,
    ),
    "circadian_clock": Study.of_rates(
        circadian_clock,
        domain=_around(1.25, transcription=0.76, degradation=0.95, entry=1.9),
        initial={"mRNA": 0.1, "PER": 0.25, "PERP": 0.25, "PERPP": 0.25, "nuclear": 0.25},
        t_end=72.0,
        rtol=1e-3,
    ),
}
