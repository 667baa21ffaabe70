"""What the adapter for MDAnalysis reads, and what it puts right."""

import contextlib
import shutil
import struct
import sys
from pathlib import Path

import gsd.hoomd
import MDAnalysis
import mdtraj
import numpy as np
import pytest
from MDAnalysisTests import datafiles as data
from numpy.testing import assert_allclose

from quatjax._molecules.files.formats import open_frames, open_topology
from quatjax._molecules.files.staging import Scratch
from quatjax.io import open_trajectory

pytestmark = pytest.mark.filterwarnings("ignore:.*taking its lengths for ångström")
SAMPLES = {
    **dict.fromkeys(
        "PQR PQR_icodes PDBQT_input ARC ARC_PBC TXYZ NAMDBIN GSD_bonds DMS MMTF".split()
    ),
    **dict.fromkeys("COORDINATES_H5MD COORDINATES_TNG FHIAIMS GMS_SYMOPT TRC_TRAJ1_VAC".split()),
    **dict.fromkeys(("LAMMPShyd", "LAMMPScnt"), "DATA"),
    **{"DLP_CONFIG_order": "CONFIG", "DLP_HISTORY_order": "HISTORY"},
}


@pytest.mark.parametrize("sample", [*SAMPLES, "TRZ"])
def test_like_mdanalysis(sample):
    kind = SAMPLES.get(sample)
    path = shutil.copy(getattr(data, sample), kind if kind in ("CONFIG", "HISTORY") else ".")
    top = {"TRZ": [data.TRZ_psf], "TRC_TRAJ1_VAC": [data.TRC_PDB_VAC]}.get(sample, [])
    theirs = MDAnalysis.Universe(*top, path, format=kind, to_guess=())
    expected = np.array([step.positions.copy() for step in theirs.trajectory])
    theirs.trajectory.close()
    with open_trajectory(path, whole=False) as run:
        assert_allclose(run[::-1], expected[::-1], atol=1e-4)
        if sample.startswith("COORDINATES"):
            assert_allclose(run.times, range(5), atol=1e-4)


def read(path):
    with contextlib.closing(Scratch()) as scratch:
        reader = open_frames(Path(path), scratch)
        return reader.read(np.arange(len(reader)), np.arange(reader.atom_count))


@pytest.mark.parametrize("columns", ["x y z", "xs ys zs", "xu yu zu", "xsu ysu zsu"])
def test_lammps_dumps(rng, columns):
    box, corner = np.array([[20, 0, 0], [-3, 22, 0], [2, 4, 24]]), np.array([-7, 5, 11])
    scaled = rng.random((3, 6, 3))
    xyz = corner + scaled @ box
    with open("dump.run", "w") as file:
        file.write("ITEM: UNITS\nnano\n")
        for step, values in enumerate(scaled if "s" in columns else xyz):
            file.write(f"ITEM: TIME\n0.5\nITEM: TIMESTEP\n{step}\nITEM: NUMBER OF ATOMS\n6\n")
            file.write("ITEM: BOX BOUNDS xy xz yz pp pp pp\n-10 15 -3\n5 31 2\n11 35 4\n")
            file.write(f"ITEM: ATOMS type id {columns}\n")
            file.writelines(
                f"1 {3 * i + 2} {' '.join(map(str, values[i]))}\n" for i in rng.permutation(6)
            )
    frames = read("dump.run")
    assert_allclose(frames.xyz, 10 * xyz, atol=1e-3)
    assert_allclose(frames.boxes[0], 10 * box * ("u" not in columns), atol=1e-3)
    text = Path("dump.run").read_text()
    Path("dump.run").write_text(text[:-1])
    assert len(read("dump.run").xyz) == 3
    Path("dump.run").write_text(text[:-9])
    with pytest.warns(UserWarning, match="2 whole frames"):
        assert len(read("dump.run").xyz) == 2
    Path("dump.run").write_text(text.replace("\n1 5 ", "\n1 6 ", 1))
    with pytest.raises(ValueError, match=r"frame 1 .* other atom ids"):
        read("dump.run")


