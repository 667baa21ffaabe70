"""The accuracy contract for points, on geometries that other tools get wrong."""

import mpmath
import numpy as np
import pytest

import quatjax as qj
from tests.reference import (
    Reference,
    assert_contract,
    assert_rmsd,
    assert_within,
    hard_pairs,
    rotations,
)

pytestmark = pytest.mark.usefixtures("route")


@pytest.mark.parametrize(
    ("dimension", "length"),
    [(3, 1), (3, 2), (3, 3), (3, 4), (3, 255), (3, 4096), (2, 2), (2, 9), (4, 3), (4, 9)],
)
@pytest.mark.exhaustive(route="jax", dimension=3, length=[2, 3])
@pytest.mark.exhaustive(route="jax", dimension=[2, 4], length=[2, 3])
@pytest.mark.exhaustive(route="jax", dtype=np.float64, length=[1, 4096])
@pytest.mark.exhaustive(route="jax", length=4096)
@pytest.mark.exhaustive(route="jax", dtype=np.float64, dimension=4)
def test_every_geometry(rng, dtype, dimension, length):
    mobile, target = hard_pairs(rng, length, dimension, dtype, most=150 if length > 1000 else None)
    fit = qj.align(mobile, target, f"{dimension}d")
    reference = assert_contract(fit, mobile, target)
    if qj.backend() == "native":
        # Only there does `rmsd` take another route than `align`.
        rmsd = qj.rmsd(mobile, target, f"{dimension}d")
        assert_rmsd(rmsd, fit.gap, reference, np.finfo(dtype).eps)


@pytest.mark.parametrize(
    ("dimension", "options"),
    [
        (3, {"scale": True, "reflection": True}),
        (3, {"center": False}),
        (2, {"scale": True, "reflection": True}),
        (4, {"reflection": True}),
    ],
    ids=str,
)
@pytest.mark.exhaustive(route="jax", dimension=4)
@pytest.mark.exhaustive(route="jax", dtype=np.float64, dimension=2)
@pytest.mark.exhaustive(route="jax", dtype=np.float64)
def test_options_with_weights_and_masks(rng, dtype, dimension, options):
    mobile, target = hard_pairs(rng, 11, dimension, dtype)
    weights = (10 ** rng.uniform(-2, 2, mobile.shape[:-1])).astype(dtype)
    mask = rng.random(weights.shape) < 0.8
    mask[:, 5] = True
    padded = [np.where(mask[..., None], x, np.nan) for x in (mobile, target)]
    fit = qj.align(
        *padded, f"{dimension}d", weights=np.where(mask, weights, np.nan), mask=mask, **options
    )
    assert_contract(fit, mobile, target, weights * mask, **options)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.exhaustive(route="jax", weighted=False)
@pytest.mark.exhaustive(route="jax", dtype=np.float64)
def test_shared_target(rng, dtype, weighted):
    weights = rng.uniform(0, 2, 37).astype(dtype) if weighted else None
    mask = (np.arange(37) % 5 > 0) if weighted else None
    for frame, target in zip(*hard_pairs(rng, 37, 3, dtype, most=40)):
        centre = frame.mean(0, dtype=float)
        mobile = ((frame - centre) @ rotations(rng, 70) + centre).astype(dtype)
        fit = qj.align(mobile, target, weights=weights, mask=mask)
        reference = assert_contract(fit, mobile, target, weights * mask if weighted else None)
        rmsd = qj.rmsd(mobile, target, weights=weights, mask=mask)
        assert_rmsd(rmsd, fit.gap, reference, np.finfo(dtype).eps)


@pytest.mark.parametrize("per_item", ["weights", "mask", "both"])
@pytest.mark.exhaustive(route="jax")
def test_shared_target_with_weights_for_each_item(rng, dtype, per_item):
    shape = 70, 13
    weights = (10 ** rng.uniform(-6, 2, shape)).astype(dtype) if per_item != "mask" else None
    mask = (rng.random(shape) < 0.7) | (np.arange(13) == 5) if per_item != "weights" else None
    kept = np.ones(shape, bool) if mask is None else mask
    kept[:, 0] = mask is None
    for frame, target in zip(*hard_pairs(rng, 13, 3, dtype, most=20)):
        mobile = (frame @ rotations(rng, 70)).astype(dtype)
        reference = Reference(mobile, target, kept * (1 if weights is None else weights))
        for padding in (0, 1e30, np.nan):
            x = np.where(kept[..., None], mobile, np.nan)
            y = np.where(kept.any(0)[:, None], target, dtype(padding))
            fit = qj.align(x, y, weights=weights, mask=mask)
            assert_rmsd(fit.rmsd, fit.gap, reference, np.finfo(dtype).eps)


