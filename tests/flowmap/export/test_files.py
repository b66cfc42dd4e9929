"""What exported files say and refuse, their status, and users' names in them."""

import ast
import re
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnx
import pytest
import torch

import neuralflow as nf
from neuralflow.flowmap.export.identifiers import RESERVED_IN_C, identifier
from neuralflow.flowmap.flow_map import FlowMap
from tests.flowmap.export.readers import CFile, needs, onnx_function, python_function, run
from tests.flowmap.random_maps import KINDS, Kind, distance, inputs_of, random_map, random_record

CLOUD = Path(__file__).parents[2] / "fixtures" / "format_2" / "cloud_map"
AWKWARD = ["a*/ int x; /*", "b\n#error ??/", 'c"""\\', "α\u202e\x00 coding: rot13"]


@needs("cc")
def test_the_status_tells_inputs_and_times_that_are_not_covered(tmp_path):
    flow = random_map("study")
    flow.export(tmp_path / "model.c")
    code = CFile(tmp_path / "model.c", 3)
    x = inputs_of(flow, 50).numpy()
    x[[3, 17, 49], [0, 2, 3]] = [10.1, np.nan, 3.1]
    status, y, covered = code.batch(x, 1.0)
    assert status == 1 and covered.tolist() == flow.covers(x).tolist() and covered.sum() == 47
    assert np.isfinite(y[3]).all() and np.isnan(y[17]).any()
    assert [code.point(x[k], 1.0)[0] for k in (2, 3)] == [0, 1]
    assert [code.jacobian(x[k], 1.0)[0] for k in (2, 3)] == [0, 1]
    for t in (-0.001, 2.001, np.nan):
        status, y, covered = code.batch(x[:2], t)
        assert status == 1 and np.isnan(y).all() and not covered.any()
        status, y = code.trajectory(x[0], [1.0, t, 2.0])
        assert status == 1 and np.isnan(y).any(1).tolist() == [False, True, False]
        assert np.isnan(code.jacobian(x[0], t)[2]).all()
    assert code.batch(x[:0], 1.0)[0] == code.trajectory(x[0], [])[0] == 0


@needs("cc")
@pytest.mark.filterwarnings("ignore::neuralflow.NeuralFlowWarning")
def test_all_agree_on_what_a_cloud_and_its_holes_cover(tmp_path):
    record = nf.load(CLOUD)._record
    center = record.path[0].layout["cloud.landmarks"][0]
    record.state["holes"] = torch.cat([center, center.new_tensor([0.5])])[None]
    flow = FlowMap(record)
    x = inputs_of(flow, 600).numpy() * 1.1
    wanted = flow.covers(x).numpy()
    assert 0 < wanted.sum() < nf.load(CLOUD).covers(x).sum() < len(x)
    for file in ("model.c", "model.py"):
        flow.export(tmp_path / file)
    assert (CFile(tmp_path / "model.c", len(center)).batch(x, flow.t_end)[2] == wanted).all()
    assert (python_function(tmp_path / "model.py").covers(x) == wanted).all()


@needs("nm")
@needs("gcc")
@pytest.mark.slow
def test_the_c_is_vectorized_and_has_no_state_or_allocation(tmp_path):
    random_map("repeats").export(tmp_path / "model.c")
    run("gcc", "-std=c99", "-O2", "-fPIC", "-c", "-save-temps", "model.c", cwd=tmp_path)
    symbols = [line.split()[-2:] for line in run("nm", tmp_path / "model.o").splitlines()]
    assert {kind.lower() for kind, _ in symbols} <= set("trus")
    outside = {name.strip("_") for kind, name in symbols if kind == "U"}
    assert outside <= {"memcpy", "memmove", "memset", "stack_chk_fail", "GLOBAL_OFFSET_TABLE"}
    assert re.search(r"divpd|fdiv\S*\s+v\d+", (tmp_path / "model.s").read_text())


