"""Generated kernels at each length, layout and form that changes the way through their loops."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

import quatjax.numpy as qn
import quatjax.torch as qt
from quatjax._backends.torch import backend as on_tensors
from tests.problems import MODES, as_matrices, problem
from tests.tensors import quiet

pytestmark = quiet
PRECISIONS = pytest.mark.parametrize("precision", [np.float32, np.float64])
# Across the lanes in one tile and in several, along them, and in pieces.
SIZES = [(70, 1), (70, 19), (33, 128), (9, 129), (3, 1000), (2, 70_001)]


def unaligned(x):
    copy = np.empty(x.nbytes + 1, np.uint8)[1:].view(x.dtype).reshape(x.shape)
    copy[...] = x
    return copy


LAYOUTS = {
    "sliced": lambda x: np.concatenate([x, x], -1)[..., : x.shape[-1]],
    "backwards": lambda x: np.flip(np.flip(x).copy()),
    "points last": lambda x: np.moveaxis(np.moveaxis(x, 1, -1).copy(), -1, 1),
    "fortran": np.asfortranarray,
    "unaligned": unaligned,
}


def each(function, sets):
    return tuple(map(function, sets)) if isinstance(sets, tuple) else function(sets)


@PRECISIONS
@pytest.mark.parametrize(("items", "length"), SIZES)
def test_frames_in_each_form_beside_scipy(rng, precision, items, length):
    p, q = problem(rng, "qfa", items, length, precision)
    weights, mask = rng.uniform(1, 2, (items, length)), rng.random((items, length)) < 0.8
    mask[:, 0] = True
    mobile, target = (Rotation.from_quat(np.float64(x), scalar_first=True) for x in (p, q))
    turns = [target[i] * mobile[i].inv() for i in range(items)]
    means = [turn.mean(w) for turn, w in zip(turns, weights * mask)]
    squares = [(turn * mean.inv()).magnitude() ** 2 for turn, mean in zip(turns, means)]
    rmsd = np.average(squares, 1, weights * mask) ** 0.5
    matrices = as_matrices(p), as_matrices(q)
    p[~mask], matrices[1][~mask] = np.nan, np.inf
    for sets in ((p, q), matrices, (p, matrices[1])):
        fit, tolerance = qn.align(*sets, "qfa", weights=weights, mask=mask), np.finfo(precision).eps
        assert_allclose(fit.rotation, [x.as_matrix() for x in means], 0, 64 * tolerance)
        assert_allclose(fit.rmsd, rmsd, 0, 64 * tolerance)


@PRECISIONS
@pytest.mark.parametrize("noise", [0, 1e-8, 3e-5, 3e-4, 1e-2])
def test_a_noisy_matrix_counts_as_its_nearest_rotation(rng, precision, noise):
    """Only those that are not orthogonal take the solver, and never at their neighbours' cost."""
    exact = as_matrices(problem(rng, "qfa", 40, 1, precision)[0])
    frames = exact + (noise * rng.normal(size=exact.shape)).astype(precision)
    frames[::3] = exact[::3]
    u, _, vt = np.linalg.svd(np.float64(frames[:, 0]))
    found = qn.mean_rotation(frames).rotation
    assert_allclose(found, u @ vt, 0, 32 * np.finfo(precision).eps)
    assert_array_equal(found[::3], qn.mean_rotation(exact).rotation[::3])


@PRECISIONS
@pytest.mark.parametrize("length", [3, 21, 150])
@pytest.mark.parametrize(("mode", "options"), MODES, ids=str)
def test_the_layout_changes_nothing(rng, precision, length, mode, options):
    sets = problem(rng, mode, 37, length, precision)
    given = {"weights": precision(rng.random((37, length))), "mask": rng.random((37, length)) < 0.9}
    expected = qn.superpose(*sets, mode, **given, **options)
    for layout in LAYOUTS.values():
        stored = {name: layout(x) for name, x in given.items()}
        found = qn.superpose(*(each(layout, x) for x in sets), mode, **stored, **options)
        np.testing.assert_equal(found, expected)


