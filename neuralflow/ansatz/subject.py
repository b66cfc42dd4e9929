"""`evolve`: the paper's method (Section 2) for a user's own Φ and right-hand side.

The user's θ and u may be complex and of any shape. The stepper sees both as real vectors.
"""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralflow import checks, limits
from neuralflow.ansatz.phi import Phi, unflatten
from neuralflow.ansatz.result import Evolution
from neuralflow.dense_subject import DenseEquation, DenseProblem, DenseSubject
from neuralflow.errors import InputError, time_text
from neuralflow.intake.function import Role, UserFunction, one_number
from neuralflow.intake.probes import real_pairs
from neuralflow.linalg.arrays import to_numpy
from neuralflow.options import MEMBER, REQUIRED, option
from neuralflow.runs.drawing import Panels
from neuralflow.runs.entry import public_function, solve
from neuralflow.runs.schemes import Scheme, Schemes
from neuralflow.runs.subject import EvolutionOptions, lipschitz_constant
from neuralflow.stepping.path import Layout
from neuralflow.stepping.problem import Hints
from neuralflow.stepping.settings import end_time

_INVARIANT = Role(
    "A function in `conserve`",
    "Each must be written in torch, and map u to one real number.",
    one_number,
    needs_autograd=True,
    complex=True,
)
#: An invariant counts as real if its imaginary part is at most this fraction of it.
_MAX_IMAGINARY_FRACTION = 1e-6
_PICTURE_TIMES = 201


@dataclass(frozen=True)
class AnsatzOptions(EvolutionOptions):
    phi: Callable[[Tensor], Any] = option(REQUIRED, "the tensor u from θ, in torch", **MEMBER)
    rhs: Callable[..., Any] = option(REQUIRED, "u' from (t, u)", **MEMBER)
    theta0: Any = option(REQUIRED, "θ at the start, real or complex, of any shape", **MEMBER)
    t_end: float = end_time()
    _: KW_ONLY
    weights: Any = option(None, "w in ‖u‖² = Σ w |u|², which broadcasts against u", **MEMBER)
    lipschitz: float | None = lipschitz_constant()
    conserve: Sequence[Callable[[Tensor], Any]] = option(
        (), "real functions of u, which are kept", checks.several, load="names"
    )


class AnsatzProblem(DenseProblem):
    """ε and δ are in the user's own units of u and θ, as in the paper."""

    def __init__(
        self,
        equation: DenseEquation,
        phi: Phi,
        lipschitz: float | None,
        conserved: Sequence[UserFunction],
    ) -> None:
        super().__init__(equation, 1.0, lipschitz, conserved)
        self.phi = phi
        self.hints = self._in_users_units(self.hints)

    def values(self, theta: Tensor) -> Tensor:
        return self.phi(theta)

    def columns(self, theta: Tensor) -> Tensor:
        return self.phi.columns(theta)

    def _in_users_units(self, hints: Hints) -> Hints:
        """Scale the range of ε, which is meant for a u and a θ of size 1, by ‖u‖ / |θ|.

        The size of θ is its largest entry at the start, or if that is more, the distance over which
        the steepest parameter would change u by its own norm.
        """
        theta0 = self.phi.theta0
        norm = self.equation.typical_norm
        columns = self.equation.element(self.phi.columns(theta0), batch_axes=1)
        max_slope = float(columns.norm(dim=1).max().nan_to_num(0.0))
        distance = norm / max_slope if max_slope else 0.0
        theta_size = max(float(theta0.abs().max()), distance) or 1.0
        return replace(
            hints,
            smallest_eps=hints.smallest_eps * norm / theta_size,
            largest_eps=hints.largest_eps * norm / theta_size,
            theta_scale=theta_size,
        )


