"""One Rosenbrock step for M U' = F(t, U), with U confined to an affine space of functions.

M is a linear mass operator. Rows of it may be zero, which makes those equations algebraic. The
space is U = U₀ + T w, where U₀ is the state at the step's start and T maps coefficients w to
functions. With the Jacobian F' = ∂F/∂U at the start, stage i finds kᵢ = T wᵢ from

    (M − γh F') kᵢ ≈ γh F(t + αᵢh, U₀ + Σⱼ aᵢⱼ kⱼ) + γ Σⱼ cᵢⱼ M kⱼ + γ dᵢ h² ∂F/∂t,   j < i,

in the least-squares sense. This is the form of Hairer and Wanner, Solving Ordinary Differential
Equations II, Section IV.7, in which no stage multiplies by F'. All stages have the same matrix, so
one factorization serves the step, and nothing is iterated.

The coefficients are those of Rodas5P (G. Steinebach, BIT Numer. Math. 63, 2023). It has eight
stages and order 5, an error estimate and dense output of order 4, and is L-stable.
"""

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from neuralflow.stepping.stages import combine

ORDER = 5
GAMMA = 0.21193756319429014

# fmt: off
_A6 = [-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
       0.030198172008377946]
#: aᵢⱼ, cᵢⱼ, αᵢ and dᵢ for the stages i = 2, ..., 8. The first stage has α₁ = 0 and d₁ = γ.
_A = [
    [3.0],
    [2.849394379747939, 0.45842242204463923],
    [-6.954028509809101, 2.489845061869568, -10.358996098473584],
    [2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641],
    _A6,
    [*_A6, 1.0],
    [*_A6, 1.0, 1.0],
]
_C = [
    [-14.155112264123755],
    [-17.97296035885952, -2.859693295451294],
    [147.12150275711716, -1.41221402718213, 71.68940251302358],
    [165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306],
    [24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
     -0.6610691825249471],
    [30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
     -19.097331116725623, -28.087943162872662],
    [37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
     -40.06618937091002, -54.66780262877968, -9.48861652309627],
]
_ALPHA = [0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1, 1, 1]
_D = [-0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069, 0, 0, 0]
#: The step ends at U₀ + Σ bᵢ kᵢ. That is the last stage's argument, which has order 4, plus k₈.
#: So k₈ estimates the error.
_B = [*_A[-1], 1.0]
#: Row m holds the weights of the stages in the dense output's coefficient qₘ.
_DENSE_WEIGHTS = [
    [25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204,
     0.524948541321073, 1.1241088310450404, 0.4272876194431874, -0.17202221070155493],
    [-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796,
     20.176138334709044, 15.98066361424651, -6.789040303419874, -6.710236069923372],
    [11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643,
     -52.072871366152654, -59.78993625266729, -0.15582684282751913, 4.883087185713722],
]
# fmt: on


class Tableau(NamedTuple):
    """The coefficients above, for a solver that takes the stages in its own way."""

    gamma: float
    a: list[list[float]]
    c: list[list[float]]
    alpha: list[float]
    d: list[float]
    b: list[float]
    dense_weights: list[list[float]]


RODAS5P = Tableau(GAMMA, _A, _C, _ALPHA, _D, _B, _DENSE_WEIGHTS)

#: The spacing of the finite difference for ∂F/∂t, as a fraction of the step.
_DIFFERENCE_FRACTION = 1e-4
#: The rounding of t may widen it to so many units in the last place.
_DIFFERENCE_ULPS = 1e5


class AffineSpace(Protocol):
    """The functions U₀ + T w and the equation on them, for one value of γh."""

    origin: Tensor  # U₀
    autonomous: bool  # whether F is independent of t

    def scaled_rhs(self, t: float, state: Tensor) -> Tensor:
        """Return γh F(t, U). An algebraic row may have another factor, if `solve` has it too."""

    def mass(self, change: Tensor) -> Tensor:
        """Return M times a function."""

    def tangent(self, w: Tensor) -> Tensor:
        """Return the function T w."""

    def solve(self, b: Tensor) -> Tensor:
        """Return the w for which (M − γh F') T w is nearest to b."""


class Increment(NamedTuple):
    """What a step adds to w. At the time t + τh, the dense output is

    w(τ) = τ · change + τ(1 − τ)(q₀ + q₁τ + q₂τ²).
    """

    change: Tensor  # (P,), for P coefficients
    dense_coefficients: Tensor  # (3, P): q₀, q₁ and q₂
    time_error: Tensor  # M k₈, the embedded estimate of the local error


def advance(space: AffineSpace, t: float, t_end: float) -> Increment:
    """Take the stages of one step from t to `t_end`. The space must be that of γ(t_end − t)."""
    h = t_end - t
    first_rhs = space.scaled_rhs(t, space.origin)
    time_derivative = _scaled_time_derivative(space, t, h, first_rhs)

    coefficients = [space.solve(first_rhs + GAMMA * time_derivative)]  # wᵢ
    stages = [space.tangent(coefficients[0])]  # kᵢ
    mass_stages = [space.mass(stages[0])]  # M kᵢ
    for a, c, alpha, d in zip(_A, _C, _ALPHA, _D):
        stage_time = t_end if alpha == 1 else t + alpha * h
        rhs = space.scaled_rhs(stage_time, space.origin + combine(a, stages, 1.0))
        w = space.solve(rhs + d * time_derivative + combine(c, mass_stages, GAMMA))
        coefficients.append(w)
        stages.append(space.tangent(w))
        mass_stages.append(space.mass(stages[-1]))

    stacked = torch.stack(coefficients)
    return Increment(
        change=stacked.new_tensor(_B) @ stacked,
        dense_coefficients=stacked.new_tensor(_DENSE_WEIGHTS) @ stacked,
        time_error=mass_stages[-1],
    )


def _scaled_time_derivative(space: AffineSpace, t: float, h: float, first_rhs: Tensor) -> Tensor:
    """Return γh² ∂F/∂t at the start, by the one-sided difference of second order."""
    # At a large t, F has the rounding error of t. ∛(ulp · h²) balances that against truncation.
    ulp = math.ulp(t)
    above_rounding = min((ulp * h * h) ** (1 / 3), _DIFFERENCE_ULPS * ulp, abs(h) / 2)
    spacing = math.copysign(max(_DIFFERENCE_FRACTION * abs(h), above_rounding), h)
    spacing = (t + spacing) - t  # as it is after rounding, which may be zero
    if space.autonomous or spacing == 0:
        return 0 * first_rhs
    near = space.scaled_rhs(t + spacing, space.origin)
    far = space.scaled_rhs(t + 2 * spacing, space.origin)
    return (4 * (near - first_rhs) - (far - first_rhs)) * (h / 2 / spacing)