@needs("cc")
def test_the_header_has_the_facts_and_names_stay_text(tmp_path):
    record = random_record(KINDS["study"], names=AWKWARD)
    record.report |= {"component_errors": [1e-4, 2e-4, 3e-4], "reasons": ["At a*/ it is off."]}
    flow = FlowMap(record)
    stem = '2 "fast"*?'
    for suffix in (".c", ".py", ".onnx"):
        flow.export(tmp_path / f"{stem}{suffix}")
    header = (tmp_path / f"{stem}.h").read_text("utf-8")
    for fact in ("from 0.001 to 10.0, logarithmic", "fixed at 3.0", "3.00e-04", "5.00e-04", "α"):
        assert fact in header
    (tmp_path / "use.h").write_text(header, "utf-8")
    (tmp_path / "use.c").write_text('#include "use.h"\nint n = MAP_2_FAST_N_INPUTS;\n')
    code = run("cc", "-std=c99", "-Wall", "-Werror", "-E", "-P", tmp_path / "use.c")
    assert "int x;" not in code and "int n = 4;" in code and "int map_2_fast_batch(" in code

    text = (tmp_path / f"{stem}.py").read_text("utf-8")
    names = {}
    exec(compile(text.encode(), "map", "exec"), names)
    assert names["map_2_fast"].inputs == AWKWARD
    facts = {each.key: each.value for each in onnx.load(tmp_path / f"{stem}.onnx").metadata_props}
    assert ast.literal_eval(facts["inputs"]) == AWKWARD


@pytest.mark.parametrize(
    ("stem", "name"),
    [
        ("Model_2", "Model_2"),
        ("my-model.v2", "my_model_v2"),
        ("exp", "exp_map"),
        ("class", "class_map"),
        ("size_t", "size_t_map"),
        ("nf_batch", "map_nf_batch"),
        ("模型", "map"),
    ],
)
def test_a_files_name_becomes_a_free_identifier(stem, name):
    assert identifier(stem, RESERVED_IN_C) == name


