"""Weighs the components of a system in the norm, so that each is followed as closely as the others.

A step's errors are norms over all components, and the least-squares solves share them out as they
please. So each component gets a weight that is inverse to its size, and the weights are renewed
when the sizes have drifted apart. They follow the *recent* sizes, which fall only slowly, lest they
swing with each period of a wave. The rules are our own heuristics.
"""

import math
from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class BalanceRules:
    max_imbalance: float = 4.0  # between the weighted sizes, before the weights are renewed
    max_weight: float = 1e6
    memory: float = 1 / 12  # a recent size may fall by the factor e in this part of the interval


_BALANCE_RULES = BalanceRules()


def faded(recent: Tensor, step_fraction: float, rules: BalanceRules = _BALANCE_RULES) -> Tensor:
    """Return what is left of the recent sizes after a step over this fraction of the interval."""
    return recent * math.exp(-step_fraction / rules.memory)


def renewed_weights(
    weights: Tensor, recent: Tensor, rules: BalanceRules = _BALANCE_RULES
) -> list[float] | None:
    """Return new weights, of which the least is 1, or None if the present ones will do."""
    ideal = _ideal_weights(recent, rules)
    ratios = weights / ideal
    return ideal.tolist() if ratios.max() > rules.max_imbalance * ratios.min() else None


def reference_size(
    weights: Tensor, sizes: Tensor, recent: Tensor, rules: BalanceRules = _BALANCE_RULES
) -> float:
    """Return the norm that a step's errors are relative to. All tensors have the shape (m,).

    It is what the weighted norm of the spreads would be if all were as small as the smallest.
    """
    ratios = weights / _ideal_weights(recent, rules)
    return math.sqrt(len(sizes)) * float((weights * sizes).max() * ratios.min() / ratios.max())


def _ideal_weights(recent: Tensor, rules: BalanceRules) -> Tensor:
    return (recent.max() / recent).clamp_max(rules.max_weight)