@pytest.mark.parametrize("length", [5, 200])
@pytest.mark.parametrize(("mode", "options"), MODES[3:], ids=str)
def test_an_item_does_not_depend_on_its_batch(rng, length, mode, options):
    sets, order = problem(rng, mode, 300, length), rng.permutation(300)[:45]
    few = qn.align(*(each(lambda x: x[order], x) for x in sets), mode, **options)
    assert_array_equal(few.quaternion, qn.align(*sets, mode, **options).quaternion[order])


def test_batches_broadcast_and_precisions_mix(rng):
    p, q = problem(rng, "qfa", 35, 9)
    table = qn.rmsd(p[:, None], np.float64(as_matrices(q[:3])), "qfa")
    assert table.dtype == np.float64
    assert_allclose(table, np.transpose([qn.rmsd(p, x, "qfa") for x in q[:3]]), atol=1e-5)


def _poses(frames, points):
    return np.concatenate([frames, points[..., None]], -1)


def _calls(rng, length):
    x, y = problem(rng, "3d", 3, length, float)
    (p, q), pairs = problem(rng, "qfa", 3, length, float), problem(rng, "qfa4d", 3, length, float)
    # Noisy, so that their nearest rotations have derivatives of their own.
    a, b, c, d = (m + 0.01 * rng.normal(size=m.shape) for m in map(as_matrices, (p, q, *pairs)))
    w, ids = rng.uniform(1, 2, length), torch.arange(length) * 7 % 5 - 1
    mask = torch.arange(length) % 4 != 1

    def fit(mode, **options):
        def call(*sets):
            *sets, weights = sets
            sets = (tuple(sets[::2]), tuple(sets[1::2])) if mode == "combined" else sets
            found = qt.align(*sets, mode, weights=weights, mask=mask, **options)
            in_place = qt.rmsd(*sets, mode, weights=weights, mask=mask, fit=False)
            return found.rotation, found.translation, found.rmsd, found.score, in_place

        return call

    def ragged(x, y, z):
        given = {"segment_ids": ids, "num_segments": 3}
        return qt.align(x, y, **given).apply(z, segment_ids=ids), qt.rmsd(x, y, fit=False, **given)

    def moved(x, y, points, frames, matrices, poses):
        found = qt.align(x, y, scale=True)
        turned = map(found.apply_frames, (frames, matrices))
        return found.apply(points), *turned, found.apply_poses(poses)

    return {
        "matrices": (fit("qfa"), a, q, w),
        "geodesic": (fit("qfa", measure="geodesic"), p, b, w),
        "4d": (fit("qfa4d"), *pairs, w),
        "4d matrices": (fit("qfa4d", measure="chord"), c, d, w),
        "combined": (fit("combined", t=0.3), x, y, a, q, w),
        "slerp": (fit("combined", blend="slerp"), x, y, p, b, w),
        "ragged": (ragged, x, y, y + 1),
        "moved": (moved, x, y, y[0], p, a, _poses(a, x)),
        "nearest": (lambda m: [qt.nearest_rotation(m)], c),
    }


@pytest.mark.parametrize("length", [23, 150])
@pytest.mark.parametrize("name", list(_calls(np.random.default_rng(0), 3)))
def test_backward_passes_beside_autograd(rng, monkeypatch, name, length):
    call, *arrays = _calls(rng, length)[name]

    def with_gradients(dtype):
        given = [torch.tensor(x, dtype=dtype, requires_grad=True) for x in arrays]
        results = call(*given)
        loss = sum((x + 1).sin().sum() for x in results)
        return [x.detach().double() for x in (*results, *torch.autograd.grad(loss, given))]

    found = with_gradients(torch.float64), with_gradients(torch.float32)
    monkeypatch.setattr(on_tensors, "_HAS_KERNELS", False)
    for wide, narrow, expected in zip(*found, with_gradients(torch.float64), strict=True):
        size = max(1, expected.abs().max().item())
        assert_allclose(wide, expected, 0, 1e-10 * size, equal_nan=False)
        assert_allclose(narrow, expected, 0, 3e-4 * size, equal_nan=False)
