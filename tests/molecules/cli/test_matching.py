"""Which of a reference's atoms go with the trajectory's."""

from pathlib import Path

import MDAnalysis
import numpy as np
import pytest
from MDAnalysisTests.datafiles import DCD, GRO, PSF, PDB_small
from numpy.testing import assert_allclose

from tests import files
from tests.reference import Reference

CRYSTAL_NAMES = {"OT1": "O", "OT2": "OXT", "HN": "H"}


@pytest.fixture(scope="module")
def adk():
    universe = MDAnalysis.Universe(PSF, DCD)
    return universe, universe.trajectory.timeseries(step=40, order="fac")


def as_in_a_crystal(atoms, renumber=0, chain="A"):
    """Labels with the PDB's names, and the atoms in its order."""

    def name(atom):
        return (
            "CD1"
            if (atom.resname, atom.name) == ("ILE", "CD")
            else CRYSTAL_NAMES.get(atom.name, atom.name)
        )

    rank = {"N": 0, "CA": 1, "C": 2, "O": 3}
    ordered = sorted(atoms, key=lambda atom: (atom.resindex, rank.get(name(atom), 4)))
    labels = [
        (name(a), a.resname.replace("HSD", "HIS"), chain, a.resid + renumber) for a in ordered
    ]
    return labels, [atom.index for atom in ordered]


def expected(frames, atoms):
    return Reference(frames[:, atoms], frames[0, atoms]).rmsd.astype(float)


RUN = DCD, "--top", PSF, "--stride", 40, "--ref", "ref.pdb"


def test_by_name_across_conventions(rmsd, adk):
    universe, frames = adk
    labels, order = as_in_a_crystal(universe.select_atoms("not name H*"), renumber=100)
    files.pdb("ref.pdb", labels, frames[0, order])
    found = rmsd(*RUN, "--select", "not element H", "--weights", "mass")[2]
    weights = universe.atoms.masses[order]
    assert_allclose(found, Reference(frames[:, order], frames[0, order], weights).rmsd, atol=1e-3)
    assert rmsd(*RUN, "--select", "not element H", "--match", "order")[2, 0] > 3


def test_other_residues_keep_their_order(rmsd, adk):
    universe, frames = adk
    labels, order = as_in_a_crystal(universe.select_atoms("name CA"))
    labels[9] = ("CA", "TRP", "A", 10)
    files.pdb("ref.pdb", labels, frames[0, order])
    notice = "first at CA in GLY 10, which is CA in TRP 10 of chain A in the reference"
    assert_allclose(
        rmsd(*RUN, "--select", "name CA", notice=notice)[2], expected(frames, order), atol=1e-3
    )
    rmsd(*RUN, "--select", "name CA", "--match", "order")


def test_common_atoms_with_gaps_other_numbers_and_a_mutation(rmsd, refused, adk):
    universe, frames = adk
    # The gap's ends, AAV|KSG...RAA|V, allow it to lie in several places by the letters alone.
    present = universe.select_atoms("not name H* and not resid 1:3 38:39 122:135 210:214")
    labels, order = as_in_a_crystal(present, renumber=-20)
    labels = [(n, "LEU" if i == 37 else r, c, i) for n, r, c, i in labels]
    water = [("O", "HOH", "A", 300 + i) for i in range(3)]
    files.pdb("ref.pdb", labels + water, np.concatenate([frames[0, order], np.eye(3)]))
    refused(
        f"rmsd {DCD} --top {PSF} --ref ref.pdb --match order",
        "--match common uses those that both have",
    )
    shared = present - universe.select_atoms("resid 57 and not name N CA C O CB")
    found = rmsd(*RUN, "--match", "common", notice=f"uses {len(shared)} of the 3341 atoms")
    assert_allclose(found[2], expected(frames, shared.indices), atol=1e-3)
    notice = "lacks residues 1 to 3, 38 to 39, 122 to 135, 210 to 214"
    assert_allclose(rmsd(*RUN, notice=notice), found)
    part = present.select_atoms("name CA and resid 30:140").indices
    options = "--match", "common", "--select", "name CA and residue 30 to 140"
    assert_allclose(rmsd(*RUN, *options, notice="uses 95 of")[2], expected(frames, part), atol=1e-3)


def test_equal_counts_do_not_hide_another_tautomer(rmsd):
    words = GRO, "--ref", PDB_small, "--select", "protein"
    common = rmsd(*words, "--match", "common", notice="of the 3341 atoms")
    assert_allclose(rmsd(*words, notice="of the 3341 atoms"), common)


def test_common_atoms_of_several_chains(rmsd, refused, adk):
    universe, frames = adk
    halves = [universe.select_atoms(f"name CA and resid {span}") for span in ("1:100", "101:214")]
    (first, a), (second, b) = (as_in_a_crystal(x[2:], chain=c) for x, c in zip(halves, "BA"))
    files.pdb("ref.pdb", second + first, frames[0, b + a])
    found = rmsd(*RUN, "--select", "name CA", "--match", "common", notice="uses 210 of the 214")
    assert_allclose(found[2], expected(frames, a + b), atol=1e-3)
    files.pdb("ref.pdb", [("CA", "TRP", "A", i) for i in range(50)], frames[0, :50])
    refused(f"rmsd {DCD} --top {PSF} --ref ref.pdb --match common", "too little in common")


def test_index_groups(rmsd, refused):
    Path("groups.ndx").write_bytes(
        b"[ Head ]\r\n1 2 3\r\n 4 9 ; a remark\r\n[ r_1&_x ]\r\n90 95\r\n[ Far ]\n96"
    )
    options = "run.dcd", "--top", "top.pdb", "--ref", "top.pdb"
    by_name = rmsd(*options, "--index", "groups.ndx", "--select", "Head", "--measure", "r_1&_x")
    assert_allclose(
        by_name, rmsd(*options, "--select", "index 0 1 2 3 8", "--measure", "index 89 94")
    )
    refused(
        "rmsd run.pdb --index groups.ndx --select head", "the groups in .* are Head, r_1&_x, Far"
    )
    refused("rmsd run.pdb --index groups.ndx --select Far", "atoms 96 to 96, but .* has 95")
