"""The bad-input table, for every mode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import quatjax as qj
from tests.problems import MODES, problem

X = np.arange(15.0).reshape(5, 3) ** 2
Q = np.tile([1.0, 0, 0, 0], (5, 1))

REFUSED = [
    (lambda: qj.align(Q, Q), ValueError, r"mobile has shape \(5, 4\).*'4d' or 'qfa'"),
    (lambda: qj.align(X, X[0]), ValueError, r"target has shape \(3,\).*\(\.\.\., N, 3\)"),
    (lambda: qj.align(X, X[:4]), ValueError, "target has N = 4; expected N = 5"),
    (lambda: qj.align(X, X[:1]), ValueError, "target has N = 1; expected N = 5"),
    (lambda: qj.rmsd(X[:0], X[:0]), ValueError, "mobile has N = 0"),
    (lambda: qj.align([X] * 2, [X] * 3), ValueError, r"mobile \(2,\), target \(3,\)"),
    (lambda: qj.align(X + 1j, X), TypeError, "mobile is of type complex128"),
    (lambda: qj.align(X, X.astype(str)), TypeError, "target is of type <U"),
    (lambda: qj.align(X, None), TypeError, "target is None"),
    (lambda: qj.align([[1, 2, 3], [1]], X), ValueError, "mobile is ragged"),
    (lambda: qj.align(np.ma.array(X), X), TypeError, "mobile is a masked array"),
    (lambda: qj.align(X, X, "3D"), ValueError, "mode is '3D'; expected one of '2d'"),
    (lambda: qj.align(X, X, mask=[0, 1, 2, 3, 4]), TypeError, "mask is of type int64"),
    (lambda: qj.align(X, X, weights=[1, 1]), ValueError, "weights has N = 2"),
    (lambda: qj.align(X, X, weights=[1, 1, -1, 1, 1]), ValueError, "weights holds -1"),
    (lambda: qj.rmsd(X, X, weights=jnp.full(5, jnp.inf)), ValueError, "weights holds inf"),
    (lambda: qj.align(X, X, measure="chord"), TypeError, "mode '3d' has no option 'measure'"),
    (lambda: qj.align(X, X, scale=2), TypeError, "scale is of type int"),
    (lambda: qj.align(Q, Q, "qfa", scale=True), TypeError, "mode 'qfa' has no option 'scale'"),
    (lambda: qj.align(Q, Q, "qfa", restarts=3), ValueError, "restarts needs measure"),
    (lambda: qj.mean_rotation([[Q[:2]]], "qfa4d", measure="median"), ValueError, "measure is"),
    (lambda: qj.mean_rotation(X, "3d"), ValueError, "mode is '3d'"),
    (lambda: qj.align(X, X, "combined"), TypeError, r"expected a tuple \(points, frames\)"),
    (lambda: qj.align((X, Q[:2]), (X, Q), "combined"), ValueError, "mobile frames has N = 2"),
    (lambda: qj.align((X, Q), (X, Q), "combined", t=2), ValueError, "t holds 2"),
    (lambda: qj.nearest_rotation(X), ValueError, r"matrix has shape \(5, 3\)"),
    (lambda: qj.pairwise_rmsd(X), ValueError, r"a has shape \(5, 3\); expected \(frames, N, 3\)"),
    (lambda: qj.pairwise_rmsd([X], [X[:4]]), ValueError, "b has N = 4"),
    (lambda: qj.quaternion.multiply(Q, X), ValueError, r"q has shape \(5, 3\)"),
    (lambda: qj.eigen.eigvalsh4(X[:3]), ValueError, r"expected \(\.\.\., 4, 4\)"),
    (lambda: qj.align(X, X).apply(Q), ValueError, r"points has shape \(5, 4\)"),
    (lambda: qj.trajectory.rmsf(np.empty((0, 5, 3))), ValueError, "at least one frame"),
    (lambda: qj.trajectory.stream_rmsf(iter([[X]])), TypeError, "read only once"),
    (lambda: qj.trajectory.stream_rmsd([[X], [X[:4]]], X), ValueError, "chunk 1 of source"),
    (lambda: qj.trajectory.align_core(X, X, cutoff=0), ValueError, "cutoff holds 0"),
]


@pytest.mark.parametrize(("call", "error", "message"), REFUSED, ids=[row[2] for row in REFUSED])
def test_errors_name_the_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize(("mode", "options"), MODES, ids=str)
@pytest.mark.exhaustive(backend="jax", mode=["2d", "4d", "qfa4d", "combined"])
@pytest.mark.exhaustive(backend="jax", options=[{"measure": "chord"}, {"measure": "median"}])
def test_bad_items_spoil_only_themselves(backend, rng, mode, options):
    mobile, target = problem(rng, mode, 9, 5)
    weights, mask = rng.uniform(1, 2, (9, 5)).astype(np.float32), np.ones((9, 5), bool)
    mask[0, 4] = False
    align = jax.jit(lambda x, y, w, mask: qj.align(x, y, mode, weights=w, mask=mask, **options))
    clean = jax.device_get(align(mobile, target, weights, mask))

    first, last = jax.tree.leaves(mobile)[0], jax.tree.leaves(target)[-1]
    first[0, 4] = last[0, 4] = weights[0, 4] = np.nan
    first[1, 2, 0], last[2, 0, 1] = np.nan, np.inf
    weights[3, 1], weights[4, 1] = -1, np.inf
    mask[5], first[5], weights[6] = False, np.nan, 0
    if mode not in ("2d", "3d", "4d"):
        last[7, 3] = 0
    else:
        first[7, 3] = -np.inf
    fit = jax.device_get(align(mobile, target, weights, mask))

    np.testing.assert_array_equal(fit.valid, [1, 0, 0, 0, 0, 0, 0, 0, 1])
    for field, before in zip(jax.tree.leaves(fit), jax.tree.leaves(clean)):
        np.testing.assert_array_equal(field[[0, 8]], before[[0, 8]])
        assert field.dtype == bool or np.isnan(field[[1, 2, 3, 4, 7]]).all()
    for empty in (5, 6):
        np.testing.assert_array_equal(fit.rotation[empty], np.eye(fit.rotation.shape[-1]))
        assert not fit.translation[empty].any()
        assert (fit.rmsd[empty], fit.scale[empty], fit.gap[empty]) == (0, 1, 0)


@pytest.mark.parametrize(("mode", "fit"), [("3d", True), ("3d", False), ("qfa", True)])
@pytest.mark.exhaustive(route="jax", mode="qfa")
@pytest.mark.exhaustive(route="jax", fit=False)
def test_one_bad_weight_among_a_million(route, rng, mode, fit):
    mobile, (target, *_) = problem(rng, mode, 1 << 14, 64)
    weights = np.ones(mobile.shape[:2], np.float32)
    for bad in (-(2.0**-60), np.inf):
        weights[-1, -1] = bad
        with pytest.raises(ValueError, match=f"weights holds {bad}"):
            qj.rmsd(mobile, target, mode, fit=fit, weights=weights)
    weights[-1] = -1
    with pytest.raises(ValueError, match="weights holds -1"):
        qj.rmsd(mobile, target, mode, fit=fit, weights=weights)


@pytest.mark.parametrize("length", [9, 65])
@pytest.mark.exhaustive(dtype=np.float64, length=65)
def test_bad_items_in_a_long_batch_with_one_target(rng, dtype, length):
    mobile, (target, *_) = problem(rng, "3d", 70, length, dtype)
    weights, mask = rng.uniform(1, 2, (70, length)).astype(dtype), np.ones((70, length), bool)
    mask[0, 0] = False
    rmsd = jax.jit(lambda x, w, mask: qj.rmsd(x, target, weights=w, mask=mask))
    expected = np.array(rmsd(mobile, weights, mask))
    mobile[0, 0], weights[0, 0] = np.nan, -1
    weights[1, 1], weights[2, -1] = -1e-9, -1e-9
    weights[3, 3], mobile[4, -1, 2] = np.inf, np.inf
    mask[5], mobile[5], weights[6] = False, np.nan, 0
    expected[1:5], expected[5:7] = np.nan, 0
    np.testing.assert_array_equal(rmsd(mobile, weights, mask), expected)
    np.testing.assert_array_equal(rmsd(mobile[[0] * 70], weights[6], mask[0]), 0)


@pytest.mark.parametrize(("mode", "options"), MODES, ids=str)
def test_empty_batch(rng, mode, options):
    mobile, target = problem(rng, mode, 0, 5)
    fit = qj.align(mobile, target, mode, **options)
    assert all(len(field) == 0 for field in jax.tree.leaves(fit))


def test_empty_batches_of_other_functions():
    none = np.empty((0, 5, 3), np.float32)
    assert qj.superpose(none, X).shape == none.shape
    assert qj.nearest_rotation(none[:, :3]).shape == (0, 3, 3)
    assert qj.pairwise_rmsd([X], none).shape == (1, 0)
    assert qj.pairwise_rmsd(none).shape == (0, 0)


@pytest.mark.parametrize(("dimension", "mode"), [(3, "qfa"), (4, "qfa4d")])
@pytest.mark.exhaustive(route="jax")
def test_mirror_matrix_is_no_frame(route, dimension, mode):
    frames = np.tile(np.eye(dimension, dtype=np.float32), (2, 3, 1, 1))
    frames[0, 1, 0, 0] = -1
    mean = qj.mean_rotation(frames, mode)
    np.testing.assert_array_equal(mean.valid, [False, True])
    np.testing.assert_array_equal(np.isnan(mean.rotation).all((1, 2)), [True, False])


def test_matrices_that_are_not_finite(route):
    matrices = np.tile(np.eye(4, dtype=np.float32), (3, 1, 1))
    matrices[0, 1, 0], matrices[1, 1, 1] = np.nan, np.inf
    results = [qj.nearest_rotation(matrices[:, :size, :size]) for size in (2, 3, 4)]
    for result in (*results, qj.eigen.eigvalsh4(matrices)):
        assert np.isnan(result[:2]).all()
        assert np.isfinite(result[2]).all()
