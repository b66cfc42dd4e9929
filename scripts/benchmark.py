"""Prints the tables of docs/benchmarks.md and docs/accuracy.md. Run it on an idle machine.

The peers come with `pip install ".[bench]"`. One that is not installed is left out.
"""

import argparse

from benchmarks import (
    accuracy,
    densities,
    fits,
    growth,
    inference,
    large,
    pdes,
    race,
    sizing,
    stage,
    waves,
)

PARTS = {
    "stage": stage.main,
    "race": race.plane,
    "race6": race.six_dimensions,
    "inference": inference.main,
    "growth": growth.main,
    "threads": growth.threading,
    "fits": fits.main,
    "stall": fits.stall,
    "sizing": sizing.tuned,
    "held_out": sizing.held_out,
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

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    chosen = parser.parse_args().parts or list(PARTS)
    if unknown := set(chosen) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}")
    for name in chosen:
        print(f"\n## {name}\n", flush=True)
        PARTS[name]()
