"""The Triton kernels: under Triton's interpreter, as sm_80 PTX on the emulator, and compiled."""

import functools
from unittest import mock

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import quatjax as qj
import quatjax.torch as qt
from quatjax._backends.torch import on_gpu, operators
from quatjax._backends.triton import launch
from tests.gpu.emulator import triton_kernels
from tests.gpu.emulator.triton_kernels import as_a_gpu, emulated, interpret
from tests.modes.test_segments import check_contract, small
from tests.problems import problem
from tests.reference import assert_contract, hard_pairs, nearest
from tests.tensors import floating, in_numpy, quiet, tensors

pytestmark = quiet
exhaustive = pytest.mark.exhaustive


@pytest.fixture(params=["interpreter", "emulator"])
def device(request):
    launches = mock.Mock(side_effect=interpret)
    with as_a_gpu(launches) if request.param == "interpreter" else emulated() as traffic:
        yield request.param
    assert traffic or launches.called, "no kernel ran"


@pytest.mark.parametrize("length", [1, 3, 16, 17, 255, 600, 4096, 5000])
@pytest.mark.parametrize(
    "options", [{}, {"scale": True, "reflection": True}, {"center": False}], ids=str
)
@exhaustive(length=[1, 3, 16, 17, 600, 4096, 5000])
@exhaustive(options=[{"center": False}, {"scale": True, "reflection": True}])
def test_the_accuracy_contract(device, rng, length, options):
    mobile, target = hard_pairs(rng, length, 3, np.float32, 100 if length > 500 else None)
    weights = np.float32(rng.uniform(0.1, 2, length) * 1e-30) if options else None
    fit = qt.align(
        *tensors(mobile, target),
        weights=weights if weights is None else torch.tensor(weights),
        **options,
    )
    assert_contract(in_numpy(fit), mobile, target, weights, **options)


@exhaustive
def test_a_million_points(rng):
    mobile, target = hard_pairs(rng, 1_000_000, 3, np.float32, 2)
    with emulated():
        assert_contract(in_numpy(qt.align(*tensors(mobile, target))), mobile, target)


@exhaustive
@pytest.mark.parametrize("weighted", [False, True])
def test_the_contract_in_segments(rng, weighted):
    def align(x, y, mode, segment_ids, weights, **options):
        ids, weights = (
            array if array is None else torch.tensor(array) for array in (segment_ids, weights)
        )
        return in_numpy(qt.align(*tensors(x, y), segment_ids=ids, weights=weights, **options))

    with emulated():
        check_contract(align, rng, np.float32, 3, True, weighted)


@exhaustive
def test_nearest_rotations_of_any_size(device, rng):
    matrices = rng.normal(size=(200, 3, 3))
    for unit in (1, 1e-30, 1e30):
        found = qt.nearest_rotation(torch.tensor(matrices * unit, dtype=torch.float32))
        assert_allclose(found, nearest(matrices).astype(float), atol=2e-5)


def _ragged(x, y, w, p, q, mask):
    ids = torch.arange(40) * 7 % 6 - 1
    given = {"segment_ids": ids, "num_segments": 4, "weights": w}
    return qt.superpose(x, y[0], **given), qt.rmsd(x, y[0], **given)


def _near_identity(points):
    return torch.eye(3) + 0.05 * points[..., None] * points.roll(1, -2)[..., None, :]


def _moved(x, y, w, p, q, mask):
    fit, ids = qt.align(x, y, scale=True), torch.arange(40) * 7 % 6 - 1
    poses = torch.cat([_near_identity(x), y[..., None]], -1)
    frames = fit.apply_frames(p), fit.apply_frames(poses[..., :3]), fit.apply_poses(poses)
    return fit.apply(y), fit.apply(y[0], segment_ids=ids), *frames


CALLS = {
    "rmsd": lambda x, y, w, p, q, mask: [qt.rmsd(x, y[0])],
    "superpose": lambda x, y, w, p, q, mask: [
        qt.superpose(x, y, weights=w, mask=mask, scale=True, reflection=True)
    ],
    "align": lambda x, y, w, p, q, mask: floating(
        qt.align(x[:, None].flip(-1).mT.contiguous().mT, y, weights=w)
    ),
    "nearest": lambda x, y, w, p, q, mask: [qt.nearest_rotation(x[:, :3])],
    "qfa": lambda x, y, w, p, q, mask: floating(qt.align(p, q, "qfa", weights=w, mask=mask)),
    "mean": lambda x, y, w, p, q, mask: floating(qt.mean_rotation(p[:, :5] + 1)),
    "ragged": _ragged,
    "matrices": lambda x, y, w, p, q, mask: [
        qt.superpose(_near_identity(x), _near_identity(y), "qfa", weights=w)
    ],
    "apply": _moved,
}


