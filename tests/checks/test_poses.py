"""Homogeneous poses: moving them, and noticing them where quaternions were expected."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import quatjax as qj
import quatjax.numpy as qn
from tests.reference import rotations


def poses(rng, count, dimension=3):
    matrices = np.tile(np.eye(dimension + 1), (count, 1, 1))
    matrices[:, :-1, :-1] = rotations(rng, count, dimension)
    matrices[:, :-1, -1] = rng.normal(size=(count, dimension))
    return matrices


@pytest.mark.parametrize("dimension", [2, 3, 4])
@pytest.mark.parametrize("module", [qj, qn], ids=["jax", "numpy"])
def test_matrix_and_apply_poses(rng, module, dimension):
    track, motions = poses(rng, 7, dimension), poses(rng, 2, dimension)
    scaled = motions @ np.diag([2.0] * dimension + [1])
    target = (scaled[:, None] @ track)[..., :-1, -1]
    fit = module.align(track[:, :-1, -1], target, f"{dimension}d", scale=True)
    assert_allclose(fit.matrix, scaled, atol=1e-5)
    expected = motions[:, None] @ track
    expected[..., :-1, -1] = target
    for given in (track, jax.device_put(track)):
        assert_allclose(fit.apply_poses(given), expected, atol=1e-5)
    assert_allclose(fit.apply_poses(track[:, :-1]), expected[..., :-1, :], atol=1e-5)


MISREADINGS = {
    "mean": qn.mean_rotation,
    "qfa": lambda p: qn.rmsd(p, p, "qfa"),
    "4d": lambda p: qn.rmsd(p, p, "4d"),
    "apply_frames": lambda p: qn.align(np.eye(3), np.eye(3)).apply_frames(p),
    "quaternion": qj.quaternion.conjugate,
}


@pytest.mark.parametrize("call", MISREADINGS.values(), ids=MISREADINGS)
def test_poses_read_as_something_else_get_a_warning(rng, call):
    track = poses(rng, 6).round(4)
    for given in (track, track[:, :3], track[0], jax.device_put(track)):
        with pytest.warns(
            UserWarning, match=r"looks like homogeneous poses.*poses\[\.\.\., :3, 3\]"
        ):
            call(given)
    for innocent in (rng.normal(size=track.shape), rotations(rng, 6, 4), np.eye(4)):
        call(innocent)


def test_poses_beside_4d_rotations(rng):
    track = poses(rng, 6)
    with pytest.warns(UserWarning, match="looks like homogeneous poses"):
        qn.nearest_rotation(track)
    track[:, :3, 3] = 0
    assert_allclose(qn.nearest_rotation(track), track, atol=1e-12)
    with pytest.raises(ValueError, match=r"If these are homogeneous poses, pass poses\["):
        qj.align(track, track)
