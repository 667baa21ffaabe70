"""The TM-score and GDT beside the TMscore program, and consensus on motions that are known."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import quatjax as qj
from quatjax._backends.native import library
from quatjax.scores import consensus, gdt, tm_score
from tests import decoys
from tests.reference import Reference, rotations

needs_tmscore = pytest.mark.skipif(not shutil.which("TMscore"), reason="Debian's tm-align has it")


def distances(fit, mobile, target):
    turned = (
        np.float64(mobile) @ np.float64(fit.rotation).mT * np.float64(fit.scale)[..., None, None]
    )
    return np.linalg.norm(turned + np.float64(fit.translation)[..., None, :] - target, axis=-1)


def assert_as_good_as_tmscore(pairs):
    mobile, target = np.moveaxis(np.array(pairs), 1, 0)
    theirs = np.array([decoys.by_tmscore(*pair) for pair in pairs])
    ahead = np.stack([tm_score(mobile, target).score, gdt(mobile, target).score.mean(-1)], 1)
    ahead -= theirs[:, :2]
    assert (ahead >= [-0.002, -0.01]).all()
    return ahead


@needs_tmscore
@pytest.mark.parametrize("length", [5, 9, 22, 60, 214, 700, 2000])
@pytest.mark.exhaustive(length=[700, 2000])
def test_never_below_tmscore(rng, length, pytestconfig):
    each = max(1, min(40 if pytestconfig.getoption("exhaustive") else 5, 3000 // length))
    kinds = [kind for kind in decoys.KINDS if kind not in ("kinase", "ensemble")]
    ahead = assert_as_good_as_tmscore([decoys.pair(rng, kind, length) for kind in kinds * each])
    assert (ahead.mean(0) >= 0).all()


@needs_tmscore
@pytest.mark.parametrize("kind", ["kinase", "ensemble"])
def test_real_runs_beside_tmscore(rng, kind):
    ahead = assert_as_good_as_tmscore([decoys.pair(rng, kind, 0) for _ in range(12)])
    # It prints four decimals. On such close pairs both find the one best fit.
    assert (ahead.mean(0) >= -5e-5).all() and np.abs(ahead[:, 0]).max() < 0.02


@pytest.mark.parametrize("precision", [np.float32, np.float64])
@pytest.mark.parametrize(("length", "d0"), [(1, 0.5), (3, 0.5), (21, 0.5), (100, 3.6520688)])
def test_the_score_is_that_of_the_fit(rng, precision, length, d0):
    pairs = [[x[:length] for x in decoys.pair(rng, "hinge", 100)] for _ in range(5)]
    mobile, target = np.moveaxis(np.array(pairs, precision), 1, 0) + precision(300)
    score, fit = tm_score(mobile, target)
    assert type(score) is type(fit.apply(mobile)) is np.ndarray and score.dtype == precision
    apart = distances(fit, mobile, target)
    assert_allclose(score, (1 / (1 + (apart / d0) ** 2)).mean(-1), atol=1e-4)
    assert_allclose(fit.rmsd, np.sqrt((apart**2).mean(-1)), atol=1e-3)
    shares, fits = gdt(mobile, target, (1, 3), length=2 * length)
    apart = distances(fits, mobile[:, None], target[:, None]) - np.array([[1], [3]])
    counts = np.round(shares * 2 * length)
    assert ((apart <= -1e-3).sum(-1) <= counts).all() and (counts <= (apart <= 1e-3).sum(-1)).all()


def test_masks_bad_items_and_neighbours(rng, monkeypatch):
    mobile, target = np.moveaxis([decoys.pair(rng, "unrelated", 90) for _ in range(9)], 1, 0)
    mask = rng.random((9, 90)) < 0.7
    mask[1], mobile[2, mask[2].argmax()] = False, np.inf
    mobile[~mask] = np.nan
    for function in (tm_score, gdt, lambda *pair, **options: consensus(*pair, 6, **options)):
        score, fit = function(mobile, target, mask=mask)
        assert np.isnan(score[1:3]).all() and not fit.valid[1:3].any() and fit.valid[3:].all()
        monkeypatch.setenv("QUATJAX_NUM_THREADS", "1")
        for i in (0, 5):
            assert_array_equal(function(mobile[i], target[i], mask=mask[i]).score, score[i])
    kept = tm_score(mobile[0, mask[0]], target[0, mask[0]]).score
    assert_allclose(tm_score(mobile, target, mask=mask).score[0], kept, atol=1e-5)
    assert tm_score(mobile[:0], target[0]).score.shape == (0,)


def test_jit_vmap_and_the_gradient(rng, x64):
    mobile, target = np.moveaxis(
        np.float64([decoys.pair(rng, "hinge", 60) for _ in range(3)]), 1, 0
    )
    mask = np.arange(60) != 7
    mobile[:, 7] = np.nan

    def score(mobile, target):
        return tm_score(mobile, target, mask=mask).score

    value, gradients = jax.jit(jax.vmap(jax.value_and_grad(score, (0, 1))))(mobile, target)
    assert isinstance(value, jax.Array)
    assert_allclose(value, score(mobile, target), rtol=1e-12)
    a, b = 1e-4 * rng.normal(size=(2, *mobile.shape))
    slope = (score(mobile + a, target + b) - score(mobile - a, target - b)) / 2
    assert_allclose((gradients[0] * a + gradients[1] * b).sum((1, 2)), slope, rtol=5e-3)
    assert_array_equal(
        gdt(jnp.asarray(mobile), target, mask=mask).score, gdt(mobile, target, mask=mask).score
    )


def matches(rng, trials, right, size=1000, cutoff=0.03, scale=1, extent=(1, 1, 1)):
    """The first `right` pairs of each trial are right, with noise of a third of the cutoff."""
    mobile, target = rng.random((2, trials, size, 3)) * extent
    target[:, :right], turn = mobile[:, :right], rotations(rng, trials)
    target = scale * target @ turn.mT + 3
    target[:, :right] += cutoff / 3 * rng.normal(size=(trials, right, 3))
    return mobile, target, turn


def found(fit, turn):
    return np.abs(np.asarray(fit.rotation) - turn).max((-2, -1)) < 0.15


@pytest.mark.parametrize(("right", "least"), [(50, 99), (10, 90)])
@pytest.mark.exhaustive(right=10)
def test_mostly_wrong_pairs(rng, right, least):
    mobile, target, turn = matches(rng, 100, right)
    share, fit = consensus(mobile, target, 0.03)
    assert found(fit, turn).sum() >= least
    agree = distances(fit, mobile, target) <= 0.03
    assert_allclose(share, agree.mean(-1))
    assert_allclose(
        fit.rotation, Reference(mobile, target, agree).rotation.astype(float), atol=1e-9
    )


def test_hard_scenes(rng):
    mobile, target, turn = matches(rng, 5, 10)
    assert found(consensus(mobile, target, 0.03, seed=1).fit, turn).all()
    mobile, target, turn = matches(rng, 10, 60)
    target[:, 500:545] = mobile[:, 500:545] @ rotations(rng, 10)
    assert found(consensus(mobile, target, 0.03).fit, turn).all(), "a smaller body of wrong pairs"
    mobile, target, turn = matches(rng, 10, 50, extent=(1, 1, 0))
    assert found(consensus(np.float32(mobile), np.float32(target), 0.03).fit, turn).all(), "a plane"
    mobile, target, turn = matches(rng, 5, 50, scale=2.5)
    mobile[:, -1] = 1e9
    fit = consensus(mobile + 4e6, target, 0.03, scale=True).fit
    assert found(fit, turn).all() and np.abs(fit.scale - 2.5).max() < 0.02
    assert consensus(*matches(rng, 1, 0)[:2], 0.03).score < 0.01
    mobile, target, turn = matches(rng, 1, 5000, 100_000)
    assert found(consensus(mobile, target, 0.03).fit, turn).all()


@pytest.mark.parametrize("job", ["tm_score", "gdt", "consensus", "scaled"])
@pytest.mark.exhaustive(job=["gdt", "scaled"])
def test_without_the_native_kernel(rng, monkeypatch, job):
    mobile, target = np.moveaxis(
        [decoys.pair(rng, kind, 70) for kind in ("hinge", "noisy") * 2], 1, 0
    )
    options = {"mask": np.arange(70) < np.array([[70], [50], [12], [0]])}
    if job not in ("tm_score", "gdt"):
        mobile, target, _ = map(np.float32, matches(rng, 2, 30, 200, scale=1 + (job == "scaled")))
        job, options = "consensus", {"cutoff": 0.03, "scale": job == "scaled"}
    function = getattr(qj.scores, job)
    expected = function(mobile, target, **options).score
    monkeypatch.setattr(library, "builds", lambda: None)
    monkeypatch.setattr("quatjax._backends.jax.registration.backend", lambda: "jax")
    jax.clear_caches()
    score = function(mobile, target, **options).score
    jax.clear_caches()
    assert type(score) is np.ndarray
    assert_allclose(score, expected, atol=1e-4 if job == "tm_score" else 0.021)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: tm_score(x, x, length=4), "length is 4; expected at least the 5 points"),
        (lambda x: tm_score(x, x, length=[5, 6]), r"length has shape \(2,\)"),
        (lambda x: tm_score(x, x, d0=0), "d0 holds 0.0; expected a finite number > 0"),
        (lambda x: tm_score(x[:, :2], x[:, :2]), "mobile has shape"),
        (lambda x: gdt(x, x, ()), "expected one or more"),
        (lambda x: gdt(x, x, (1, np.nan)), "cutoffs holds nan"),
        (lambda x: consensus(x, x, -1), "cutoff holds -1.0"),
        (lambda x: consensus(x, x, [1, 2]), "expected a single number"),
        (lambda x: consensus(x, x, 1, seed=-1), "seed is -1"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call(np.ones((5, 3)))


def crowded_scene(rng, jitter, width):
    """Of 1,000 pairs 50 are right, and 200 lead from a region of this width to one point."""
    mobile, target = rng.uniform(0, 10, (2, 1000, 3))
    target[:50] = 2 * mobile[:50] @ rotations(rng, 1)[0] + 0.01 * rng.normal(size=(50, 3))
    mobile[50:250] *= width / 10
    target[50:250] = target[50] + jitter * rng.normal(size=(200, 3))
    return mobile, target


@pytest.mark.parametrize(("jitter", "width"), [(0, 10), (0.015, 10), (0, 0.5)])
def test_pairs_that_crowd_on_one_point_do_not_agree(rng, jitter, width):
    mobile, target = np.swapaxes([crowded_scene(rng, jitter, width) for _ in range(20)], 0, 1)
    share, fit = consensus(mobile, target, 0.04, scale=True)
    assert_allclose(fit.scale, 2, atol=0.01)
    assert_allclose(share, 0.05, atol=0.003)
    share, fit = consensus(mobile[0], np.ones((1000, 3)), 0.04, scale=True)
    assert np.isnan(share) and not fit.valid


@pytest.mark.exhaustive
def test_a_crowd_without_the_native_kernel(rng, monkeypatch):
    monkeypatch.setattr(library, "builds", lambda: None)
    share, fit = consensus(*np.float32(crowded_scene(rng, 0, 10)), 0.04, scale=True)
    assert_allclose([share, fit.scale], [0.05, 2], atol=0.003)


def test_a_small_body_among_many_pairs(rng):
    """Most rounds are then dropped before their refits."""
    mobile, target = rng.random((2, 10, 30_000, 3))
    target[:, :150] = mobile[:, :150] @ rotations(rng, 10) + 0.0006 * rng.normal(size=(10, 150, 3))
    assert (consensus(mobile, target, 0.002).score * 30_000 > 140).all()
