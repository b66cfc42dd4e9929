"""The choice of a scheme: the first one that honours every option that the user has set.

A *scheme* is one way to solve a kind of problem: the paper's step on a given Φ, or an adaptive one
that sizes Φ itself. An adaptive scheme has no use for a given ε, h or network, so setting one of
those selects the paper's. The option `scheme` narrows the choice to the schemes of that name.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from neuralflow.errors import InputError, warn
from neuralflow.runs.solution import Solution
from neuralflow.runs.subject import RunOptions, Subject
from neuralflow.stepping.path import Layout

#: Every scheme honours these options.
COMMON_OPTIONS = frozenset(
    ("t_start", "t_end", "tol", "rtol", "args", "max_steps", "max_seconds", "threads", "device")
    + ("scheme", "resume", "callback", "progress", "distributed")
)
#: The settings of the paper's step.
STEP_OPTIONS = frozenset(("eps", "h", "method", "solver", "eps_rule", "h_rule", "metric"))


@dataclass(frozen=True)
class Scheme:
    """A scheme's subject, and when it is taken."""

    subject: type[Subject]
    #: The options that it acts on, beside the common ones. None stands for all.
    honours: Collection[str] | None = None
    #: Options that have no effect on it. They get a warning, and do not rule it out.
    ignores: Collection[str] = ()
    #: It is taken with this value of `method` only, and no other scheme is.
    method: str | None = None
    #: An entry that its layouts have, and those of the schemes without this key have not.
    layout_key: str | None = None

    @property
    def name(self) -> str:
        return self.subject.scheme

    def unhonoured(self, options: RunOptions) -> list[str]:
        """Return the options that are set, and that rule this scheme out."""
        if self.honours is None:
            return []
        accepted = {*COMMON_OPTIONS, *self.honours, *self.ignores}
        if self.method is not None and options.h != "auto":
            accepted.add("h_rule")  # no scheme reads it then
        return [name for name in options.given() if name not in accepted]


class Schemes:
    """The schemes of one kind of problem, in the order of preference.

    Their subjects have the same `name`, `Options` and `Result`.
    """

    def __init__(self, *schemes: Scheme) -> None:
        self.schemes = schemes

    @property
    def name(self) -> str:
        return self.schemes[0].subject.name

    @property
    def Options(self) -> type[RunOptions]:
        return self.schemes[0].subject.Options

    @property
    def Result(self) -> type[Solution]:
        return self.schemes[0].subject.Result

    def choose(self, options: RunOptions, stored: Layout | None = None) -> Scheme:
        """Return the scheme for these options. A stored run goes on with the one that wrote it."""
        candidates = self._candidates(options, stored)
        objections = [scheme.unhonoured(options) for scheme in candidates]
        for scheme, unhonoured in zip(candidates, objections):
            if not unhonoured:
                return scheme
        # Name what rules out the schemes that come closest.
        fewest = min(map(len, objections))
        names = sorted({name for each in objections if len(each) == fewest for name in each})
        if stored is not None:
            raise InputError(f"The stored run was made without {' or '.join(names)}. Leave it out.")
        if fewest < len(names):  # each of them has a scheme, but no scheme has all
            raise InputError(
                f"{' and '.join(names)} cannot be used together. Leave one of them out."
            )
        if candidates[0].method is not None:
            raise _refusal(f"method={options.method}", names, "take another method")
        raise _refusal(f"scheme={options.scheme}", names, self._remedy(options))

    def subject(self, options: RunOptions, stored: Layout | None = None) -> Subject:
        """Build the chosen scheme's subject, and warn of each option that it will not act on."""
        scheme = self.choose(options, stored)
        subject = scheme.subject(options, stored)
        by = f"scheme={scheme.name}" if scheme.method is None else f"method={scheme.method}"
        unused = dict.fromkeys(scheme.ignores, f"by {by}") | subject.unused_options()
        for sentence in options.ignored(unused):
            warn(sentence)
        return subject

    def _candidates(self, options: RunOptions, stored: Layout | None) -> list[Scheme]:
        """Return the schemes that the options `scheme` and `method`, and a stored run, allow."""
        if options.scheme not in ("auto", *(scheme.name for scheme in self.schemes)):
            raise InputError(
                f"There is no scheme={options.scheme} for the subject {self.name}, which has only "
                f"scheme={self.schemes[0].name}. Leave scheme out."
            )
        with_method = [scheme for scheme in self.schemes if scheme.method == options.method]
        able = self.schemes if stored is None else self._writers_of(stored)
        candidates = [
            scheme
            for scheme in able
            if options.scheme in ("auto", scheme.name)
            and (scheme in with_method if with_method else scheme.method is None)
        ]
        if not candidates:
            choice = f"scheme={options.scheme}" if stored is None else "The stored run"
            raise _refusal(choice, [f"method={options.method}"], "start with scheme=auto")
        return candidates

    def _remedy(self, options: RunOptions) -> str:
        """Name a method with which the named scheme would honour the options, if there is one."""
        for scheme in self.schemes:
            has_own_method = scheme.name == options.scheme and scheme.method is not None
            if has_own_method and options.method == "auto" and not scheme.unhonoured(options):
                return f"give method={scheme.method}"
        return "use scheme=auto"

    def _writers_of(self, layout: Layout) -> tuple[Scheme, ...]:
        marked = tuple(scheme for scheme in self.schemes if scheme.layout_key in layout)
        return marked or tuple(scheme for scheme in self.schemes if scheme.layout_key is None)


def _refusal(choice: str, names: Sequence[str], remedy: str) -> InputError:
    pronoun = "it" if len(names) == 1 else "them"
    return InputError(
        f"{choice} cannot honour {', '.join(names)}. Leave {pronoun} out (in a config, set "
        f"{pronoun} to the default), or {remedy}."
    )
