"""Neighbours and clusters, against brute force on the float64 table from NumPy's SVD."""

import os
import signal
import subprocess
import sys
import time

import jax
import numpy as np
import pytest
from MDAnalysisTests.datafiles import DCD, PSF
from numpy.testing import assert_array_equal

import quatjax as qj
from quatjax._analysis.cluster import distances, on_device
from quatjax._backends.jax import handover
from tests.clusters import (
    assert_all,
    assert_clusters,
    brute_gromos,
    drifting,
    whole_table,
)
from tests.reference import Reference

exhaustive = pytest.mark.exhaustive


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(distances, "_TILE_WORK", 1e5)


@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_a_walk_with_duplicates(small_tiles, rng, precision):
    frames = drifting(rng, 203, precision)
    table = whole_table(frames)
    # Singletons but for duplicates; cutoffs a hair either side of a distance; one cluster.
    assert_all(frames, table, [0, 1e-3, table[3, 9] - 1e-9, table[3, 9] + 1e-9, 1.0, 100])


def test_exact_ties(small_tiles, rng):
    rods = np.float32(rng.integers(0, 40, 150)[:, None, None] * [[-1, 0, 0], [1, 0, 0]])
    assert_all(rods, whole_table(rods), [0, 1, 2, 2.5])


def test_identical_frames(small_tiles, rng, monkeypatch):
    monkeypatch.setattr("quatjax._analysis.cluster.nearest._MOST_CANDIDATES", 50)
    frames = np.tile(np.float32(rng.normal(size=(7, 3))), (90, 1, 1))
    assert_all(frames, np.zeros((90, 90)), [0, 0.1])


def test_weights_and_a_mask(rng):
    frames, weights, mask = drifting(rng, 80), rng.uniform(1, 2, 12), np.arange(12) % 4 > 0
    table = whole_table(frames, np.float32(weights) * mask)
    frames[:, ~mask] = np.nan
    assert_all(frames, table, [0.5], weights=np.float32(weights), mask=mask)


def test_symmetry(small_tiles, rng):
    frames, flip = drifting(rng, 70), np.array([1, 0, 3, 2, *range(4, 12)])
    frames[::3] = frames[::3, flip]
    flipped = np.float64(Reference(frames[:, None, flip], frames).rmsd).round(11)
    table = np.minimum(whole_table(frames), np.maximum(flipped, flipped.T))
    symmetry = qj.symmetry.from_swaps(12, [[range(12), flip]])
    assert_all(frames, table, [0.5], symmetry=symmetry)
    with pytest.raises(ValueError, match="equal weights"):
        qj.cluster.prune(frames, 1, symmetry=symmetry, weights=np.arange(12))
    with pytest.raises(ValueError, match="two swaps in a row"):
        qj.cluster.prune(frames, 1, symmetry=qj.symmetry.from_swaps(12, [[[0, 1, 2], [1, 2, 0]]]))


def test_frames_that_are_not_finite(rng):
    frames, good = drifting(rng, 40), np.setdiff1d(range(40), [0, 17])
    frames[0, 3, 1], frames[17, 0, 0] = np.nan, np.inf
    for method, option in ((qj.cluster.gromos, 0.5), (qj.cluster.k_centers, 4)):
        found, right = method(frames, option), method(frames[good], option)
        assert found.labels[[0, 17]].tolist() == [-1, -1] and np.isnan(found.rmsd[[0, 17]]).all()
        assert_array_equal(found.labels[good], right.labels)
        assert_array_equal(found.centers, good[right.centers])
        assert method(frames[:1], option).labels.tolist() == [-1]
        assert method(frames[:0], option).centers.shape == (0,)
    assert_array_equal(qj.cluster.prune(frames, 0.5), good[qj.cluster.prune(frames[good], 0.5)])
    rmsd, index = qj.cluster.nearest(frames, k=39)
    assert_array_equal(index[good, :37], good[qj.cluster.nearest(frames[good], k=37)[1]])
    assert (index[:, 37:] == -1).all() and (index[[0, 17]] == -1).all()
    assert_array_equal(np.isnan(rmsd), index < 0)


