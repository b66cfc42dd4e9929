"""Results as torch modules: derivatives, broadcasting, state dicts, pickles, threads and files."""

import copy
import io
import math
import pickle
import stat
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import torch
from threadpoolctl import threadpool_info
from torch import nn
from torch.autograd import forward_ad

import neuralflow as nf
from tests.helpers import ROUGH_FIT, doubles, random
from tests.processes import CONTEXT

LINE = [(0, 1)]
CIRCLE = [(0, 2 * math.pi)]
# torch's forward mode loads its rules with TorchScript.
pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit.script:DeprecationWarning")


def decay(t, y):
    return -y


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.inner = nn.Linear(1, 5)
        self.outer = nn.Linear(5, 1)

    def forward(self, x):
        hidden = self.inner(x).tanh()
        time.sleep(1e-6)  # lets another thread in
        return self.outer(hidden)


def free_packet(x, t):
    spread = 1 + 1j * t
    return math.pi**-0.25 / spread**0.5 * torch.exp(-(x[..., 0] ** 2) / (2 * spread))


def own_model():
    torch.manual_seed(0)
    return nf.train_flow_map(decay, LINE, model=Net(), tol=1e-3)


CASES = {
    "flow": (lambda: nf.train_flow_map(decay, LINE), lambda x, t: x * torch.exp(-t)[..., None]),
    "model": (own_model, lambda x, t: x * torch.exp(-t)[..., None]),
    "pde": (
        lambda: nf.solve_pde(lambda t, x, u, d: -d(0), lambda x: x[:, 0].sin(), CIRCLE),
        lambda x, t: (x[..., 0] - t).sin(),
    ),
    "wave": (
        lambda: nf.solve_schroedinger(
            nf.Polynomial({0: 0.0}), 0.0, gaussians=1, variant="kinetic", h=0.02
        ),
        free_packet,
    ),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    """A result that was made under inference_mode, and its closed form."""
    solve, exact = CASES[request.param]
    with torch.inference_mode():
        return solve(), exact


def real(function):
    def wrapped(*arguments):
        values = function(*arguments)
        return values.real + values.imag if values.is_complex() else values

    return wrapped


@pytest.mark.parametrize("t", [0.0, 0.37, 1.0])
def test_derivatives_in_every_mode(case, t):
    found, exact = map(real, case)
    x = doubles([0.0], [0.3], [0.8])
    t = doubles(t)[0]
    wanted = torch.autograd.functional.jacobian(exact, (x, t))
    with forward_ad.dual_level():
        in_x = forward_ad.unpack_dual(found(forward_ad.make_dual(x, x * 0 + 1), t)).tangent
        in_t = forward_ad.unpack_dual(found(x, forward_ad.make_dual(t, t * 0 + 1))).tangent
    assert torch.allclose(in_x, wanted[0].sum((-1, -2)), atol=5e-3)
    assert torch.allclose(in_t, wanted[1], atol=5e-3)
    for pair in (
        torch.autograd.functional.jacobian(found, (x, t)),
        torch.func.jacrev(found, (0, 1))(x, t),
        torch.func.jacfwd(found, (0, 1))(x, t),
    ):
        assert all(torch.allclose(a, b, atol=5e-3) for a, b in zip(pair, wanted))
    mixed = (torch.func.jacfwd(torch.func.jacrev(f), 1)(x, t) for f in (found, exact))
    assert torch.allclose(*mixed, atol=5e-2)


@pytest.mark.parametrize(
    ("batch", "times"),
    [((4,), (4,)), ((4,), (3, 1)), ((2, 1), (3,)), ((), (1,)), ((5000,), (2, 1)), ((0,), (0,))],
)
def test_times_broadcast_against_points(case, batch, times):
    x = random(0, (*batch, 1)).sigmoid()
    t = random(1, times).sigmoid()
    with torch.inference_mode():
        found, wanted = (function(x, t) for function in case)
    assert found.shape == wanted.shape and torch.allclose(found, wanted, atol=1e-3)


def test_a_time_for_each_point_has_its_own_gradient(case):
    x = random(0, 6, 1).sigmoid()
    t = random(1, 6).sigmoid().requires_grad_()
    found, wanted = (torch.autograd.grad(real(f)(x, t).sum(), t)[0] for f in case)
    assert torch.allclose(found, wanted, atol=5e-3)
    assert torch.allclose(torch.vmap(case[0])(x, t), case[0](x, t), atol=1e-13)


def test_times_outside_are_refused_or_nan(case):
    found = case[0]
    x = doubles([0.2], [0.4])
    with pytest.raises(nf.InputError, match="t = 1.5 is outside"):
        found(x, [0.5, 1.5])
    with pytest.raises(nf.InputError, match="does not broadcast"):
        found(x, [0.1, 0.2, 0.3])
    assert torch.vmap(found)(x, doubles(0.5, 1.5)).isnan().flatten().tolist() == [False, True]


@pytest.mark.slow
def test_a_trajectory_and_a_refined_end():
    flow = nf.train_flow_map(decay, LINE, eps=1e-3, refine=True)
    times = doubles(0, 0.4, 1)
    x = random(0, 2, 5, 1).sigmoid()
    states = flow.trajectory(x, times)
    assert torch.allclose(states, x * torch.exp(-times)[:, None, None, None], atol=1e-3)
    assert torch.allclose(states[-1], flow(x), atol=1e-13) and torch.equal(flow(x, 1), flow(x))
    rate = torch.func.jacrev(lambda t: flow([0.5], t))(times[-1])
    assert float(rate) == pytest.approx(-0.5 / math.e, abs=1e-3)


def test_a_matrix_at_many_times_and_its_derivative():
    start = doubles([1, 2], [3, 5])
    t = doubles(0.2, 0.9)
    found = nf.solve_low_rank(decay, start, 2, t_start=1.0, t_end=0.0)
    assert torch.allclose(found(t), start * torch.exp(1 - t)[:, None, None], atol=1e-3)
    assert torch.allclose(torch.func.jacfwd(found)(t[0]), -found(t[0]), atol=1e-2)


def test_a_list_of_tensors_keeps_its_derivative(flow):
    def image(a):
        return flow([a, 2.0])

    wanted = torch.func.jacrev(flow)(doubles(1, 2))[:, 0]
    assert torch.allclose(torch.func.jacfwd(image)(doubles(1)[0]), wanted)


def test_pickles_and_copies_are_whole_and_small(case, tmp_path):
    found = case[0]
    x = doubles([0.2], [0.7])
    found.save(tmp_path / "file")
    data = pickle.dumps(found)
    assert len(data) < 1.2 * (tmp_path / "file").stat().st_size + 4000
    for twin in (pickle.loads(data), copy.deepcopy(found)):
        assert torch.equal(twin(x, 0.3), found(x, 0.3)) and twin.report == found.report


@pytest.mark.slow
def test_results_pass_through_a_process_pool(flow):
    with ProcessPoolExecutor(1, CONTEXT) as pool:
        returned = pool.submit(list, [flow] * 2).result(100)
    assert torch.equal(returned[1]([1.0, 2.0], 0.3), flow([1.0, 2.0], 0.3))


def test_a_state_dict_carries_a_result_inside_a_users_module(flow):
    other = nf.train_flow_map(decay, LINE, 0.1, hidden=[2], first_fit=ROUGH_FIT)
    source, target = (nn.ModuleDict({"flow": f, "head": nn.Linear(1, 1)}) for f in (flow, other))
    file = io.BytesIO()
    torch.save(source.state_dict(), file)
    target.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.equal(other([1.0, 2.0], 0.6), flow([1.0, 2.0], 0.6))
    assert (other.domain, other.report) == (flow.domain, flow.report)
    with pytest.raises(RuntimeError, match="Missing"):
        other.load_state_dict({})
    with pytest.raises(nf.CheckpointError, match="flow_map"):
        nf.solve_low_rank(decay, [[1.0]], 1, 0.1).load_state_dict(flow.state_dict())


def test_a_state_dict_of_release_1_still_loads(flow):
    module = nn.ModuleDict({"flow": flow, "head": nn.Linear(1, 1)})
    state = module.state_dict()
    del state["flow._extra_state"]
    state._metadata["flow"] = {"version": 1}
    assert not module.load_state_dict(state).missing_keys


def test_threads_share_a_result(case):
    found = case[0]
    x = random(0, 500, 1).sigmoid()
    wanted = {t: found(x, t) for t in (0.0, 0.3, 0.6, 1.0)}
    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(lambda t: torch.equal(found(x, t), wanted[t]), list(wanted) * 30))