@pytest.mark.parametrize(
    ("style", "middle"), [("", "1"), ("", "1 -0.5"), ("# sphere", "1 2.0 3.0"), ("", "4 1 0.5")]
)
def test_lammps_atom_styles(rng, style, middle):
    xyz = rng.random((3, 3)).round(3)
    rows = "".join(f"{i + 1} {middle} {' '.join(map(str, xyz[i]))}\n" for i in (2, 0, 1))
    box = "".join(f"0 9 {axis}lo {axis}hi\n" for axis in "xyz")
    Path("a.data").write_text(f"title\n\n3 atoms\n1 atom types\n{box}\nAtoms {style}\n\n{rows}")
    with pytest.warns(UserWarning, match="states no units"):
        assert_allclose(read("a.data").xyz[0], xyz, atol=1e-6)


def test_the_tilts_of_a_gsd_box():
    frame = gsd.hoomd.Frame()
    frame.particles.N, frame.configuration.box = 2, [10, 20, 30, 0.1, -0.2, 0.3]
    with gsd.hoomd.open("a.gsd", "w") as file:
        file.append(frame)
    assert_allclose(read("a.gsd").boxes[0], [[10, 0, 0], [2, 20, 0], [-6, 9, 30]], atol=1e-4)


def test_mdtrajs_hdf5(chain):
    frames = mdtraj.Trajectory(chain / 10, mdtraj.load_topology("top.pdb"), 2.5 * np.arange(5))
    frames.save("run.h5")
    run = open_trajectory("run.h5", select="resnum 2:12")
    assert_allclose(run[:], chain[:, 1:], atol=1e-5)
    assert_allclose(run.times, frames.time)


@pytest.mark.parametrize(("sample", "package"), [("GSD", "gsd"), ("H5MD_xvf", "h5py")])
def test_a_missing_package_is_named(monkeypatch, sample, package):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=rf"needs {package}.*\[formats\]"):
        open_trajectory(getattr(data, sample))


def test_a_tpr_file_with_intermolecular_interactions(monkeypatch):
    """They are put into a shipped file, in the place where GROMACS writes them."""
    from MDAnalysis.topology.tpr import setting, utils

    ends, original = [], utils.do_molblock
    with monkeypatch.context() as patch:
        patch.setattr(
            utils, "do_molblock", lambda x: (original(x), ends.append(x.get_position()))[0]
        )
        expected = read(data.TPR2021_bonded).xyz
    whole, flag = Path(data.TPR2021_bonded).read_bytes(), ends[-1] + 4
    version = utils.read_tpxheader(utils.TPXUnpacker(whole)).fver
    lists = setting.F_NRE - len({kind for since, kind in setting.ftupd if version < since})
    one_bond = struct.pack(">4i", 3, 0, 0, 2) + bytes(4 * (lists - 1))
    Path("joined.tpr").write_bytes(whole[:flag] + b"\1" + one_bond + whole[flag + 1 :])
    assert_allclose(read("joined.tpr").xyz, expected)
    Path("newer.tpr").write_bytes(
        whole.replace(struct.pack(">2i", 4, version), struct.pack(">2i", 4, 999))
    )
    with pytest.raises(ValueError, match="convert it with `gmx editconf") as refusal:
        read("newer.tpr")
    assert "damaged" not in str(refusal.value)


def test_a_mol2_file_with_its_own_numbers_and_unannounced_charges():
    Path("a.mol2").write_text(
        "@<TRIPOS>MOLECULE\n\n3 2\nSMALL\nNO_CHARGES\n\n@<TRIPOS>ATOM\n"
        "3 C1 0.0 0.0 0.0 C.3 1 LIG 0.0\n1 C2 1.5 0.0 0.0 C.3 1 LIG 0.0\n"
        "7 O1 2.0 1.3 0.0 O.3 1 LIG 0.0\n"
        "@<TRIPOS>BOND\n1 3 1 1\n2 1 7 1\n"
    )
    assert read("a.mol2").xyz[0, 1, 0] == 1.5
    scratch = Scratch()
    assert open_topology(Path("a.mol2"), scratch).bonds.tolist() == [[0, 1], [1, 2]]
    scratch.close()


def test_an_sdf_file_with_blank_lines():
    atoms = "".join(f"{x:10.4f}{1:10.4f}{2:10.4f} C   0  0\n" for x in (0, 1.5))
    counts = "  2  1  0  0  0  0  0  0  0  0999 V2000"
    Path("a.sdf").write_text(f"ethane\n\n\n{counts}\n{atoms}  1  2  1  0\n\n\nM  END\n$$$$\n")
    assert read("a.sdf").xyz.tolist() == [[[0, 1, 2], [1.5, 1, 2]]]
