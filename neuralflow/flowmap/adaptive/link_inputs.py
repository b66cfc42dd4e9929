"""Which entries of a chain state a link must read. `coordinates.py` defines those states."""

from typing import NamedTuple

from torch import Tensor

from neuralflow.flowmap.family import Family

#: A composed link reads a state itself, and cannot tell its lowest decades apart. That matters if
#: errors grow by more than this.
_MAX_HARMLESS_GROWTH = 1e4


class LinkInputs(NamedTuple):
    """The indices of the entries. One that is the same in all solutions is never among them."""

    direct: Tensor  # the inputs
    composed: Tensor  # the states that move, and the parameters
    #: Whether a direct link reads fewer numbers, or logarithms that matter.
    favour_direct: bool


def link_inputs(family: Family, x: Tensor, moves: Tensor, growth: float) -> LinkInputs:
    """Decide from the first chain states x, which components move, and how errors grow."""
    d = family.state_count
    varies = (x != x[0]).any(0)
    direct = varies.clone()
    composed = varies.clone()
    if not family.coordinates.carried:
        composed |= moves
    else:
        direct[:d] = False
        composed[:d] = moves
        if family.initial is None:  # an input that moves is read as the state that it is
            composed[d:] &= ~moves
    favour_direct = bool(direct.sum() < composed.sum())
    if family.coordinates.carried:
        logarithms = varies[d:] if growth > _MAX_HARMLESS_GROWTH else composed[d:]
        favour_direct |= bool((logarithms & family.coordinates.is_log).any())
    return LinkInputs(direct.nonzero().flatten(), composed.nonzero().flatten(), favour_direct)
