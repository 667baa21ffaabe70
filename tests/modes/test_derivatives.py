"""Derivatives in cases that tests/table/ does not have: symmetric sets, units, and nested loops."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxpr_as_fun
from jax.flatten_util import ravel_pytree

import quatjax as qj
from tests.problems import problem
from tests.reference import rotations

CUBE = np.array(list(itertools.product([-1.0, 1.0], repeat=3)))


def flat(tree):
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves(tree)])


def random_like(rng, tree):
    return jax.tree.map(lambda x: rng.normal(size=x.shape).astype(x.dtype), tree)


def floating(fit):
    names = (field.name for field in dataclasses.fields(fit))
    return [getattr(fit, name) for name in names if name not in ("valid", "reflected")]


def derivatives(function, arguments):
    """A map from a point and a direction to the loss, its gradient, and their changes."""

    def loss(arguments):
        results = ravel_pytree(function(*arguments))[0]
        return results @ random_like(np.random.default_rng(1), results)

    def both(point, direction):
        return jax.jvp(jax.value_and_grad(loss), [point], [direction])

    # Run one operation at a time, these programs take a fraction of their compilation time.
    with jax.disable_jit():
        program, shapes = jax.make_jaxpr(both, return_shape=True)(arguments, arguments)
    run = jaxpr_as_fun(program)
    return lambda *inputs: jax.tree.structure(shapes).unflatten(run(*jax.tree.leaves(inputs)))


def assert_right(function, arguments, step=1e-6, tolerance=1e-6):
    evaluate = derivatives(function, arguments)
    direction = random_like(np.random.default_rng(2), arguments)
    (_, gradient), (slope, bend) = jax.device_get(evaluate(arguments, direction))
    ahead, behind = (
        evaluate(jax.tree.map(lambda x, d, h=h: x + h * d, arguments, direction), direction)[0]
        for h in (step, -step)
    )
    assert flat(gradient) @ flat(direction) == pytest.approx(slope, rel=1e-10)
    assert (ahead[0] - behind[0]) / (2 * step) == pytest.approx(slope, rel=tolerance)
    expected = (flat(ahead[1]) - flat(behind[1])) / (2 * step)
    np.testing.assert_allclose(flat(bend), expected, atol=tolerance * np.abs(expected).max())


@pytest.mark.parametrize("dimension", [2, 3, 4])
@pytest.mark.exhaustive(backend="jax", dimension=[2, 4])
def test_nearest_rotation(backend, x64, rng, dimension):
    # Exact rotations have equal singular values, where autodiff of the SVD fails.
    matrices = [np.eye(dimension), *rotations(rng, 2, dimension), rng.normal(size=(dimension,) * 2)]
    assert_right(qj.nearest_rotation, (np.array(matrices),))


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
