"""`flow.compiled()`: its calls, its compiler and its cache."""

import os
import pickle
import stat
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import neuralflow as nf
from neuralflow.flowmap.export import compiler
from tests.flowmap.export.readers import needs
from tests.flowmap.random_maps import distance, inputs_of, random_map, times_of

pytestmark = needs("cc")
FLOW = "study"
SOURCE = "int answer(void) { return 42; }"


@pytest.fixture(scope="module")
def fast():
    return random_map(FLOW).compiled()


@pytest.mark.parametrize(
    ("batch", "times"),
    [((), ()), ((), (5,)), ((5,), (5,)), ((40,), ()), ((2, 20), (3, 1, 1)), ((20, 1), (3,))],
)
def test_calls_broadcast_as_the_maps_do(fast, batch, times):
    flow = random_map(FLOW)
    x = inputs_of(flow, np.prod(batch, dtype=int)).numpy().reshape(*batch, 4)
    t = np.random.default_rng(0).uniform(0, 2, times)[()]
    np.testing.assert_allclose(fast(x, t), flow(x, t), rtol=1e-10, atol=1e-18, strict=True)
    np.testing.assert_allclose(fast(x), flow(x), rtol=1e-10, atol=1e-18)
    assert fast.jacobian(x, t).shape == (*fast(x, t).shape, 4)


def test_any_container_and_layout_will_do(fast):
    flow = random_map(FLOW)
    x = inputs_of(flow, 40).numpy()
    times = times_of(flow)
    wanted = flow.trajectory(x, times).numpy()
    read_only = x.copy()
    read_only.flags.writeable = False
    named = dict(zip(flow.inputs[:3], x.T))
    unpickled = pickle.loads(pickle.dumps(x))  # its dtype is another object
    for points in (x.tolist(), np.asfortranarray(x), x.astype(">f8"), read_only, named, unpickled):
        assert distance(fast.trajectory(points, times.tolist()), wanted) < 1e-12
    strided = np.asfortranarray(x)[7]
    assert distance(fast.trajectory(strided, times[::-1]), wanted[::-1, 7]) < 1e-12
    assert np.array_equal(fast(torch.tensor(strided), 1), fast(strided, 1.0))
    assert fast(x[:0]).shape == fast.trajectory(x[0], times[:0]).shape == (0, 3)
    autograd = torch.func.jacrev(flow)(torch.tensor(x[0]), 0.7)
    np.testing.assert_allclose(fast.jacobian(x[0], 0.7), autograd, rtol=1e-8, atol=1e-12)


def test_it_warns_of_inputs_and_refuses_times_outside(fast):
    x = inputs_of(random_map(FLOW), 20).numpy()
    calls = (fast, fast.jacobian, lambda x, t: fast.trajectory(x, np.array([t])))
    for call in calls:
        for points in (x, x[0]):
            with pytest.raises(nf.InputError, match="t = 2.5 is outside"):
                call(points, 2.5)
            with pytest.warns(nf.NeuralFlowWarning, match="outside"):
                call(2 * points, 1.0)
    with pytest.raises(nf.InputError, match="must have shape"):
        fast(x[0, :3], 1.0)
    with pytest.raises(nf.InputError, match="does not broadcast"):
        fast.covers(x, [0.5, 1.0])


def test_threads_share_it_and_it_is_pickled(fast):
    x = inputs_of(random_map(FLOW), 200).numpy()
    times = np.linspace(0, 2, 16)
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(fast, [x] * len(times), times))
    assert np.array_equal(together, pickle.loads(pickle.dumps(fast)).trajectory(x, times))


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "neuralflow"


def test_a_library_is_built_once_for_a_source_and_flags(cache, monkeypatch):
    assert compiler.load_library(SOURCE).answer() == 42
    (file,) = cache.iterdir()
    built = file.stat().st_ino
    assert compiler.load_library(SOURCE).answer() == 42 and file.stat().st_ino == built
    assert stat.S_IMODE(cache.stat().st_mode) == 0o700
    monkeypatch.setenv("CFLAGS", "-Danswer=other -Ofast")
    assert compiler.load_library(SOURCE).other() == 42 and len(list(cache.iterdir())) == 2
    assert np.float64(1e-300) * 1e-10 * 1e10 > 1e-301  # the process keeps its small numbers


@pytest.mark.skipif(os.name == "nt", reason="has no modes")
def test_a_cache_that_others_can_write_to_is_not_used(cache):
    cache.mkdir()
    cache.chmod(0o777)
    with pytest.warns(nf.NeuralFlowWarning, match="Other users can write"):
        assert compiler.load_library(SOURCE).answer() == 42
    assert list(cache.iterdir()) == []


def test_it_works_without_a_cache_and_with_a_damaged_one(cache, tmp_path, monkeypatch):
    compiler.load_library(SOURCE)
    (file,) = cache.iterdir()
    (tmp_path / "other" / "neuralflow").mkdir(0o700, parents=True)
    damaged = tmp_path / "other" / "neuralflow" / file.name
    damaged.write_bytes(file.read_bytes()[:5000])
    damaged.chmod(0o700)
    for folder in (tmp_path / "other", file):  # no folder can be made in a file
        monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
        assert compiler.load_library(SOURCE).answer() == 42
    assert damaged.stat().st_size == file.stat().st_size


def test_a_missing_or_failing_compiler_is_explained(monkeypatch, tmp_path):
    flow = random_map("linear")
    monkeypatch.setenv("CFLAGS", "--no-such-flag")
    with pytest.raises(nf.InputError, match="(?s)compiler failed.*no-such-flag"):
        flow.compiled()
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(nf.InputError, match="needs a C compiler.*apt install gcc"):
        flow.compiled()
    flow.export(tmp_path / "model.c")
    assert (tmp_path / "model.h").exists()
