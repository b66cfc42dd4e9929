"""A *subject*: all that one scheme adds to its `Problem`, from the options to the picture."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Generic

import torch
from torch import Tensor

from neuralflow.checks import among, finite, positive
from neuralflow.linalg.ranks import SINGLE_RANK, Ranks, process_group
from neuralflow.options import option
from neuralflow.runs.adaptation import Adaptation
from neuralflow.runs.audit import Visit, audit
from neuralflow.runs.drawing import Panels
from neuralflow.runs.evidence import assess_evolution
from neuralflow.runs.record import Record
from neuralflow.runs.refinement import Refinement
from neuralflow.runs.solution import Solution
from neuralflow.runs.verdict import Assessment
from neuralflow.stepping.path import Layout, Segment
from neuralflow.stepping.problem import P
from neuralflow.stepping.settings import Settings, StepOptions, TimeOptions
from neuralflow.stepping.stages import Point
from neuralflow.stepping.trainer import Step, Trainer

#: The columns of steps.csv, by name.
History = dict[str, list[float]]


@dataclass(frozen=True, kw_only=True)
class RunOptions(StepOptions):
    """The options of every subject."""

    #: Whether the ranks of a process group share this kind of problem.
    shared: ClassVar[bool] = False
    scheme: str = option(
        "auto",
        "paper or adaptive; auto is adaptive, unless only the paper's honours an option",
        among("auto", "paper", "adaptive"),
    )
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
    def ranks(cls, distributed: bool, device: str | torch.device) -> Ranks:
        return process_group(device) if cls.shared and distributed else SINGLE_RANK


@dataclass(frozen=True, kw_only=True)
class EvolutionOptions(RunOptions, TimeOptions):
    """The options of every subject that evolves in time. A subclass adds `t_end = end_time()`."""

    args: Any = option((), "further arguments of the equation's function", key=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.convert(Settings)  # which checks how they go together

    def unused(self) -> dict[str, str]:
        unused = super().unused()
        settings = self.convert(Settings)
        if self.eps != "auto":
            unused["eps_rule"] = "with a given eps"
        if self.h != "auto":
            unused["h_rule"] = "with a given h"
        if settings.fixed_steps > self.max_steps:
            unused["max_steps"] = f"with a given h, which takes {settings.fixed_steps} steps"
        if settings.direction < 0:
            unused["lipschitz"] = "in a backward run, for which it does not hold"
        return unused


def lipschitz_constant() -> Any:
    """Declare `lipschitz`, for a subject that cannot find the constant itself."""
    return option(None, "ℓ with ⟨u − w, f(u) − f(w)⟩ ≤ ℓ ‖u − w‖², for the bound", finite)


class Subject(ABC, Generic[P]):
    """A subclass needs `name`, `Options`, `Result`, a constructor and the four abstract methods.

    Its constructor takes the options, and the last layout of a stored run if it goes on with one.
    It checks the input, is quick, and ends with `enter`. The work starts with `first_fit`.
    """

    name: ClassVar[str]  # the value of `subject` in a configuration
    Options: ClassVar[type[RunOptions]]
    Result: ClassVar[type[Solution]]
    scheme: ClassVar[str] = "paper"  # or "adaptive"
    #: Whether t is physical, and the run ends at `t_end`. Else only `finished` ends it.
    timed: ClassVar[bool] = True
    #: Whether it can choose its own Φ, so that a small model is no excuse for a large error.
    sizes_itself: bool = False
    #: Functions like `draw`, for further figures at the end.
    more_pictures: ClassVar[tuple[Callable[..., str], ...]] = ()
    #: The user's own Φ, which a result needs beside its record.
    model: Any = None

    #: Of the present segment.
    layout: Layout
    problem: P

    def __init__(self, options: RunOptions, stored: Layout | None = None) -> None:
        self.options: Any = options  # a subclass declares its own type
        self.settings: Settings = options.convert(Settings)

    def enter(self, layout: Layout) -> None:
        """Make this the present segment's layout."""
        self.layout = layout
        self.problem = self.problem_for(layout)

    @abstractmethod
    def problem_for(self, layout: Layout) -> P:
        """Build a segment's problem. A new run, a new segment and a resumed run all call this."""

    @abstractmethod
    def first_fit(self) -> Tensor:
        """Return θ at the start."""

    @abstractmethod
    def measure(self, t: float, theta: Tensor) -> dict[str, Any]:
        """Return fields of the report: errors against an independent reference.

        `error` is required. It is the L² error in the user's units, or None without a reference.
        `rtol` is judged by `relative_error`, if that is there.
        """

    @abstractmethod
    def draw(self, solution: Any, panels: Panels, /) -> str:
        """Draw a `Result` on the matplotlib axes `panels(n)`, and return the picture's name."""

    # The parts of the scheme. By default they are the paper's.

    @property
    def method_name(self) -> str:
        """The report's name for the method that `trainer` steps with."""
        return self.settings.tableau.name

    def trainer(self, path: list[Segment], state: dict[str, Tensor] | None) -> Trainer:
        """Build the trainer, with the scheme's method and controller."""
        return Trainer(self.problem, path, self.settings, state)

    def adaptation(self) -> Adaptation[P] | None:
        """Return what changes Φ or the nodes between steps. It is called once, after `trainer`."""
        return None

    def refinement(self) -> Refinement | None:
        """Return what estimates the finished run's error, and sets up finer runs."""
        return None

    def assess(self, trainer: Trainer, record: Record) -> Assessment:
        """Gather the evidence on a run that has ended. Of several runs, only the best is assessed.

        It may complete the record's report, and long work may raise `OutOfTime`.
        """
        assessment = assess_evolution(trainer, record.report, self.sizes_itself)
        was_measured = record.report["error"] is not None
        assessment.findings[:0] = audit(trainer, self._visit_segment, was_measured)
        return assessment

    # Further hooks.

    def unused_options(self) -> dict[str, str]:
        """Return what `Options.unused` does, for the cases that the options alone do not tell."""
        return {}

    def first_fit_key(self) -> list[Any] | None:
        """Return all that the first fit depends on, as JSON, if that fit takes steps.

        Such a fit is cached, and `max_seconds` may cut it short.
        """
        return None

    def attach_path(self, path: list[Segment]) -> None:
        """See the run's path before the trainer does. A first fit's segment may be replaced."""

    def observe(self, point: Point[P]) -> dict[str, float]:
        """Return further columns of the history. It is called after each step, so keep it cheap."""
        return {}

    def fraction_done(self, t: float) -> float:
        """Return the share of the run that lies before a time short of `t_end`, for the bar."""
        return abs(t - self.settings.t_start) / self.settings.span

    def finished(self, history: History) -> bool:
        """Return whether the run is to end before `t_end`."""
        return False

    def visit(self, problem: P, theta: Tensor) -> Visit | None:
        """Return the user's equation at one state of the run, for the audit."""
        return None

    def sketch(self, point: Point[P]) -> tuple[str, Any] | None:
        """Return a name and pixels, if the present state can be shown within milliseconds."""
        return None

    def _visit_segment(self, segment: Segment, theta: Tensor) -> Visit | None:
        is_present = segment.layout is self.layout
        return self.visit(self.problem if is_present else self.problem_for(segment.layout), theta)
