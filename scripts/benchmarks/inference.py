"""How quickly a trained map is evaluated: from Python, and compiled beside classical solvers."""

import shlex
from collections.abc import Callable, Sequence
from pathlib import Path

from benchmarks import arithmetic, box_batches, c_builds, compiled_studies, timed_calls
from benchmarks.c_solvers import notes_on_stiff_solvers
from benchmarks.checkouts import RELEASE_2, workers
from benchmarks.common import header, own_process, row
from benchmarks.studies import FOLDER
from benchmarks.turns import ROUNDS, figure, ratio, with_range

#: The tables that need a C compiler, each with its title.
_COMPILED: dict[str, tuple[str, Callable[[Path], None]]] = {
    "trajectories": ("One trajectory of a study, from Python", compiled_studies.trajectories),
    "studies": ("A study's final states, in a batch", compiled_studies.batches),
    "boxes": ("The final states from a box, in a batch", box_batches.main),
    "peak": ("The share of the arithmetic peak", arithmetic.main),
}
TABLES = ("python", *_COMPILED)


def _python_calls() -> None:
    """Each release trains its own map by the same call. This needs the git history."""
    header("map", "call", "µs", "release 2: µs", "times ours")
    source = Path(timed_calls.__file__).read_text(encoding="utf-8")
    with workers(RELEASE_2, source) as both:
        for name in timed_calls.MAPS:
            for index, call in enumerate(timed_calls.CALLS):
                question = f"microseconds({name!a}, {call!a})"
                ours, old = zip(*([ask(question)[0] for ask in both] for _ in range(ROUNDS)))
                cells = (with_range(ours), with_range(old), figure(ratio(old, ours)))
                row("" if index else name, call, *cells)


def _print_table(title: str, table: Callable[..., None], *arguments: Path) -> None:
    print(f"### {title}\n", flush=True)
    with own_process() as pool:
        pool.submit(table, *arguments).result()
    print(flush=True)


def main(folder: Path = FOLDER, tables: Sequence[str] = TABLES) -> None:
    if "python" in tables:
        _print_table("Calls from Python, beside release 2", _python_calls)
    compiled = [entry for name, entry in _COMPILED.items() if name in tables]
    if not compiled or not c_builds.has_compiler():
        return
    notes = [
        f"The C is built by `{shlex.join(c_builds.command())}`, {c_builds.compiler_version()}, "
        f"with vectors of up to {arithmetic.vector_bits()} bits.",
        f"The maps are kept in {folder / 'maps'}. Delete that folder to train them anew.",
        *notes_on_stiff_solvers(),
    ]
    print("\n".join(notes), end="\n\n")
    for title, table in compiled:
        _print_table(title, table, folder)
