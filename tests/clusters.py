"""Clusters and neighbours by brute force, from the SVD of every pair."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

import quatjax as qj
from tests.reference import Reference, rotations


def whole_table(frames, weights=None):
    """Rounded, so that equal distances are equal numbers."""
    table = np.float64(Reference(frames[:, None], frames, weights).rmsd)
    return np.maximum(table, table.T).round(11)


def brute_gromos(table, cutoff):
    labels, centers = np.full(len(table), -1), []
    near = (table < cutoff) | np.eye(len(table), dtype=bool)
    while (left := labels < 0).any():
        centers.append(((near & left).sum(1) * left).argmax())
        labels[near[centers[-1]] & left] = len(centers) - 1
    return labels, centers


def brute_k_centers(table, k, cutoff=0):
    centers = [0]
    while len(centers) != k and table[centers].min(0).max() > cutoff:
        centers.append(table[centers].min(0).argmax())
    return table[centers].argmin(0), centers


def brute_prune(table, cutoff):
    kept = []
    for frame, row in enumerate(table):
        kept += [frame] * (not (row[kept] <= cutoff).any())
    return kept


def assert_clusters(found, expected, table):
    assert_array_equal(found.labels, expected[0])
    assert_array_equal(found.centers, expected[1])
    assert_allclose(found.rmsd, table[found.centers[found.labels], range(len(table))], atol=1e-4)


def assert_all(frames, table, cutoffs, **options):
    for cutoff in cutoffs:
        assert_clusters(
            qj.cluster.gromos(frames, cutoff, **options), brute_gromos(table, cutoff), table
        )
        found = qj.cluster.k_centers(frames, cutoff=cutoff, **options)
        assert_clusters(found, brute_k_centers(table, None, cutoff), table)
        assert_array_equal(qj.cluster.prune(frames, cutoff, **options), brute_prune(table, cutoff))
    assert_clusters(qj.cluster.k_centers(frames, 5, **options), brute_k_centers(table, 5), table)
    others = np.where(np.eye(len(table)), np.inf, table)
    for k, references, exact in (
        (1, None, others),
        (6, None, others),
        (3, frames[::2], table[:, ::2]),
    ):
        rmsd, index = qj.cluster.nearest(frames, references, k, **options)
        assert_array_equal(index, exact.argsort(1, "stable")[:, :k])
        assert_allclose(rmsd, np.sort(exact, 1)[:, :k], atol=1e-5)


def drifting(rng, count, dtype=np.float32):
    """A random walk of 12 atoms, with some frames repeated."""
    walk = 3 * rng.normal(size=(12, 3)) + np.cumsum(0.1 * rng.normal(size=(count, 12, 3)), 0)
    frames = (walk @ rotations(rng, count) + 20 * rng.normal(size=(count, 1, 3))).astype(dtype)
    frames[rng.integers(count, size=count // 5)] = frames[rng.integers(count, size=count // 5)]
    return frames
