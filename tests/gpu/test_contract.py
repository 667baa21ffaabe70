"""The accuracy contract against an SVD, for every way of mapping items onto the device."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import quatjax as qj
from tests.modes.test_segments import check_contract
from tests.reference import Reference, assert_contract, assert_within, hard_pairs, rotations
from tests.table.entries import fields

exhaustive = pytest.mark.exhaustive
EPS = np.finfo(np.float32).eps


def align(library, mobile, target, mode="3d", **options):
    arrays = {name: x for name, x in options.items() if isinstance(x, np.ndarray)}

    def call(api, mobile, target, arrays):
        return fields(api.align(mobile, target, mode, **options | arrays))

    return qj.Alignment(**library.call(call, mobile, target, arrays))


# A lane, part of a warp, a whole warp, several warps, and several blocks.
@pytest.mark.parametrize("length", [1, 3, 13, 214, 900, 3341, 20_000])
@pytest.mark.parametrize("precision", ["float32", "float64"])
@exhaustive(length=[1, 3, 13, 900, 3341])
@exhaustive(precision="float64")
def test_every_geometry(library, rng, length, precision):
    most = None if length < 500 else 300_000 // length
    mobile, target = hard_pairs(rng, length, 3, np.dtype(precision), most)
    assert_contract(align(library, mobile, target), mobile, target)


@pytest.mark.parametrize(
    ("dimension", "options"),
    [(3, {"center": False}), *((d, {"scale": True, "reflection": True}) for d in (2, 3, 4))],
    ids=str,
)
@pytest.mark.parametrize("length", [11, 5000])
@exhaustive
def test_options_with_tiny_weights_and_masked_nan(library, rng, dimension, options, length):
    mobile, target = hard_pairs(rng, length, dimension, np.float32, 60 if length > 11 else None)
    weights = np.float32(10 ** rng.uniform(-40, -36, mobile.shape[:-1]))
    mask = (rng.random(weights.shape) < 0.8) | (np.arange(length) == 5)
    padded = [np.where(mask[..., None], x, np.float32("nan")) for x in (mobile, target)]
    fit = align(library, *padded, f"{dimension}d", weights=weights, mask=mask, **options)
    assert_contract(fit, mobile, target, np.float64(weights) * mask, **options)


@pytest.mark.parametrize("length", [13, 214, 3341])
@exhaustive
def test_one_target(library, rng, length):
    mobiles, targets = hard_pairs(rng, length, 3, np.float32, 120)
    for target in targets[:6]:
        # Beside unrelated sets there are close copies of this very target.
        noise = np.geomspace(1e-8, 1, 60)[:, None, None] * rng.normal(size=mobiles[:60].shape)
        mobiles[:60] = target @ rotations(rng, 60) + noise * target.std(0).max()
        assert_contract(align(library, mobiles, target), mobiles, target)


@pytest.mark.parametrize(("dimension", "shuffle", "weighted"), [(3, True, True), (2, False, False)])
@exhaustive
def test_ragged_batches(library, rng, dimension, shuffle, weighted):
    def run(mobile, target, mode, segment_ids, **options):
        return align(library, mobile, target, mode, segment_ids=np.int32(segment_ids), **options)

    check_contract(run, rng, np.float32, dimension, shuffle, weighted)


@exhaustive
def test_a_long_segment_among_short_ones_does_not_drift(torch_library):
    """Four lanes add up a million equal terms."""
    corners = np.float32(list(np.ndindex(2, 2, 2))) * np.float32([0.1, 0.7, 1.3])
    mobile = np.tile(corners, (125_000, 1))
    target = np.float32(1.1) * np.roll(mobile, 1, -1)
    ids = np.zeros(len(mobile), np.int32)
    fit = align(torch_library, mobile, target, segment_ids=ids, num_segments=20_000)
    assert_contract(fit[:1], mobile[None], target[None])


@exhaustive
def test_ten_million_points_are_spread_over_the_device(library, plans, rng):
    target = rng.standard_normal((10**7, 3), np.float32) * np.float32([3, 2, 1])
    mobile = np.roll(target, 1, -1) + np.float32(50)
    mobile[::2] += np.float32(0.01)
    fit = align(library, mobile, target)
    x, y = (points - points.mean(0, np.float64) for points in (mobile, target))
    u, _, vt = np.linalg.svd(y.T @ x)
    rmsd, size = (np.sqrt((z**2).sum(-1).mean()) for z in (x @ (u @ vt).T - y, np.c_[x, y]))
    assert_within(fit.rotation - u @ vt, 64 * EPS, "rotation")
    assert_within(fit.rmsd - rmsd, 64 * EPS * size, "rmsd")
    assert plans[0].blocks > 100 and plans[0].counters


def tied_matrices(rng, count, dimension):
    """Turned copies of those with repeated singular values, and the best score of each."""
    spectra = np.array(list(itertools.product((1, 0.5, 1e-4, 0), repeat=dimension - 1)))
    spectra = np.c_[np.ones(len(spectra)), -np.sort(-spectra)]
    spectra = np.concatenate([spectra, spectra * [*[1] * (dimension - 1), -1]])
    tied = spectra[(np.diff(np.abs(spectra)) == 0).any(1) | (spectra[:, -1] == 0)]
    chosen = tied[rng.integers(len(tied), size=count)]
    left, right = rotations(rng, (2, count), dimension)
    return np.float32(left * chosen[:, None] @ right), chosen.sum(1)


@pytest.mark.parametrize("dimension", [2, 3, 4])
@exhaustive
def test_all_parts_of_a_tied_result_come_from_one_answer(library, rng, dimension):
    """Faults of this kind strike about 6 items in 100,000."""
    matrices, score = tied_matrices(rng, 200_000, dimension)
    rotation = np.float64(library.call(lambda api, m: api.nearest_rotation(m), matrices))
    off = np.abs(rotation @ rotation.mT - np.eye(dimension)).max((1, 2))
    assert_within(off, 32 * EPS, "orthogonality")
    assert_within(np.linalg.det(rotation) - 1, 32 * EPS, "determinant")
    assert_within((rotation * matrices).sum((1, 2)) - score, 64 * EPS, "optimality")


@exhaustive
def test_gradients_are_finite_at_ties(library, rng):
    mobile, target = hard_pairs(rng, 37, 3, np.float32)
    size = Reference(mobile, target).size.astype(np.float32)[:, None, None]
    x, y = (points / np.where(size > 0, size, 1) for points in (mobile, target))
    _, gradients, _ = library.with_gradients(
        lambda api, x, y: {"moved": api.superpose(x, y)}, {"x": x, "y": y}, {"moved": y}
    )
    assert all(np.isfinite(gradient).all() for gradient in gradients.values())


@pytest.mark.parametrize("length", [214, 20_000])
def test_equal_input_gives_equal_bits(library, rng, length):
    """An item's result depends neither on the run nor on its place in the batch."""
    mobile, target = rng.standard_normal((2, 9, length, 3), np.float32)
    first, again = (align(library, mobile, target) for _ in range(2))
    reversed_batch = align(library, mobile[::-1].copy(), target[::-1].copy())
    for name, result in fields(first).items():
        assert_array_equal(getattr(again, name), result)
        assert_array_equal(getattr(reversed_batch, name)[::-1], result)
