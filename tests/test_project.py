import ast
import json
import re
import runpy
from pathlib import Path

import pytest
import torch
from omegaconf import OmegaConf
from threadpoolctl import threadpool_info

import neuralflow as nf
from neuralflow.experiments.keys import flat
from neuralflow.experiments.schema import SCHEMAS
from neuralflow.intake.points import function_of_points
from neuralflow.threads import threads

ROOT = Path(__file__).parents[1]
LAYERS = [
    {"errors", "options", "spelling"},
    {"checks", "limits", "threads", "files", "stored"},
    {"intake", "linalg"},
    {"stepping"},
    {"migrations", "bundles"},
    {"quadrature", "checkpoint", "reference"},
    {"parametrizations"},
    {"runs"},
    {"optimize"},
    {"network_subject", "dense_subject"},
    {"flowmap", "gaussians", "pde", "densities", "lowrank", "ansatz"},
    {"subjects"},
    {"public"},
    {"__init__", "__version__"},
    {"reports"},
    {"experiments"},
    {"__main__"},
]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


EXAMPLES = {
    page.name: python_blocks(page)
    for page in PAGES
    if page.name not in ("tutorial.md", "export.md") and python_blocks(page)  # have their own tests
}


@pytest.fixture(scope="module")
def syntax():
    """The nodes of each source file."""
    paths = (ROOT / "neuralflow").rglob("*.py")
    return {path: list(ast.walk(ast.parse(path.read_text(encoding="utf-8")))) for path in paths}


def test_imports_point_down(syntax):
    level = {name: index for index, names in enumerate(LAYERS) for name in names}
    for path, nodes in syntax.items():
        own = path.relative_to(ROOT / "neuralflow").parts[0].removesuffix(".py")
        for node in nodes:
            if isinstance(node, ast.Import):
                names = [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0
                names = [f"{node.module}.{alias.name}" for alias in node.names]
            else:
                continue
            for other in (name.split(".")[1] for name in names if name.startswith("neuralflow.")):
                assert other == own or level[other] < level[own], f"{path} imports {other}"


@pytest.mark.parametrize("page", EXAMPLES)
@pytest.mark.slow
def test_the_examples_in_the_docs_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in EXAMPLES[page]:
        exec(compile(block, page, "exec"), names)


def test_the_docs_name_every_public_name_and_key():
    api = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in nf.__all__ if not re.search(rf"\b{name}\b", api)] == []
    script = runpy.run_path(str(ROOT / "scripts" / "key_table.py"))
    page = script["PAGE"].read_text(encoding="utf-8")
    assert page.partition(script["MARK"])[2] == script["tables"](), "run scripts/key_table.py"
    for schema in SCHEMAS.values():
        keys = flat(OmegaConf.to_container(OmegaConf.structured(schema)))
        assert [key for key in keys if f"`{key}`" not in page] == []


@pytest.mark.parametrize("name", ["reference", "notebook", "gallery"])
def test_the_written_pages_are_current(name):
    script = runpy.run_path(str(ROOT / "scripts" / f"{name}.py"))
    assert script["PAGE"].read_text(encoding="utf-8") == script["page"](), f"run scripts/{name}.py"


@pytest.mark.slow
def test_the_tutorial_runs(command, monkeypatch, tmp_path):
    cells = json.loads((ROOT / "docs" / "tutorial.ipynb").read_text("utf-8"))["cells"]
    names = {}
    monkeypatch.syspath_prepend(tmp_path)
    for code in ("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"):
        file = re.match(r"%%writefile (\S+)\n", code)
        line = re.search(r"!\S+ -m neuralflow (.*)", code)
        if file:
            Path(file[1]).write_text(code[file.end() :])
        elif line:
            outcome = command(*line[1].split())
            assert outcome.status == 0 and "unreliable" not in outcome.text, outcome.text
        else:
            exec(code, names)
    assert names["damping"] == pytest.approx(0.3, abs=0.01)
    page = Path("outputs/sweep/report.html").read_text("utf-8")
    assert page.count("<figcaption>") == 3 and "swing.field" in page and "lotka" not in page


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_one_pool_gets_the_threads_and_a_users_module_has_them_too():
    seen = []
    module = torch.nn.Identity()
    module.register_forward_hook(lambda *_: seen.append(torch.get_num_threads()))
    with threads(3):
        counts = [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]
        function_of_points("f", module, torch.eye(4, dtype=torch.float64))
        assert counts.count(3) == 1 and set(counts) <= {1, 3} and torch.get_num_threads() == 1
    assert set(seen) == {3}


def test_no_package_reaches_into_anothers_private_names(syntax):
    """A subclass may use what its base declares. torch's and SciPy's own are listed."""
    foreign = {"_C", "_are_functorch_transforms_active", "_current_level"}
    foreign |= {"_forward_hooks", "_forward_pre_hooks", "_modules", "_fields"}
    foreign |= {"_lsoda_solver", "_integrator"}
    for package in (ROOT / "neuralflow").iterdir():
        paths = [package] if package.suffix == ".py" else package.rglob("*.py")
        nodes = [node for path in paths for node in syntax[path]]
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        own = {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
        own |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        used = {a.attr for a in attributes if ast.unparse(a.value) not in ("self", "super()")}
        used |= {node.name for node in nodes if isinstance(node, ast.alias)}
        private = {name for name in used if name.startswith("_") and not name.endswith("__")}
        assert private - own - foreign == set(), package


def test_one_assignment_to_a_line(syntax):
    """Unpacking one value, as in `q, r = qr(a)`, is one assignment."""
    for path, nodes in syntax.items():
        for node in nodes:
            assert not isinstance(node, ast.NamedExpr), f"{path}:{node.lineno}"
            if isinstance(node, ast.Assign):
                packed = isinstance(node.targets[0], ast.Tuple) and isinstance(
                    node.value, ast.Tuple
                )
                assert len(node.targets) == 1 and not packed, f"{path}:{node.lineno}"
