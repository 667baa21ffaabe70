"""Ragged batches of frames, against one call for each segment."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

import quatjax as qj
import quatjax.numpy as qn
from quatjax._math.operands import FIELDS
from tests.problems import as_matrices, problem

LENGTHS = [3, 0, 1, *[7] * 40, 128, 129, 300, 5000, 40_000, 33_000, 20]


@pytest.mark.parametrize(
    ("mode", "options"),
    [
        *(("qfa", {"measure": x}) for x in ("matrix", "chord", "geodesic", "median")),
        ("qfa4d", {}),
        ("combined", {"scale": True}),
        ("3d", {"loss": "huber", "loss_scale": 0.1}),
    ],
    ids=str,
)
@pytest.mark.parametrize("is_shuffled", [False, True])
def test_each_segment_is_fitted_as_it_would_be_alone(rng, dtype, mode, options, is_shuffled):
    ids = np.repeat(np.arange(-1, len(LENGTHS)), [5, *LENGTHS])
    ids, weights = rng.permutation(ids) if is_shuffled else ids, dtype(rng.uniform(1, 2, len(ids)))
    kinds = ["3d", "qfa"] if mode == "combined" else [mode]
    mobile, target = zip(*(problem(rng, kind, 1, len(ids), dtype) for kind in kinds))
    if mode == "qfa" and is_shuffled:
        mobile = [as_matrices(mobile[0]).astype(dtype)]
    weights[ids < 0] = np.nan
    numbers = {"t": np.linspace(0.2, 0.8, len(LENGTHS))} if mode == "combined" else {}

    def call(function, chosen, **more):
        sets = (tuple(x[0, chosen] for x in side) for side in (mobile, target))
        sets = (x if mode == "combined" else x[0] for x in sets)
        return function(*sets, mode, weights=weights[chosen], **options, **more)

    fits, moved = (
        call(x, slice(None), segment_ids=ids, **numbers) for x in (qn.align, qn.superpose)
    )
    moved = moved[-1] if mode == "combined" else moved
    assert np.isnan(fits.rmsd[1]) and not fits.valid[1]
    assert_array_equal(moved[ids < 0], mobile[-1][0, ids < 0])
    for segment in np.flatnonzero(LENGTHS):
        own = {name: x[segment] for name, x in numbers.items()}
        alone, its_frames = (call(x, ids == segment, **own) for x in (qn.align, qn.superpose))
        for name in FIELDS:
            assert_allclose(
                getattr(fits, name)[segment], getattr(alone, name), 1e-5, 1e-6, err_msg=name
            )
        assert_allclose(
            moved[ids == segment], its_frames[-1] if mode == "combined" else its_frames, atol=1e-5
        )


def test_means_on_a_view_graph_are_scipys(rng):
    views, ids = Rotation.random(30, rng=rng), rng.integers(30, size=500)
    estimates = Rotation.from_rotvec(0.2 * rng.normal(size=(500, 3))) * views[ids]
    means = qn.mean_rotation(estimates, segment_ids=ids, num_segments=30)
    assert_allclose(
        means.rotation, [estimates[ids == i].mean().as_matrix() for i in range(30)], atol=1e-12
    )
    turned = means.apply_frames(estimates.as_matrix(), segment_ids=ids)
    assert_allclose(turned, means.rotation[ids] @ estimates.as_matrix(), atol=1e-12)
    poses = rng.normal(size=(500, 3, 4))
    assert_allclose(
        means.apply_poses(poses, segment_ids=ids), means.rotation[ids] @ poses, atol=1e-12
    )
    with pytest.raises(ValueError, match="num_segments is 29, but there are 30 fits"):
        means.apply_poses(poses, segment_ids=ids, num_segments=29)


def test_frames_that_each_lack_points_of_their_own(rng, x64):
    """Each frame sees a window of a rigid shape, and only neighbouring windows overlap."""
    shape, windows = 5 * rng.normal(size=(30, 3)), np.arange(8)[:, None] * 3
    mask = (np.arange(30) >= windows) & (np.arange(30) < windows + 8)
    mask = np.tile(mask, (3, 1))
    frames = (shape + 0.1 * rng.normal(size=(24, 30, 3))) @ Rotation.random(24, rng=rng).as_matrix()
    frames = np.where(mask[..., None], frames + 9 * rng.normal(size=(24, 1, 3)), np.nan)
    mean, seen = np.asarray(qj.trajectory.mean_structure(frames, mask=mask)), mask.any(0)
    assert_array_equal(np.isfinite(mean).all(1), seen)
    assert qn.rmsd(mean, shape, mask=seen) < 0.3
    fitted = np.full_like(frames, np.nan)
    for frame, own, out in zip(frames, mask, fitted):
        x, y = frame[own] - frame[own].mean(0), mean[own]
        out[own] = Rotation.align_vectors(y - y.mean(0), x)[0].apply(x) + y.mean(0)
    assert_allclose(np.nanmean(fitted[:, seen], 0), mean[seen], atol=1e-8)
    assert_allclose(fitted[0, mask[0]], frames[0, mask[0]], atol=1e-8)
    rmsf = np.asarray(qj.trajectory.rmsf(frames, mask=mask))
    assert_allclose(rmsf[seen], np.sqrt(np.nanvar(fitted[:, seen], 0).sum(1)), atol=1e-8)
    assert np.isnan(rmsf[~seen]).all()
