"""DCD, TRR and XTC, which we parse ourselves."""

import os
import struct
import subprocess
import sys
from pathlib import Path

import MDAnalysis
import mdtraj
import numpy as np
import pytest
from MDAnalysis.lib.mdamath import triclinic_box, triclinic_vectors
from MDAnalysisTests import datafiles as data
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import sqrtm

from quatjax._molecules.files.formats import open_frames
from quatjax._molecules.files.staging import Scratch
from quatjax.io import open_trajectory
from tests import files
from tests.molecules.files import fuzz

SQUARE = (90, 0, 90, 0, 0, 90)
CPPTRAJ = {"title": "Cpptraj Generated dcd file.", "version": 35, "start": 1, "every": 1}


def reader(path):
    return open_frames(Path(path), Scratch())


def everything(path, atoms=None):
    opened = reader(path)
    atoms = np.arange(opened.atom_count) if atoms is None else np.asarray(atoms)
    return opened.read(np.arange(len(opened)), atoms)


def write_xtc(path, xyz):
    with mdtraj.open(path, "w") as file:
        file.write(np.float32(xyz) / 10, np.arange(len(xyz)))


def assert_xtc_like_mdtraj(path, rng):
    with mdtraj.open(path) as file:
        expected = 10 * file.read()[0]
    count = expected.shape[1]
    some = [np.sort(rng.choice(count, -(-count // n), replace=False)) for n in (2, 15)]
    for atoms in (np.arange(count), [0], [count - 1], np.arange(count // 14 + 1), *some):
        assert_array_equal(everything(path, atoms).xyz, expected[:, atoms])


@pytest.mark.parametrize(
    "path", [data.XTC, data.XTC_MEMPROT, data.RANDOM_WALK], ids=os.path.basename
)
def test_real_xtc_bit_for_bit(either_build, rng, path):
    assert_xtc_like_mdtraj(path, rng)


@pytest.mark.parametrize("atoms", [1, 9, 10, 11, 300])
@pytest.mark.parametrize("step", [0, 0.01, 1, 300, 30_000])
def test_xtc_on_every_size_of_grid(rng, atoms, step):
    # The longest steps need over 64 bits for a position, and then an integer for each axis.
    walk = (step * rng.normal(size=(3, atoms, 3)) * rng.choice([0.01, 1], (atoms, 1))).cumsum(1)
    for shape in (walk, walk * [1, 1, 0]):
        write_xtc("walk.xtc", shape)
        assert_xtc_like_mdtraj("walk.xtc", rng)


def test_xtc_with_a_long_count_of_bytes(chain):
    write_xtc("old.xtc", chain[:1])
    frame = Path("old.xtc").read_bytes()
    Path("new.xtc").write_bytes(
        struct.pack(">i", 2023) + frame[4:88] + bytes(4) + frame[88:] + frame
    )
    assert_array_equal(everything("new.xtc").xyz, everything("old.xtc").xyz.repeat(2, 0))


@pytest.mark.parametrize(
    "options",
    [{}, {"order": ">"}, {"marker": "q"}, {"marker": "q", "order": ">"}, {"axes": 4}],
    ids=str,
)
@pytest.mark.parametrize("free", [None, [4, 5, 7, 11]], ids=["", "fixed"])
def test_dcd_layouts(either_build, chain, options, free):
    if free:
        chain = np.where(np.isin(range(12), free)[:, None], chain, chain[0])
    for cell in (None, SQUARE):
        files.dcd("run.dcd", chain, cell=cell, free=free, start=5, **options)
        for atoms in (range(12), [0, 1], [3, 4, 11]):
            xyz, boxes = everything("run.dcd", atoms)
            assert_array_equal(xyz, chain[:, atoms])
            assert_array_equal(boxes, [np.eye(3) * 90 * bool(cell)] * 5)
        assert_allclose(reader("run.dcd").times, 0.01 + 0.02 * np.arange(5), rtol=1e-12)


@pytest.mark.parametrize(
    "path",
    [data.DCD, data.DCD_TRICLINIC, data.DCD_NAMD_TRICLINIC, data.COORDINATES_DCD],
    ids=os.path.basename,
)
def test_real_dcd(path):
    xyz, boxes = everything(path)
    for step, positions, box in zip(
        MDAnalysis.coordinates.DCD.DCDReader(path), xyz, boxes, strict=True
    ):
        assert_array_equal(positions, step.positions)
        if step.dimensions is not None:
            assert_allclose(triclinic_box(*box), step.dimensions, rtol=1e-5)


def lower_triangle(matrix):
    return matrix[np.tril_indices(3)]


@pytest.mark.parametrize(
    "cell",
    [(40, 40, 50, 90, 90, 120), (30, 31, 32, 89, 91, 88), (158, 158, 158, 60, 60, 60),
     (40, 40, 40, *[109.4712] * 3)],
    ids=["hexagonal", "nearly-square", "large", "octahedron"],
)  # fmt: skip
def test_every_writers_cell(chain, cell):
    along_x = triclinic_vectors(cell, np.float64)
    symmetric = sqrtm(along_x @ along_x.T).real
    a, b, c, *degrees = cell
    cosines = np.cos(np.radians(degrees))
    writers = [
        (along_x, (a, cosines[2], b, cosines[1], cosines[0], c), {}),
        (along_x, (a, degrees[2], b, degrees[1], degrees[0], c), {}),
        (along_x, cell, CPPTRAJ | {"version": 21}),
        (along_x, (a, cosines[2], b, cosines[1], cosines[0], c), CPPTRAJ),
        (along_x, lower_triangle(symmetric), CPPTRAJ),
        (symmetric, lower_triangle(symmetric), CPPTRAJ),
        (symmetric, lower_triangle(symmetric), {"version": 36}),
    ]
    # Short bonds, as in a real molecule, tell the readings of cpptraj's cell apart.
    shape = np.concatenate([chain[0], chain[1][::-1]] * 20) / 3
    files.pdb("top.pdb", files.alpha_carbons(len(shape)), shape)
    for box, numbers, header in writers:
        files.dcd(
            "run.dcd",
            [shape @ np.linalg.inv(box) % 1 @ box] * np.ones((2, 1, 1)),
            cell=numbers,
            **header,
        )
        whole = open_trajectory("run.dcd", "top.pdb")[1]
        assert_allclose(whole - whole[0], shape - shape[0], atol=1e-3)


def test_an_ambiguous_cell_gets_a_notice(chain):
    files.dcd("run.dcd", chain, cell=(40, 9, 40, 9, 9, 40), **CPPTRAJ)
    with pytest.warns(UserWarning, match="boxes are ambiguous; taking .* symmetric matrix"):
        reader("run.dcd")


def test_dcd_clocks(chain):
    for step, unit, interval in ((2.0, "fs", 2), (0.001, "ps", 1)):
        files.dcd("run.dcd", chain, every=1000, step=step, title="Written by LAMMPS")
        with pytest.warns(UserWarning, match=f"LAMMPS.*for {unit}"):
            assert_allclose(reader("run.dcd").times, interval * np.arange(5))
    for header in (
        {"step": 1},
        {"step": 0.001},
        CPPTRAJ | {"step": 0.001 / files.CHARMM_TIME_UNIT},
    ):
        files.dcd("run.dcd", chain, **{"every": 1} | header)
        assert np.isnan(reader("run.dcd").times).all()


@pytest.mark.parametrize("real", [4, 8])
def test_trr_skips_frames_without_positions(either_build, chain, real):
    kinds = [(chain[0], True), (None, True), (chain[2], False), (chain[3], True), (None, True)]
    files.trr("run.trr", kinds, real)
    xyz, boxes = everything("run.trr", [1, 7])
    assert_allclose(xyz, chain[[0, 2, 3]][:, [1, 7]], rtol=1e-6)
    assert_array_equal(boxes, [90 * np.eye(3)] * 3)
    assert reader("run.trr").times.tolist() == [0, 2, 3]


@pytest.fixture(params=["dcd", "trr", "xtc"])
def run(request, chain):
    """A file of five equal frames, its bytes, and the size of a frame."""
    path, frames = Path(f"run.{request.param}"), chain[:1].repeat(5, 0)
    write = {"dcd": files.dcd, "xtc": write_xtc}.get(request.param)
    sizes = []
    for count in (4, 5):
        if write:
            write(str(path), frames[:count])
        else:
            files.trr(path, [(x, False) for x in frames[:count]])
        sizes.append(path.stat().st_size)
    return path, path.read_bytes(), sizes[1] - sizes[0]


def test_an_unfinished_run(either_build, run):
    path, whole, frame = run
    expected = everything(path).xyz[:4]
    for missing in range(1, frame, 5):
        path.write_bytes(whole[:-missing])
        with pytest.warns(UserWarning, match="ends inside a frame.* 4 whole frames"):
            assert_array_equal(everything(path).xyz, expected)
    path.write_bytes(whole[: 5 - 5 * frame])
    with pytest.raises(ValueError, match="truncated"):
        reader(path)


def test_damage_before_the_end(either_build, run):
    path, whole, frame = run
    third = len(whole) - 3 * frame
    overwritten = whole[:third] + bytes(20) + whole[third + 20 :]
    cut_and_continued = whole[: third + frame - 10] + whole[third + frame :]
    for damaged in (overwritten, cut_and_continued):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match=f"frame 2 of {path} is damaged"):
            everything(path)


def test_damage_inside_compressed_coordinates(rng):
    whole = Path(data.XTC).read_bytes()
    for start in rng.integers(170_000, 320_000, 5):
        Path("bad.xtc").write_bytes(whole[:start] + rng.bytes(64) + whole[start + 64 :])
        with pytest.raises(ValueError, match=r"frame 1 of bad\.xtc is damaged"):
            everything("bad.xtc")


def test_a_file_that_shrinks(either_build, run):
    path, whole, frame = run
    opened = open_trajectory(path, whole=False)
    os.truncate(path, len(whole) - 2 * frame - 8)
    with pytest.raises(ValueError, match=r"shrank while it was read|frame 2 .* damaged"):
        opened[:]


CAPPED = """
import resource, sys
from quatjax._molecules.cli.main import main
with open("/proc/self/statm") as status:
    limit = int(status.read().split()[0]) * resource.getpagesize() + 200_000_000
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
sys.exit(sum(main(["rmsd", name]) for name in sys.argv[1:]))
"""


def test_absurd_sizes_are_refused_under_a_memory_cap(run):
    path, whole, _ = run
    places = {".dcd": [[40], [92], [268]], ".trr": [[64], [52, 64]], ".xtc": [[4, 52], [88]]}
    names = []
    for index, offsets in enumerate(places[path.suffix]):
        changed = bytearray(whole)
        for offset in offsets:
            changed[offset : offset + 4] = b"\x7f\xff\xff\x7f"
        names.append(f"{index}{path.suffix}")
        Path(names[-1]).write_bytes(changed)
    done = subprocess.run([sys.executable, "-c", CAPPED, *names], capture_output=True, text=True)
    assert done.returncode == done.stderr.count("damaged") == len(names), done.stderr


@pytest.mark.parametrize("name", fuzz.FORMATS)
def test_mutated_files_are_read_or_refused(rng, name):
    seeds, outcomes = fuzz.seeds(name), set()
    for _ in range(1000):
        mutated = bytearray(seeds[rng.integers(len(seeds))])
        for place in rng.integers(len(mutated), size=rng.integers(1, 4)):
            mutated[place] = rng.choice([0, 1, 127, 128, 255, rng.integers(256)])
        end = len(mutated) if rng.random() < 0.8 else rng.integers(len(mutated))
        outcomes.add(fuzz.read(name, bytes(mutated[:end])))
    assert outcomes == {"read", "refused"}
