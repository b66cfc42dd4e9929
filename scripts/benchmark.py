"""Prints the tables of docs/benchmarks.md and docs/accuracy.md. Run it on an idle machine.

The peers come with `pip install ".[bench]"`. One that is not installed is left out.
The part `inference` builds C with CC and CFLAGS, and says what to install for CVODE and LSODA.
"""

import argparse
import os
import platform
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

# Where these are set, they hold back NumPy's kernels and not torch's.
os.environ.pop("OPENBLAS_CORETYPE", None)
os.environ.pop("OPENBLAS_L2_SIZE", None)

from benchmarks import (
    accuracy,
    chaos,
    command,
    densities,
    fits,
    growth,
    inference,
    large,
    pdes,
    race,
    release,
    sizing,
    stage,
    studies,
    waves,
)
from threadpoolctl import threadpool_info

PARTS: dict[str, Callable[[], None]] = {
    "stage": stage.main,
    "race": race.flows,
    "pde_race": race.pdes,
    "chaos": chaos.main,
    "inference": inference.main,
    "release": release.main,
    "sweep": command.main,
    "growth": growth.main,
    "threads": growth.threading,
    "fits": fits.main,
    "stall": fits.stall,
    "sizing": sizing.tuned,
    "held_out": sizing.held_out,
    "studies": studies.main,
    "pde": pdes.tuned,
    "pde_held_out": pdes.held_out,
    "pde_honesty": pdes.honesty,
    "waves": waves.targets,
    "wave_honesty": waves.honesty,
    "densities": densities.targets,
    "densities_held_out": densities.others,
    "large": large.main,
    "seeds": accuracy.seeds,
    "tol": accuracy.tolerances,
    "bound": accuracy.honesty,
    "experiments": accuracy.experiments,
}


def machine() -> str:
    """The BLAS kernels that run, and the versions."""
    found = [f"Python {platform.python_version()}"]
    for package in (
        "torch",
        "numpy",
        "scipy",
        "scimba",
        "neurodiffeq",
        "jax",
        "diffrax",
        "numbalsoda",
    ):
        with suppress(PackageNotFoundError):
            found.append(f"{package} {version(package)}")
    blas = (each for each in threadpool_info() if each["user_api"] == "blas")
    kernels = {f"{each['internal_api']} with {each.get('architecture')} kernels" for each in blas}
    return ", ".join([*found, *sorted(kernels)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument(
        "--search",
        type=float,
        metavar="SECONDS",
        help="look for better settings of the peers, so long for each entry of "
        "benchmarks/settings.json; words in place of parts choose entries",
    )
    parser.add_argument(
        "--tables",
        nargs="+",
        default=inference.TABLES,
        choices=inference.TABLES,
        help="those of the part `inference`; by default all",
    )
    of_studies = parser.add_argument_group("the part `studies`")
    of_studies.add_argument(
        "--only",
        nargs="+",
        default=(),
        metavar="NAME",
        help=f"studies by their names, or the groups {', '.join(studies.GROUPS)}",
    )
    of_studies.add_argument("--no-peers", action="store_true", help="run only our method")
    parser.add_argument(
        "--folder",
        type=Path,
        default=studies.FOLDER,
        help="where `studies` and `inference` keep true solutions, results and trained maps, which "
        "later runs read; outputs/studies",
    )
    given = parser.parse_args()
    PARTS["studies"] = partial(studies.main, given.only, not given.no_peers, given.folder)
    PARTS["inference"] = partial(inference.main, given.folder, given.tables)
    print(machine(), flush=True)
    if given.search:
        race.go_on_searching(given.search, given.parts)
        parser.exit()
    unknown = set(given.parts) - set(PARTS)
    if unknown:
        parser.error(f"there is no part {unknown.pop()}")
    for name in given.parts or PARTS:
        print(f"\n## {name}\n", flush=True)
        PARTS[name]()
