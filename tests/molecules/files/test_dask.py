"""A trajectory in other processes: its pickle, and Dask's workers on loopback."""

import gzip
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import zlib
from pathlib import Path

import dask.array
import h5py
import mdtraj
import numpy as np
import pytest
from distributed import Client, LocalCluster
from MDAnalysisTests import datafiles
from MDAnalysisTests.datafiles import DCD, GRO, PSF, XTC
from numpy.testing import assert_allclose, assert_array_equal

import quatjax as qj
from quatjax._molecules.files import chosen_atoms, runs
from quatjax.io import open_trajectory
from quatjax.trajectory import stream_mean_structure, stream_rmsd, stream_rmsf, stream_superpose
from tests import files


def forbid(monkeypatch, module, name):
    monkeypatch.setattr(module, name, lambda *_: pytest.fail(f"{name} was called"))


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize(
    "name", ["xtc", "trr", "dcd", "nc", "h5", "pdb", "cif", "npy", "gro", "xyz"]
)
def test_a_pickle_holds_no_coordinates_and_no_temporary_path(monkeypatch, name, packed):
    frames, path = mdtraj.load(XTC, top=GRO, atom_indices=range(300)), Path(f"run.{name}")
    frames[0].save("top.pdb")
    np.save(path, 10 * frames.xyz) if name == "npy" else frames.save(str(path))
    if packed:
        Path(f"{path}.gz").write_bytes(gzip.compress(path.read_bytes()))
        path.unlink()
    Path("temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", os.path.abspath("temporary"))
    with open_trajectory(f"{path}{'.gz' * packed}", "top.pdb", select="name CA") as run:
        expected, atoms, stored = run[:], run.atoms, pickle.dumps(run)
        everything = stored + zlib.decompress(run.__getstate__()["index"])
    assert b"temporary/" not in everything and not os.listdir("temporary")
    raw = open_trajectory(f"{path}{'.gz' * packed}", "top.pdb", whole=False)[0, 4]
    assert not any(x in everything for x in (raw.tobytes(), b"%.3f" % raw[0]))

    monkeypatch.chdir("temporary")
    forbid(monkeypatch, chosen_atoms, "Joiner")
    if name not in ("gro", "xyz"):
        forbid(monkeypatch, runs, "open_files")
    with pickle.loads(stored) as copy:
        assert (copy.shape, copy.dtype, copy.ndim) == (expected.shape, np.float32, 3)
        copy[:].fill(0)  # What was read is the caller's own.
        assert_array_equal(copy[:], expected)
        assert_array_equal(copy.atoms, atoms)
        unpacked = list(Path().rglob("input"))
        assert_array_equal(pickle.loads(stored)[3], expected[3])
        assert list(Path().rglob("input")) == unpacked
    assert not os.listdir()


def test_poses_and_other_releases(monkeypatch):
    poses = open_trajectory(datafiles.mol2_molecules)
    assert_array_equal(pickle.loads(pickle.dumps(poses))[:], poses[:])
    run = open_trajectory(XTC, GRO, select="name CA")
    copy = pickle.loads(pickle.dumps(run))
    monkeypatch.setattr(runs, "_code_mark", lambda: 0)
    with pytest.warns(UserWarning, match="another version of quatjax"):
        assert_array_equal(copy[:], run[:])


def test_a_file_may_grow_but_not_change():
    whole = Path(XTC).read_bytes()
    Path("run.xtc").write_bytes(whole)
    run = open_trajectory("run.xtc", GRO, select="name CA")
    expected, stored = run[:], pickle.dumps(run)
    Path("run.xtc").write_bytes(whole[:-99] + bytes(99))
    with pytest.raises(ValueError, match=r"run.xtc has changed since"):
        pickle.loads(stored)[0]
    Path("run.xtc").write_bytes(2 * whole)
    assert_array_equal(pickle.loads(stored)[:], expected)


def results(source, target, **options):
    moved = stream_superpose(source, target, **options)
    return (
        stream_rmsd(source, target, **options),
        stream_mean_structure(source, **options),
        stream_rmsf(source, **options),
        np.concatenate(list(moved)),
    )


def assert_agree(found, expected):
    for a, b in zip(found, expected, strict=True):
        assert type(a) is np.ndarray and a.dtype == b.dtype
        assert_allclose(a, b, atol=3e-5)


def test_any_blocks_on_threads(dtype):
    run = open_trajectory(DCD, PSF, select="name CA")
    frames, options = run[:].astype(dtype), {"weights": run.atoms.mass, "mask": np.arange(214) > 20}
    expected = results(frames, frames[3], **options)
    for chunks in ("auto", run.chunks, (5, -1, -1), (40, 100, 2)):
        lazy = dask.array.from_array(run, chunks).astype(dtype)
        assert_agree(results(lazy, lazy[3], **options), expected)
    is_kept = np.arange(98) >= 40
    unknown = lazy.rechunk((7, -1, -1))[dask.array.from_array(is_kept, 7)]
    assert_agree(results(unknown, frames[3]), results(frames[is_kept], frames[3]))
    assert_allclose(qj.trajectory.rmsf(lazy, **options), expected[2], atol=3e-5)


def test_a_plain_array_is_read_in_the_runs_chunks(monkeypatch):
    monkeypatch.setattr(chosen_atoms, "_CHUNK_BYTES", 1 << 16)
    run = open_trajectory(DCD, PSF, select="name CA")
    frames, read, lengths = run[:], type(run).__getitem__, []

    def counted(run, index):
        lengths.append(len(block := read(run, index)))
        return block

    def longest_read(lazy, expected):
        lengths.clear()
        assert_allclose(stream_rmsd(lazy, frames[0]), stream_rmsd(expected, frames[0]), atol=3e-5)
        return max(lengths)

    monkeypatch.setattr(type(run), "__getitem__", counted)
    assert longest_read(dask.array.from_array(run), frames) == run.chunks[0] < 50
    assert longest_read(dask.array.from_array(run, (50, -1, -1)), frames) == 50
    assert longest_read(2 * dask.array.from_array(run), 2 * frames) == 98
    doubled = dask.array.from_array(run, getitem=lambda run, index, *_, **__: 2 * run[index])
    assert longest_read(doubled, 2 * frames) == 98


