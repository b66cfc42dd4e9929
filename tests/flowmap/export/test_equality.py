"""Every export equals the torch map, over kinds of links, scales and times."""

import shutil
from pathlib import Path

import numpy as np
import onnx
import pytest
import torch

import neuralflow as nf
from neuralflow.flowmap.flow_map import FlowMap
from tests.flowmap.export.readers import CFile, needs, onnx_function, python_function
from tests.flowmap.random_maps import (
    KINDS,
    Kind,
    distance,
    inputs_of,
    random_map,
    random_record,
    times_of,
)

FIXTURES = Path(__file__).parents[2] / "fixtures"
OLD = ["flow_map", *(f"format_2/{name}" for name in ("cloud_map", "paper_chain", "sized_map"))]
OLD.append("format_2/subset_map")
CLOSE = 1e-9
every_kind = pytest.mark.parametrize("name", KINDS)


def table_of(flow, points=37):
    """Inputs, times, and the torch map's states. The points fill no whole block of C."""
    x = inputs_of(flow, points).numpy()
    times = times_of(flow, 19)
    return x, times, flow.trajectory(x, times).numpy()


def jacobian_distance(found, flow, x, t):
    """The largest difference from autograd's, where both are scaled by the inputs' extents."""
    wanted = torch.autograd.functional.jacobian(lambda x: flow(x, t), torch.tensor(x)).numpy()
    extents = np.array([high - low or 1.0 for low, high in flow.domain])
    return abs((found - wanted) * extents).max() / abs(wanted * extents).max()


def check_c(code, flow, close=CLOSE):
    x, times, table = table_of(flow)
    statuses, batches, covered = zip(*(code.batch(x, t) for t in times))
    assert distance(batches, table) < close and np.all(covered) and not any(statuses)
    for order in (np.arange(len(times)), times.argsort(), (-times).argsort()):
        paths = np.stack([code.trajectory(point, times[order])[1] for point in x], 1)
        assert distance(paths, table[order]) < close
    assert distance([code.point(*pair)[1] for pair in zip(x, times)], table.diagonal().T) < close
    states = []
    for point, t in zip(x, times):
        _, y, dy_dx = code.jacobian(point, t)
        states.append(y)
        assert jacobian_distance(dy_dx, flow, point, t) < 10 * close
    assert distance(states, table.diagonal().T) < close


@needs("cc")
@every_kind
def test_the_c_and_its_jacobian(name, tmp_path):
    flow = random_map(name)
    flow.export(tmp_path / "model.c")
    check_c(CFile(tmp_path / "model.c", 3), flow)


@pytest.mark.parametrize(
    ("name", "dtype", "command"),
    [
        ("study", np.float64, "gcc -O2 -march=native -ffast-math"),
        ("repeats", np.float32, "gcc -x c++ -O1 -march=native"),
        ("study", np.float32, "clang -std=c99 -O2 -march=native -ffast-math"),
        ("silu", np.float64, "clang -x c++"),
        ("study", np.float64, "cc -std=c99 -DNF_SCALAR"),
    ],
)
@pytest.mark.slow
def test_other_compilers_flags_and_precisions(name, dtype, command, tmp_path):
    words = command.split()
    if not shutil.which(words[0]):
        pytest.skip(f"{words[0]} is not installed")
    flow = random_map(name)
    file = tmp_path / "model.c"
    flow.export(file, dtype=dtype)
    code = CFile(file, 3, dtype, words)
    check_c(code, flow, CLOSE if dtype is np.float64 else 1e-4)


@needs("cc")
def test_a_jacobian_of_more_inputs_than_a_block_has_lanes(tmp_path):
    flow = nf.train_flow_map(
        lambda t, y: -y * y.roll(1, -1), [(0.9, 1.1)] * 7, 0.1, rtol=1e-2, seed=1
    )
    flow.export(tmp_path / "model.c")
    check_c(CFile(tmp_path / "model.c", 7), flow)


@every_kind
def test_onnx_and_numpy(name, tmp_path):
    flow = random_map(name)
    x, times, table = table_of(flow)
    for file in ("model.onnx", "model.py"):
        flow.export(tmp_path / file)
    onnx.checker.check_model(tmp_path / "model.onnx", full_check=True)
    in_onnx = onnx_function(tmp_path / "model.onnx")
    in_numpy = python_function(tmp_path / "model.py")
    for function in (in_onnx, in_numpy):
        assert distance([function(x, t) for t in times], table) < CLOSE
        assert function(x[:1], times[1]).shape == (1, 3)
    assert distance(in_numpy.trajectory(x, times), table) < CLOSE
    assert distance(in_numpy(x[: len(times)], times), table.diagonal().T) < CLOSE
    assert np.isnan(in_onnx(x, 2 * times[-1] - times[0])).all()


@needs("cc")
@pytest.mark.parametrize(("name", "index"), [("repeats", 1), ("study", 2), ("tanh", -1)])
def test_a_given_time_is_no_input(name, index, tmp_path):
    flow = random_map(name)
    x, times, table = table_of(flow)
    for file in ("model.c", "model.onnx", "model.py"):
        flow.export(tmp_path / file, t=times[index])
    code = CFile(tmp_path / "model.c", 3)
    found = [
        code.batch(x)[1],
        [code.point(point)[1] for point in x],
        onnx_function(tmp_path / "model.onnx")(x),
        python_function(tmp_path / "model.py")(x),
    ]
    assert max(distance(each, table[index]) for each in found) < CLOSE
    assert code.point(x[0])[0] == 0
    assert jacobian_distance(code.jacobian(x[0])[2], flow, x[0], times[index]) < CLOSE


def test_repeats_are_loops(tmp_path):
    sizes = []
    for links in ("2", "9"):
        flow = FlowMap(random_record(Kind(links)))
        for file in ("model.c", "model.onnx"):
            flow.export(tmp_path / file, t=flow.t_end)
        nodes = onnx.load(tmp_path / "model.onnx").graph.node
        sizes.append((len((tmp_path / "model.c").read_text().splitlines()), nodes))
    assert sizes[0][0] == sizes[1][0]
    assert len(sizes[1][1]) <= len(sizes[0][1]) and "Loop" in {node.op_type for node in nodes}


@pytest.mark.filterwarnings("ignore::neuralflow.NeuralFlowWarning")
@pytest.mark.parametrize("folder", OLD)
def test_the_maps_of_earlier_releases(folder, tmp_path):
    flow = nf.load(FIXTURES / folder)
    x, times, table = table_of(flow)
    flow.export(tmp_path / "model.onnx")
    in_onnx = onnx_function(tmp_path / "model.onnx")
    assert distance([in_onnx(x, t) for t in times], table) < CLOSE
    # `at` takes its weights from the record.
    sliced = [flow.at(t)(torch.tensor(x)).detach() for t in times[-3:]]
    assert distance(torch.stack(sliced), table[-3:]) < CLOSE
