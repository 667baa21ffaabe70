"""The CUDA kernels under PyTorch's transforms, streams and threads."""

import concurrent.futures
import ctypes
from unittest import mock

import numpy as np
import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close

import quatjax as qj
import quatjax.torch as qt
from quatjax._backends.torch import handover, on_cuda
from quatjax._libraries.torch import compat, library
from tests.gpu import stand_in
from tests.gpu.libraries import operations_in_torch
from tests.problems import problem
from tests.table.entries import CALLS
from tests.table.samples import sample
from tests.tensors import quiet

pytestmark = quiet
exhaustive = pytest.mark.exhaustive


@pytest.fixture
def pair(torch_library, rng):
    return torch_library.put(problem(rng, "3d", 5, 37))


def _first_floating(tensors):
    return next(name for name, x in tensors.items() if x.is_floating_point())


def with_gradient(call, given):
    first = _first_floating(given)
    x = given[first].clone().requires_grad_()
    result = call(qt, **given | {first: x})["result"]
    return result, *torch.autograd.grad(result, x, torch.ones_like(result).cumsum(-1))


@pytest.mark.parametrize("name", ["rmsd", "combined, superpose", "ragged, superpose"])
@pytest.mark.parametrize("compiler", ["aot_eager", "inductor"])
@exhaustive(name=["combined, superpose", "ragged, superpose"])
@exhaustive(compiler="inductor")
def test_torch_compile_keeps_the_kernels(torch_library, monkeypatch, name, compiler):
    torch.compiler.reset()
    given = torch_library.put(sample(CALLS[name], "float32"))
    expected = with_gradient(CALLS[name], given)
    monkeypatch.setattr(on_cuda, "results", launches := mock.Mock(side_effect=on_cuda.results))
    # With mode="reduce-overhead", PyTorch raises if a tensor outlives the run of its CUDA graph.
    monkeypatch.setattr(library, "_TABLES", {})
    found = with_gradient(torch.compile(CALLS[name], fullgraph=True, backend=compiler), given)
    assert_close(found, expected, rtol=0, atol=0)
    assert launches.call_count == 2 and not library._TABLES


@pytest.mark.parametrize("name", ["rmsd", "geodesic, superpose", "combined, superpose"])
@exhaustive(name=["geodesic, superpose", "combined, superpose"])
def test_vmap_of_grad_is_two_launches(torch_library, plans, name):
    given = torch_library.put(sample(CALLS[name], "float32"))
    first = _first_floating(given)

    def loss(x, others):
        return CALLS[name](qt, **others | {first: x})["result"].sin().sum()

    found = torch.vmap(torch.func.grad(loss))(given[first], given)
    assert len(plans) == 2
    x = given[first].requires_grad_()
    assert_close(found, *torch.autograd.grad(loss(x, given), x))


@exhaustive
def test_a_double_backward_in_half_precision(pair, plans):
    def bent(x, y):
        loss = qt.superpose(x.requires_grad_(), y).float().pow(3).sum()
        (gradient,) = torch.autograd.grad(loss, x, create_graph=True)
        return torch.autograd.grad(gradient.float().sum(), x)[0]

    x, y = (points.half() for points in pair)
    found = bent(x, y)
    assert found.dtype is torch.half
    assert any(plan.variant.traced.kernel.name.startswith("tangents") for plan in plans)
    assert_close(found.double(), bent(x.detach().double(), y.double()), rtol=0, atol=0.05)


def test_autocast_changes_nothing(torch_library, pair):
    with torch.autocast(torch_library.device, torch.bfloat16):
        found = qt.rmsd(*pair)
    assert torch.equal(found, qt.rmsd(*pair))


@exhaustive
def test_plain_numbers_go_with_the_launch(torch_library, plans, rng):
    sets = problem(rng, "combined", 5, 37)
    mobile, target = torch_library.put(sets)
    for t in (0.2, 0.7):
        with operations_in_torch() as operations:
            found = qt.rmsd(mobile, target, "combined", t=t)
        np.testing.assert_allclose(found.cpu(), qj.numpy.rmsd(*sets, "combined", t=t), 1e-5)
        # Each of the two numbers becomes a tensor on the host.
        assert operations == {"launch": 1, "full": 2, "fill_": 2}
    assert [x.place for x in plans[0].variant.inputs[-2:]] == ["ByValue"] * 2 and len(plans) == 1