@pytest.mark.slow
def test_threads_train_side_by_side_and_leave_the_process_alone():
    def state():
        counts = [library["num_threads"] for library in threadpool_info()]
        rng = torch.get_rng_state().tolist()
        return torch.get_default_dtype(), torch.get_num_threads(), counts, rng, warnings.filters[:]

    def train(rate):
        def field(t, y):
            assert (torch.get_default_dtype(), warnings.filters) == (before[0], before[4])
            return -torch.tensor([rate]) * torch.ones(len(y), 1) * y + torch.tensor(float(t))

        return nf.train_flow_map(field, LINE, 0.2, **small)([0.5])

    small = {"first_fit": ROUGH_FIT, "hidden": [3], "tol": 1e-3}
    nf.train_flow_map(decay, LINE, 0.01, **small)  # imports may add warning filters
    before = state()
    rates = [0.5, 2.0]
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(train, rates))
    assert state() == before
    assert all(map(torch.equal, together, map(train, rates)))


def test_a_time_slice_takes_float32_and_still_compiles(flow):
    module = flow.at(0.37)
    x = torch.tensor([[1.0, 2.0]])
    file = io.BytesIO()
    torch.save(module, file)
    again = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    for found in (module(x), again(x), torch.jit.script(module)(x.double())):
        assert torch.allclose(found, flow(x, 0.37), atol=1e-11)
    assert torch.equal(module(input=x.double()), module(x))
    with pytest.warns(nf.NeuralFlowWarning, match="no derivative in t"):
        flow.at(doubles(0.3).requires_grad_())
    assert module.float()(x).dtype == torch.float32


