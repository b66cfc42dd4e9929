"""A table, a CSV, figures and one HTML page for a folder of runs."""

import base64
import csv
import html
import io
from contextlib import suppress
from pathlib import Path
from typing import Any

from PIL import Image

from neuralflow.files import write_text
from neuralflow.reports.sweep_figures import Row, figures

_ALWAYS = ("error", "error_bound", "defect_integral", "initial_error")
_IF_PRESENT: tuple[str, ...] = (
    "relative_error",
    "relative_error_estimate",
    "energy_error",
    "norm_error",
)
_IF_PRESENT += ("mass_error", "truncation_error", "error_before_refine")
_COSTS = ("steps", "rejected_steps", "seconds")
#: Pictures of runs are shown so many pixels wide, and for so many runs.
_WIDTH, _PICTURES = 900, 200
_FACTS = ("equation", "domain", "interval")
_LEGEND = (
    "<p>Rings mark unreliable runs, crosses on the top edge runs that diverged, and triangles on "
    "the bottom edge an exact zero. Slopes are least-squares fits in log–log to three or more runs "
    "with the status ok, for keys whose order the theory predicts.</p>"
)
_SECONDARY = ("history", "observables", "moments")
_STYLE = """
body { font: 15px system-ui, sans-serif; margin: 2em auto; max-width: 75em; padding: 0 1em }
table { border-collapse: collapse; font-size: 13px } img { max-width: 100% }
td, th { padding: .25em .6em; border-bottom: 1px solid #ddd; text-align: left; vertical-align: top }
td:not(:last-child) { white-space: nowrap }
.unreliable { background: #fff3cd } .diverged { background: #f8d7da }
.interrupted, .unfinished { background: #eee }
pre { white-space: pre-wrap; overflow-wrap: anywhere; background: #f4f4f4; padding: .6em }
.wide { overflow-x: auto } .settings { columns: 22em; font-size: 13px; overflow-wrap: anywhere }
.runs { display: grid; grid-template-columns: repeat(auto-fill, minmax(32em, 1fr)) }
figure { margin: .6em }
"""


def write(rows: list[Row], folder: Path, commands: list[str]) -> None:
    every = dict.fromkeys(key for row in rows for key in row.settings)
    keys = [key for key in every if len({repr(row.settings.get(key)) for row in rows}) > 1]
    keys = [key for key in keys if not key.startswith("monitor.")]
    if len({row.settings["name"] for row in rows}) > 1:
        keys = [key for key in keys if _varies_within_an_experiment(rows, key) or key == "name"]
    extra = [name for name in _IF_PRESENT if any(row.result.get(name) is not None for row in rows)]
    results = ["status", "t", *_ALWAYS, *extra, *_COSTS]
    facts = [name for name in _FACTS if name not in keys and any(name in row.facts for row in rows)]
    table = [
        {"run": row.name}
        | {key: row.settings.get(key) for key in keys}
        | {key: row.result.get(key) for key in results}
        | {"reasons": row.reasons}
        | {name: row.facts.get(name) for name in facts}
        for row in rows
    ]
    write_text(
        folder / "report.csv", _csv([list(table[0]), *(list(line.values()) for line in table)])
    )
    images, slopes = [], []
    for name, figure, fitted in figures(rows, keys):
        figure.savefig(folder / f"{name}.png", dpi=120)
        figure.set_layout_engine("none")  # it is laid out now
        figure.savefig(folder / f"{name}.pdf")
        images.append(_image(name, (folder / f"{name}.png").read_bytes()))
        slopes += fitted
    # A fact that all runs share stands once, above the table.
    shared = {k: v for k, v in rows[0].facts.items() if all(r.facts.get(k) == v for r in rows)}
    columns = [*keys, *(name for name in facts if name not in shared), *results]
    columns = [name for name in columns if any(line[name] is not None for line in table)]
    fixed = {
        key: value
        for key, value in rows[0].settings.items()
        if value is not None and all(row.settings.get(key) == value for row in rows)
    }
    parts = [_heading(folder.resolve().name, shared, commands), _LEGEND * bool(images), *images]
    parts += [_table(table, columns), _listed("Fitted slopes", slopes)]
    parts += [_listed("Fixed settings", [f"{k} = {_text(v)}" for k, v in fixed.items()])]
    write_text(folder / "report.html", "\n".join([*parts, _pictures(rows, folder)]))
    columns = columns if keys else ["run", *columns]  # the swept values say more than the name
    print(*(f"{name}: {_text(text)}" for name, text in shared.items()), sep="\n")
    print(_aligned([columns, *([_text(line[name]) for name in columns] for line in table)]))
    more = ", and figures as PNG and PDF" * bool(images)
    print(f"Report: {folder / 'report.html'}  (with report.csv{more})")


def _varies_within_an_experiment(rows: list[Row], key: str) -> bool:
    pairs = {(row.settings["name"], repr(row.settings.get(key))) for row in rows}
    return len(pairs) > len({experiment for experiment, _ in pairs})


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        return f"{cell:.2e}"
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


def _safe(cell: Any) -> str:
    return html.escape(_text(cell))


def _heading(title: str, facts: dict[str, str], commands: list[str]) -> str:
    return (
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{_safe(title)}</title>'
        f"<style>{_STYLE}</style><h1>{_safe(facts.get('equation', title))}</h1><p>"
        + "".join(f"{name} {_safe(text)} · " for name, text in facts.items() if name != "equation")
        + f"{_safe(title)}</p>"
        + "".join(f"<pre>{_safe(command)}</pre>" for command in commands)
    )


def _table(table: list[dict[str, Any]], columns: list[str]) -> str:
    lines = [
        "".join(f"<th>{_safe(name).replace('_', '_<wbr>')}</th>" for name in ("run", *columns))
    ]
    for line in table:
        opening = f'<tr class="{_safe(line["status"])}">'
        cells = "".join(f"<td>{_safe(line[name])}</td>" for name in ("run", *columns))
        why = f'{opening}<td colspan="{len(columns) + 1}">{_safe(line["reasons"])}</td></tr>'
        lines.append(f"{opening}{cells}</tr>{why if line['reasons'] else ''}")
    rows = f"<tr>{lines[0]}</tr>{''.join(lines[1:])}"
    return f'<h2>Runs</h2><div class="wide"><table>{rows}</table></div>'


def _listed(title: str, items: list[str]) -> str:
    listed = "".join(f"<li>{_safe(item)}</li>" for item in items)
    return f'<h2>{title}</h2><ul class="settings">{listed}</ul>' if items else ""


def _image(name: str, data: bytes) -> str:
    return (
        f'<img alt="{_safe(name)}" src="data:image/png;base64,{base64.b64encode(data).decode()}">'
    )


def _pictures(rows: list[Row], folder: Path) -> str:
    """Each run's main one."""
    found = []
    for row in rows[:_PICTURES]:
        files = sorted((folder / row.name).glob("*.png"), key=lambda file: file.stem in _SECONDARY)
        with suppress(IndexError, OSError), Image.open(files[0]) as picture:
            picture.thumbnail((_WIDTH, _WIDTH))
            few = picture.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
            few.save(data := io.BytesIO(), "png")
            caption = f"<figcaption>{_safe(row.name)}</figcaption>"
            found.append(f"<figure>{caption}{_image(row.name, data.getvalue())}</figure>")
    return f'<h2>Pictures</h2><div class="runs">{"".join(found)}</div>' if found else ""
