"""quatjax.torch, on the native kernels and in the tensor operations that other devices run."""

import subprocess
import sys

import jax
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.utils._python_dispatch import TorchDispatchMode

import quatjax as qj
import quatjax.torch as qt
from quatjax._backends.torch import backend as on_tensors
from tests.modes.test_derivatives import CUBE
from tests.problems import problem
from tests.reference import assert_contract, hard_pairs, nearest, rotations
from tests.tensors import in_numpy, quiet, tensors

pytestmark = quiet
exhaustive = pytest.mark.exhaustive


@pytest.mark.parametrize("precision", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("dimension", "length"), [(2, 9), (3, 1), (3, 3), (3, 255), (3, 4096), (4, 12)]
)
def test_the_accuracy_contract(either_route, rng, precision, dimension, length):
    mobile, target = hard_pairs(rng, length, dimension, precision, 60 if length > 999 else 300)
    weights = rng.uniform(0.1, 2, length)
    for given, options in ((None, {}), (weights, {"scale": True, "reflection": True})):
        fit = qt.align(*tensors(mobile, target), f"{dimension}d", weights=given, **options)
        assert_contract(in_numpy(fit), mobile, target, given, **options)


@exhaustive
def test_a_million_points(either_route, rng):
    mobile, target = hard_pairs(rng, 1_000_000, 3, np.float32, 4)
    assert_contract(in_numpy(qt.align(*tensors(mobile, target))), mobile, target)


@pytest.mark.parametrize("dimension", [2, 3, 4])
def test_nearest_rotation(either_route, rng, dimension):
    matrices = np.array(
        [np.eye(dimension), *rotations(rng, 1, dimension), rng.normal(size=(dimension,) * 2)]
    )
    for unit in (1, 1e-30, 1e30):
        found = qt.nearest_rotation(torch.tensor(matrices * unit, dtype=torch.float32))
        assert_allclose(found, nearest(matrices).astype(float), atol=4e-6)
    assert torch.autograd.gradcheck(qt.nearest_rotation, tensors(matrices), fast_mode=True)


def test_ties_padding_and_bad_items_as_in_jax(either_route, rng):
    cloud, other = rng.normal(size=(2, 8, 3))
    line = cloud * [1, 0, 0] @ rotations(rng, 1)[0]
    pairs = [(CUBE, CUBE), (cloud, cloud), (line, other), (0 * cloud + 1, cloud)]
    pairs += [(cloud, other)] * 3
    mobile, target = np.float32(pairs).swapaxes(0, 1).copy()
    mask = np.ones((7, 8), np.float32)
    mask[4, 5:] = mask[5] = 0
    mobile[4, 6:] = target[mask == 0] = mobile[6, 0] = np.nan
    weights, direction = np.float32(rng.uniform(1, 2, 8)), np.float32(rng.normal(size=mobile.shape))

    def loss(module, x, y, w, direction):
        moved, rmsd = (f(x, y, weights=w, mask=mask) for f in (module.superpose, module.rmsd))
        return (moved * direction).sum() + rmsd.sum()

    arguments = tensors(mobile, target, weights)
    found = torch.autograd.grad(loss(qt, *arguments, torch.tensor(direction)), arguments)
    expected = jax.grad(lambda *given: loss(qj, *given, direction), (0, 1, 2))(
        mobile, target, weights
    )
    for result, right in zip(found, expected):
        assert_allclose(result, right, atol=2e-5, equal_nan=False)
    fit, right = (
        qt.align(*arguments[:2], mask=torch.tensor(mask)),
        qj.numpy.align(mobile, target, mask=mask),
    )
    for name in ("rmsd", "valid", "translation"):
        assert_allclose(getattr(in_numpy(fit), name), getattr(right, name), atol=1e-5)


def test_weights_of_any_size(either_route, rng):
    x, y = tensors(*problem(rng, "3d", 3, 9))
    weights = torch.tensor(rng.uniform(1, 2, 9))
    expected = qt.rmsd(x, y, weights=weights)
    for scaled in (weights * 1e-200, (weights * 1.5e-38).float(), weights * 1e200):
        torch.testing.assert_close(qt.rmsd(x, y, weights=scaled), expected)


@pytest.mark.parametrize("targets", [slice(None), 0])
def test_the_plain_call_is_the_same_as_one_with_options(either_route, rng, targets):
    mobile, target = problem(rng, "3d", 4, 9)
    pair = tensors(mobile, target[targets])

    def results(**options):
        fit, moved = qt.align(*pair, **options), qt.superpose(*pair, **options)
        loss = qt.rmsd(*pair, **options).sum() + (moved**3).sum() + fit.translation.sum()
        assert not fit.gap.requires_grad
        return fit.rotation, fit.gap, moved, *torch.autograd.grad(loss, pair)

    torch.testing.assert_close(results(), results(center=True))


