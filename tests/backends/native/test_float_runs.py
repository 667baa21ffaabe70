"""`rmsd` sums in float32 where that keeps the contract, and in float64 for closer frames."""

import os

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import quatjax.numpy as qn
from quatjax._backends.native import library
from tests.reference import Reference, assert_rmsd, rotations

EPS = np.finfo(np.float32).eps


@pytest.fixture(autouse=True)
def _below_avx512(monkeypatch):
    """That build always sums in float64."""
    if os.environ.get("_QUATJAX_SIMD", library.runnable_variants()[-1]) == "avx512":
        monkeypatch.setenv("_QUATJAX_SIMD", "avx2")
    library.builds.cache_clear()
    yield
    library.builds.cache_clear()


def across_the_boundary(rng, target, count, distance=0):
    noise = np.geomspace(0.002, 0.5, count)[rng.permutation(count), None, None] * target.std()
    mobile = (target + noise * rng.normal(size=(count, *target.shape))) @ rotations(rng, count)
    return (mobile + distance * rng.normal(size=(count, 1, 3))).astype(np.float32)


SHAPES = {
    "cloud": lambda rng, n: rng.normal(size=(n, 3)),
    # On a lattice, rounding errors repeat rather than cancel.
    "lattice": lambda rng, n: 0.1 * rng.integers(-3, 4, (n, 3)),
    "shell": lambda rng, n: rotations(rng, n)[:, 0],
    "two lumps": lambda rng, n: rng.normal(size=(n, 3)) + 30 * (np.arange(n)[:, None] % 2),
}


@pytest.mark.parametrize("distance", [0, 1e2, 1e4])
@pytest.mark.parametrize("length", [64, 67, 214, 700, 3341])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.exhaustive(shape=["shell", "two lumps"], length=[64, 700, 3341])
def test_the_contract_holds_on_both_sides(rng, shape, length, distance):
    target = SHAPES[shape](rng, length)
    mobile = across_the_boundary(rng, target, 100_000 // length, distance)
    target = (target + distance).astype(np.float32)
    gap = qn.align(mobile, target).gap
    assert_rmsd(qn.rmsd(mobile, target), gap, Reference(mobile, target), EPS)


def test_float32_serves_only_the_further_frames(rng):
    target = rng.normal(size=(214, 3)).astype(np.float32)
    mobile = across_the_boundary(rng, target, 2000)
    in_double = qn.align(mobile, target).rmsd
    differs = np.abs(qn.rmsd(mobile, target) - in_double) > 2 * EPS * in_double
    assert differs[in_double > 0.2].any()
    assert not differs[in_double < 0.05].any()


@pytest.mark.parametrize("length", [70, 214])
def test_a_result_depends_on_no_neighbour_and_no_thread(rng, monkeypatch, length):
    target = rng.normal(size=(length, 3)).astype(np.float32)
    mobile = across_the_boundary(rng, target, 3000)
    expected = qn.rmsd(mobile, target)
    by_distance = np.argsort(expected)
    for threads, order in enumerate((by_distance, by_distance[::-1], rng.permutation(3000)), 1):
        monkeypatch.setenv("QUATJAX_NUM_THREADS", str(threads))
        assert_array_equal(qn.rmsd(mobile[order], target), expected[order])
    mobile[::3] = np.nan
    assert_array_equal(qn.rmsd(mobile, target)[1::3], expected[1::3])
