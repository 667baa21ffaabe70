"""Modes "qfa", "qfa4d" and "combined", against SciPy and NumPy."""

import jax
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

import quatjax as qj
from quatjax._modes.frames import descent
from tests.problems import problem
from tests.reference import Reference, nearest, unit_quaternions

MEASURES = ("matrix", "chord", "geodesic", "median")


def rotation(quaternions):
    return Rotation.from_quat(np.array(quaternions, float), scalar_first=True)


def scattered(rng, noise, length, dtype=float):
    """One set of frames for each noise level, with random signs."""
    centres = unit_quaternions(rng, len(noise), 1)
    q = centres + np.reshape(noise, (-1, 1, 1)) * rng.normal(size=(len(noise), length, 4))
    signs = rng.choice([-1, 1], (len(noise), length, 1))
    return (signs * q / np.linalg.norm(q, axis=-1, keepdims=True)).astype(dtype)


def arcs(frames, mean):
    return (rotation(frames) * rotation(mean).inv()).as_rotvec()


def cost(frames, mean, weights, power):
    return np.average(np.linalg.norm(arcs(frames, mean), axis=-1) ** power, weights=weights)


@pytest.mark.exhaustive(route="jax", dtype=np.float64)
def test_matrix_measure_agrees_with_scipy(route, dtype, rng):
    mobile, target = problem(rng, "qfa", 30, 13, dtype)
    weights, eps = rng.uniform(0, 2, 13), float(np.finfo(dtype).eps)
    fit = jax.device_get(qj.align(mobile, target, "qfa", weights=weights))
    for i in range(30):
        turns = rotation(target[i]) * rotation(mobile[i]).inv()
        mean = turns.mean(weights)
        angles = (turns * mean.inv()).magnitude()
        np.testing.assert_allclose(fit.rotation[i], mean.as_matrix(), atol=32 * eps)
        assert fit.rmsd[i] == pytest.approx(
            np.average(angles**2, weights=weights) ** 0.5, abs=32 * eps
        )
        assert fit.score[i] == pytest.approx(weights @ np.cos(angles / 2) ** 2, rel=32 * eps)


@pytest.mark.exhaustive(backend="jax", dtype=np.float64)
def test_chord_measure_has_settled_signs(backend, dtype, rng):
    frames = scattered(rng, np.linspace(0, 2, 200), 13, dtype)
    mean = jax.device_get(qj.mean_rotation(frames, measure="chord"))
    total = (np.sign(frames @ mean.quaternion[..., None]) * frames).sum(1, dtype=float)
    length, eps = np.linalg.norm(total, axis=-1), np.finfo(dtype).eps
    np.testing.assert_allclose(mean.quaternion, total / length[:, None], atol=8 * eps)
    np.testing.assert_allclose(mean.score, length, rtol=8 * eps)
    assert mean.valid.all()


@pytest.mark.parametrize("length", [2, 13])
@pytest.mark.exhaustive(backend="jax", dtype=np.float64)
@pytest.mark.exhaustive(backend="jax", length=2)
def test_geodesic_mean_reaches_working_precision(backend, dtype, rng, length):
    frames = scattered(rng, [0, *np.geomspace(1e-14, 3, 300)], length, dtype)
    # Residuals of almost a half turn.
    frames[-1] = [1, 0, 0, 0]
    frames[-1, 0] = [1e-3, 1, 0, 0]
    mean = jax.device_get(qj.mean_rotation(frames, measure="geodesic"))
    assert mean.valid.all()
    for i, item in enumerate(frames):
        assert np.abs(arcs(item, mean.quaternion[i]).mean(0)).max() <= 16 * np.finfo(dtype).eps
        start = rotation(item).mean().as_quat(scalar_first=True)
        assert mean.rmsd[i] <= cost(item, start, None, 2) ** 0.5 + 16 * np.finfo(dtype).eps


@pytest.mark.parametrize(("measure", "power"), [("geodesic", 2), ("median", 1)])
@pytest.mark.exhaustive(backend="jax", dtype=np.float64)
@pytest.mark.exhaustive(backend="jax", measure="median")
def test_against_a_general_minimiser(backend, dtype, rng, measure, power):
    frames, weights = scattered(rng, [1e-3, 0.1, 0.1, 0.25], 13, dtype), rng.uniform(0.5, 2, 13)
    mean = jax.device_get(qj.mean_rotation(frames, measure=measure, weights=weights))
    assert mean.valid.all()
    for i, item in enumerate(frames):
        found = minimize(
            lambda q, item=item: cost(item, q, weights, power) + (q @ q - 1) ** 2,
            item[0].astype(float),
            method="Nelder-Mead",
            options={"xatol": 1e-8, "fatol": 1e-15, "maxiter": 5000, "maxfev": 5000},
        )
        assert (rotation(found.x) * rotation(mean.quaternion[i]).inv()).magnitude() < 1e-5
        assert mean.score[i] == pytest.approx(found.fun * weights.sum() / 2**power, rel=1e-3)


