"""An entry's own coordinates score 1, however a predictor writes them. A wrong model does not."""

import string
from pathlib import Path

import gemmi
import numpy as np
import pytest
from MDAnalysisTests import datafiles

from tests.molecules.cli.traces import NAMES, command
from tests.reference import rotations

DATA = Path(datafiles.PSF).parent
ENTRIES = "1a28.pdb.gz 1hvr.pdb 4E43.pdb 5a7u.pdb 1osm.pdb.gz 19hc.pdb.gz".split()
ENTRIES += [f"mmcif/{name}.gz" for name in ("1BD2.cif", "3KPR.pdb", "3PWP.cif")]
WAYS = "renumbered", "completed", "one label", "redesigned", "glycine", "mutants", "linked design"


def read(entry, ligand=None):
    """Each chain's residues, as a name and each atom's element and position."""
    structure = gemmi.read_structure(str(DATA / entry))
    structure.setup_entities()
    structure.remove_alternative_conformations()
    structure.remove_hydrogens()
    chains = [[x for x in chain.get_polymer() if "CA" in x or "C3'" in x] for chain in structure[0]]
    chains += [[x] for chain in structure[0] for x in chain if x.name == ligand]
    return [
        [(x.name, {a.name: (a.element.name, np.array(a.pos.tolist())) for a in x}) for x in chain]
        for chain in chains
        if chain
    ]


def write(path, chains, turn=None, linked=False):
    model, number, turn = gemmi.Model(1), 0, np.eye(3) if turn is None else turn
    for label, residues in zip(string.ascii_uppercase, chains):
        if not (linked and len(model)):
            model.add_chain(gemmi.Chain(label))
        number = number + 200 if linked else 0
        for name, atoms in residues:
            residue, number = gemmi.Residue(), number + 1
            residue.name, residue.seqid = name, gemmi.SeqId(number, " ")
            for atom_name, (element, position) in atoms.items():
                atom = gemmi.Atom()
                atom.name, atom.element = atom_name, gemmi.Element(element)
                atom.pos = gemmi.Position(*turn @ position)
                residue.add_atom(atom)
            model[len(model) - 1].add_residue(residue)
    structure = gemmi.Structure()
    structure.add_model(model)
    structure.setup_entities()
    structure.make_mmcif_document().write_file(path)


def renamed(chains, rename):
    backbone = "N", "CA", "C", "O"
    return [
        [
            (rename(name), {k: x[k] for k in backbone if k in x}) if "CA" in x else (name, x)
            for name, x in chain
        ]
        for chain in chains
    ]


