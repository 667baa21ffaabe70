"""Derivatives against finite differences, forward against reverse, and float32 against float64."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxpr_as_fun
from jax.flatten_util import ravel_pytree

import quatjax as qj
from tests.problems import MODES, problem
from tests.reference import rotations

CUBE = np.array(list(itertools.product([-1.0, 1.0], repeat=3)))


def flat(tree):
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves(tree)])


def random_like(rng, tree):
    return jax.tree.map(lambda x: rng.normal(size=x.shape).astype(x.dtype), tree)


def floating(fit, without=()):
    names = (field.name for field in dataclasses.fields(fit))
    return [getattr(fit, name) for name in names if name not in ("valid", "reflected", *without)]


def derivatives(function, arguments, second=True):
    """A map from a point and a direction to the loss, its gradient, and their changes."""

    def loss(arguments):
        results = ravel_pytree(function(*arguments))[0]
        return results @ random_like(np.random.default_rng(1), results)

    def first(point, direction):
        return jax.value_and_grad(loss)(point), (jax.jvp(loss, [point], [direction])[1], None)

    def both(point, direction):
        return jax.jvp(jax.value_and_grad(loss), [point], [direction])

    # Run one operation at a time, these programs take a fraction of their compilation time.
    with jax.disable_jit():
        program, shapes = jax.make_jaxpr(both if second else first, return_shape=True)(
            arguments, arguments
        )
    run = jaxpr_as_fun(program)
    return lambda *inputs: jax.tree.structure(shapes).unflatten(run(*jax.tree.leaves(inputs)))


def assert_right(function, arguments, second=True, step=1e-6, tolerance=1e-6):
    evaluate = derivatives(function, arguments, second)
    direction = random_like(np.random.default_rng(2), arguments)
    (_, gradient), (slope, bend) = jax.device_get(evaluate(arguments, direction))
    ahead, behind = (
        evaluate(jax.tree.map(lambda x, d, h=h: x + h * d, arguments, direction), direction)[0]
        for h in (step, -step)
    )
    assert flat(gradient) @ flat(direction) == pytest.approx(slope, rel=1e-10)
    assert (ahead[0] - behind[0]) / (2 * step) == pytest.approx(slope, rel=tolerance)
    if second:
        expected = (flat(ahead[1]) - flat(behind[1])) / (2 * step)
        np.testing.assert_allclose(flat(bend), expected, atol=tolerance * np.abs(expected).max())


@pytest.mark.parametrize("mode", ["2d", "3d", "4d"])
@pytest.mark.exhaustive(backend="jax", mode=["2d", "4d"])
@pytest.mark.exhaustive(mode=["2d", "4d"])
def test_every_field_of_a_point_fit(backend, x64, rng, mode):
    def fields(x, y, w):
        return floating(qj.align(x, y, mode, weights=w, scale=mode != "4d"))

    mobile, target = problem(rng, mode, 2, 6, float)
    assert_right(fields, (mobile, target, rng.uniform(1, 2, 6)))


@pytest.mark.parametrize(("mode", "options"), MODES[3:], ids=str)
@pytest.mark.exhaustive(options=[{"measure": "chord"}, {"measure": "median"}])
@pytest.mark.exhaustive(mode="combined", options={})
@pytest.mark.exhaustive(mode=["qfa4d", "combined"])
@pytest.mark.exhaustive(options={"measure": "geodesic"})
def test_fits_of_frames(x64, rng, mode, options):
    def fields(x, y, w):
        fit = qj.align(x, y, mode, weights=w, **options)
        return fit.rotation, fit.translation, fit.rmsd, fit.score

    mobile, target = problem(rng, mode, 2, 6, float)
    second = options.get("measure") != "chord" and "blend" not in options
    assert_right(fields, (mobile, target, rng.uniform(1, 2, 6)), second)


@pytest.mark.exhaustive
def test_frames_as_matrices_and_their_gap(backend, x64, rng):
    frames = rotations(rng, 5) + 0.05 * rng.normal(size=(5, 3, 3))
    assert_right(lambda x: floating(qj.mean_rotation(x)), (frames,), second=False)


@pytest.mark.exhaustive
def test_median_that_sits_on_a_frame(x64, rng):
    frames = problem(rng, "qfa", 1, 4, float)[0]
    weights = np.array([5.0, 1, 1, 1])
    assert_right(
        lambda x: qj.mean_rotation(x, measure="median", weights=weights).rotation, (frames,), False
    )


@pytest.mark.exhaustive
def test_blend_of_points_and_frames(x64, rng):
    mobile, target = problem(rng, "combined", 1, 6, float)

    def fields(t, sigma):
        fit = qj.align(mobile, target, "combined", t=t, sigma=sigma)
        return fit.rotation, fit.score

    assert_right(fields, (np.array(0.3), np.array(1.2)), second=False)


@pytest.mark.exhaustive
def test_options_and_other_functions(x64, rng):
    mobile, target = problem(rng, "3d", 2, 6, float)
    mobile[0, :, 0] *= -1

    def results(x, y, w):
        return (
            qj.superpose(x, y[0], reflection=True, center=False),
            qj.rmsd(x, y, fit=False, weights=w),
            qj.eigen.cross_covariance(x, y, weights=w),
            qj.pairwise_rmsd(x, y),
        )

    assert_right(results, (mobile, target, rng.uniform(1, 2, 6)), second=False)


@pytest.mark.parametrize("dimension", [2, 3, 4])
@pytest.mark.exhaustive(backend="jax", dimension=[2, 4])
def test_nearest_rotation(backend, x64, rng, dimension):
    # Exact rotations have equal singular values, where autodiff of the SVD fails.
    matrices = [np.eye(dimension), *rotations(rng, 2, dimension), rng.normal(size=(dimension,) * 2)]
    assert_right(qj.nearest_rotation, (np.array(matrices),))


@pytest.mark.exhaustive
def test_eigensystem(x64, rng):
    assert_right(
        lambda m: (qj.eigen.eigvalsh4(m), qj.eigen.top_eigenpair(m)), (rng.normal(size=(3, 4, 4)),)
    )


@pytest.mark.exhaustive
def test_trajectory_tools(x64, rng):
    frames = rng.normal(size=(6, 3)) + 0.2 * rng.normal(size=(4, 6, 3))
    assert_right(qj.trajectory.rmsf, (frames,), second=False)
    assert_right(qj.trajectory.mean_structure, (frames,), second=False)


def regular_cases(rng):
    cloud, other = rng.normal(size=(2, 8, 3))
    pairs = [(CUBE, CUBE), (cloud, cloud), (cloud * [1, 1, 0], (cloud + other / 3) * [1, 1, 0])]
    pairs += [(cloud * [-1, -1, 1], cloud), (CUBE @ rotations(rng, 1)[0], CUBE)]
    return tuple(np.array(side) for side in zip(*pairs))


def fit_here_measure_there(x, y, w):
    moved = qj.superpose(x, y, weights=w)
    return moved, qj.rmsd(moved, 2 * y, fit=False, weights=w[::-1])


@pytest.mark.exhaustive(backend="jax")
def test_symmetric_planar_and_perfect_fits(backend, x64, rng):
    assert_right(fit_here_measure_there, (*regular_cases(rng), np.ones(8)))


@pytest.mark.exhaustive(backend="jax")
def test_float32_at_any_unit_of_length(backend, rng):
    def gradient(x, y, unit):
        def loss(x):
            return (fit_here_measure_there(x, y, jnp.arange(1.0, 9))[1] / unit).sum()

        return jax.grad(loss)(x) * unit

    gradient, (x, y) = jax.jit(gradient), regular_cases(rng)
    with jax.enable_x64(True):
        expected = np.asarray(gradient(x, y, 1.0))
    for unit in (1e-12, 1e-5, 1.0, 1e12):
        np.testing.assert_allclose(gradient(x * unit, y * unit, unit), expected, atol=2e-6)


def test_rmsd_of_a_perfect_fit_has_no_gradient(backend, dtype, rng):
    target = rng.normal(size=(8, 3))
    mobile = (target @ rotations(rng, 20) + rng.normal(size=(20, 1, 3))).astype(dtype)
    gradients = jax.grad(lambda x, y: qj.rmsd(x, y).sum(), (0, 1))(mobile, target.astype(dtype))
    assert not flat(gradients).any()


@pytest.mark.parametrize("mode", ["2d", "3d", "4d"])
@pytest.mark.exhaustive(mode=["2d", "4d"])
def test_finite_where_the_rotation_is_not_unique(rng, mode):
    cube = np.array(list(itertools.product([-1.0, 1.0], repeat=4)))[:, : int(mode[0])]
    cloud, first = rng.normal(size=cube.shape), np.arange(cube.shape[1]) == 0
    pairs = [(cloud * first, cloud * first), (cloud * first, cloud), (0 * cloud, 0 * cloud)]
    pairs += [(0 * cloud + 1, cloud), (cube * (1 - 2 * first), cube), (cloud, cube), (cloud, cube)]
    mobile, target = (np.array(side, np.float32) for side in zip(*pairs))
    mask = np.ones(mobile.shape[:-1], bool)
    mask[-2, 5:] = mask[-1] = False
    mobile[~mask] = target[~mask] = np.nan

    def fields(x, y, w):
        return floating(qj.align(x, y, mode, weights=w, mask=mask, scale=True))

    arguments = mobile, target, np.ones(mask.shape, np.float32)
    results = derivatives(fields, arguments)(arguments, random_like(rng, arguments))
    assert np.isfinite(flat(results)).all()
    assert np.abs(flat(results)).max() < 1e4
    assert not any(gradient[~mask].any() for gradient in results[0][1])


@pytest.mark.parametrize(("mode", "options"), MODES[3:], ids=str)
@pytest.mark.exhaustive(mode=["qfa4d", "combined"])
@pytest.mark.exhaustive(options=[{"measure": x} for x in ("chord", "geodesic", "median")])
@pytest.mark.exhaustive
def test_finite_for_equal_tied_and_padded_frames(rng, mode, options):
    mobile, target = problem(rng, mode, 4, 4)
    mask = np.ones((4, 4), bool)
    mask[2, 2:] = mask[3] = False
    for x, y in zip(jax.tree.leaves(mobile), jax.tree.leaves(target)):
        x[0], x[~mask] = y[0], np.nan
        # Four half turns apart, so that every rotation is as good. Points coincide.
        x[1].T[:], y[1] = (np.eye(4)[:, None] if x.ndim == 4 else np.eye(4)[: x.shape[-1]]), 1

    def fields(x, y):
        fit = qj.align(x, y, mode, mask=mask, **options)
        return fit.rotation, fit.rmsd, fit.score

    gradients = derivatives(fields, (mobile, target), second=False)
    results = gradients((mobile, target), random_like(rng, (mobile, target)))
    assert np.isfinite(flat(results)).all()
    assert not any(gradient[~mask].any() for gradient in jax.tree.leaves(results[0][1]))


def test_a_bad_item_does_not_reach_what_the_batch_shares(backend, rng):
    mobile, target = problem(rng, "3d", 3, 5)
    gradient = jax.jit(jax.grad(lambda y, x: (qj.superpose(x, y)[:2] ** 3).sum()))
    clean = gradient(target[0], mobile.copy())
    mobile[2, 1] = np.nan
    np.testing.assert_allclose(gradient(target[0], mobile), clean, atol=1e-6, equal_nan=False)


@pytest.mark.exhaustive(backend="jax")
def test_under_other_transformations(backend, x64, rng):
    mobile, target = problem(rng, "3d", 3, 4, float)

    def loss(x):
        return qj.rmsd(x, target[0]).sum()

    def scanned(x):
        return jax.lax.scan(lambda total, item: (total + jax.checkpoint(loss)(item), None), 0.0, x)[
            0
        ]

    expected = jax.grad(loss)(mobile)
    for other in (jax.vmap(jax.grad(loss)), jax.jacfwd(loss), jax.grad(scanned)):
        np.testing.assert_allclose(jax.jit(other)(mobile), expected, atol=1e-13)
    hessian = jax.jit(jax.hessian(loss))(mobile[0])
    np.testing.assert_allclose(jax.jit(jax.jacrev(jax.grad(loss)))(mobile[0]), hessian, atol=1e-12)


@pytest.mark.parametrize("half", [jnp.bfloat16, jnp.float16])
@pytest.mark.exhaustive(half=jnp.float16)
@pytest.mark.exhaustive
def test_half_precision(rng, half):
    mobile, target = (jnp.asarray(x, half) for x in problem(rng, "3d", 2, 5))
    step = jax.value_and_grad(lambda x: qj.rmsd(x, target).sum())
    (value, gradient), (expected, wide) = step(mobile), step(mobile.astype(np.float32))
    assert (value.dtype, gradient.dtype) == (np.float32, half)
    assert value == expected
    np.testing.assert_allclose(gradient.astype(np.float32), wide, rtol=1e-2, atol=1e-4)


def test_quaternions_are_smooth_at_the_identity(x64):
    def functions(q, vector, matrix):
        ops = qj.quaternion
        return (
            (ops.exp(vector), ops.log(q), ops.from_rotvec(vector), ops.to_rotvec(q)),
            (ops.slerp(q, [1, 0, 0, 0], 0.3), ops.from_matrix(matrix)),
        )

    assert_right(functions, (np.array([1.0, 0, 0, 0]), np.zeros(3), np.eye(3)))


def test_the_hessian_of_turned_frames(rng):
    """Quaternions are turned without the fit's matrix, whose cotangent is then a constant 0."""
    x, y, step = rng.normal(size=(3, 3, 4))
    with jax.enable_x64(True):
        gradient = jax.jit(jax.grad(lambda x: (qj.superpose(x, y, "qfa") ** 3).sum()))
        hessian = jax.jit(jax.hessian(lambda x: (qj.superpose(x, y, "qfa") ** 3).sum()))(x)
        change = (gradient(x + 1e-6 * step) - gradient(x - 1e-6 * step)) / 2e-6
    np.testing.assert_allclose(np.tensordot(hessian, step), change, atol=1e-6)
