"""Why a trajectory of a classical solve has ended early, and how far a new solve can safely go."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from neuralflow.errors import DivergenceError, UserError, time_text
from neuralflow.reference.scaled_ivp import ESCAPE_SIZE
from neuralflow.stepping.diagnosis import USERS_FUNCTION_REMEDY

#: A message describes so many of the trajectories that have failed.
_NAMED_ROWS = 3


class ReferenceFailure(Exception):
    """The solver did not get beyond the time `t`. A solve up to `safe_time` should succeed."""

    def __init__(self, t: float, safe_time: float, cause: str) -> None:
        super().__init__(cause)
        self.t = t
        self.safe_time = safe_time

    def as_divergence(self, t: float) -> DivergenceError:
        """Return the error with which a run that has reached t ends for this cause."""
        return DivergenceError(f"The run stopped at t = {time_text(t)}. {self}")


class StepLimitReached(ReferenceFailure):
    """The solver has taken all the steps that it was allowed."""


class Cause(Enum):
    BLOW_UP = auto()
    ESCAPE = auto()
    NEAR_BLOW_UP = auto()
    EXCEPTION = auto()
    NOT_FINITE = auto()
    SINGULAR = auto()
    SHORT_STEPS = auto()
    SLIDING = auto()
    STEP_LIMIT = auto()
    STEP_LIMIT_BESIDE_NAN = auto()


@dataclass(frozen=True)
class Ending:
    """How a trajectory has failed, at the scaled time `tau`. Up to `safe_tau` it is harmless."""

    cause: Cause
    tau: float
    safe_tau: float
    amount: float = 0.0  # the steps that were taken, or the factor by which f has grown
    error: UserError | None = None

    def sentences(self, t: float) -> str:
        """Return the cause and the remedy. t is the time at `tau`."""
        where = f"near t = {time_text(t)}"
        many_steps = f"A classical solver needs over {self.amount:,.0f} steps to pass t = "
        match self.cause:
            case Cause.BLOW_UP | Cause.ESCAPE:
                return f"Solutions {escape_message(t, self.cause is Cause.BLOW_UP)}"
            case Cause.NEAR_BLOW_UP:
                return (
                    f"Solutions from the domain blow up, or come close to it, the first {where}. "
                    "Choose an earlier t_end or a smaller domain."
                )
            case Cause.EXCEPTION:
                return f"{self.error}. {USERS_FUNCTION_REMEDY}"
            case Cause.NOT_FINITE:
                return f"The field is NaN or infinite {where}. {USERS_FUNCTION_REMEDY}"
            case Cause.SINGULAR:
                return (
                    f"No step succeeds {where}, where the field has grown {self.amount:.2g} times. "
                    "If it is singular there, choose an interval and a domain that avoid that."
                )
            case Cause.SHORT_STEPS:
                return (
                    f"A classical solver needs steps {where} that are too short for float64, "
                    "beside an interval of this length. Shorten the interval."
                )
            case Cause.SLIDING:
                return (
                    f"Solutions slide along a jump of the field {where}, where a classical solver "
                    "needs steps without end. Make the jump smooth, as with tanh(v / 1e-3) for "
                    "sign(v), or shorten the interval."
                )
            case Cause.STEP_LIMIT:
                remedy = "Shorten the interval. If the field has a jump, smooth it."
                return f"{many_steps}{time_text(t)}. {remedy}"
            case Cause.STEP_LIMIT_BESIDE_NAN:
                return (
                    f"{many_steps}{time_text(t)}. The field is NaN or infinite just beyond some of "
                    "the states there. Extend it, for example with clamp, or shorten the interval."
                )


class FailedTrajectory(NamedTuple):
    row: int  # its index among the initial rows
    t: float  # up to which it is known
    cause: str  # whole sentences, with a remedy
    blows_up: bool


def escape_message(t: float, sudden: bool) -> str:
    """Return a message that goes on from "Solutions". With `sudden` they blow up, and else grow."""
    fate = "blow up" if sudden else f"pass {ESCAPE_SIZE:g} times its width"
    remedy = "Choose an earlier t_end or a smaller domain."
    return f"from the domain {fate} near t = {time_text(t)}. {remedy}"


def too_many_failures(
    endings: Sequence[tuple[int, Ending]],
    allowed: int,
    total: int,
    time_at: Callable[[float], float],
    describe: Callable[[int], str],
) -> ReferenceFailure:
    """Return the error for more than `allowed` endings, which come with their rows, earliest first.

    Its time and its cause are those of the first ending that is one too many.
    """
    _, ending = endings[allowed]
    t = time_at(ending.tau)
    safe_tau = sorted(each.safe_tau for _, each in endings)[allowed]
    named = "; ".join(describe(row) for row, _ in endings[:_NAMED_ROWS])
    which = "first those from" if len(endings) > _NAMED_ROWS else "from"
    count = f"{len(endings):,} of {total:,} trajectories failed, {which} {named}."
    out_of_steps = ending.cause in (Cause.STEP_LIMIT, Cause.STEP_LIMIT_BESIDE_NAN)
    kind = StepLimitReached if out_of_steps else ReferenceFailure
    failure = kind(t, time_at(safe_tau), f"{ending.sentences(t)} {count}")
    failure.__cause__ = None if ending.error is None else ending.error.__cause__
    return failure