def with_missing_loops(chain, rng):
    is_kept = np.ones(len(chain), bool)
    for start in rng.integers(len(chain), size=len(chain) // 40):
        is_kept[start : start + rng.integers(3, 15)] = False
    return [residue for residue, kept in zip(chain, is_kept) if kept]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("entry", ENTRIES)
def test_a_perfect_model_scores_1(capfd, rng, entry, way):
    model = native = read(entry)
    reference = DATA / entry
    if way in ("completed", "one label"):
        native = [with_missing_loops(chain, rng) for chain in native]
        write(reference := "ref.cif", native)
    elif share := {"redesigned": 0.6, "linked design": 0.6, "mutants": 0.03}.get(way):
        model = renamed(model, lambda x: str(rng.choice(NAMES)) if rng.random() < share else x)
    elif way == "glycine":
        model = renamed(model, lambda _: "GLY")
    write("model.cif", model[::-1], rotations(rng, 1)[0], way in ("one label", "linked design"))
    (row,), _ = command(capfd, "compare", "model.cif", "--ref", reference)
    assert int(row["residues"]) == sum(map(len, native))
    assert float(row["rmsd_angstrom"]) < 0.01 and float(row["tm_score"]) > 0.9995


@pytest.mark.parametrize("blank", [False, True])
@pytest.mark.parametrize("entry", ENTRIES)
def test_a_register_shift_is_not_forgiven(capfd, entry, blank):
    chains = renamed(read(entry), lambda name: "GLY" if blank else name)
    shifted = [[(name, atoms) for (name, _), (_, atoms) in zip(x, x[1:] + x[-1:])] for x in chains]
    write("model.cif", shifted)
    (row,), _ = command(capfd, "compare", "model.cif", "--ref", DATA / entry)
    assert int(row["residues"]) == sum(map(len, chains)) and float(row["rmsd_angstrom"]) > 3


def test_different_chains_in_each_others_place_are_not_forgiven(capfd):
    first, second, *_ = renamed(read("4E43.pdb"), str)

    def mutant(chain):
        return [("TRP" if i == 20 else name, atoms) for i, (name, atoms) in enumerate(chain)]

    write("ref.cif", [first[:80], mutant(second[10:90])])
    write("model.cif", [second[:80], mutant(first[10:90])])
    (row,), _ = command(capfd, "compare", "model.cif", "--ref", "ref.cif")
    assert row["chains"] == "A:A B:B"
    first, second = read("19hc.pdb.gz")[0], read("1a28.pdb.gz")[0]
    far = [(name, {k: (e, x + 90) for k, (e, x) in atoms.items()}) for name, atoms in first]
    write("ref.cif", [first, mutant(far), second])
    write("model.cif", [far, mutant(first), second])
    (row,), _ = command(capfd, "compare", "model.cif", "--ref", "ref.cif")
    assert float(row["tm_score"]) < 0.7


def moved(ligand, shift):
    return [(name, {k: (e, x + shift) for k, (e, x) in atoms.items()}) for name, atoms in ligand]


def rmsd_of(capfd, *words):
    rows, notes = command(capfd, "rmsd", *words, "--ref", "ref.cif")
    return [round(float(row["rmsd_angstrom"]), 3) for row in rows], notes


@pytest.mark.parametrize("name", ["XK2", "LIG"])
def test_a_ligand_is_paired_by_its_bonds(capfd, rng, name):
    first, second, ligand = read("1hvr.pdb", "XK2")
    write("ref.cif", [first[5:], second, ligand])
    ((_, atoms),) = moved(ligand, np.array([0.5, 0, 0]))
    # The same names, dealt out anew among the atoms of each element.
    by_element = sorted(atoms.values(), key=lambda atom: (atom[0], rng.random()))
    write("model.cif", [first, second, [(name, dict(zip(sorted(atoms), by_element)))]])
    words = "model.cif", "--select", "name CA", "--measure", f"resname {name}"
    found, notes = rmsd_of(capfd, *words, "--symmetry")
    assert found == [0.5] and "lacks residues 1 to 5 of chain A" in notes
    assert "by their bonds" in rmsd_of(capfd, *words)[1]
    words = "rmsd", "ref.cif", "model.cif", "--select", "name CA", "--measure", "resname XK2"
    rows, notes = command(capfd, *words, "--symmetry")
    assert round(float(rows[1]["rmsd_angstrom"]), 3) == 0.5 and "has other names" in notes


def test_a_ligand_with_an_alpha_carbon_is_no_residue(capfd):
    chain = read("4E43.pdb")[0][:30]
    write("model.cif", [chain])
    for name in ("SAH", "GLY"):
        write("ref.cif", [chain, moved([(name, chain[0][1])], 15)])
        (row,), notes = command(capfd, "compare", "model.cif", "--ref", "ref.cif")
        assert float(row["tm_score"]) == 1 and not notes


def test_the_pocket_is_the_references(capfd):
    first, second, ((name, atoms),) = read("1hvr.pdb", "XK2")
    ligand = [(name, {k: x for k, x in atoms.items() if k[:2] not in ("C2", "C3") or len(k) == 2})]
    write("ref.cif", [first, second, ligand])
    write("far.cif", [first, second, moved(ligand, np.array([40, 0, 0]))])
    write("swapped.cif", [second, first, ligand])
    words = "--select", "name CA and within 10 of resname XK2", "--measure", "resname XK2"
    assert rmsd_of(capfd, "far.cif", "ref.cif", *words)[0] == [40, 0]
    assert rmsd_of(capfd, "swapped.cif", *words)[0][0] > 1
    assert rmsd_of(capfd, "swapped.cif", *words, "--symmetry")[0] == [0]


def test_the_copy_of_a_ligand_that_belongs_to_the_chain(capfd):
    first, second, *hemes = read("19hc.pdb.gz", "HEM")
    write("ref.cif", [first, second, *hemes[::-1]])
    write("model.cif", [first, hemes[3]])
    words = "model.cif", "--select", "name CA", "--measure", "resname HEM", "--symmetry"
    found, notes = rmsd_of(capfd, *words)
    assert found == [0] and "the nearest" in notes
