"""The options of the time stepping, which all subjects share. They are checked on construction."""

import math
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

from neuralflow import limits
from neuralflow.checks import among, finite, one_of, positive, positive_or_auto, whole
from neuralflow.errors import InputError
from neuralflow.linalg.least_squares import SOLVERS
from neuralflow.options import CheckedOptions, option
from neuralflow.stepping.controllers.regularization import EPS_RULES
from neuralflow.stepping.tableaux import TABLEAUX, Tableau
from neuralflow.stepping.time_rounding import rounding_message, shortest_step

ROSENBROCK = "rosenbrock"
#: With an automatic h, the rounding of t must leave room for so many steps.
_MIN_RESOLVED_STEPS = 20


def method_among(name: str, value: Any, names: tuple[str, ...] = ("auto",)) -> str | Tableau:
    """Check a method: one of `names`, a built-in tableau's name, a tableau, or a dict of one."""
    if isinstance(value, dict):
        try:
            return Tableau(**value)
        except TypeError as error:
            raise InputError(f"A tableau needs the keys a, b and order ({error}).") from None
    return value if isinstance(value, Tableau) else one_of(name, value, (*names, *TABLEAUX))


def method_or_rosenbrock() -> Any:
    """Declare `method` for a subject that has the Rosenbrock step."""
    check = partial(method_among, names=("auto", ROSENBROCK))
    return option("auto", "a method's name, rosenbrock too, or a tableau", check)


def end_time() -> Any:
    """Declare `t_end`. Each subject does, since it follows its own positional arguments."""
    return option(1.0, "the end of the interval, which may run backward or be empty", finite)


@dataclass(frozen=True, kw_only=True)
class StepOptions(CheckedOptions):
    """The options that descents have too, whose time is not physical."""

    eps: float | str = option("auto", "ε; a number is always honoured", positive_or_auto)
    h: float | str = option("auto", "the step size; a number is always honoured", positive_or_auto)
    tol: float | None = option(None, "the absolute L² error wanted at the end", positive)
    method: str | Tableau = option("auto", "a method's name, or a tableau", method_among)
    max_steps: int = option(20_000, "the most steps with `h=auto`", whole)
    threads: int = option(1, "for the factorizations, and for modules of your own", whole)


@dataclass(frozen=True, kw_only=True)
class TimeOptions(StepOptions):
    """The options of an evolution in time."""

    t_start: float = option(0.0, "the start of the interval", finite)
    rtol: float | None = option(None, "the relative error wanted", positive)
    solver: str = option("auto", "auto, cholesky, qr or svd", among(*SOLVERS))
    eps_rule: str = option("newton", "newton or factor3", among(*EPS_RULES))
    h_rule: str = option("error", "error or paper", among("error", "paper"))
    metric: Any = option(None, "the matrix Q in ‖v‖² = v*Qv, or its diagonal", key=None)


@dataclass(frozen=True)
class Settings(TimeOptions):
    """All that the trainer and the controllers read."""

    t_end: float = end_time()
    _: KW_ONLY
    method: str | Tableau = method_or_rosenbrock()

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.eps, str) and not 1e-100 <= self.eps <= 1e100:
            raise InputError("eps must lie between 1e-100 and 1e100; 1e-8 to 1e-2 is usual.")
        limits.check_steps(self.fixed_steps, 1)
        farthest = max(self.t_start, self.t_end, key=abs)
        step = self.span / _MIN_RESOLVED_STEPS if isinstance(self.h, str) else self.h
        if self.span and min(step, self.span) < shortest_step(farthest):
            raise InputError(
                f"The steps would be lost in the rounding of t. {rounding_message(farthest)}"
            )

    def growth_rate(self, lipschitz: float | None) -> float | None:
        """Return a user's one-sided Lipschitz constant of f. It holds for no backward run."""
        return lipschitz if self.direction > 0 else None

    @property
    def has_tolerance(self) -> bool:
        return self.tol is not None or self.rtol is not None

    @property
    def span(self) -> float:
        """The length of the interval."""
        return abs(self.t_end - self.t_start)

    @property
    def direction(self) -> float:
        return 1.0 if self.t_end >= self.t_start else -1.0

    @property
    def fixed_steps(self) -> int:
        """The number of steps if h is given, else 0."""
        return 0 if isinstance(self.h, str) else math.ceil(min(self.span / self.h, 1e18))

    @property
    def tableau(self) -> Tableau:
        """The method's tableau. `auto` is dopri5, or rk4 if h is given."""
        if isinstance(self.method, Tableau):
            return self.method
        automatic = "dopri5" if self.h == "auto" else "rk4"
        return TABLEAUX[automatic if self.method == "auto" else self.method]