@pytest.mark.parametrize("length", [214, 4097])
@pytest.mark.exhaustive(route="jax")
def test_shared_target_with_rigid_copies_near_and_far(rng, length):
    # On a lattice, rounding errors repeat rather than cancel.
    target = (0.1 * rng.integers(-3, 4, (length, 3))).astype(np.float32)
    shifts = np.append(0, np.geomspace(0.1, 1000, 66))[rng.permutation(67), None, None]
    mobile = (np.roll(target, 1, -1) + shifts).astype(np.float32)
    fit, rmsd = qj.align(mobile, target), np.asarray(qj.rmsd(mobile, target))
    assert_rmsd(rmsd, fit.gap, assert_contract(fit, mobile, target), np.finfo(np.float32).eps)
    mobile[::2] = np.nan
    np.testing.assert_array_equal(qj.rmsd(mobile, target)[1::2], rmsd[1::2])


@pytest.mark.parametrize("length", [30_000, 1_000_000])
@pytest.mark.exhaustive(route="jax", dtype=np.float64)
@pytest.mark.exhaustive(route="native", dtype=np.float64, length=1_000_000)
@pytest.mark.exhaustive(route=["jax", "native"], length=1_000_000)
def test_many_points(rng, dtype, length):
    target = 50 / 3**0.5 * rng.normal(size=(length, 3))
    target[0] *= length**0.5
    noise = np.array([0, 0.05])[:, None, None] * rng.normal(size=(2, length, 3))
    mobile, target = (
        ((target + noise) @ rotations(rng, 2) + 3e5).astype(dtype),
        target.astype(dtype),
    )
    assert_contract(qj.align(mobile, target), mobile, target)


def test_against_mpmath(rng, dtype):
    mobile, target = hard_pairs(rng, 4, 3, dtype)
    fit, eps = qj.align(mobile, target), float(np.finfo(dtype).eps)
    with mpmath.workdps(60):
        for i in rng.permutation(len(mobile))[:40]:
            centring = mpmath.eye(4) - mpmath.ones(4) / 4
            x, y = (centring * mpmath.matrix(p[i].tolist()) for p in (mobile, target))
            u, values, v = mpmath.svd_r(x.T * y)
            score = values[0] + values[1] + values[2] * mpmath.sign(mpmath.det(u * v))
            total = (mpmath.mnorm(x, "f") ** 2 + mpmath.mnorm(y, "f") ** 2) / 4
            least = total - score / 2
            rotation = mpmath.matrix(np.asarray(fit.rotation)[i].tolist())
            assert mpmath.mnorm(x * rotation.T - y, "f") ** 2 / 4 - least <= 64 * eps * total
            assert abs(mpmath.mpf(float(np.asarray(fit.rmsd)[i])) ** 2 - least) <= 64 * eps * total


@pytest.mark.exhaustive(route="jax", dtype=np.float64)
def test_collinear_points_really_meet(rng, dtype):
    line = np.array([[0, 0, 0], [1, 0, 0], [2, 0, 0]], dtype)
    target = (line @ rotations(rng, 100) + rng.normal(size=(100, 1, 3))).astype(dtype)
    fit = qj.align(line, target)
    assert_within(fit.apply(line) - target, 32 * np.finfo(dtype).eps, "moved points")
    assert_within(fit.gap, 1e-5, "gap")


@pytest.mark.exhaustive(route="jax")
def test_known_values(dtype):
    mobile = np.array([[-1, 0, 0], [0, 2, 0], [0, 1, 0], [0, 1, 1]], dtype)
    target = np.array([[0, -1, -1], [0, -1, 0], [0, 0, 0], [-1, 0, 0]], dtype)
    assert qj.rmsd(mobile, target) == pytest.approx(0.694771, abs=1e-6)
    assert qj.rmsd(mobile, target, reflection=True) == pytest.approx(0.519309, abs=1e-6)

    point = np.array([[1, 0, 0]], dtype)
    assert_within(qj.superpose(point, -point, center=False) + point, 1e-6, "half turn")

    tetrahedron = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]], dtype)
    assert qj.rmsd(tetrahedron, -tetrahedron) == pytest.approx(2, rel=1e-6)


@pytest.mark.exhaustive(route="jax", dtype=np.float64)
def test_coincident_points_keep_their_scale(rng, dtype):
    same, cloud = np.full((5, 3), 0.1, dtype), rng.normal(size=(5, 3)).astype(dtype)
    fit = qj.align(np.array([same, same, cloud]), np.array([same + 1, cloud, same]), scale=True)
    np.testing.assert_array_equal(fit.scale, [1, 1, 0])
    np.testing.assert_array_equal(fit.gap, 0)
    np.testing.assert_allclose(fit.rmsd, [0, float(Reference(same, cloud).rmsd), 0], rtol=1e-6)
    assert fit.valid.all()
