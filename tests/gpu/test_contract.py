"""The A100's programs, held to the accuracy contract against float64."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import quatjax as qj
from tests.gpu.emulator import compile_for_a100
from tests.modes.test_pairwise import assert_table, family
from tests.problems import MODES, problem
from tests.reference import Reference, assert_contract, assert_within, hard_pairs, rotations

exhaustive = functools.partial(pytest.param, marks=pytest.mark.exhaustive)


def on_a100(function, *arguments):
    return compile_for_a100(function, *arguments)(*arguments)


def in_float64(function, *arguments):
    """On the CPU, where the other tests hold it to independent answers."""
    with jax.enable_x64(True):
        wide = jax.tree.map(lambda x: x if x.dtype == bool else x.astype(float), arguments)
        return jax.device_get(jax.jit(function)(*wide))


@pytest.mark.parametrize(
    ("dimension", "length", "options"),
    [
        (3, 255, {}),
        *(exhaustive(3, length, {}) for length in (3, 4, 16, 17, 5000)),
        *(exhaustive(dimension, length, {}) for dimension in (2, 4) for length in (5, 255, 5000)),
        *(exhaustive(3, length, {"scale": True, "reflection": True}) for length in (9, 255)),
        exhaustive(3, 255, {"center": False}),
    ],
    ids=str,
)
def test_every_geometry(rng, dimension, length, options):
    mobile, target = hard_pairs(rng, length, dimension, np.float32, 150 if length > 999 else None)
    fit = on_a100(lambda x, y: qj.align(x, y, f"{dimension}d", **options), mobile, target)
    assert_contract(fit, mobile, target, **options)


@pytest.mark.parametrize(
    ("dimension", "length", "weighting"),
    [
        (3, 214, "item"),
        *(exhaustive(3, n, kind) for n in (3, 10, 1000, 5000) for kind in ("none", "shared")),
        *(exhaustive(d, 214, kind) for d in (2, 4) for kind in ("none", "shared", "item")),
        exhaustive(3, 4096, "item"),
    ],
)
def test_one_target_with_weights_and_masks(rng, dimension, length, weighting):
    mobiles, targets = hard_pairs(rng, length, dimension, np.float32, 120)
    shape = (len(mobiles), length) if weighting == "item" else length
    weights = np.float32(rng.uniform(0.1, 2, shape) * 1e-30)
    mask = (rng.random(shape) < 0.7) | (np.arange(length) < 2)
    given = {} if weighting == "none" else {"weights": weights, "mask": mask}
    program = compile_for_a100(
        lambda x, y, w: qj.align(x, y, f"{dimension}d", **w), mobiles, targets[0], given
    )
    for target in targets[:6]:
        # Beside unrelated sets, close copies of this very target.
        noise = np.geomspace(1e-8, 1, 60)[:, None, None] * rng.normal(size=mobiles[:60].shape)
        mobiles[:60] = target @ rotations(rng, 60, dimension) + noise * target.std(0).max()
        padded = np.where(mask[..., None], mobiles, np.nan) if given else mobiles
        counts = weights.astype(float) * mask if given else None
        assert_contract(program(padded, target, given), mobiles, target, counts)


@pytest.mark.exhaustive
@pytest.mark.parametrize("length", [5, 40])
def test_bad_and_empty_items(rng, length):
    mobile, target = problem(rng, "3d", 4, length)
    mobile[1, -1, 0], target[2, 0, 1] = np.nan, np.inf
    mask = np.broadcast_to(np.arange(4)[:, None] != 3, (4, length))
    for given in ({}, {"mask": mask}):
        fit = on_a100(lambda x, y, w: qj.align(x, y, **w), mobile, target, given)
        expected = qj.numpy.align(mobile, target, **given)
        for result, right in zip(jax.tree.leaves(fit), jax.tree.leaves(expected)):
            assert_allclose(result, right, atol=1e-4)


def usual_first(modes):
    return [case if case[1] == {"measure": "geodesic"} else exhaustive(*case) for case in modes]


@pytest.mark.parametrize(("mode", "options"), usual_first(MODES[3:]), ids=str)
def test_frames(rng, mode, options):
    arguments = problem(rng, mode, 40, 70)
    weights, mask = np.float32(rng.uniform(0.5, 2, 70)), rng.random((40, 70)) < 0.8
    for frames in jax.tree.leaves(arguments[0]):
        frames[~mask] = np.nan
    # One item is bad, and in another all frames agree.
    for frames, target in zip(*map(jax.tree.leaves, arguments)):
        frames[0], frames[1] = np.nan, target[1]

    def align(mobile, target, weights, mask):
        return qj.align(mobile, target, mode, weights=weights, mask=mask, **options)

    fit, expected = (run(align, *arguments, weights, mask) for run in (on_a100, in_float64))
    assert fit.valid.tolist() == [False] + [True] * 39
    eps = np.finfo(np.float32).eps
    for name in ("rotation", "rmsd"):
        assert_within(getattr(fit, name)[1:] - getattr(expected, name)[1:], 64 * eps, name)
    assert_allclose(fit.score, expected.score, rtol=64 * eps, atol=64 * eps * 70)


@pytest.mark.parametrize(
    ("mode", "options"), [case if case[0] == "3d" else exhaustive(*case) for case in MODES], ids=str
)
def test_gradients(rng, mode, options):
    arguments = problem(rng, mode, 30, 40)
    weights = np.float32(rng.uniform(0.5, 2, (30, 40)))

    def loss(mobile, target, weights):
        fit = qj.align(mobile, target, mode, weights=weights, **options)
        return (fit.rmsd + fit.rotation[:, 0, 1] + fit.translation[:, 0]).sum()

    gradient = jax.grad(loss, (0, 1, 2))
    found, expected = (run(gradient, *arguments, weights) for run in (on_a100, in_float64))
    for result, right in zip(*map(jax.tree.leaves, (found, expected))):
        assert_allclose(result, right, atol=1e-4 * np.abs(right).max())


@pytest.mark.exhaustive
def test_gradients_of_matrices_and_tables(rng):
    matrices, (a, b) = np.float32(rng.normal(size=(50, 3, 3))), problem(rng, "3d", 6, 20)
    cases = [
        (lambda m: qj.nearest_rotation(m)[:, 0, 1].sum(), matrices),
        (lambda a: qj.pairwise_rmsd(a, b).sum(), a),
    ]
    for loss, argument in cases:
        found, right = (run(jax.grad(loss), argument) for run in (on_a100, in_float64))
        assert_allclose(found, right, atol=1e-4 * np.abs(right).max())


@pytest.mark.exhaustive
def test_gradients_are_finite_at_ties(rng):
    mobile, target = hard_pairs(rng, 20, 3, np.float32)
    size = Reference(mobile, target).size.astype(np.float32)[:, None, None]
    pair = (x / np.where(size > 0, size, 1) for x in (mobile, target))
    gradient = on_a100(jax.grad(lambda x, y: (qj.superpose(x, y) ** 2).sum()), *pair)
    assert np.isfinite(gradient).all()


@pytest.mark.exhaustive
@pytest.mark.parametrize(("count", "length"), [(270, 30), (19, 5000)])
def test_pairwise(rng, count, length):
    frames = family(rng, count, length, np.float32)
    assert_table(on_a100(qj.pairwise_rmsd, frames)[::5], frames[::5], frames)


@pytest.mark.parametrize("weighted", [False, pytest.param(True, marks=pytest.mark.exhaustive)])
def test_a_fit_whose_residuals_are_not_used(rng, weighted):
    mobile, target = problem(rng, "3d", 5, 40)
    weights = np.abs(mobile[..., 0]) if weighted else None
    found = on_a100(
        lambda *given: qj.align(*given[:2], weights=given[2]).rotation, mobile, target, weights
    )
    assert np.abs(found - Reference(mobile, target, weights).rotation).max() < 1e-5
