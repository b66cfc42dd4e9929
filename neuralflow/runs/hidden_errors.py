"""Errors that one norm over a whole tensor hides: under an offset, or beside far larger entries.

Both tests compare a run's last state with the true one, and are our own. They take `states`, of
shape (k, n): the run at a few times from its start to its end, each as a real vector. `initial` and
`exact`, of shape (n,), are the true states at those two ends.
"""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class HiddenErrorLimits:
    #: A change, or a group of entries, is missed if its relative error is above this.
    max_relative_error: float = 0.3
    #: Entries form a group of their own if all larger ones are at least this many times as large.
    min_gap: float = 1e3
    #: Beside the largest entry, less than this is the reference's own error, or rounding.
    reference_accuracy: float = 1e-9
    rounding: float = 1e-13


_LIMITS = HiddenErrorLimits()


def missed_change(
    states: Tensor, initial: Tensor, exact: Tensor, limits: HiddenErrorLimits = _LIMITS
) -> float | None:
    """Return the error of the run's change, over how far the solution moves, if that is large."""
    change = exact - initial
    if change.abs().max() <= limits.reference_accuracy * initial.abs().max():
        return None
    moves = states - states[0]
    distance = max(change.norm(), moves.norm(dim=1).max())  # a solution may return to its start
    relative_error = float((moves[-1] - change).norm() / distance)
    return relative_error if relative_error > limits.max_relative_error else None


def missed_entries(
    states: Tensor, initial: Tensor, exact: Tensor, limits: HiddenErrorLimits = _LIMITS
) -> int | None:
    """Return the index of the worst entry in a group of small ones that is far off, if any is.

    Only a gap in their sizes sets entries apart, so the tails of a smooth function are no group.
    """
    largest = torch.maximum(initial.abs(), exact.abs()).max()
    is_known = initial.abs() > limits.rounding * largest
    is_known |= exact.abs() > limits.reference_accuracy * largest
    sizes = torch.cat([states, initial[None], exact[None]]).abs().amax(0)
    indices = is_known.nonzero()[:, 0]
    indices = indices[sizes[indices].argsort(descending=True)]
    gaps = sizes[indices[:-1]] >= limits.min_gap * sizes[indices[1:]]
    errors = (states[-1] - exact).abs()
    for group in indices.tensor_split((gaps.nonzero()[:, 0] + 1).tolist())[1:]:
        if errors[group].norm() > limits.max_relative_error * sizes[group].norm():
            return int(group[errors[group].argmax()])
    return None
