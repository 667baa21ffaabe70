"""Weights, masks and objects as users bring them, and the conveniences of a fit."""

import importlib.metadata

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

import quatjax as qj
import quatjax.numpy as qn
from quatjax._kernels.weights import narrowed
from tests.problems import MODES, problem
from tests.reference import Reference

X, Y = problem(np.random.default_rng(0), "3d", 3, 10)
KEPT = np.arange(10) < 7


@pytest.mark.parametrize("mode", ["3d", "qfa"])
@pytest.mark.exhaustive(route="jax", dtype=np.float64)
def test_the_scale_of_the_weights_changes_only_the_score(route, dtype, rng, mode):
    mobile, target = problem(rng, mode, 1, 8, dtype)
    # Few digits, so that subnormal numbers hold them too.
    weights = rng.integers(8, 16, 8) / 16
    ranges = {np.float32: (-140, -126, 0, 100, 127), np.float64: (-1066, -166, -126, 133, 1023)}
    for precision, exponents in ranges.items():
        factors = 2.0 ** np.array([0, *exponents])
        scaled = (factors[:, None] * weights).astype(precision)
        fit = jax.device_get(qj.align(mobile, target, mode, weights=scaled))
        assert fit.valid.all()
        for field in (fit.rmsd, fit.quaternion, fit.translation, fit.gap):
            assert_allclose(field, np.broadcast_to(field[0], field.shape), atol=2e-6)
        in_range = np.abs(np.log2(factors)) < np.finfo(dtype).maxexp - 20
        assert_allclose(fit.score[in_range] / factors[in_range], fit.score[0], rtol=1e-6)


def test_boltzmann_weights_in_every_function(route):
    weights = np.exp(-np.linspace(115, 117, 10))
    calls = [
        lambda w: qj.pairwise_rmsd(X, weights=w),
        lambda w: qj.trajectory.rmsf(X, Y[0], weights=w),
        lambda w: qj.trajectory.stream_rmsd(X, Y[0], weights=w),
        lambda w: qj.eigen.cross_covariance(X, Y, weights=1e30 * w) / np.float32(1e30 * w.sum()),
    ]
    for call in calls:
        assert_allclose(call(weights), call(weights / weights.sum()), atol=1e-5)


def test_the_gradient_by_weights_of_any_scale():
    gradient = jax.jit(jax.grad(lambda w: qj.rmsd(X[0], Y[0], weights=w)))
    weights = np.linspace(1, 2, 10, dtype=np.float32)
    for factor in (2.0**-100, 2.0**100):
        assert_allclose(gradient(weights * factor) * factor, gradient(weights), rtol=1e-5)


