"""How to integrate. Everything is checked on construction."""

import math
from dataclasses import dataclass
from typing import Any, TypedDict

import torch

from neuralflow import checks
from neuralflow.errors import InputError
from neuralflow.linalg.least_squares import SOLVERS
from neuralflow.linalg.ranks import ALONE, Ranks, process_group
from neuralflow.stepping.regularization import EPS_RULES
from neuralflow.stepping.tableaux import TABLEAUX, Tableau


class Options(TypedDict, total=False):
    """The keywords that every solving function hands to `Settings`."""

    t_start: float
    eps: float | str
    h: float | str
    tol: float | None
    method: str | Tableau
    solver: str
    eps_rule: str
    h_rule: str
    max_steps: int
    threads: int
    metric: Any
    distributed: bool


@dataclass(frozen=True)
class Settings:
    """The interval and the stepper's options; docs/configuration.md explains each."""

    t_start: float = 0.0
    t_end: float = 1.0
    eps: float | str = "auto"
    h: float | str = "auto"
    tol: float | None = None
    method: str | Tableau = "auto"
    solver: str = "auto"
    eps_rule: str = "newton"
    h_rule: str = "error"
    max_steps: int = 20_000
    threads: int = 1
    metric: Any = None
    distributed: bool = True

    def __post_init__(self) -> None:
        numbers = {name: checks.finite(name, getattr(self, name)) for name in ("t_start", "t_end")}
        for name in ("eps", "h"):
            if isinstance(value := getattr(self, name), str):
                if value != "auto":
                    raise InputError(f"{name} must be a positive number or 'auto', not {value!r}.")
            else:
                numbers[name] = checks.positive(name, value)
        if self.tol is not None:
            numbers["tol"] = checks.positive("tol", self.tol)
        for name, number in numbers.items():
            object.__setattr__(self, name, number)
        if not 1e-100 <= numbers.get("eps", 1.0) <= 1e100:
            raise InputError("eps must lie between 1e-100 and 1e100; 1e-8 to 1e-2 is usual.")
        if not isinstance(self.method, Tableau):
            checks.one_of("method", self.method, ("auto", *TABLEAUX))
        checks.one_of("solver", self.solver, SOLVERS)
        checks.one_of("eps_rule", self.eps_rule, EPS_RULES)
        checks.one_of("h_rule", self.h_rule, ("error", "paper"))
        checks.whole("max_steps", self.max_steps)
        checks.whole("threads", self.threads)
        checks.limit_steps(self.fixed_steps, 1)
        spacing = math.ulp(max(abs(self.t_start), abs(self.t_end)))
        if self.span and min(self.span / 100, numbers.get("h", math.inf)) < 100 * spacing:
            raise InputError(
                "The steps would be lost in the rounding of t. Shift time so that t_start is 0."
            )

    @classmethod
    def of(cls, t_end: float, options: Options) -> "Settings":
        for name in options:
            checks.one_of("A further keyword", name, Options.__annotations__)
        return cls(t_end=t_end, **options)

    def growth_rate(self, lipschitz: float | None) -> float | None:
        """A user's one-sided Lipschitz constant of f, which says nothing about a backward run."""
        rate = None if lipschitz is None else checks.finite("lipschitz", lipschitz)
        return rate if self.direction > 0 else None

    def ranks(self, device: str | torch.device) -> Ranks:
        """The processes that share a problem's nodes."""
        return process_group(device) if self.distributed else ALONE

    @property
    def span(self) -> float:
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
        if isinstance(self.method, Tableau):
            return self.method
        automatic = "dopri5" if self.h == "auto" else "rk4"
        return TABLEAUX[automatic if self.method == "auto" else self.method]
