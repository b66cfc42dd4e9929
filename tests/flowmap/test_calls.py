"""Calls of finished maps: each way of evaluating, against the formulas of training."""

from dataclasses import replace

import numpy as np
import onnxruntime
import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx

import neuralflow as nf
from neuralflow.flowmap import describing
from neuralflow.flowmap.description.batches import ChunkSizes, at_many_times, at_one_time
from neuralflow.flowmap.flow_map import FlowMap
from neuralflow.flowmap.link import MAX_REPEATS
from tests.flowmap.random_maps import (
    KINDS,
    before_constraints,
    distance,
    inputs_of,
    random_map,
    random_record,
    times_of,
)
from tests.helpers import doubles

pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit:DeprecationWarning")
every_kind = pytest.mark.parametrize("name", KINDS)
#: The offset of the kind "sparse" is a thousand times its extent, and its times are as coarse.
CLOSE = 1e-9


def one_by_one(flow, x, times):
    return torch.stack([flow(x, float(t)) for t in times])


@pytest.mark.parametrize("seed", range(2))
@every_kind
def test_the_description_has_the_values_of_the_trained_links(name, seed):
    kind = replace(KINDS[name], invariants=None)
    record = random_record(kind, seed)
    flow = FlowMap(record)
    x = inputs_of(flow, 9)
    times = times_of(flow, 20, seed)
    wanted = torch.stack([before_constraints(kind, record, x, t) for t in times])
    assert distance(one_by_one(flow, x, times), wanted) < CLOSE
    assert torch.equal(flow(x), flow(x, flow.t_end))


@every_kind
def test_numpy_torch_and_vmap_agree_for_all_shapes(name):
    flow = random_map(name)
    x = inputs_of(flow, 12)
    t = torch.tensor(times_of(flow))
    table = one_by_one(flow, x, t)
    for points in (x, x.clone().requires_grad_()):
        pairs = [
            (flow.trajectory(points, t), table),
            (flow.trajectory(points[3], t), table[:, 3]),
            (flow(points, t), table.diagonal().T),
            (flow(points[:, None], t), table.transpose(0, 1)),
            (flow(points.view(3, 4, 1, -1), t[:8].view(4, 2))[1, 2], table[4:6, 6]),
            (flow.at(t[4])(points), table[4]),
            (torch.vmap(flow)(points, t), table.diagonal().T),
            (torch.vmap(flow.trajectory, (0, None), 1)(points, t), table),
        ]
        for found, wanted in pairs:
            assert distance(found.detach(), wanted) < CLOSE
    assert flow(x, t).is_contiguous() and flow(x, t[1]).is_contiguous()
    assert flow(x[0]).resize_(5).shape == (5,)
    assert flow(x[:0], t[0]).shape == flow.trajectory(x[0], []).shape == (0, 3)


@pytest.mark.parametrize("name", ["repeats", "study"])
def test_chunks_change_nothing(name):
    flow = random_map(name)
    x = inputs_of(flow, 11).numpy()
    t = times_of(flow, 11)
    tiny = ChunkSizes(activations=1, coefficients=1, min_points=4, min_times=3)
    assert distance(at_one_time(flow._description, x, t[1], tiny), flow(x, t[1])) < 1e-12
    for times in (t, t[:, None]):
        found = at_many_times(flow._description, x, times, times, tiny)
        assert distance(found, flow(x, times)) < 1e-12


