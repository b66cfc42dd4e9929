"""Published kinetic models as fields f(t, y, p), for states y (..., d) and inputs p (..., m).

The experiments `robertson_rates`, `hires`, `pollu` and `drug_target` give their inputs' ranges and
their initial states, by name and in the order in which they are read here.
"""

from functools import cache

import torch
from torch import Tensor


def robertson_rates(t: Tensor, y: Tensor, p: Tensor) -> Tensor:
    """A → B, 2 B → B + C and B + C → A + C, with the rates p = (k1, k2, k3).

    Robertson, in Walsh (ed.), Numerical Analysis: An Introduction (1966), 178–182.
    """
    a, b, c = y.unbind(-1)
    k1, k2, k3 = p.unbind(-1)
    a_to_b = k1 * a - k3 * b * c
    b_to_c = k2 * b * b
    return torch.stack([-a_to_b, a_to_b - b_to_c, b_to_c], -1)


def hires(
    t: Tensor,
    y: Tensor,
    p: Tensor,
    synthesis: float = 0.0007,
    slow_release: float = 0.035,
    catalysis: float = 0.69,
) -> Tensor:
    """The high irradiance response of a plant, with p = (k1, k2, k3, k4, k_plus, k_minus).

    Light turns the phytochrome Pr into Pfr at the rate k1, and back at k2. Pfr binds to a receptor
    X at the rate k3, at which Pr leaves it, and passes on to a second one at k4. There the enzyme E
    binds it at k_plus, and either lets it go at k_minus or destroys it.

    Schäfer, J. Math. Biol. 2 (1975), 41–56, with the constants of the Test Set for IVP Solvers.
    """
    pr, pfr, pr_x, pfr_x, pr_x2, pfr_x2, pfr_x2_e, enzyme = y.unbind(-1)
    k1, k2, k3, k4, k_plus, k_minus = p.unbind(-1)
    free_activation = k1 * pr - k2 * pfr
    first_activation = k1 * pr_x - k2 * pfr_x
    second_activation = k1 * pr_x2 - k2 * pfr_x2
    first_binding = k3 * pfr
    second_binding = k4 * pfr_x
    first_release = k3 * pr_x
    second_release = slow_release * pr_x2
    enzyme_binding = k_plus * pfr_x2 * enzyme - k_minus * pfr_x2_e
    reversion = k2 * pfr_x2_e
    complex_growth = enzyme_binding - reversion - catalysis * pfr_x2_e
    rates = [
        first_release - free_activation + synthesis,
        free_activation - first_binding,
        second_release - first_release - first_activation,
        first_binding + first_activation - second_binding,
        reversion - second_release - second_activation,
        second_binding + second_activation - enzyme_binding,
        complex_growth,
        -complex_growth,
    ]
    return torch.stack(rates, -1)


POLLU_SPECIES = (
    *("NO2", "NO", "O3P", "O3", "HO2", "OH", "HCHO", "CO", "ALD", "MEO2"),
    *("C2O3", "CO2", "PAN", "CH3O", "HNO3", "O1D", "SO2", "SO4", "NO3", "N2O5"),
)
#: Each reaction's rate constant, for concentrations in ppm and times in minutes.
_POLLU_REACTIONS = {
    "NO2 → NO + O3P": 0.35,
    "NO + O3 → NO2": 26.6,
    "HO2 + NO → NO2 + OH": 1.23e4,
    "HCHO → HO2 + HO2 + CO": 8.6e-4,
    "HCHO → CO": 8.2e-4,
    "HCHO + OH → HO2 + CO": 1.5e4,
    "ALD → MEO2 + HO2 + CO": 1.3e-4,
    "ALD + OH → C2O3": 2.4e4,
    "C2O3 + NO → NO2 + MEO2 + CO2": 1.65e4,
    "C2O3 + NO2 → PAN": 9e3,
    "PAN → C2O3 + NO2": 0.022,
    "MEO2 + NO → CH3O + NO2": 1.2e4,
    "CH3O → HCHO + HO2": 1.88,
    "NO2 + OH → HNO3": 1.63e4,
    "O3P → O3": 4.8e6,
    "O3 → O1D": 3.5e-4,
    "O3 → O3P": 0.0175,
    "O1D → OH + OH": 1e8,
    "O1D → O3P": 4.44e11,
    "SO2 + OH → SO4 + HO2": 1.24e3,
    "NO3 → NO": 2.1,
    "NO3 → NO2 + O3P": 5.78,
    "NO2 + O3 → NO3": 0.0474,
    "NO3 + NO2 → N2O5": 1.78e3,
    "N2O5 → NO3 + NO2": 3.12,
}


def pollu(t: Tensor, y: Tensor, p: Tensor) -> Tensor:
    """Air pollution by mass action. y holds the `POLLU_SPECIES`, and p only sets their start.

    Verwer, SIAM J. Sci. Comput. 15 (1994), with the constants of the Test Set for IVP Solvers.
    """
    first, second, changes = _pollu_tables(y.dtype, y.device)
    # With the species on the first axis, picking reactants copies whole rows.
    species = y.reshape(-1, len(POLLU_SPECIES)).T
    factors = torch.cat([species, torch.ones_like(species[:1])])
    products = factors.index_select(0, first) * factors.index_select(0, second)
    return (changes @ products).T.reshape(y.shape)


@cache
@torch.inference_mode(False)  # autograd could not save tensors that were made in that mode
def _pollu_tables(dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Return each reaction's two reactants, and (species, reactions): constant · net gain.

    The index after the last species stands for a factor of one, where there is a single reactant.
    """
    pairs = []
    changes = []
    for reaction, constant in _POLLU_REACTIONS.items():
        used, made = (side.split(" + ") for side in reaction.split(" → "))
        pairs.append([*map(POLLU_SPECIES.index, used), len(POLLU_SPECIES)][:2])
        changes.append([constant * (made.count(name) - used.count(name)) for name in POLLU_SPECIES])
    first, second = torch.tensor(pairs, device=device).T.contiguous()
    return first, second, torch.tensor(changes, dtype=dtype, device=device).T


def drug_target(
    t: Tensor,
    y: Tensor,
    p: Tensor,
    to_tissue: float = 0.1,
    from_tissue: float = 0.03,
    turnover: float = 0.1,
) -> Tensor:
    """Target-mediated drug disposition, with p = (dose, k_el, k_on, k_off, k_int, baseline).

    The drug in the plasma is eliminated at the rate k_el, enters a tissue, and binds to its target,
    which is renewed towards its baseline. The complex is taken into the cells at k_int.

    The model of Mager and Jusko, J. Pharmacokinet. Pharmacodyn. 28 (2001), 507–532. The constants
    are illustrative, and are those of no particular drug.
    """
    drug, tissue, target, bound = y.unbind(-1)
    _, k_el, k_on, k_off, k_int, baseline = p.unbind(-1)
    binding = k_on * drug * target - k_off * bound
    exchange = to_tissue * drug - from_tissue * tissue
    rates = [
        -k_el * drug - binding - exchange,
        exchange,
        turnover * (baseline - target) - binding,
        binding - k_int * bound,
    ]
    return torch.stack(rates, -1)
