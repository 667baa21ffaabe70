"""Ligands in the forms that benchmarks ship. Each model is a real entry with known errors."""

from pathlib import Path

import gemmi
import numpy as np
import pytest
from MDAnalysisTests.datafiles import PSF
from numpy.testing import assert_allclose
from rdkit import Chem

import quatjax as qj
from tests.molecules.cli.traces import command

DATA = Path(PSF).parent


def entry(name="1hvr.pdb"):
    structure = gemmi.read_structure(str(DATA / name))
    structure.setup_entities()
    structure.remove_waters()
    structure.remove_hydrogens()
    structure.remove_alternative_conformations()
    structure.cell = gemmi.UnitCell()
    return structure


def residues(structure, name="XK2"):
    return [residue for chain in structure[0] for residue in chain if residue.name == name]


def shift(parts, by):
    for atom in (atom for residue in parts for atom in residue):
        atom.pos += gemmi.Position(by, 0, 0)


def save(structure, path):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    structure.make_mmcif_document().write_file(path)


def save_apart(structure, stem):
    """Writes the protein, and the ligand beside it with its atoms in reverse."""
    lines = [
        x for x in structure.make_pdb_string().splitlines() if x[:6] == "HETATM" and "XK2" in x
    ]
    structure.remove_ligands_and_waters()
    save(structure, f"{stem}.cif")
    Chem.MolToMolFile(Chem.MolFromPDBBlock("\n".join(lines[::-1])), f"{stem}.sdf")


def test_ligands_in_files_of_their_own_and_nested_folders(capfd, refused):
    save_apart(entry(), "true")
    for number, error in enumerate((3, 0.5, 1)):
        shift(residues(model := entry()), error)
        residues(model)[0].name = "XK2" if number else "LIG"
        stem = f"job/seed-{number}/model" if number else "job/top"
        save_apart(model, stem) if number else save(model, f"{stem}.cif")
    words = "compare", "job", "--ref", "true.cif", "--ligand", "true.sdf"
    rows, said = command(capfd, *words)
    assert len(rows) == 1
    assert "--recursive also reads the structures in its subfolders" in said
    for _ in range(2):
        more = "--recursive", "--superposed", "job/fitted", "--plot", "ranks.svg"
        rows, said = command(capfd, *words, *more)
        assert_allclose([float(x["ligand_rmsd_angstrom"]) for x in rows], [3, 0.5, 1], atol=2e-3)
        assert not said
    picture = Path("ranks.svg").read_text()
    assert picture.index("seed-1/") < picture.index("seed-2/") < picture.index("top.cif")
    assert ">2 Å<" in picture
    refused("compare job --ref true.cif --ligand true.sdf --recursive --plot x.sdf", "unknown type")
    refused("compare job --ref true.cif --ligand none.sdf --recursive", "none.sdf")


def test_several_ligands_and_a_row_for_each_copy(capfd):
    save(entry("19hc.pdb.gz"), "true.cif")
    model = entry("19hc.pdb.gz")
    hemes = residues(model, "HEM")
    shift(hemes[1:2], 1.5)
    # Without the last heme, its neighbour must not serve twice.
    for atom in reversed(range(len(hemes[-1]))):
        del hemes[-1][atom]
    save(model, "model.cif")
    ligands = "--ligand", "heme: resname HEM", "--ligand", "acetate: resname ACT"
    rows, _ = command(capfd, "compare", "model.cif", "--ref", "true.cif", *ligands)
    assert list(rows[0])[-2:] == ["heme_rmsd_angstrom", "acetate_rmsd_angstrom"]
    assert max(map(float, list(rows[0].values())[-2:])) < 1e-3
    rows, said = command(
        capfd, "compare", "model.cif", "--ref", "true.cif", *ligands, "--each-copy"
    )
    found = [float(x["heme_rmsd_angstrom"] or "nan") for x in rows if "HEM" in x["ligand"]]
    assert_allclose(found, [0, 1.5, *[0] * (len(hemes) - 3), np.nan], atol=2e-3)
    assert len(rows) == len(hemes) + len(residues(model, "ACT"))
    assert f"no molecule or pocket is left for HEM {hemes[-1].seqid.num} of chain B" in said


def test_a_chain_that_only_passes_by_is_no_part_of_the_pocket():
    save(entry("19hc.pdb.gz"), "true.cif")
    shift((model := entry("19hc.pdb.gz"))[0]["B"], 40)
    save(model, "model.cif")
    (row,) = qj.io.compare("model.cif", "true.cif", ligand="chain A and resnum 307")
    assert row.ligand_rmsd_angstrom < 1e-3


@pytest.mark.parametrize("as_two_residues", [False, True])
@pytest.mark.parametrize("path", ["true.cif", "true.pdb"])
def test_every_location_of_the_ligand_counts(as_two_residues, path):
    save(true := entry(), "model.cif")
    major = residues(true)[0].clone()
    shift(residues(true), 2.5)
    for minor, atom in zip(residues(true)[0], major):
        minor.altloc, atom.altloc = "A", "B"
    if as_two_residues:
        major.seqid.num += 1
        true[0]["A"].add_residue(major)
    else:
        for atom in major:
            residues(true)[0].add_atom(atom)
    true.write_pdb(path) if path.endswith("pdb") else save(true, path)
    (row,) = qj.io.compare("model.cif", path, ligand="resname XK2", each_copy=True)
    assert row.ligand_rmsd_angstrom < 1e-3


def test_a_partly_resolved_ligand_under_another_name():
    residues(model := entry())[0].name = "LIG"
    shift(residues(model, "LIG"), 1)
    save(model, "model.cif")
    del residues(true := entry())[0][-1]
    save(true, "true.cif")
    with pytest.warns(
        UserWarning, match="lacks 1 heavy atom of the ligand, which is taken to be LIG"
    ):
        (row,) = qj.io.compare("model.cif", "true.cif", ligand={"drug": "resname XK2"})
    assert_allclose(row.drug_rmsd_angstrom, 1, atol=1e-3)
