"""Frames that name their own atoms, in another order or another number."""

from pathlib import Path

import gemmi
import MDAnalysis
import numpy as np
import pytest
from MDAnalysisTests.datafiles import DCD, PSF
from numpy.testing import assert_allclose
from rdkit import Chem
from rdkit.Chem import rdDistGeom

from tests import files
from tests.reference import Reference


@pytest.fixture(scope="module")
def protein():
    """The labels of 30 residues' heavy atoms, and two frames."""
    universe = MDAnalysis.Universe(PSF, DCD)
    atoms = universe.select_atoms("resid 1:30 and not name H*")
    labels = [(atom.name, atom.resname, "A", atom.resid) for atom in atoms]
    return labels, universe.trajectory.timeseries(atoms, step=90, order="fac")


def write(name, labels, *models):
    """Each model is its atoms and their positions."""
    records = (
        "".join(files.pdb_lines([labels[k] for k in chosen], xyz[chosen])) for chosen, xyz in models
    )
    lines = [f"MODEL {number:8}\n{text}ENDMDL\n" for number, text in enumerate(records, 1)]
    if name.endswith(".gro"):
        for i, (atoms, xyz) in enumerate(models):
            files.gro(name, [labels[k] for k in atoms], xyz[atoms], title="no time")
            lines[i] = Path(name).read_text()
    text = "".join(lines)
    if name.endswith(".cif"):
        text = gemmi.read_pdb_string(text).make_mmcif_document().as_string()
    Path(name).write_text(text)


def by_name(labels):
    return sorted(range(len(labels)), key=lambda i: (labels[i][3], labels[i][0]))


@pytest.mark.parametrize("kind", ["pdb", "cif", "gro"])
def test_models_files_and_topologies_in_another_order(rmsd, protein, kind):
    labels, (first, second) = protein
    listed, expected = np.arange(len(labels)), float(Reference(second, first).rmsd)
    write(f"a.{kind}", labels, (listed, first))
    write(f"b.{kind}", labels, (by_name(labels), second))
    write(f"all.{kind}", labels, (listed, first), (by_name(labels), second), (listed[::-1], first))
    assert_allclose(rmsd(f"a.{kind}", f"b.{kind}")[2], [0, expected], atol=2e-3)
    assert_allclose(rmsd(f"all.{kind}")[2], [0, expected, 0], atol=2e-3)
    write("a.pdb", labels, (listed, first))
    found = rmsd(f"b.{kind}", "--top", "a.pdb", "--ref", "a.pdb")[2]
    assert_allclose(found, [expected], atol=2e-3)


def test_every_command_pairs_by_name(run, protein):
    labels, (xyz, _) = protein
    write("all.pdb", labels, (np.arange(len(labels)), xyz), (by_name(labels), xyz))
    for command in (["rmsf"], ["cluster", "--cutoff", 0.1]):
        rows = run(*command, "all.pdb").splitlines()[1:]
        assert max(float(row.rpartition(",")[2]) for row in rows) < 1e-4
    run("pairwise", "all.pdb", "-o", "table.npy"), run("superpose", "all.pdb", "-o", "fit.npy")
    assert np.load("table.npy").max() < 1e-4
    assert_allclose(np.load("fit.npy"), [xyz, xyz], atol=1e-3)


def test_models_may_differ_in_atoms_that_are_not_chosen(rmsd, run, refused, protein):
    labels, (first, second) = protein
    kept = [i for i, (name, *_, number) in enumerate(labels) if number != 2 or name == "CA"]
    alphas = [i for i, label in enumerate(labels) if label[0] == "CA"]
    write("a.pdb", labels, (np.arange(len(labels)), first))
    write("b.pdb", [(*label[:3], label[3] + 100) for label in labels], (kept, second))
    expected = Reference(second[alphas], first[alphas]).rmsd
    assert_allclose(rmsd("a.pdb", "b.pdb", "--select", "name CA")[2], [0, expected], atol=1e-3)
    refused("rmsd a.pdb b.pdb", "frame 0 of b.pdb has no N in ARG 2 of chain A")
    found = rmsd("b.pdb", "a.pdb", notice="10 atoms of --select that b.pdb lacks")[2]
    assert_allclose(found, [0, Reference(second[kept], first[kept]).rmsd], atol=1e-3)
    options = "--select", "name CA", "-o", "fit.pdb"
    run("superpose", "a.pdb", "b.pdb", *options, notice="leave out the 10 atoms")
    assert MDAnalysis.Universe("fit.pdb").atoms.names.tolist() == [labels[i][0] for i in kept]