class AnsatzSubject(DenseSubject):
    name = "ansatz"
    Options = AnsatzOptions
    Result = Evolution
    resolves_entries = True
    unit_remedy = "Give weights, such as 1 / (each entry's typical size)², or a smaller rtol."
    options: AnsatzOptions

    def __init__(self, options: AnsatzOptions, stored: Layout | None = None) -> None:
        layout = _layout_of(options)
        phi = Phi(options.phi, layout)
        self.model = phi.user.differentiable().function
        initial = phi(phi.theta0).detach()
        limits.check_jacobian(real_pairs(initial).numel(), len(phi.theta0))
        if options.metric is not None and layout["complex"]:
            options = replace(options, metric=_real_metric(options.metric))
        weights = None if options.weights is None else _checked_weights(options.weights, initial)
        interval = options.t_start, options.t_end
        equation = DenseEquation("rhs(t, u)", options.rhs, initial, interval, options.args, weights)
        super().__init__(options, equation)
        self._conserved = [_checked_invariant(each, equation) for each in options.conserve]
        if stored and not Phi(self.model, stored).matches_layout():
            raise InputError("This phi is not the one that the stored run was started with.")
        self.enter(stored or layout | {"values": phi.signature()})

    def problem_for(self, layout: Layout) -> AnsatzProblem:
        lipschitz = self.settings.growth_rate(self.options.lipschitz)
        return AnsatzProblem(self.equation, Phi(self.model, layout), lipschitz, self._conserved)

    def first_fit(self) -> Tensor:
        return self.layout["theta"]

    def draw(self, solution: Evolution, panels: Panels) -> str:
        left, right = panels(2)
        times = np.linspace(solution.t_start, solution.t_end, _PICTURE_TIMES)
        left.plot(times, to_numpy(real_pairs(solution.theta(times))).reshape(len(times), -1))
        left.set(xlabel="t", title="θ")
        for t in (solution.t_start, solution.t_end):
            u = solution(t).flatten()
            right.plot(to_numpy(u.abs() if u.is_complex() else u), label=f"t = {time_text(t, 4)}")
        right.set(xlabel="entry", title="|u|" if u.is_complex() else "u")
        right.legend()
        return "ansatz"


ANSATZ = Schemes(Scheme(AnsatzSubject))


@public_function(AnsatzOptions)
def evolve(options: AnsatzOptions) -> Evolution:
    """Move θ so that u = phi(θ) follows u' = rhs(t, u). Φ'(θ) may be singular."""
    callback = options.callback
    if callback:  # it is to see θ in the user's own shape
        layout = _layout_of(options)
        options = replace(
            options,
            callback=lambda step: callback(replace(step, theta=unflatten(layout, step.theta))),
        )
    return solve(ANSATZ, options)


def _layout_of(options: AnsatzOptions) -> Layout:
    theta = checks.number_tensor("theta0", options.theta0).detach()
    if not (theta.numel() and theta.isfinite().all()):
        raise InputError("theta0 must hold at least one number, and finite ones only.")
    flat = real_pairs(theta).flatten().to(checks.usable_device(options.device), copy=True)
    limits.check_parameters(len(flat))
    return {"shape": list(theta.shape), "complex": theta.is_complex(), "theta": flat}


def _checked_weights(given: object, u: Tensor) -> Tensor:
    weights = checks.real_tensor("weights", given, u.device).detach()
    trailing_axes = zip(weights.shape[::-1], u.shape[::-1])
    broadcasts = weights.ndim <= u.ndim and all(m in (1, n) for m, n in trailing_axes)
    if not (broadcasts and (weights >= 0).all() and 0 < weights.sum() < torch.inf):
        raise InputError(
            f"weights must broadcast to u's shape, {tuple(u.shape)}, and be finite, with none "
            "negative and not all 0."
        )
    return weights


def _checked_invariant(function: Callable[[Tensor], Any], equation: DenseEquation) -> UserFunction:
    scale = equation.typical_max_entry
    invariant = UserFunction(_INVARIANT, function, equation.initial, scale).differentiable()
    value = invariant(0.0, equation.rhs.probe)
    if value.is_complex() and value.imag.abs() > _MAX_IMAGINARY_FRACTION * value.abs():
        raise InputError("A function in `conserve` is complex. List its two parts.")
    return invariant


def _real_metric(given: object) -> Tensor:
    """Return the metric Q, or its diagonal, for θ with each complex entry as two real ones.

    An entry a + ib of Q becomes the block [[a, −b], [b, a]].
    """
    metric = checks.number_tensor("metric", given)
    if metric.ndim != 2:
        return metric.real.repeat_interleave(2)
    metric = metric.to(torch.complex128)
    i = metric.real.new_tensor([[0, -1], [1, 0]])
    one = -i @ i
    return torch.kron(metric.real.contiguous(), one) + torch.kron(metric.imag.contiguous(), i)
