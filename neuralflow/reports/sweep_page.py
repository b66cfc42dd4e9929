"""Writes the report of a folder of runs: report.csv, the figures, and report.html.

The page holds its pictures, so that it can be sent as one file. All of a user's text is escaped.
"""

import base64
import html
import io
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from PIL import Image

from neuralflow.files import write_text
from neuralflow.reports.sweep_figures import figures
from neuralflow.reports.sweep_table import SweepRun, SweepTable, cell_text

_FIGURE_DPI = 120
_MAX_THUMBNAIL_PIXELS = 900  # in width and in height
_MAX_THUMBNAILS = 200
_MAX_PRINTED_SLOPES = 12
#: A run is shown by one of these pictures only if it has no other.
_SECONDARY_PICTURES = ("history", "observables", "moments")
_FIGURE_CAPTION = (
    "<p>Rings mark unreliable runs, crosses on the top edge runs that diverged, and triangles on "
    "the bottom edge an exact zero. Squares mark the runs to which a slope is fitted, by least "
    "squares in log–log: three or more finished runs, over which the error still converges. "
    "Only keys whose order the theory predicts have a slope.</p>"
)
_STYLE = """
body { font: 15px system-ui, sans-serif; margin: 2em auto; max-width: 75em; padding: 0 1em }
table { border-collapse: collapse; font-size: 13px } img { max-width: 100% }
td, th { padding: .25em .6em; border-bottom: 1px solid #ddd; text-align: left; vertical-align: top }
td:not(:last-child) { white-space: nowrap }
.note { padding: .6em } .note, .unreliable { background: #fff3cd } .diverged { background: #f8d7da }
.interrupted, .unfinished { background: #eee }
pre { white-space: pre-wrap; overflow-wrap: anywhere; background: #f4f4f4; padding: .6em }
.wide { overflow-x: auto } .settings { columns: 22em; font-size: 13px; overflow-wrap: anywhere }
.runs { display: grid; grid-template-columns: repeat(auto-fill, minmax(32em, 1fr)) }
figure { margin: .6em }
"""


def write(runs: Sequence[SweepRun], folder: Path, commands: Sequence[str]) -> None:
    """Write the report's files, and print its table. `commands` are those that began the runs."""
    table = SweepTable(runs)
    write_text(folder / "report.csv", table.as_csv())

    images = []
    slopes = []
    for name, figure, fitted_slopes in figures(runs, table.swept_keys):
        png = folder / f"{name}.png"
        figure.savefig(png, dpi=_FIGURE_DPI)
        figure.set_layout_engine("none")  # the PDF takes over the layout of the PNG
        figure.savefig(folder / f"{name}.pdf")
        images.append(_image(name, png.read_bytes()))
        slopes += fitted_slopes

    fixed = [f"{key} = {cell_text(value)}" for key, value in table.fixed_settings().items()]
    note = table.note_on_schemes()
    sections = [
        _heading(folder.resolve().name, table.shared_facts(), commands),
        f'<p class="note">{_escaped(note)}</p>' if note else "",
        _FIGURE_CAPTION if images else "",
        *images,
        _table(table),
        _list("Fitted slopes", slopes),
        _list("Fixed settings", fixed),
        _gallery(runs, folder),
    ]
    write_text(folder / "report.html", "\n".join(sections))

    print(table.as_text())
    if len(slopes) <= _MAX_PRINTED_SLOPES:  # more are left to the page
        for slope in slopes:
            print(cell_text(slope))
    if note:
        print(f"Note: {cell_text(note)}")
    figure_files = ", and figures as PNG and PDF" if images else ""
    print(f"Report: {folder / 'report.html'}  (with report.csv{figure_files})")


def _escaped(cell: object) -> str:
    return html.escape(cell_text(cell))


def _heading(title: str, facts: Mapping[str, str], commands: Sequence[str]) -> str:
    headline = _escaped(facts.get("equation", title))
    details = [f"{name} {_escaped(text)}" for name, text in facts.items() if name != "equation"]
    subtitle = " · ".join([*details, _escaped(title)])
    listings = "".join(f"<pre>{_escaped(command)}</pre>" for command in commands)
    return (
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{_escaped(title)}</title>'
        f"<style>{_STYLE}</style><h1>{headline}</h1><p>{subtitle}</p>{listings}"
    )


def _table(table: SweepTable) -> str:
    """Return the table of runs. The reasons for a run's status stand in a row below it."""
    columns = ["run", *table.shown_columns()]
    header = "".join(f"<th>{_escaped(name).replace('_', '_<wbr>')}</th>" for name in columns)
    lines = [f"<tr>{header}</tr>"]
    for row in table.rows:
        opening = f'<tr class="{_escaped(row["status"])}">'
        cells = "".join(f"<td>{_escaped(row[name])}</td>" for name in columns)
        lines.append(f"{opening}{cells}</tr>")
        if row["reasons"]:
            reasons = f'<td colspan="{len(columns)}">{_escaped(row["reasons"])}</td>'
            lines.append(f"{opening}{reasons}</tr>")
    return f'<h2>Runs</h2><div class="wide"><table>{"".join(lines)}</table></div>'


def _list(title: str, items: Sequence[str]) -> str:
    if not items:
        return ""
    entries = "".join(f"<li>{_escaped(item)}</li>" for item in items)
    return f'<h2>{title}</h2><ul class="settings">{entries}</ul>'


def _image(name: str, png: bytes) -> str:
    encoded = base64.b64encode(png).decode()
    return f'<img alt="{_escaped(name)}" src="data:image/png;base64,{encoded}">'


def _gallery(runs: Sequence[SweepRun], folder: Path) -> str:
    """Return the section with the main picture of each run that has a readable one."""
    entries = []
    for run in runs[:_MAX_THUMBNAILS]:
        files = list((folder / run.name).glob("*.png"))
        if not files:
            continue
        main_picture = min(files, key=lambda file: file.stem in _SECONDARY_PICTURES)
        with suppress(OSError):
            image = _image(run.name, _thumbnail(main_picture))
            entries.append(f"<figure><figcaption>{_escaped(run.name)}</figcaption>{image}</figure>")
    if not entries:
        return ""
    return f'<h2>Pictures</h2><div class="runs">{"".join(entries)}</div>'


def _thumbnail(file: Path) -> bytes:
    """Return a smaller PNG of the picture, with a palette of 256 colours."""
    png = io.BytesIO()
    with Image.open(file) as picture:
        picture.thumbnail((_MAX_THUMBNAIL_PIXELS, _MAX_THUMBNAIL_PIXELS))
        picture.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(png, "png")
    return png.getvalue()
