"""Writes docs/gallery.md. Given names of experiments, or `all`, it first runs them for pictures."""

import subprocess
import sys
import tempfile
from pathlib import Path

import yaml
from PIL import Image

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs" / "gallery.md"
PICTURES = ROOT / "docs" / "gallery"
EXPERIMENTS = {path.stem: path for path in sorted((ROOT / "configs" / "experiment").iterdir())}
#: Each subject's title, and its main picture.
_SUBJECTS = {
    "flow_map": ("Flow maps", "flow"),
    "pde": ("PDEs", "solution"),
    "quantum": ("Waves", "density"),
    "density": ("Densities", "marginals"),
    "descent": ("Fits and energies", "descent"),
    "low_rank": ("Matrices", "singular_values"),
}
_HEIGHT = 340
#: A picture with several rows of panels shrinks no further, so that it can still be read.
_MIN_SCALE = 0.6


def _subject(name: str) -> str:
    first = yaml.safe_load(EXPERIMENTS[name].read_text(encoding="utf-8"))["defaults"][0]
    return _subject(first) if isinstance(first, str) else first["/schema"]


def draw(name: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        quiet = ["monitor.progress=false", "monitor.tensorboard=false", f"hydra.run.dir={folder}"]
        subprocess.run([sys.executable, "-m", "neuralflow", name, *quiet], check=True)
        with Image.open(Path(folder, f"{_SUBJECTS[_subject(name)][1]}.png")) as picture:
            height = max(_HEIGHT, round(_MIN_SCALE * picture.height))
            picture.thumbnail((10 * _HEIGHT, height), Image.Resampling.LANCZOS)
            PICTURES.mkdir(exist_ok=True)
            few = picture.quantize(method=Image.Quantize.MAXCOVERAGE)  # rare colours stay true
            few.save(PICTURES / f"{name}.png", optimize=True)


def page() -> str:
    untitled = {_subject(name) for name in EXPERIMENTS} - set(_SUBJECTS)
    if untitled:
        raise SystemExit(f"Give the subject {untitled.pop()} a title in scripts/gallery.py.")
    parts = [
        "# Gallery",
        "<!-- scripts/gallery.py writes this page from configs/experiment/. -->",
        "Each picture is the one that its command draws. Add `--cfg job` to see all of an "
        "experiment's keys. [Accuracy](accuracy.md) has errors and times.",
    ]
    for subject, (title, _) in _SUBJECTS.items():
        parts.append(f"## {title}")
        for name in (name for name in EXPERIMENTS if _subject(name) == subject):
            lines = EXPERIMENTS[name].read_text(encoding="utf-8").partition("\ndefaults:")[0]
            *about, equation = (line.removeprefix("# ") for line in lines.splitlines()[1:])
            parts += [f"### {name}", " ".join(about), f"`{equation.removeprefix('Equation: ')}`"]
            parts += [f"```\nneuralflow {name}\n```", f"![{name}](gallery/{name}.png)"]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    for chosen in EXPERIMENTS if sys.argv[1:] == ["all"] else sys.argv[1:]:
        draw(chosen)
    PAGE.write_text(page(), encoding="utf-8")