def sample(rng, dtype=np.float32):
    x, y = problem(rng, "3d", 5, 40, dtype)
    arrays = x, y, rng.uniform(1, 3, 40).astype(dtype), *problem(rng, "qfa", 5, 40, dtype)
    return tensors(*arrays, rng.random((5, 40)) < 0.8)


def with_gradients(call, given, twice=False):
    results = call(*given)
    loss = sum(array.sin().sum() for array in results)
    gradients = torch.autograd.grad(loss, given[:-1], allow_unused=True, create_graph=twice)
    gradients = [array for array in gradients if array is not None]
    if twice:
        return with_gradients(lambda *_: gradients, given)
    return [array.detach().double() for array in (*results, *gradients)]


@pytest.mark.parametrize("name", CALLS)
@exhaustive(name=["align", "nearest", "mean", "ragged", "matrices", "apply"])
@exhaustive(name=["superpose", "qfa"], device="emulator")
def test_values_and_gradients_as_in_float64(device, name):
    """float64 takes tensor operations, which other tests hold to finite differences."""
    for twice in (False, True):
        found, expected = (
            with_gradients(CALLS[name], sample(np.random.default_rng(0), dtype), twice)
            for dtype in (np.float32, np.float64)
        )
        for array, right in zip(found, expected, strict=True):
            assert_close(
                array,
                right,
                rtol=0,
                atol=(2e-3 if twice else 1e-4) * max(1, right.abs().max().item()),
            )


@exhaustive
def test_bad_items_padding_and_ties(device, rng):
    x, y, w, ragged = small(rng, np.float32)
    given = {k: array if np.isscalar(array) else torch.tensor(array) for k, array in ragged.items()}
    for name in ("rmsd", "superpose"):
        found = getattr(qt, name)(*tensors(x, y), weights=torch.tensor(w), **given)
        assert_allclose(
            found.detach(), getattr(qj.numpy, name)(x, y, weights=w, **ragged), atol=1e-5
        )
    x, y = (
        array / np.abs(array).max((1, 2), keepdims=True).clip(1e-30)
        for array in hard_pairs(rng, 20, 3, np.float32)
    )
    x[0, 3], y[1, 0] = np.nan, np.inf
    moved = qt.superpose(*(given := tensors(x, y)))
    assert moved[:2].isnan().all() and moved[2:].isfinite().all()
    assert all(
        array.isfinite().all() for array in torch.autograd.grad(moved[2:].square().sum(), given)
    )


class Launches(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, operation, _, arguments=(), keywords=None):
        self.names += [] if operation.is_view else [operation.name()]
        return operation(*arguments, **keywords or {})


@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
@exhaustive(half=torch.bfloat16)
def test_one_launch_each_way_in_half_precision(rng, half):
    x, y, w, _, _, mask = sample(rng)
    x, y, w = x.detach().to(half).requires_grad_(), y.detach().to(half), w.detach()
    call = functools.partial(qt.superpose, weights=w, mask=mask, scale=True, reflection=True)
    launches = mock.Mock(side_effect=interpret)
    with as_a_gpu(launches), Launches() as seen:
        moved = call(x, y)
        (gradient,) = torch.autograd.grad(moved, x, y)
    assert seen.names == ["quatjax::fit_points", "quatjax::pull_back_points"]
    assert launches.call_count == 2 and moved.dtype == gradient.dtype == half
    expected = call(x, y)
    assert_close(
        (moved, gradient), (expected, *torch.autograd.grad(expected, x, y)), atol=0.03, rtol=0.02
    )


@pytest.mark.parametrize("method", ["apply", "apply_frames", "apply_poses", "matrices"])
def test_each_motion_and_matrices_take_one_launch_each_way(rng, method):
    x, y = (array.detach() for array in sample(rng)[:2])
    fit, frames = qt.align(x, y), _near_identity(x)
    data = {"apply": x, "apply_poses": torch.cat([frames, y[..., None]], -1)}.get(method, frames)
    call = getattr(fit, method, lambda mobile: qt.rmsd(mobile, frames[:1], "qfa"))
    bar, launches = torch.ones_like(call(data)), mock.Mock(side_effect=interpret)
    given = data.clone().requires_grad_()
    with as_a_gpu(launches), Launches() as seen:
        torch.autograd.grad(call(given), given, bar)
    assert len(seen.names) == launches.call_count == 2


@exhaustive
def test_motions_prove_themselves_and_fall_back(rng):
    given = sample(rng)
    expected = with_gradients(CALLS["apply"], given)
    with as_a_gpu(interpret, proven=False):
        assert_close(with_gradients(CALLS["apply"], given), expected, atol=1e-3, rtol=1e-3)
    with (
        as_a_gpu(mock.Mock(side_effect=RuntimeError)),
        pytest.warns(RuntimeWarning, match="failed"),
    ):
        assert_close(with_gradients(CALLS["apply"], given), expected, atol=1e-3, rtol=1e-3)