@pytest.mark.parametrize("length", [2, 3, 4, 13])
@pytest.mark.exhaustive(length=[2, 4, 13])
def test_median_is_stationary_on_or_off_the_data(dtype, rng, length):
    frames = scattered(rng, [0, *np.geomspace(1e-4, 2, 500)], length, dtype)
    median, eps = jax.device_get(qj.mean_rotation(frames, measure="median")), np.finfo(dtype).eps
    assert median.valid.all()
    for item, quaternion in zip(frames, median.quaternion):
        arc = arcs(item, quaternion)
        angle = np.linalg.norm(arc, axis=-1, keepdims=True)
        off = angle[:, 0] > 32 * eps
        pull = np.linalg.norm((arc[off] / angle[off]).sum(0))
        assert pull <= (~off).sum() + 64 * eps * (1 / angle[off]).sum()


def test_median_survives_outliers(rng):
    frames = unit_quaternions(rng, 50, 13).astype(np.float32)
    frames[:, :7] = frames[:, :1]
    median = qj.mean_rotation(frames, measure="median")
    assert qj.quaternion.angle(median.quaternion, frames[:, 0]).max() < 1e-6
    assert median.valid.all()


@pytest.mark.parametrize(("measure", "power"), [("geodesic", 2), ("median", 1)])
@pytest.mark.exhaustive(measure="median")
def test_restarts_find_the_lowest_basin(rng, measure, power):
    frames, grid = unit_quaternions(rng, 40, 9), unit_quaternions(rng, 20_000)
    once, often = (qj.mean_rotation(frames, measure=measure, restarts=n).score for n in (0, 60))
    sampled = (np.arccos(np.abs(frames @ grid.T).clip(0, 1)) ** power).sum(1).min(1)
    assert np.any(once > sampled + 1e-3)
    assert np.all(often <= np.minimum(once, sampled) + 1e-4)


def test_an_item_that_does_not_converge_is_not_valid(rng, monkeypatch):
    monkeypatch.setattr(descent, "MOST_STEPS", 1)
    mean = qj.mean_rotation(scattered(rng, [0, 0.4], 17), measure="geodesic")
    np.testing.assert_array_equal(mean.valid, [True, False])


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.exhaustive(measure=["chord", "geodesic", "median"])
def test_signs_lengths_and_matrices_make_no_difference(rng, measure):
    mobile, target = problem(rng, "qfa", 20, 6)
    fit = qj.align(mobile, target, "qfa", measure=measure)
    factors = rng.choice([-1, 1], (20, 6, 1)) * 10.0 ** rng.uniform(-12, 12, (20, 6, 1))
    for same in (mobile * factors, qj.quaternion.to_matrix(mobile)):
        other = qj.align(same, target, "qfa", measure=measure)
        np.testing.assert_allclose(other.rotation, fit.rotation, atol=1e-5)


@pytest.mark.parametrize("mode", ["qfa", "qfa4d", "combined"])
@pytest.mark.exhaustive(mode="combined")
@pytest.mark.exhaustive(mode="qfa4d")
def test_superpose_leaves_the_fit_behind(rng, mode):
    mobile, target = problem(rng, mode, 3, 6)
    moved, rmsd = qj.superpose(mobile, target, mode), qj.rmsd(mobile, target, mode)
    np.testing.assert_allclose(qj.rmsd(moved, target, mode, fit=False), rmsd, rtol=1e-5)
    assert np.all(qj.rmsd(mobile, target, mode, fit=False) > 2 * rmsd)


@pytest.mark.exhaustive(backend="jax", dtype=np.float64)
@pytest.mark.exhaustive(backend="jax")
def test_4d_matrix_measure_agrees_with_the_svd(backend, dtype, rng):
    mobile, target = problem(rng, "qfa4d", 30, 7, dtype)
    weights, eps = rng.uniform(0.5, 2, 7), np.finfo(dtype).eps
    x, y = (np.asarray(qj.quaternion.pair_to_matrix(pairs), float) for pairs in (mobile, target))
    expected = nearest(np.einsum("n,bnij,bnkj->bik", weights, y, x)).astype(float)
    angles = np.angle(np.linalg.eigvals(y @ (expected[:, None] @ x).mT))
    spread = np.average((angles**2).sum(-1) / 2, 1, weights) ** 0.5
    for pair in ((mobile, target), (x.astype(dtype), -target)):
        fit = qj.align(*pair, "qfa4d", weights=weights)
        np.testing.assert_allclose(fit.rotation, expected, atol=32 * eps)
        np.testing.assert_allclose(fit.rmsd, spread, atol=32 * eps)