def test_missing_residues_other_numbers_and_a_mutation(rmsd, protein):
    labels, (xyz, _) = protein
    write("a.pdb", labels, (np.arange(len(labels)), xyz))
    later = [i for i, label in enumerate(labels) if label[3] > 3]
    write("b.pdb", [(*label[:3], label[3] - 3) for label in labels], (later, xyz))
    assert (
        rmsd("b.pdb", "a.pdb", "--select", "name CA and resnum 1:20", notice="3 atoms")[2].max()
        < 1e-3
    )
    mutated = [(name, "TRP" if n == 9 else residue, chain, n) for name, residue, chain, n in labels]
    write("b.pdb", mutated, (by_name(labels), xyz))
    notice = "CA in TRP 9 of chain A is taken for CA in PRO 9"
    assert rmsd("a.pdb", "b.pdb", "--select", "name CA", notice=notice)[2].max() < 1e-3


@pytest.mark.parametrize("chosen", ["name CA", "all"])
def test_identical_chains(rmsd, protein, chosen):
    labels, (xyz, _) = protein
    labels = [(name, residue, chain, n) for chain in "ABC" for name, residue, _, n in labels]
    copies, listed = [xyz, xyz[:, [1, 2, 0]] + [35, 0, 0], xyz + 30], np.arange(len(labels))
    atoms = listed if chosen == "all" else [i for i in listed if labels[i][0] == "CA"]
    write("native.pdb", labels, (atoms, np.concatenate(copies)))
    write("listed.pdb", labels, (np.roll(atoms, len(atoms) // 3), np.concatenate(copies)))
    write("swapped.pdb", labels, (atoms, np.concatenate(copies[::-1])))
    for form in (("native.pdb",), ("--ref", "native.pdb")):
        assert rmsd("listed.pdb", *form)[2].max() < 1e-3
        assert (
            rmsd("swapped.pdb", *form, notice="another pairing gives 0.0 Å.*--symmetry")[2, -1] > 9
        )
        assert rmsd("swapped.pdb", *form, "--select", "name CA", "--symmetry")[2].max() < 1e-3


@pytest.fixture
def paracetamol():
    molecule = Chem.AddHs(Chem.MolFromSmiles("CC(=O)Nc1ccc(O)cc1"))
    rdDistGeom.EmbedMolecule(molecule, randomSeed=1)
    count = molecule.GetNumAtoms()
    orders = {
        "a": range(count),
        "reversed": range(count)[::-1],
        "alike": [4, 1, 2, 3, 0, *range(5, count)],
    }
    for name, order in orders.items():
        Chem.MolToXYZFile(Chem.RenumberAtoms(molecule, list(order)), f"{name}.xyz")
    Path("all.xyz").write_text("".join(Path(f"{name}.xyz").read_text() for name in orders))
    return molecule


def test_xyz_files_are_paired_by_their_bonds(rmsd, refused, paracetamol):
    for inputs in ("a.xyz reversed.xyz alike.xyz", "all.xyz", "reversed.xyz --ref a.xyz"):
        assert rmsd(*inputs.split(), "--symmetry", notice="inferred from distances")[2].max() < 1e-4
        refused(f"rmsd {inputs}", "in another order.*--symmetry")
    assert rmsd("a.xyz", "alike.xyz", notice="by its bonds.*another order.*--symmetry")[2, 1] > 0.5
    Chem.MolToMolFile(Chem.RenumberAtoms(paracetamol, [*range(5, 20), *range(5)]), "a.sdf")
    assert rmsd("a.sdf", "reversed.xyz", "--symmetry")[2].max() < 1e-3
    refused("rmsd a.sdf reversed.xyz", "in another order.*--symmetry")


def test_a_reference_with_several_copies(rmsd, refused, paracetamol):
    with Chem.SDWriter("crystal.sdf") as out:
        out.write(paracetamol)
        conformer = paracetamol.GetConformer()
        conformer.SetPositions(conformer.GetPositions() + np.array([25, 0, 0]))
        out.write(paracetamol)
    Chem.MolToMolFile(paracetamol, "pose.sdf")
    asked = "pose.sdf", "--ref", "crystal.sdf", "--symmetry", "--no-fit"
    assert_allclose(rmsd(*asked, notice="has 2 models.*--ref-frame")[2], 25, atol=1e-3)
    assert_allclose(rmsd(*asked, "--ref-frame", 0)[2], 25, atol=1e-3)
    assert_allclose(rmsd(*asked, "--ref-frame", "best")[2], 0, atol=1e-3)
    refused("rmsd pose.sdf --ref-frame best", "give --ref")