@pytest.mark.parametrize("name", ["repeats", "study", "tanh", "gelu"])
def test_derivatives_are_those_of_differences(name):
    flow = random_map(name)
    kind = KINDS[name]
    x = inputs_of(flow, 4)
    sizes = x.new_tensor([high - low for low, high in flow.domain])

    def in_units(step, t):
        return flow(x + sizes * step, t) / kind.unit

    step = torch.zeros_like(x).requires_grad_()
    t = torch.tensor(times_of(flow, 6)[1:-1], requires_grad=True)
    assert torch.autograd.gradcheck(in_units, (step, t), fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(in_units, (step, t), fast_mode=True)


@pytest.mark.parametrize("name", ["tanh", "silu"])
def test_a_path_too_large_for_polynomials_is_read_from_the_record(name, monkeypatch, tmp_path):
    monkeypatch.setattr(describing, "MAX_COEFFICIENTS", 10)
    flow = FlowMap(random_record(KINDS[name]))
    x = inputs_of(flow, 12)
    t = torch.tensor(times_of(flow))
    table = random_map(name).trajectory(x, t)
    assert distance(flow.trajectory(x, t), table) < 1e-12
    assert distance(torch.vmap(flow)(x, t), table.diagonal().T) < 1e-12
    with pytest.raises(nf.InputError, match="for one time"):
        flow.export(tmp_path / "map.onnx")
    flow.export(tmp_path / "map.onnx", t=t[2])
    (found,) = onnxruntime.InferenceSession(tmp_path / "map.onnx").run(None, {"x": x.numpy()})
    assert distance(found, table[2]) < 1e-12


def test_a_file_cannot_ask_for_too_many_repeats():
    record = random_record(KINDS["repeats"])
    record.path[1].layout["link"]["turn"] = float(record.path[1].times[0]) - 0.5 / MAX_REPEATS
    with pytest.raises(ValueError, match="applied"):
        FlowMap(record)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
@every_kind
def test_a_trace_follows_its_time_and_its_batch(name):
    flow = random_map(name)
    x = inputs_of(flow, 7)
    times = torch.tensor(times_of(flow, 7))
    traced = torch.jit.trace(lambda x, t: flow(x, t), (x[:2], times[1]), check_trace=False)
    found = torch.stack([traced(x, t) for t in times])
    assert distance(found, flow.trajectory(x, times)) < CLOSE
    assert traced(x, 2 * times[-1] - times[0]).isnan().all()


@pytest.mark.parametrize("pre_dispatch", [False, True])
def test_make_fx_follows_a_single_point_and_its_time(pre_dispatch):
    flow = random_map("repeats")
    x = inputs_of(flow, 2)
    t = doubles(0.7, -2.2)
    graph = make_fx(lambda x, t: flow(x, t) + flow(x, -1.0), pre_dispatch=pre_dispatch)(x[0], t[0])
    assert torch.allclose(graph(x[1], t[1]), flow(x[1], t[1]) + flow(x[1], -1.0), rtol=1e-12)


class Timed(torch.nn.Module):
    def __init__(self, flow):
        super().__init__()
        self.flow = flow

    def forward(self, x, t):
        return self.flow(x, t)


@pytest.mark.slow
def test_torchs_onnx_exporter_keeps_the_time_and_the_batch_free(tmp_path):
    flow = FlowMap(random_record(replace(KINDS["tanh"], widths=(2,), interval=(0.1, 0.7))))
    x = inputs_of(flow, 5)
    times = torch.tensor(times_of(flow, 5))
    free = ({0: torch.export.Dim("batch")}, None)
    file = tmp_path / "map.onnx"
    example = (x[:2].clone(), times[1])
    torch.onnx.export(Timed(flow).eval(), example, file, dynamic_shapes=free, verbose=False)
    session = onnxruntime.InferenceSession(file)
    found = [session.run(None, {"x": x.numpy(), "t": t.numpy()})[0] for t in times]
    assert distance(np.stack(found), flow.trajectory(x, times)) < 1e-12


@pytest.mark.parametrize("name", ["study", "gelu"])
def test_a_time_slice_is_scripted_and_exported_with_a_free_batch(name):
    flow = random_map(name)
    x = inputs_of(flow, 7)
    module = flow.at(0.3)
    free = ({0: torch.export.Dim("batch")},)
    program = torch.export.export(module, (x[:4].clone(),), dynamic_shapes=free)
    for each in (torch.jit.script(module), program.module()):
        assert distance(each(x).detach(), flow(x, 0.3)) < 1e-12


def test_covers_tells_each_point_and_time():
    flow = random_map("study")
    x = doubles(1e-3, 2e-6, 0.0, 3.0).repeat(6, 1)
    x[1, 0] = 0.999e-3  # below the logarithmic axis
    x[2, 1] = 2.001e-6
    x[3, 2] = torch.nan
    x[4, 3] = 3.001  # the fixed input
    assert flow.covers(x).tolist() == [True, False, False, False, False, True]
    assert flow.covers(x[0], [-0.01, 0, 2, 2.01, torch.nan]).tolist() == [0, 1, 1, 0, 0]
    assert flow.covers({"p0": [1.0, 11.0], "p1": 1e-6, "p2": 0}).tolist() == [True, False]
    assert flow.covers(x[0].float()) and flow.covers(x.view(2, 3, 4)).shape == (2, 3)
    for many in (1, 1000):
        with pytest.warns(nf.NeuralFlowWarning, match="outside the trained domain") as caught:
            flow(x[:2].repeat(many, 1))
        assert caught[0].filename == __file__