def test_refusals():
    x = torch.ones(5, 3)
    for arguments, options, message in [
        ((x, x[:4]), {}, "target has N = 4"),
        ((x, x, "3D"), {}, "expected one of '2d', '3d', '4d'"),
        ((x, x), {"weights": -x[:, 0]}, "weights holds -1"),
        ((x, x), {"mask": torch.arange(5)}, "For indices"),
        ((x, x.to("meta")), {}, "target is on meta"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            qt.rmsd(*arguments, **options)


def test_function_transforms(rng):
    x, y = tensors(*problem(rng, "3d", 4, 7, float))
    (expected,) = torch.autograd.grad(qt.rmsd(x, y).sum(), x)
    torch.testing.assert_close(torch.func.vmap(torch.func.grad(qt.rmsd))(x, y), expected)
    slope = torch.func.jvp(lambda x: qt.rmsd(x, y).sum(), (x,), (y,))[1]
    torch.testing.assert_close(slope, (expected * y).sum())
    torch.testing.assert_close(torch.func.vmap(qt.align)(x, y).matrix, qt.align(x, y).matrix)
    slow, fast = (
        torch.autograd.functional.jacobian(lambda x: qt.superpose(x, y[0]), x[0], vectorize=flag)
        for flag in (False, True)
    )
    torch.testing.assert_close(slow, fast)


@pytest.mark.parametrize(
    ("native", "compiler"),
    [
        (True, "aot_eager"),
        *(
            pytest.param(*case, marks=exhaustive)
            for case in [(True, "inductor"), (False, "aot_eager")]
        ),
    ],
)
def test_compile(rng, monkeypatch, native, compiler):
    monkeypatch.setattr(on_tensors, "_HAS_KERNELS", native)
    x, y, w = tensors(*problem(rng, "3d", 4, 7), np.float32(rng.uniform(1, 2, 7)))

    def loss(x, y, w):
        fit = qt.align(x, y[0], weights=w, mask=w > 1.1, scale=True)
        rest = qt.superpose(x, y).square().sum() + qt.rmsd(x, y).sum() if native else 0
        return fit.apply(x).square().sum() + fit.quaternion.sum() + rest

    torch.compiler.reset()
    found, expected = (
        torch.autograd.grad(f(x, y, w), (x, y, w))
        for f in (torch.compile(loss, fullgraph=True, backend=compiler), loss)
    )
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4)


def test_other_devices_never_wait_or_multiply_matrices():
    seen = set()

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, operation, _, arguments=(), keywords=None):
            seen.add(operation.__name__.partition(".")[0])
            return operation(*arguments, **keywords or {})

    x, w = (torch.empty(shape, device="meta", requires_grad=True) for shape in ((5, 9, 3), 9))
    with Watch():
        moved = qt.superpose(x, x[0], weights=w, mask=w.detach(), scale=True)
        (moved.sum() + qt.rmsd(x, x).sum() + qt.nearest_rotation(x[:, :3]).sum()).backward()
    assert (moved.device.type, x.grad.shape) == ("meta", x.shape)
    assert "mul" in seen
    assert not [name for name in seen if "mm" in name or "linalg" in name or "local_scalar" in name]


def test_other_devices_take_at_most_500_operations():
    computed = []

    class Count(TorchDispatchMode):
        def __torch_dispatch__(self, operation, _, arguments=(), keywords=None):
            computed.append(not operation.is_view)
            return operation(*arguments, **keywords or {})

    x, y = (
        torch.empty(64, 214, 3, device="meta", requires_grad=needed) for needed in (True, False)
    )
    with Count():
        (qt.superpose(x, y) - y).square().mean().backward()
    assert 0 < sum(computed) <= 500


@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16])
def test_half_precision_and_autocast(either_route, rng, half):
    x, y = (torch.tensor(array).to(half).requires_grad_() for array in problem(rng, "3d", 3, 20))
    expected = qt.superpose(x.float(), y.float())
    with torch.autocast("cpu", half):
        moved, rmsd = qt.superpose(x, y), qt.rmsd(x, y)
    assert torch.equal(moved, expected.to(half))
    assert torch.equal(rmsd, qt.rmsd(x.float(), y.float()))
    assert torch.autograd.grad(moved.sum() + rmsd.sum(), x)[0].dtype == half


def test_the_methods_of_a_fit(rng):
    mobile, target = problem(rng, "3d", 3, 8)
    fit, expected = (
        qt.align(*tensors(mobile, target), scale=True),
        qj.numpy.align(mobile, target, scale=True),
    )
    poses = np.float32(np.tile(np.eye(4), (2, 1, 1)))
    for method in (
        lambda f: f.inverse()[1].apply(mobile[0]),
        lambda f: f.apply_poses(poses),
        lambda f: f.apply_frames([[1, 0, 0, 0]]),
        lambda f: f.matrix,
    ):
        assert method(fit).requires_grad
        assert_allclose(method(fit).detach(), method(expected), atol=1e-5)


IN_WORKERS = """
import sys, torch, quatjax.torch as qt
x = torch.randn(3000, 50, 3, requires_grad=True)
qt.align(x, x[0]).inverse().apply(x).sum().backward()
expected = qt.rmsd(x, x[0]).detach()
loader = torch.utils.data.DataLoader(
    [0, 1], num_workers=2, multiprocessing_context="fork", timeout=60,
    collate_fn=lambda _: qt.rmsd(x.detach(), x[0].detach()),
)
assert all(torch.allclose(found, expected, atol=1e-5) for found in loader)
assert "jax" not in sys.modules
"""


def test_forked_workers_and_no_jax():
    subprocess.run([sys.executable, "-c", IN_WORKERS], check=True)
