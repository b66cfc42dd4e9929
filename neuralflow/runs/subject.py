"""What a subject adds to its problem: options, first fit, segments, measurements and result."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from neuralflow.checks import finite, positive
from neuralflow.linalg.ranks import ALONE, Ranks, process_group
from neuralflow.options import option
from neuralflow.runs import verdict
from neuralflow.runs.audit import Visit, audit
from neuralflow.runs.drawing import Panels
from neuralflow.runs.record import Record
from neuralflow.runs.solution import Solution
from neuralflow.stepping.path import Layout, Segment
from neuralflow.stepping.settings import Settings, StepOptions, TimeOptions
from neuralflow.stepping.stages import Point
from neuralflow.stepping.trainer import Step, Trainer

History = dict[str, list[float]]


@dataclass(frozen=True, kw_only=True)
class RunOptions(StepOptions):
    #: Whether the ranks of a process group share this kind of problem.
    shared: ClassVar[bool] = False
    device: str | torch.device | None = option("cpu", "of every tensor")
    max_seconds: float | None = option(
        None, "stop after so many seconds, with a state that can be resumed", positive
    )
    resume: Any = option(None, "a run folder to continue; in Python also a file or a result")
    callback: Callable[[Step], object] | None = option(
        None, "called with a `Step` after each accepted step", key=None
    )
    progress: bool = option(False, "show a bar, also in a notebook", key=None)
    distributed: bool = option(True, "False leaves your process group alone", key=None)

    @classmethod
    def ranks(cls, distributed: bool, device: Any) -> Ranks:
        return process_group(device) if cls.shared and distributed else ALONE


@dataclass(frozen=True, kw_only=True)
class EvolutionOptions(RunOptions, TimeOptions):
    args: Any = option((), "further arguments of the equation's function", key=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.convert(Settings)


def lipschitz_constant() -> Any:
    return option(None, "ℓ with ⟨u − w, f(u) − f(w)⟩ ≤ ℓ ‖u − w‖², for the bound", finite)


class Subject(ABC):
    """Constructing one checks its input and is quick. The work starts with `first_fit`.

    A subclass's constructor takes its options, and the last layout of a stored run if it goes on
    with one. It ends with `enter`.
    """

    name: ClassVar[str]  # in a configuration
    Options: ClassVar[type[RunOptions]]
    Result: ClassVar[type[Solution]]
    #: Whether t is physical, and the run ends at `t_end`. Else only `finished` ends it.
    timed: ClassVar[bool] = True
    #: Whether it can choose its own Φ, so that a large error needs no excuse of a small model.
    sizes_itself: bool = False
    #: Functions like `draw`, for further figures at the end.
    more_pictures: ClassVar[tuple[Callable[..., str], ...]] = ()
    #: The user's own Φ, which a result needs beside its record.
    model: Any = None

    def __init__(self, options: Any, stored: Layout | None = None) -> None:
        self.options = options
        self.settings: Settings = options.convert(Settings)

    @classmethod
    def chosen(cls, options: Any, stored: Layout | None) -> "Subject":
        """The subject for these options, which may be a relative of this class."""
        return cls(options, stored)

    def enter(self, layout: Layout) -> None:
        self.layout, self.problem = layout, self.problem_for(layout)

    @abstractmethod
    def problem_for(self, layout: Layout) -> Any:
        """A segment's `Problem`. A new run, a handover and a resumed run all get it here."""

    @abstractmethod
    def first_fit(self) -> Tensor:
        """θ at the start."""

    @abstractmethod
    def measure(self, t: float, theta: Tensor) -> dict[str, Any]:
        """Errors against an independent reference. `error` is the L² error, or None."""

    @abstractmethod
    def draw(self, solution: Any, panels: Panels, /) -> str:
        """Draw a result on so many of matplotlib's axes as it asks for, and name the picture."""

    def next_segment(self, point: Point, history: History) -> tuple[Layout, Tensor] | None:
        """The layout and θ to go on with, if the segment is to end with the last step.

        It must follow from the arguments and the path alone, or a resumed run loses its bits.
        Long work may raise `OutOfTime`. A segment that has no steps yet is replaced.
        """
        return None

    def first_fit_key(self) -> list[Any] | None:
        """Everything that the first fit depends on, as JSON, if it takes steps.

        Such a fit is cached, and `max_seconds` may cut it short.
        """
        return None

    def take_up(self, path: list[Segment]) -> None:  # noqa: B027
        """Sees the run's path before the trainer does. It may replace a first fit's segment."""

    def trainer(self, path: list[Segment], state: dict[str, Tensor] | None) -> Trainer:
        return Trainer(self.problem, path, self.settings, state)

    def observe(self, point: Point) -> dict[str, float]:
        """Cheap quantities to record after each step."""
        return {}

    def finished(self, history: History) -> bool:
        """Whether the run is to end before `t_end`."""
        return False

    def conclude(self, trainer: Trainer, record: Record) -> list[str]:
        """Last work on a run that reached its end. Returns the reasons to doubt its result.

        It may put a better run in the record's place, and long work may raise `OutOfTime`. If
        `finished` has given the run up, it raises `DivergenceError`.
        """

        def visit(segment: Segment, theta: Tensor) -> Visit | None:
            last = segment is trainer.path[-1]
            return self.visit(self.problem if last else self.problem_for(segment.layout), theta)

        found = audit(trainer, visit, record.report["error"] is not None)
        return found + verdict.doubts(trainer, record.report, self.sizes_itself)

    def visit(self, problem: Any, theta: Tensor) -> Visit | None:
        """The user's equation at one state of the run, for the audit."""
        return None

    def sketch(self, point: Point) -> tuple[str, Any] | None:
        """A name and pixels, if the present state can be shown within milliseconds."""
        return None
