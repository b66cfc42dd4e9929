"""A table, a CSV, figures and one HTML page for a folder of runs."""

import base64
import csv
import html
import io
from pathlib import Path
from typing import Any

from neuralflow.checkpoint import write_text
from neuralflow.reports.sweep_figures import Row, figures

_ALWAYS = ("error", "error_bound", "defect_integral", "initial_error")
_IF_PRESENT = ("energy_error", "norm_error", "truncation_error", "error_before_refine")
_COSTS = ("steps", "rejected_steps", "seconds")
_STYLE = """
body { font: 15px system-ui, sans-serif; margin: 2em auto; max-width: 75em; padding: 0 1em }
table { border-collapse: collapse; font-size: 13px } img { max-width: 100% }
td, th { padding: .25em .6em; border-bottom: 1px solid #ddd; text-align: left; vertical-align: top }
td:not(:last-child) { white-space: nowrap }
.unreliable { background: #fff3cd } .diverged { background: #f8d7da }
.interrupted, .unfinished { background: #eee }
"""


def write(rows: list[Row], folder: Path) -> None:
    every = dict.fromkeys(key for row in rows for key in row.settings)
    keys = [key for key in every if len({repr(row.settings.get(key)) for row in rows}) > 1]
    keys = [key for key in keys if not key.startswith("monitor.")]
    if len({row.settings["name"] for row in rows}) > 1:
        keys = [key for key in keys if _varies_within_an_experiment(rows, key) or key == "name"]
    extra = [name for name in _IF_PRESENT if any(name in row.result for row in rows)]
    results = ["status", "t", *_ALWAYS, *extra, *_COSTS]
    header = ["run", *keys, *results, "reasons"]
    table: list[list[Any]] = [
        [row.name, *map(row.settings.get, keys), *map(row.result.get, results), row.reasons]
        for row in rows
    ]
    write_text(folder / "report.csv", _csv([header, *table]))
    images, slopes = [], []
    for name, figure, fitted in figures(rows, keys):
        figure.savefig(folder / f"{name}.pdf")
        figure.savefig(folder / f"{name}.png", dpi=120)
        images.append((name, (folder / f"{name}.png").read_bytes()))
        slopes += fitted
    page = _page(folder.resolve().name, header, table, images, slopes)
    write_text(folder / "report.html", page)
    first = 1 if keys else 0  # the swept values say more than the folder's name
    print(_aligned([[_text(cell) for cell in line[first:-1]] for line in [header, *table]]))
    print(f"Report: {folder / 'report.html'}  (with report.csv, and figures as PNG and PDF)")


def _varies_within_an_experiment(rows: list[Row], key: str) -> bool:
    pairs = {(row.settings["name"], repr(row.settings.get(key))) for row in rows}
    return len(pairs) > len({experiment for experiment, _ in pairs})


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        return f"{cell:.4g}" if 1e-2 <= abs(cell) < 1e4 else f"{cell:.2e}"
    return "-" if cell is None else "".join(c if c.isprintable() else " " for c in str(cell))


def _aligned(lines: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*lines)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def _csv(lines: list[list[Any]]) -> str:
    def inert(cell: Any) -> Any:
        """A spreadsheet would run text that starts like a formula."""
        risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if risky else cell

    text = io.StringIO()
    csv.writer(text).writerows(map(inert, line) for line in lines)
    return text.getvalue()


def _page(
    title: str,
    header: list[str],
    table: list[list[Any]],
    images: list[tuple[str, bytes]],
    slopes: list[str],
) -> str:
    def cells(tag: str, line: list[Any]) -> str:
        return "".join(f"<{tag}>{html.escape(_text(cell))}</{tag}>" for cell in line)

    def run(line: list[Any]) -> str:
        opening = f'<tr class="{html.escape(str(line[header.index("status")]))}">'
        why = f'{opening}<td colspan="{len(line) - 1}">{html.escape(line[-1])}</td></tr>'
        return f"{opening}{cells('td', line[:-1])}</tr>{why if line[-1] else ''}"

    title = html.escape(title)
    parts = [
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title>',
        f"<style>{_STYLE}</style><h1>{title}</h1>",
        "<p>Rings mark unreliable runs, and crosses on the top edge runs that diverged. Slopes are "
        "least-squares fits in log–log over the runs with status ok.</p>",
        *(
            f'<p><img alt="{html.escape(name)}" '
            f'src="data:image/png;base64,{base64.b64encode(data).decode()}"></p>'
            for name, data in images
        ),
        f"<h2>Runs</h2><table><tr>{cells('th', header[:-1])}</tr>",
        *map(run, table),
        "</table>",
        f"<h2>Fitted slopes</h2><ul>{cells('li', slopes)}</ul>" if slopes else "",
    ]
    return "\n".join(parts)