def test_the_python_file_needs_numpy_alone_and_checks_its_arguments(tmp_path):
    flow = random_map("study")
    flow.export(tmp_path / "field.py")  # the file itself uses this name
    text = (tmp_path / "field.py").read_text("utf-8")
    imported = set(re.findall(r"^\s*(?:from|import) (\w+)[\w.]*(?: import| as|$)", text, re.M))
    assert imported - sys.stdlib_module_names == {"numpy"}
    flow.export(tmp_path / "model.py")
    model = python_function(tmp_path / "model.py")
    named = {"p0": [0.1, 1.0], "p1": 1e-6, "p2": 2e-7}
    assert distance(model(named), flow(named)) < 1e-12 and "field_map = " in text
    for arguments, message in [
        ((named, 3.0), "outside the interval"),
        ((named, [0.1, 0.2, 0.3]), "does not broadcast"),
        (([1.0, 2.0],), "must have shape"),
        (({"p0": 1.0},), "'p1' is missing"),
        (({"k": 1.0},), "no input 'k'"),
        ((["a"] * 4,), "real numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            model(*arguments)
    with pytest.warns(RuntimeWarning, match="outside"):
        model(named | {"p3": 4.0})


def test_float32_is_measured_and_stated(tmp_path):
    flow = FlowMap(random_record(Kind("2")))
    flow.export(tmp_path / "model.onnx", dtype=torch.float32)
    stated = re.search(r"float32 adds: (\S+)", onnx.load(tmp_path / "model.onnx").doc_string)
    x = inputs_of(flow, 500).numpy()
    found = onnx_function(tmp_path / "model.onnx", np.float32)(x, 2.0)
    wanted = flow(x).numpy()
    added = (np.sqrt(np.mean((found - wanted) ** 2, 0)) / wanted.std(0)).max()
    assert found.dtype == np.float32 and 0.2 < added / float(stated[1]) < 2
    flow.export(tmp_path / "model.py", dtype=torch.float32)
    assert python_function(tmp_path / "model.py")(x, [[0.5], [1.5]]).dtype == np.float32


@needs("cc")
def test_float32_holds_states_whose_square_it_could_not(tmp_path):
    record = random_record(Kind("d", has_parameters=True, has_floor=True))
    record.path[0].layout["outputs"]["floor"] = [1e-22] * 3
    flow = FlowMap(record)
    x = inputs_of(flow, 5).numpy()
    for file in ("model.c", "model.onnx"):
        flow.export(tmp_path / file, dtype=torch.float32)
    code = CFile(tmp_path / "model.c", 3, np.float32)
    for found in (code.batch(x, 1.0)[1], onnx_function(tmp_path / "model.onnx", np.float32)(x, 1)):
        assert np.allclose(found, flow(x, 1.0), rtol=1e-4, atol=0)
    assert np.allclose(
        code.jacobian(x[0], 1.0)[2], torch.func.jacrev(flow)(torch.tensor(x[0]), 1.0), 1e-3
    )


@pytest.mark.parametrize(
    ("changes", "tolerances", "words"),
    [
        ({"offset": 1e5}, {}, "rtol=0.001"),
        ({"unit": 1e-20, "invariants": 1}, {}, "rtol=0.001"),
        ({"interval": (1e6, 1e6 + 1)}, {}, "rtol=0.001"),
        ({}, {"rtol": 1e-8, "peak_relative_error": 1e-9}, "rtol=1e-08"),
        ({}, {"rtol": None, "tol": 1e-9, "error": 1e-10}, "tol=1e-09"),
    ],
)
def test_float32_that_breaks_the_tolerance_warns_and_is_written(
    changes, tolerances, words, tmp_path
):
    record = random_record(replace(Kind(), **changes))
    record.report |= tolerances
    with pytest.raises(nf.NeuralFlowWarning, match=f"breaks {words}"):
        FlowMap(record).export(tmp_path / "model.c", dtype=torch.float32)
    assert "const float *x, float t" in (tmp_path / "model.h").read_text()


def test_bad_requests_are_refused_and_write_nothing(tmp_path, monkeypatch):
    flow = random_map("linear")
    monkeypatch.chdir(tmp_path)
    for arguments, message in [
        (("model.cpp",), "Use .c, .onnx or .py"),
        (("nowhere/model.c",), "does not exist"),
        ((3,), "needs the path"),
        (("model.c", 2.5), "outside the trained interval"),
        (("model.c", [0.1, 0.2]), "one time"),
        (("model.c", None, torch.float16), "dtype must be"),
    ]:
        with pytest.raises(nf.InputError, match=message):
            flow.export(*arguments)
    with pytest.raises(nf.InputError, match="float32 cannot hold"):
        FlowMap(random_record(Kind(unit=1e40))).export("model.c", dtype=torch.float32)
    monkeypatch.delitem(sys.modules, "neuralflow.flowmap.export.onnx_file", raising=False)
    monkeypatch.setitem(sys.modules, "onnx", None)
    with pytest.raises(nf.InputError, match="pip install onnx"):
        flow.export("model.onnx")
    assert list(tmp_path.iterdir()) == []


def test_only_an_exported_header_is_replaced(tmp_path):
    record = random_record(Kind())
    record.report |= {"component_errors": [1e-6] * 3, "error": 1e-6}
    flow = FlowMap(record)
    header = tmp_path / "model.h"
    flow.export(tmp_path / "model.c")
    assert "1.00e-06" in header.read_text()
    flow.export(tmp_path / "model.c", t=0.5)  # the errors at the end are not this file's
    assert "1.00e-06" not in header.read_text() and "any time: 5.00e-04" in header.read_text()
    header.write_text("int mine;")
    with pytest.raises(nf.InputError, match="would replace"):
        flow.export(tmp_path / "model.c")
    assert header.read_text() == "int mine;"


def test_a_module_of_the_users_own_is_refused(tmp_path, command):
    torch.manual_seed(0)
    model = torch.nn.Sequential(torch.nn.Linear(1, 3), torch.nn.Mish(), torch.nn.Linear(3, 1))
    rough = {"eps": 1e-3, "h": 0.25, "first_fit": nf.FirstFit(tol=1e-2)}
    flow = nf.train_flow_map(lambda t, y: -y, [(0, 1)], model=model, **rough)
    file = tmp_path / "model.c"
    for request in (flow.compiled, lambda: flow.export(file), lambda: flow.export(file, 0.5)):
        with pytest.raises(nf.InputError, match="module of your own.*flow.at"):
            request()
    flow.save("own")
    assert "module of your own" in command("export", "own", file).text