def test_big_endian_arrays_and_float32_times():
    ends = torch.tensor([0.1, 0.7])
    flow = nf.train_flow_map(decay, np.array(LINE, ">f8"), ends[1], t_start=ends[0])
    found = flow(np.array([0.5], ">f4"), np.array([0.1, 0.7], ">f8"))
    assert found[:, 0].tolist() == pytest.approx([0.5, 0.5 * math.exp(-0.6)], abs=1e-4)
    with pytest.raises(nf.InputError, match="outside"):
        flow([0.5], 0.70001)


def test_saving_keeps_a_files_mode_and_a_link(flow, tmp_path):
    file = tmp_path / "file"
    link = tmp_path / "link"
    plain = tmp_path / "plain"
    flow.save(file)
    plain.touch()
    assert file.stat().st_mode == plain.stat().st_mode
    file.chmod(0o640)
    link.symlink_to(file)
    flow.save(link)
    assert link.is_symlink() and stat.S_IMODE(file.stat().st_mode) == 0o640


def memory_taken_by_saving(file):
    import resource

    found = nf.solve_low_rank(decay, torch.ones(50, 50), 1, 0.1, eps=1e-2)
    for step in range(30_000):
        found._record.path[0].append(1.0 + step, torch.ones(100), torch.ones(3, 100))
    _ballast = torch.ones(2**25)  # lifts the use of memory to its peak
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    found.save(file)
    return 1024 * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak of resident memory in kB")
@pytest.mark.slow
def test_saving_does_not_copy_the_path(tmp_path):
    with ProcessPoolExecutor(1, CONTEXT) as pool:
        grown = pool.submit(memory_taken_by_saving, tmp_path / "file").result(100)
    assert grown < 0.5 * (tmp_path / "file").stat().st_size