@exhaustive
def test_offsets_beyond_32_bits(rng):
    """Only the pages that are touched take memory."""
    x, y = (torch.tensor(array).half() for array in problem(rng, "3d", 3, 3))
    room = torch.empty(2**31 + 16, dtype=torch.float16)
    for strides in ((2**30, 3, 1), (3, 2**30, 1)):
        with as_a_gpu(interpret):
            found = qt.rmsd(room.as_strided(x.shape, strides).copy_(x), y)
        assert_close(found, qt.rmsd(x, y))


@exhaustive
def test_torch_compile_records_the_kernels(rng):
    torch.compiler.reset()
    given = sample(rng)
    compiled = torch.compile(CALLS["superpose"], fullgraph=True, backend="aot_eager")
    launches = mock.Mock(side_effect=interpret)
    with as_a_gpu(launches):
        found = with_gradients(compiled, given)
    assert launches.call_count == 2
    assert_close(found, with_gradients(CALLS["superpose"], given), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("target", triton_kernels.TARGETS)
@pytest.mark.parametrize("name", CALLS)
@exhaustive(name=[name for name in CALLS if name != "rmsd"])
@exhaustive(target=["sm_90", "gfx942"])
def test_no_register_spills(rng, name, target):
    warp = triton_kernels.TARGETS[target][2]
    # Registers hardly depend on the tile, and each compilation takes seconds.
    lengths = (10, 214, 3341, 10_000) if (name, target) == ("superpose", "sm_80") else (214,)
    tiles = {launch.tile_for(length, warp) for length in lengths}
    spilled = []

    def run(*given):
        plan = launch.plan(*given, warp)
        spilled.extend(
            triton_kernels.compiled(plan._replace(tile=x), target).spilled for x in tiles
        )
        given[2].update(operators._by_tensors(*given[:2]))

    with as_a_gpu(run):
        with_gradients(CALLS[name], sample(rng))
    assert spilled and not any(spilled)


@pytest.mark.parametrize("name", CALLS)
@exhaustive(name=[name for name in CALLS if name not in ("rmsd", "mean", "apply")])
def test_right_kernels_prove_themselves_once(rng, name):
    launches, given = mock.Mock(side_effect=interpret), sample(rng)
    with as_a_gpu(launches, proven=False):
        with_gradients(CALLS[name], given)
        first = launches.call_count
        with_gradients(CALLS[name], given)
        assert first - (launches.call_count - first) == len(on_gpu._proven) >= 2


@pytest.mark.parametrize("length", [1, 2, 16, 17, 513, 5000])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16], ids=str)
@exhaustive
def test_the_proof_passes_for_any_first_call(length, dtype):
    mobile, target = torch.randn(2, 3, length, 3, dtype=dtype)
    options = {"mask": torch.ones(length, dtype=bool), "scale": True, "reflection": True}
    for given in ({}, options):
        with as_a_gpu(interpret, proven=False):
            qt.superpose(mobile.requires_grad_(), target, **given).sum().backward()
            assert len(on_gpu._proven) == 2


def slightly_wrong(kernel, request, results):
    results.update(operators._by_tensors(kernel, request))
    for name in results.keys() & {"mobile_bar"}:
        results[name] *= 1.01


@pytest.mark.parametrize("run", [slightly_wrong, mock.Mock(side_effect=RuntimeError("no ptxas"))])
def test_a_wrong_kernel_warns_once_and_falls_back(rng, run):
    given = sample(rng)
    expected = with_gradients(CALLS["superpose"], given)
    with as_a_gpu(run, proven=False):
        with pytest.warns(RuntimeWarning, match="Triton kernels failed.*gpu-report") as caught:
            found = with_gradients(CALLS["superpose"], given)
        with_gradients(CALLS["qfa"], given)
    assert len(caught) == 1
    assert_close(found, expected, atol=1e-4, rtol=1e-4)


def test_no_proof_in_a_capture_or_a_trace_and_none_when_turned_off(rng, monkeypatch):
    x, y = tensors(*problem(rng, "3d", 3, 9))
    launches, expected = mock.Mock(), qt.rmsd(x, y)
    with as_a_gpu(launches, proven=False):
        with mock.patch.object(on_gpu, "is_capturing", return_value=True):
            assert_close(qt.rmsd(x, y), expected)
        make_fx(lambda x, y: qt.rmsd(x, y), tracing_mode="fake")(x, y)
        monkeypatch.setenv("QUATJAX_TRITON", "0")
        monkeypatch.setattr(on_gpu, "_is_enabled", on_gpu._is_enabled.__wrapped__)
        assert_close(qt.rmsd(x, y), expected)
    assert not launches.called
