"""The formats that libraries read for us, against MDAnalysis."""

import os
from contextlib import nullcontext
from pathlib import Path

import MDAnalysis
import netCDF4
import numpy as np
import pytest
from MDAnalysisTests import datafiles as data
from numpy.testing import assert_allclose, assert_array_equal

from quatjax._molecules.files.formats import open_frames, open_topology
from quatjax._molecules.files.staging import Scratch
from quatjax._molecules.structure.periodic import boxes
from quatjax.io import open_trajectory
from tests import files

RUNS = [
    (data.TPR510_bonded, data.TPR510_bonded),
    (data.PFncdf_Top, data.PFncdf_Trj),
    (data.PRM7, data.NCDFtruncoct),
    (data.PRM, data.TRJ_bz2),
    (data.PRMpbc, data.TRJpbc_bz2),
    (data.XYZ_five, data.INPCRD),
    (data.PSF_notop, data.CRD),
    (data.CRD, data.PDB_closed),
    (data.XYZ_bz2, data.XYZ_bz2),
    (data.mol2_molecules, data.mol2_molecules),
    (data.PDB_mc, data.PDB_mc),
    (data.PDB_cm_bz2, data.PDB_cm_bz2),
    (data.COORDINATES_GRO_BZ2, data.COORDINATES_TRR),
]


@pytest.mark.parametrize(("top", "path"), RUNS, ids=os.path.basename)
def test_like_mdanalysis(top, path):
    if path.endswith(".trr"):
        path = Path("run.trr").write_bytes(Path(path).read_bytes()) and "run.trr"
    theirs = MDAnalysis.Universe(top, path, to_guess=())
    with open_trajectory(path, top, whole=False) as run:
        assert_allclose(run[:], [step.positions.copy() for step in theirs.trajectory], atol=1e-4)
        columns = {"name": "names", "residue": "resnames", "number": "resids"}
        for column, name in columns.items():
            if hasattr(theirs.atoms, name):
                assert_array_equal(run.atoms[column], getattr(theirs.atoms, name))
        if hasattr(theirs.atoms, "masses"):
            assert_allclose(run.atoms.mass, theirs.atoms.masses, rtol=1e-6)


def cells(path, top=None):
    scratch = Scratch()
    reader = open_frames(Path(path), scratch, top and open_topology(Path(top), scratch))
    found = reader.read(np.arange(len(reader)), np.arange(1)).boxes
    scratch.close()
    return np.hstack(boxes.lengths_and_angles(found))


def test_boxes():
    for path in (data.PDB_mc, data.PDB_cm):
        assert_allclose(cells(path)[:, 0], [80, 70, 60])
    # The file has only lengths, and the topology the octahedron's angle.
    assert_allclose(cells(data.TRJ12_bz2, data.PRM12)[-1], [51.52] * 3 + [109.4712] * 3, 1e-6)
    last = np.array(Path(data.RST7_ala2).read_text().split()[-6:], float)
    assert_allclose(cells(data.RST7_ala2)[0], last, rtol=1e-6)


def test_ambers_extensions_are_told_apart_by_content():
    for original, top in ((data.TRJ, data.PRM), (data.INPCRD, None), (data.CPPTRAJ_TRAJ, None)):
        for name in ("x.crd", "x.rst", "x.trj"):
            Path(name).write_bytes(Path(original).read_bytes())
            with (
                open_trajectory(name, top, whole=False) as renamed,
                open_trajectory(original, top, whole=False) as expected,
            ):
                assert_array_equal(renamed[:], expected[:])


@pytest.mark.parametrize(
    "line", ["  40.000   41.000   42.000", "%8.3f" * 6 % (40, 41, 42, 60, 70, 80)]
)
def test_a_lone_mdcrd_frame_with_other_writers_boxes(chain, line):
    rows = ["%8.3f" * len(x) % tuple(x) for x in np.split(chain[0].ravel(), [10, 20, 30])]
    Path("run.mdcrd").write_text("\n".join(["title", *rows, line, ""]))
    numbers = np.array(line.split(), float)
    with pytest.warns(UserWarning, match="taking 90°") if len(numbers) == 3 else nullcontext():
        assert_allclose(cells("run.mdcrd", "top.pdb"), [[*numbers, 90, 90, 90][:6]], rtol=1e-6)


def test_mdcrd_with_another_topology():
    with pytest.raises(ValueError, match="does not fit frames of the topology's 3341 atoms"):
        open_trajectory(data.TRJ, data.PSF)
    with pytest.raises(ValueError, match="does not say how many atoms"):
        open_trajectory(data.TRJ)
    with pytest.raises(ValueError, match="is a GROMACS topology; give"):
        open_trajectory(data.XTC, data.GMX_TOP)


@pytest.mark.parametrize("kind", ["NETCDF3_64BIT_OFFSET", "NETCDF4"])
def test_netcdf_restart_with_a_scale_factor(chain, kind):
    with netCDF4.Dataset("run.ncrst", "w", format=kind) as file:
        file.createDimension("atom", 12), file.createDimension("spatial", 3)
        coordinates = file.createVariable("coordinates", "d", ("atom", "spatial"))
        coordinates[:] = chain[0] / 10
        coordinates.scale_factor = 10.0
        file.createVariable("time", "d")[...] = 7.5
    run = open_trajectory("run.ncrst")
    assert_allclose(run[:], chain[:1], rtol=1e-6)
    assert run.times.tolist() == [7.5]


def test_times_in_titles(chain):
    files.gro("run.gro", files.alpha_carbons(12), chain, title="dt=2 Protein t= {} step= 5")
    with open("run.pdb", "w") as file:
        for index, xyz in enumerate(chain):
            file.write(f"TITLE     Protein t= {10 * index:9.5f} step= 0\nMODEL {index + 1:8}\n")
            file.writelines([*files.pdb_lines(files.alpha_carbons(12), xyz), "TER\nENDMDL\n"])
    for name in ("run.gro", "run.pdb"):
        with open_trajectory(name) as run:
            assert run.times.tolist() == [0, 10, 20, 30, 40]


@pytest.mark.parametrize("name", ["gro", "xyz", "mdcrd"])
def test_unfinished_text(chain, name):
    path = Path(f"run.{name}")
    if name == "gro":
        files.gro(path, files.alpha_carbons(12), chain, 50)
    elif name == "xyz":
        rows = ("".join(f"C {x:.3f} {y:.3f} {z:.3f}\n" for x, y, z in xyz) for xyz in chain)
        path.write_text("".join(f"12\n\n{row}" for row in rows))
    else:
        parts = (part for xyz in chain for part in np.split(xyz.ravel(), [10, 20, 30]))
        path.write_text("title\n" + "".join("%8.3f" * len(x) % tuple(x) + "\n" for x in parts))
    whole = path.read_bytes()
    for missing in (3, 40, 150):
        path.write_bytes(whole[:-missing])
        with pytest.warns(UserWarning, match="4 whole frames"):
            run = open_trajectory(path, "top.pdb")
        with run:
            assert_allclose(run[:], chain[:4], atol=6e-3)