def test_nothing_is_loaded_unasked():
    frames = open_trajectory(DCD, PSF, select="name CA")[:]
    lazy = dask.array.from_array(frames, (10, -1, -1))
    never = lazy.map_blocks(lambda x: pytest.fail("it was computed"), meta=frames[:0])
    assert stream_superpose(never, frames[0]).shape == frames.shape
    with pytest.raises(ValueError, match=r"target has shape \(5, 3\); expected \(214, 3\)"):
        stream_rmsd(never, frames[0, :5])
    for call in (lambda: qj.numpy.rmsd(lazy, frames[0]), lambda: qj.cluster.gromos(lazy, 1.0)):
        with pytest.warns(RuntimeWarning, match="is a Dask array, and this call loads all of it"):
            call()
    moved = stream_superpose(lazy, frames[0], chunk_size=4)
    assert_allclose(moved.mean(0).compute(), qj.superpose(frames, frames[0]).mean(0), atol=1e-4)
    assert [len(next(moved)) for _ in range(4)] == [4, 4, 2, 4]


def test_an_array_in_a_file_is_read_by_slices(monkeypatch):
    frames = open_trajectory(DCD, PSF, select="name CA")[:]
    with h5py.File("run.h5", "w") as file:
        stored = file.create_dataset("xyz", data=frames)
        forbid(monkeypatch, h5py.Dataset, "__array__")
        assert_agree(results(stored, frames[0], chunk_size=9), results(frames, frames[0]))


def test_two_workers_of_which_one_is_killed(tmp_path):
    Path("packed.xtc.gz").write_bytes(gzip.compress(Path(XTC).read_bytes(), 1))
    run = open_trajectory([XTC, "packed.xtc.gz"], GRO, select="backbone")
    expected, client_id = results(run, run[0]), os.getpid()
    note = str(tmp_path / "killed")

    def on_a_worker(block, block_id=None):
        assert os.getpid() != client_id
        if block_id[0] == 4 and not os.path.exists(note):
            open(note, "w").close()
            os.kill(os.getpid(), signal.SIGKILL)
        return block

    lazy = dask.array.from_array(run, (3, -1, -1))
    lazy = lazy.map_blocks(on_a_worker, meta=np.empty((0, 0, 0), np.float32))
    settings = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with (
        dask.config.set({"distributed.nanny.pre-spawn-environ.TMPDIR": str(tmp_path)}),
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        Client(cluster),
    ):
        assert_agree(results(lazy, run[0]), expected)
    assert os.path.exists(note)


def _models(rng, count):
    labels = [(" CA", "ALA", "A", number) for number in range(1, 301)]
    models = (
        "".join(["MODEL\n", *files.pdb_lines(labels, x), "ENDMDL\n"])
        for x in rng.normal(size=(count, 300, 3))
    )
    return "".join(models) + "".join(f"CONECT{i:5d}{i + 1:5d}\n" for i in range(1, 300))


def test_a_rewritten_file_is_refused_and_gets_another_name(rng, tmp_path):
    """The file keeps its size and its end, and the worker has read it before."""
    (path := tmp_path / "run.pdb").write_text(_models(rng, 3))
    run = qj.io.open_trajectory(path)
    name, stored = dask.base.tokenize(run), pickle.dumps(run)
    assert_array_equal((warm := pickle.loads(stored))[0], run[0])
    os.utime(path, (0, 0))
    assert_array_equal(warm[1], run[1])
    path.write_text(_models(rng, 3))
    for reader in (warm, pickle.loads(stored), run):
        with pytest.raises(ValueError, match="has changed"):
            reader[0]
    assert dask.base.tokenize(qj.io.open_trajectory(path)) != name


def test_text_files_may_grow(rng, tmp_path):
    paths = [tmp_path / "first.xyz", tmp_path / "second.xyz"]

    def grow():
        for path, frames in zip(paths, rng.normal(size=(2, 3, 3))):
            with path.open("a") as file:
                file.writelines(f"1\n\nC {x} {y} {z}\n" for x, y, z in frames)

    grow()
    run = qj.io.open_trajectory(paths)
    expected, stored = run[:], pickle.dumps(run)
    grow()
    assert_array_equal(pickle.loads(stored)[:], expected)


_FITTED_FRAMES = """
import dask.array, numpy as np
from MDAnalysisTests.datafiles import DCD, PSF
from quatjax import io, trajectory
run = io.open_trajectory(DCD, PSF, select="name CA")
for chunks in ("auto", (30, 100, -1)):
    fitted = trajectory.stream_superpose(dask.array.from_array(run, chunks), run[0])
    assert [sum(map(len, fitted)) for _ in range(2)] == [98, 98]
    assert len(next(fitted)) + sum(map(len, fitted)) == 98
    assert np.allclose(trajectory.stream_rmsf(fitted), trajectory.stream_rmsf(run), atol=1e-4)
"""


@pytest.mark.parametrize("is_planned", [False, True])
def test_fitted_frames_are_a_source_like_any_other(is_planned):
    environment = os.environ | {"DASK_ARRAY__QUERY_PLANNING": str(is_planned)}
    subprocess.run([sys.executable, "-c", _FITTED_FRAMES], env=environment, check=True)
