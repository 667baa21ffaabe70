"""Our tables of residue names, against gemmi's."""

import itertools
import string

import gemmi
import pytest

from quatjax._molecules.structure import names
from quatjax._molecules.structure.topology import Topology

# The PDB lists these caps apart, and a selection of the protein takes them in.
CAPS = {"ACE", "NH2"}


def test_every_residue_that_gemmi_knows():
    signs, count = string.ascii_uppercase + string.digits, 0
    for name in ("".join(x) for n in (1, 2, 3) for x in itertools.product(signs, repeat=n)):
        entry = gemmi.find_tabulated_residue(name)
        if entry and entry.found() and name not in CAPS:
            kinds = {"protein": entry.is_amino_acid(), "nucleic": entry.is_nucleic_acid()}
            kind = next((x for x in kinds if kinds[x]), "water" if entry.is_water() else "other")
            assert names.kind_of_residue(name) == kind, name
            if kind in kinds and (letter := entry.one_letter_code.strip().upper()):
                assert names.letter_of_residue(name) == letter, name
            count += 1
    assert count > 300


@pytest.mark.parametrize(
    ("residue", "atoms", "kind", "letter"),
    [
        ("DCY", "N CA C SG", "protein", "C"),
        ("DCY", "P C1' N1", "nucleic", "C"),
        ("CYN", "C N", "other", ""),
        ("CYN", "N CA C SG", "protein", "C"),
        ("NHE", "N S C1", "other", ""),
        ("NHE", "N HN1", "protein", ""),
        ("rG", "P C3*", "nucleic", "G"),
        ("URI", "P C3*", "nucleic", "U"),
        ("5CM", "C3'", "nucleic", "C"),
        ("5MC", "C3'", "other", ""),
    ],
)
def test_the_atoms_settle_a_name(residue, atoms, kind, letter):
    topology = Topology(atoms.split(), [residue] * len(atoms.split()), None)
    assert (topology.kind[0], topology.letter[0]) == (kind, letter)
