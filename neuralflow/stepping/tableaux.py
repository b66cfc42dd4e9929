"""Runge–Kutta methods as data. An entry in `TABLEAUX` is all that a new one needs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from neuralflow.checks import whole
from neuralflow.errors import InputError


@dataclass(frozen=True)
class Tableau:
    """A Butcher tableau, explicit or diagonally implicit.

    Row i of `a` holds a_i1, a_i2, ...; trailing zeros may be left out. The stage times are the
    row sums. `embedded` holds the weights of a method of order `order - 1`, and `midpoint` those
    for the solution in the middle of the step. Both may have one more entry than `b`, which
    weights the slope at the end of the step.
    """

    a: Sequence[Sequence[float]]
    b: Sequence[float]
    order: int
    embedded: Sequence[float] | None = None
    midpoint: Sequence[float] | None = None

    def __post_init__(self) -> None:
        stages = len(self.b)
        if len(self.a) != stages or any(any(row[i + 1 :]) for i, row in enumerate(self.a)):
            raise InputError(
                "A tableau needs one row of `a` for each weight in `b`, with zeros above the "
                "diagonal. The first row of an explicit method is []."
            )
        # The last row is the end of the step, where the extra weights apply.
        a = np.array([_padded(row, stages + 1) for row in (*self.a, self.b)])
        _check_order("b", a[-1], a, whole("order", self.order))
        if self.embedded is not None:
            _check_order("embedded", _padded(self.embedded, stages + 1), a, self.order - 1)
        if self.midpoint is not None and abs(sum(self.midpoint) - 0.5) > 1e-10:
            raise InputError("The tableau's `midpoint` weights must add up to 1/2.")

    def diagonal(self, i: int) -> float:
        """Return a_ii, counting from 0."""
        return self.a[i][i] if len(self.a[i]) > i else 0.0

    @property
    def name(self) -> str:
        """Its key in `TABLEAUX`, or "tableau" for one of the user's own."""
        return next((name for name, known in TABLEAUX.items() if known is self), "tableau")

    @cached_property
    def implicit(self) -> bool:
        return any(self.diagonal(i) for i in range(len(self.b)))


def _padded(row: Sequence[float], length: int) -> np.ndarray:
    return np.array([*row, *[0.0] * length][:length], dtype=float)


def _check_order(name: str, b: np.ndarray, a: np.ndarray, order: int) -> None:
    """Check all order conditions up to order 4, and the quadrature conditions beyond."""
    c = a.sum(1)
    # Each has its order, its sum, and the value that the sum must have.
    conditions = [(k, b @ c ** (k - 1), 1 / k) for k in range(1, order + 1)]
    conditions += [
        (3, b @ a @ c, 1 / 6),
        (4, b * c @ a @ c, 1 / 8),
        (4, b @ a @ c**2, 1 / 12),
        (4, b @ a @ a @ c, 1 / 24),
    ]
    for level, value, wanted in conditions:
        if level <= order and not abs(value - wanted) < 1e-10:
            raise InputError(
                f"The tableau's weights `{name}` fail a condition of order {level}: a sum is "
                f"{value:.12g} in place of {wanted:.12g}. Check the coefficients and `order`."
            )


TABLEAUX = {
    "euler": Tableau([[]], [1], 1),
    "heun": Tableau([[], [1]], [1 / 2, 1 / 2], 2),
    "rk4": Tableau([[], [1 / 2], [0, 1 / 2], [0, 0, 1]], [1 / 6, 1 / 3, 1 / 3, 1 / 6], 4),
    # The 3(2) pair of Bogacki and Shampine, Appl. Math. Lett. 2 (1989).
    "bosh3": Tableau(
        [[], [1 / 2], [0, 3 / 4]], [2 / 9, 1 / 3, 4 / 9], 3, [7 / 24, 1 / 4, 1 / 3, 1 / 8]
    ),
    # The 5(4) pair of Dormand and Prince, J. Comput. Appl. Math. 6 (1980), with the midpoint of
    # order 4 of Shampine, Math. Comp. 46 (1986).
    "dopri5": Tableau(
        [
            [],
            [1 / 5],
            [3 / 40, 9 / 40],
            [44 / 45, -56 / 15, 32 / 9],
            [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
            [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
        ],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
        5,
        [5179 / 57600, 0, 7571 / 16695, 393 / 640, -92097 / 339200, 187 / 2100, 1 / 40],
        [
            6025192743 / 60171106304,
            0,
            51252292925 / 130801643196,
            -2691868925 / 90256659456,
            187940372067 / 3189068634112,
            -1776094331 / 39487288512,
            11237099 / 470086768,
        ],
    ),
    "implicit_euler": Tableau([[1]], [1], 1),
    "implicit_midpoint": Tableau([[1 / 2]], [1], 2),
}
