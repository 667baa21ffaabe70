"""PDB and mmCIF files, against gemmi's and mdtraj's own readers."""

import bz2
import lzma
from pathlib import Path

import gemmi
import mdtraj
import numpy as np
import pytest
from MDAnalysisTests import datafiles as data
from numpy.testing import assert_allclose, assert_array_equal

from quatjax._molecules import native
from quatjax._molecules.files import models, records
from quatjax.io import open_trajectory
from tests import files


@pytest.fixture
def ensemble():
    structure = gemmi.read_structure(data.PDB_multiframe)
    del structure[4:]
    structure.write_pdb("run.pdb"), structure.make_mmcif_document().write_file("run.cif")
    return [[site.atom.pos.tolist() for site in model.all()] for model in structure]


@pytest.mark.parametrize("name", ["run.pdb", "run.cif"])
@pytest.mark.parametrize("block", [1 << 20, 1000])
def test_any_size_of_block(either_build, ensemble, monkeypatch, name, block):
    monkeypatch.setattr(models, "_BLOCK_BYTES", block)
    assert_allclose(open_trajectory(name)[:], ensemble, atol=1e-5)
    with open_trajectory(name, select="name CA") as run:
        assert_allclose(run[[3, 1]], open_trajectory(data.PDB_multiframe, select="name CA")[[3, 1]])


CHANGES = {
    "windows": lambda text: ("\ufeff" + text.replace("\n", "\r\n")).encode(),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "xz": lambda text: lzma.compress(text.encode()),
    "no last newline": lambda text: text[: text.index("\n", text.rindex("\nATOM") + 1)].encode(),
}


@pytest.mark.parametrize("name", ["run.pdb", "run.cif"])
@pytest.mark.parametrize("change", CHANGES)
def test_as_other_programs_save_them(ensemble, name, change):
    Path(name).write_bytes(CHANGES[change](Path(name).read_text()))
    with open_trajectory(name) as run:
        assert_allclose(run[:], ensemble, atol=1e-5)


def test_rows_that_span_lines(either_build, ensemble):
    Path("run.cif").write_text(Path("run.cif").read_text().replace(" CYS A", "\nCYS A"))
    with open_trajectory("run.cif") as run:
        assert_allclose(run[:], ensemble, atol=1e-5)


@pytest.mark.parametrize("name", ["run.pdb", "run.cif"])
def test_unfinished_and_damaged(either_build, ensemble, name):
    text = Path(name).read_text()
    last = text.rindex("\nATOM")
    for end in (last + 1, last + 30):
        Path(name).write_text(text[:end])
        with pytest.warns(UserWarning, match="3 whole frames"):
            assert_allclose(open_trajectory(name)[:], ensemble[:3], atol=1e-5)
    number = f"{ensemble[2][7][1]:g}"
    Path(name).write_text(text.replace(number, number.replace(".", "x")))
    with pytest.raises(ValueError, match=f"frame . of {name} is damaged"):
        open_trajectory(name)[:]


@pytest.mark.parametrize(
    "after", [["2710", "2711", "271a"], ["A000", "A001", "A00A"], ["****"] * 3]
)
def test_residues_beyond_9999_keep_their_order(rng, after):
    numbers = [9999, *(f"{number} " for number in after), 1, 9999]
    labels = [(name, "TIP3", "W", number) for number in numbers for name in ("OH2", "H1")]
    xyz = rng.normal(size=(len(labels), 3))
    files.pdb("water.pdb", labels, xyz)
    run = open_trajectory("water.pdb")
    assert_allclose(run[0], xyz, atol=1e-3)
    assert set(run.atoms.residue) == {"TIP3"} and run.atoms.number[[2, 4]].tolist() == [
        10000,
        10001,
    ]


def test_alternate_locations_as_in_mdtraj():
    theirs = mdtraj.load(data.PDB_full, standard_names=False)
    run = open_trajectory(data.PDB_full)
    assert_allclose(run[:], 10 * theirs.xyz, atol=1e-4)
    assert_array_equal(run.atoms.name, [atom.name for atom in theirs.topology.atoms])


def test_every_pose_of_a_pdbqt_file():
    text = bz2.decompress(Path(data.PDBQT_tyrosol).read_bytes()).decode()
    lines = [line for line in text.splitlines() if line.startswith(("ATOM", "HETATM"))]
    xyz = np.array([[float(line[i : i + 8]) for i in (30, 38, 46)] for line in lines])
    count = text.count("ENDMDL") or 1
    body = "".join(x for x in text.splitlines(True) if not x.startswith(("MODEL", "ENDMDL")))
    Path("poses.pdbqt").write_text(text if count > 1 else f"MODEL 1\n{body}ENDMDL\n" * 3)
    run = open_trajectory("poses.pdbqt")
    assert len(run) == (count if count > 1 else 3) and set(run.atoms.element) == {"C", "O", "H"}
    assert_allclose(run[:].reshape(-1, 3)[: len(xyz)], xyz, atol=1e-5)


@pytest.mark.parametrize("name", ["run.pdb", "run.cif"])
def test_cpp_and_python_agree_on_mutated_records(ensemble, rng, monkeypatch, name):
    text, roles = Path(name).read_bytes(), b"...LLLL.LLxyz...LLM" * (name == "run.cif")
    rows = np.frombuffer(text[text.index(b"\nATOM") :][:600], np.uint8)

    def read(text):
        xyz = np.zeros((2, 3), np.float32)
        runs = records.runs_in(text, roles)
        has_enough = sum(run.size for run in runs) > 2
        return runs, has_enough and records.read_positions(
            text, roles, np.array([0, 2]), xyz
        ) and xyz.tolist()

    for _ in range(300):
        changed = rows.copy()
        changed[rng.integers(600, size=2)] = rng.choice(list(b" \n'\"#.-e1x"), 2)
        expected = read(changed.tobytes())
        with monkeypatch.context() as patch:
            patch.setattr(native, "module", lambda: None)
            assert read(changed.tobytes()) == expected, changed.tobytes()