def test_4d_chord_measure_flips_both_quaternions_together(dtype, rng):
    pairs = unit_quaternions(rng, 30, 1, 2) + 0.3 * rng.normal(size=(30, 9, 2, 4))
    pairs /= np.linalg.norm(pairs, axis=-1, keepdims=True) * rng.choice([-1, 1], (30, 9, 1, 1))
    mean = jax.device_get(qj.mean_rotation(pairs.astype(dtype), "qfa4d", measure="chord"))
    signs = np.sign((pairs * mean.quaternion[:, None]).sum((2, 3), keepdims=True))
    total = (signs * pairs).sum(1)
    expected = total / np.linalg.norm(total, axis=-1, keepdims=True)
    np.testing.assert_allclose(mean.quaternion, expected, atol=16 * np.finfo(dtype).eps)
    assert mean.valid.all()


def unit_profile(matrix):
    """The quadratic form of tr(R(q)ᵀ matrix) over its top eigenvalue, by polarisation."""

    def form(q):
        return (q @ q) * (rotation(q).as_matrix() * matrix).sum()

    axes = np.eye(4)
    profile = np.array([[(form(a + b) - form(a) - form(b)) / 2 for a in axes] for b in axes])
    return profile / np.linalg.eigvalsh(profile)[-1]


@pytest.mark.exhaustive(backend="jax")
def test_combined_blends_the_two_profile_matrices(backend, dtype, rng):
    mobile, target = jax.tree.map(lambda x: x[0], problem(rng, "combined", 1, 9, dtype))
    reference, t, sigma = Reference(mobile[0], target[0]), np.linspace(0, 1, 7), 1.3
    of_points = unit_profile((reference.y.T @ reference.x).astype(float))
    of_frames = unit_profile((rotation(target[1]) * rotation(mobile[1]).inv()).as_matrix().sum(0))
    values, vectors = np.linalg.eigh([(1 - s) * of_points + s * sigma * of_frames for s in t])
    expected, tolerance = rotation(vectors[..., -1]), 128 * float(np.finfo(dtype).eps)

    fit = jax.vmap(lambda t: qj.align(mobile, target, "combined", t=t, sigma=sigma))(t)
    np.testing.assert_allclose(fit.rotation, expected.as_matrix(), atol=tolerance)
    np.testing.assert_allclose(fit.score, values[:, -1], atol=tolerance)
    residual = ((np.asarray(fit.apply(mobile[0])) - target[0]) ** 2).sum(-1).mean(-1) ** 0.5
    np.testing.assert_allclose(fit.rmsd, residual, atol=tolerance)
    assert fit.rmsd[0] == pytest.approx(float(reference.rmsd), abs=tolerance)

    slerp = qj.align(mobile, target, "combined", t=t, blend="slerp")
    path = Rotation.from_rotvec(t[:, None] * (expected[6] * expected[0].inv()).as_rotvec())
    np.testing.assert_allclose(slerp.rotation, (path * expected[0]).as_matrix(), atol=tolerance)


@pytest.mark.parametrize("blend", ["eigen", "slerp"])
@pytest.mark.exhaustive(blend="slerp")
@pytest.mark.exhaustive
def test_coincident_points_leave_the_frames_to_decide(rng, blend):
    mobile, target = problem(rng, "qfa", 1, 5)
    points = np.full((5, 3), 0.1, np.float32)
    fit = qj.align((points, mobile), (points + 1, target), "combined", t=[0, 0.5, 1], blend=blend)
    expected = np.tile(qj.align(mobile, target, "qfa").rotation, (3, 1, 1))
    np.testing.assert_allclose(fit.rotation, expected, atol=1e-6)
    assert fit.valid.all()


@pytest.mark.exhaustive
def test_the_median_of_a_long_batch_is_that_of_its_parts(rng):
    frames = np.float32([1, 0, 0, 0] + 0.07 * rng.normal(size=(20_000, 4, 4)))
    weights = np.float32([1, 1.1, 0.9, 1.2])
    whole = qj.mean_rotation(frames, measure="median", weights=weights)
    parts = [qj.mean_rotation(x, measure="median", weights=weights) for x in np.split(frames, 2)]
    assert whole.valid.all()
    np.testing.assert_allclose(whole.score, np.concatenate([x.score for x in parts]), rtol=1e-5)