def test_float64_weights_from_numpy_leave_the_fit_in_float32(pair, rng):
    weights = rng.random(37) * 1e-60
    found = qt.rmsd(*pair, weights=weights)
    assert found.dtype == torch.float32
    right = qj.numpy.rmsd(*(x.cpu() for x in pair), weights=weights)
    np.testing.assert_allclose(found.cpu(), right, rtol=1e-5)


@exhaustive
def test_a_float64_target_from_numpy_is_told_once(pair):
    handover._warn_of_float64.cache_clear()
    with pytest.warns(RuntimeWarning, match="float64 NumPy array") as caught:
        found = [qt.rmsd(pair[0], np.float64(pair[1].cpu())) for _ in range(2)]
    assert len(caught) == 1 and found[0].dtype == torch.float64


def test_a_portable_trace_holds_none_of_our_operators(pair, plans):
    with qt.portable():
        traced = make_fx(lambda x, y: qt.rmsd(x, y))(*pair)
    assert "quatjax" not in traced.code and not plans
    assert_close(traced(*pair), qt.rmsd(*pair))


def test_threads_that_have_no_context(pair):
    given = dict(zip("xy", pair))
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda _: with_gradient(CALLS["rmsd"], given), range(8)))
    assert_close(found, [with_gradient(CALLS["rmsd"], given)] * 8, rtol=0, atol=0)


@pytest.mark.stand_in
def test_the_launch_goes_to_the_current_stream_and_waits_for_nothing(pair, monkeypatch):
    driver, (context, stream) = stand_in.driver(), (ctypes.c_void_p(), ctypes.c_void_p())
    driver.cuDevicePrimaryCtxRetain(ctypes.byref(context), 0)
    driver.cuCtxPushCurrent_v2(context)
    driver.cuStreamCreate(ctypes.byref(stream), 0)
    driver.cuCtxPopCurrent_v2(ctypes.byref(context))
    qt.rmsd(*pair)
    waits = stand_in.variable("waits").value
    monkeypatch.setattr(compat, "current_stream", lambda ordinal: stream.value)
    with_gradient(CALLS["rmsd"], dict(zip("xy", pair)))
    assert stand_in.variable("last_stream").value == stream.value
    assert stand_in.variable("waits").value == waits
    driver.cuCtxGetCurrent(ctypes.byref(context))
    assert context.value is None


@pytest.mark.stand_in
def test_a_capture_loads_no_kernel_but_uses_those_that_are_there(pair, plans, monkeypatch):
    launches, warm = stand_in.variable("launches"), qt.rmsd(*pair)
    monkeypatch.setattr(on_cuda, "is_capturing", lambda device: True)
    before = launches.value
    assert torch.equal(qt.rmsd(*pair), warm) and launches.value == before + 1
    assert_close(qt.rmsd(*pair, squared=True), warm**2)
    assert launches.value == before + 1 and len(plans) == 1


@pytest.mark.real_gpu
def test_a_side_stream_orders_the_launch(pair):
    x, y = pair
    expected, late = qt.rmsd(x, y), torch.zeros_like(x)
    torch.cuda.synchronize()
    with torch.cuda.stream(side := torch.cuda.Stream()):
        torch.cuda._sleep(100_000_000)
        found = qt.rmsd(late.copy_(x), y)
        assert not side.query()
    side.synchronize()
    assert torch.equal(found, expected)


@pytest.mark.real_gpu
@pytest.mark.parametrize("name", ["rmsd", "combined, superpose", "ragged, superpose"])
@pytest.mark.parametrize("length", [37, 40_000])
def test_a_cuda_graph_replays_both_passes(torch_library, name, length):
    given = torch_library.put(sample(CALLS[name], "float32", 3, length))
    with torch.cuda.stream(torch.cuda.Stream()):
        torch.cuda.synchronize()
        with_gradient(CALLS[name], given)
    torch.cuda.synchronize()
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        captured = with_gradient(CALLS[name], given)
    for _ in range(2):
        given["x"].mul_(1.5)
        graph.replay()
        assert_close(captured, with_gradient(CALLS[name], given), rtol=0, atol=0)


@pytest.mark.real_gpu
def test_a_device_that_is_not_the_current_one(pair):
    if torch.cuda.device_count() < 2:
        pytest.skip("it needs two GPUs")
    found = with_gradient(CALLS["rmsd"], {name: x.to("cuda:1") for name, x in zip("xy", pair)})
    assert torch.cuda.current_device() == 0 and found[1].device.index == 1
    assert_close(found, with_gradient(CALLS["rmsd"], dict(zip("xy", pair))), check_device=False)
