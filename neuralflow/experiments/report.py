"""`neuralflow-report DIR`: read a folder of runs, and write its report."""

import argparse
import json
import sys
from pathlib import Path

from neuralflow.errors import InputError, NeuralFlowError
from neuralflow.experiments import run_folder
from neuralflow.experiments.console import tolerant_output
from neuralflow.experiments.typed_input import flat
from neuralflow.reports import sweep_page
from neuralflow.reports.sweep_figures import Row


def main() -> None:
    parser = argparse.ArgumentParser("neuralflow-report", description=__doc__)
    parser.add_argument("folder", type=Path, help="a finished or partial sweep")
    tolerant_output()
    try:
        build(parser.parse_args().folder.expanduser())
    except (NeuralFlowError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)


def build(folder: Path) -> int:
    """Write and print the report. Returns the number of runs that have a result."""
    rows = []
    for path in sorted(file.parent for file in folder.rglob(run_folder.CONFIG)):
        try:
            settings = flat(run_folder.read_config(path))
        except InputError:
            continue
        try:
            result = dict(json.loads((path / run_folder.RESULT).read_text(encoding="utf-8")))
        except (OSError, ValueError, TypeError):
            result = {}
        result.setdefault("status", "unfinished")
        rows.append(Row(path.relative_to(folder).as_posix(), settings, result))
    if not rows:
        raise InputError(f"{folder} holds no runs. Give the folder of a sweep, under outputs/.")
    sweep_page.write(rows, folder)
    return sum(row.status != "unfinished" for row in rows)