class TestMasks(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_zeros_and_ones_of_any_type(self):
        rmsd = self.variant(lambda weights, mask: qj.rmsd(X, Y, weights=weights, mask=mask))
        expected = Reference(X, Y, KEPT).rmsd.astype(np.float32)
        for kind in (np.float32, np.int32, np.uint8, jnp.bfloat16):
            for mask in (KEPT.astype(kind), jnp.asarray(KEPT, kind)):
                chex.assert_trees_all_close(rmsd(None, mask), expected, rtol=1e-5)
        chex.assert_trees_all_close(rmsd(KEPT, None), expected, rtol=1e-5)


def test_other_masks_are_refused():
    for mask in (np.arange(10), jnp.arange(10), KEPT / 2, np.where(KEPT, 1, np.nan)):
        with pytest.raises(TypeError, match=r"mask is of type .* and holds .*np\.isin"):
            qj.rmsd(X, Y, mask=mask)
    with pytest.raises(ValueError, match=r"weights .*\(10, 1\).*pass weights\[\.\.\., 0\]"):
        qj.rmsd(X, Y, weights=np.ones((10, 1)))


def test_scipy_rotations_are_frames(rng):
    frames, turn = Rotation.random(6, rng), Rotation.from_rotvec([0.3, 0.2, 0.1])
    fit = qn.align(frames, turn * frames, "qfa")
    assert_allclose(fit.rotation, turn.as_matrix(), atol=1e-12)
    assert_allclose(qj.mean_rotation(list(frames)).rotation, frames.mean().as_matrix(), atol=1e-6)
    assert qj.quaternion.angle(fit.apply_frames(frames), turn * frames).max() < 1e-6
    with pytest.raises(TypeError, match=r"mobile is a SciPy Rotation.*mode 'qfa'"):
        qj.align(frames, frames)


def test_tensors_beside_lists_and_numbers():
    import torch

    points, identity = torch.eye(3), torch.tensor([1.0, 0, 0, 0])
    assert_array_equal(qj.quaternion.slerp(identity, identity, 0.5), identity)
    for mobile, target in ((points, points.tolist()), ([points.bfloat16()], points)):
        rmsd = qn.rmsd(mobile, target, weights=torch.ones(3), mask=torch.ones(3))
        assert rmsd.dtype == np.float32 and rmsd < 1e-6
    for mobile in (points.clone().requires_grad_(), [points.clone().requires_grad_()]):
        with pytest.raises(TypeError, match=r"mobile .* requires a gradient.*mobile\.detach\(\)"):
            qj.rmsd(mobile, points)


@pytest.mark.exhaustive(route="jax", dtype=np.float64)
def test_a_line_gets_the_shortest_turn(route, dtype, rng):
    a, b = rng.normal(size=(2, 2000, 1, 3))
    b[:100] = -a[:100] + np.geomspace(1e-3, 1, 100)[:, None, None] * b[:100]
    a, b = a.astype(dtype), b.astype(dtype)
    shortest = [Rotation.align_vectors(y, x)[0].magnitude() for x, y in zip(a[:300], b[:300])]
    along = np.array([[-1.3], [0.1], [0.7], [2.1]], dtype)
    for fit in (qj.align(a, b, center=False), qj.align(along * a, along * b)):
        turns = Rotation.from_quat(np.asarray(fit.quaternion, float), scalar_first=True)
        assert_allclose(turns[:300].magnitude(), shortest, atol=1e-5)
        assert_allclose((turns.as_rotvec() * a[:, 0]).sum(-1)[100:], 0, atol=1e-3)
    assert qj.superpose(a, -a, center=False) == pytest.approx(-a, abs=1e-5)


@pytest.mark.parametrize("fit", [True, False])
def test_the_mean_square_is_smooth_at_a_perfect_fit(rng, fit):
    target, direction = Y[0], rng.normal(size=Y[0].shape).astype(np.float32)
    free = direction
    if fit:
        # The curvature is that of the part of the direction which no rigid motion takes up.
        rigid = [np.broadcast_to(axis, target.shape) for axis in np.eye(3)]
        rigid += [np.cross(axis, target) for axis in np.eye(3)]
        basis = np.linalg.qr(np.reshape(rigid, (6, -1)).T)[0]
        free = direction.ravel() - basis @ (basis.T @ direction.ravel())
    gradient = jax.grad(lambda x: qj.rmsd(x, target, fit=fit, squared=True))
    _, change = jax.jit(lambda x: jax.jvp(gradient, (x,), (direction,)))(target)
    assert_allclose((change * direction).sum(), 2 * (free**2).sum() / len(target), rtol=1e-4)


@pytest.mark.parametrize(("mode", "options"), [MODES[i] for i in (1, 3, 7, 9)], ids=str)
@pytest.mark.exhaustive(mode=["combined", "qfa4d"])
def test_squared_is_the_square(rng, mode, options):
    data = problem(rng, mode, 2, 5)
    for given in (data, jax.device_put(data)):
        square = qj.rmsd(*given, mode, squared=True)
        assert_allclose(square, np.square(qn.rmsd(*data, mode)), rtol=1e-5)


def test_align_core_settles():
    rng = np.random.default_rng(0)
    target = 10 * rng.normal(size=(4000, 12, 3)).astype(np.float32)
    mobile = (target + rng.standard_t(2, target.shape)).astype(np.float32)
    # Among these are three in which one point would leave and return for ever.
    mobile, target = mobile[500:1400], target[500:1400]
    fit, kept = jax.device_get(qj.trajectory.align_core(mobile, target))
    assert fit.valid.all()
    distance = np.linalg.norm(fit.apply(mobile) - target, axis=-1)
    assert (np.where(kept, distance, 0).max(-1) < np.where(kept, np.inf, distance).min(-1)).all()
    assert kept[distance < 2.999 * np.sort(distance)[:, 6:7]].all()


@pytest.mark.parametrize("module", [qj, qn], ids=["jax", "numpy"])
def test_nothing_undoes_a_scale_of_zero(module):
    undone = module.align(X[:2], np.stack([np.ones_like(Y[0]), Y[1]]), scale=True).inverse()
    assert_array_equal(undone.valid, [False, True])
    assert_array_equal(np.isnan(undone.apply(Y[0])).all((1, 2)), [True, False])


@pytest.mark.parametrize("module", [qj, qn], ids=["jax", "numpy"])
@pytest.mark.exhaustive(module=qj)
def test_indexing_and_printing_a_fit(module):
    fit = module.align(X[:, None], Y[:2])
    for index in (2, -1, (1, 0), (..., 1), slice(1, None), [2, 0], None, np.eye(3, 2, dtype=bool)):
        expected = qn.align(
            *(
                x[(*np.index_exp[index], slice(None), slice(None))]
                for x in np.broadcast_arrays(X[:, None], Y[:2])
            )
        )
        chex.assert_trees_all_close(fit[index], expected, atol=1e-5)
    for index in (3, (0, 0, 0)):
        with pytest.raises(IndexError):
            fit[index]
    assert [each.rmsd.shape for each in fit] == [(2,)] * 3
    assert (
        repr(fit[0, 0])
        == f"Alignment(3D, batch (), float32, rmsd {fit.rmsd[0, 0]:.4g}, 1 of 1 valid)"
    )
    assert "(3, 2)" in repr(jax.eval_shape(lambda fit: fit, fit))


def test_version():
    assert qj.__version__ == importlib.metadata.version("quatjax")


def test_one_trace_serves_every_value():
    chex.clear_trace_counter()
    loss = jax.jit(chex.assert_max_traces(lambda x, mask: qj.rmsd(x, Y, mask=mask), n=1))
    assert loss(X, 1.0 * KEPT)[0] != loss(X, 1.0 * ~KEPT)[0]


@pytest.mark.parametrize("spread", [1, 12, 600])
def test_float64_weights_under_a_mask_that_broadcasts_them(rng, spread):
    x, y = np.float32(rng.normal(size=(7, 1, 30, 3))), np.float32(rng.normal(size=(5, 30, 3)))
    weights, mask = 1e-40 * np.exp(-spread * rng.random((7, 1, 30))), rng.random((5, 30)) < 0.7
    own = np.where(mask, weights, 0)
    right = qj.numpy.rmsd(np.float64(x), y, weights=own / own.max(-1, keepdims=True))
    assert_allclose(qj.numpy.rmsd(x, y, weights=weights, mask=mask), right, atol=1e-5)
    # The weights are copied for each item only if no one factor suits all items that share them.
    assert narrowed(weights, mask, x.dtype)[0].shape == (own if spread > 99 else weights).shape