def test_real_frames_from_every_source(tmp_path, monkeypatch):
    monkeypatch.setattr(distances, "_LARGEST_IN_MEMORY", 0)
    with qj.io.open_trajectory(DCD, PSF, select="name CA") as run:
        frames, from_file = run[:], qj.cluster.gromos(run, 1.5)
    table = whole_table(frames)
    assert_all(frames, table, [0.6, 1.5])
    np.save(tmp_path / "run.npy", frames)
    mapped = qj.cluster.gromos(np.load(tmp_path / "run.npy", mmap_mode="r"), 1.5)
    in_jax = qj.cluster.gromos(jax.numpy.asarray(frames), 1.5)
    assert all(isinstance(x, jax.Array) for x in in_jax)
    for found in (from_file, mapped, jax.device_get(in_jax)):
        assert_clusters(found, brute_gromos(table, 1.5), table)


def test_refusals(rng):
    frames = drifting(rng, 5)
    with pytest.raises(MemoryError, match=r"100,000,000 frames needs 1,250,0.* GB.*k-centers"):
        qj.cluster.gromos(np.broadcast_to(frames[0], (10**8, 12, 3)), 1)
    for call, error, message in (
        (lambda: qj.cluster.gromos(frames, -1), ValueError, "cutoff is -1"),
        (lambda: qj.cluster.prune(frames, np.nan), ValueError, "cutoff is nan"),
        (lambda: qj.cluster.k_centers(frames), TypeError, "k, cutoff or both"),
        (lambda: qj.cluster.k_centers(frames, 1.5), TypeError, "k is of type float"),
        (lambda: qj.cluster.nearest(frames, k=5), ValueError, "only 4 frames"),
        (lambda: qj.cluster.nearest(frames, frames[:, :3]), ValueError, "references"),
        (lambda: qj.cluster.gromos(frames[0], 1), ValueError, "frames has shape"),
        (lambda: jax.jit(qj.cluster.nearest)(frames), TypeError, "traced"),
    ):
        with pytest.raises(error, match=message):
            call()


def test_progress_on_a_terminal_and_ctrl_c():
    code = (
        "import signal, numpy as np, quatjax as qj\n"
        # A shell starts its background jobs with Ctrl-C ignored.
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "qj.cluster.gromos(np.random.default_rng(0).random((60000, 100, 3), np.float32), 1)"
    )
    terminal, theirs = os.openpty()
    os.set_blocking(terminal, False)
    subprocess.run(["stty", "cols", "80", "rows", "24"], stdin=theirs, check=True)
    with subprocess.Popen([sys.executable, "-c", code], stderr=theirs) as process:
        shown = b""
        while b"tiles" not in shown and process.poll() is None:
            time.sleep(0.05)
            with open(terminal, "rb", 0, closefd=False) as screen:
                shown += screen.read() or b""
        process.send_signal(signal.SIGINT)
        try:
            assert process.wait(60) == -signal.SIGINT
        finally:
            process.kill()
    os.close(terminal), os.close(theirs)
    assert b"tiles" in shown


@pytest.mark.parametrize("kind", ["float32", "float64", "left on the host", "in place"])
@exhaustive(kind=["float64", "left on the host", "in place"])
def test_a_device_reduces_each_tile_itself(monkeypatch, rng, kind):
    """JAX's CPU stands in for the device. The cutoffs lie a hair either side of a distance."""
    monkeypatch.setattr(handover, "is_on_host", lambda _: False)
    monkeypatch.setattr(on_device, "_HEIGHT", 48)
    monkeypatch.setattr(on_device, "_WIDTH", 64)
    if kind == "left on the host":
        monkeypatch.setattr(on_device, "_LARGEST_ON_DEVICE", 0)
    frames, fit = (
        drifting(rng, 150, np.float64 if kind == "float64" else np.float32),
        kind != "in place",
    )
    in_place = np.sqrt(((np.float64(frames)[:, None] - frames) ** 2).sum(-1).mean(-1)).round(11)
    table = whole_table(frames) if fit else in_place
    cutoffs = [0, table[3, 9] - 1e-9, table[3, 9] + 1e-9, 100]
    assert_all(frames, table, cutoffs, fit=fit)

    whole, widths = on_device._DeviceTile.whole, []
    monkeypatch.setattr(
        on_device._DeviceTile, "whole", lambda tile: widths.append(tile._width) or whole(tile)
    )
    qj.cluster.gromos(frames, 0.5, fit=fit), qj.cluster.nearest(frames, fit=fit)
    assert 0 < max(widths) <= 8, "only the distances from the pivots may come to the host"


# This comes last, since a route lasts to the end of its module.
@pytest.mark.parametrize("route", ["native", pytest.param("jax", marks=exhaustive)], indirect=True)
def test_through_jax(route, rng):
    frames = drifting(rng, 60)
    assert_all(frames, whole_table(frames), [0.5])
