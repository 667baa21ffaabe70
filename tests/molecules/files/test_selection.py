"""Names, elements and masses as the files have them, and the language that selects them."""

from pathlib import Path

import MDAnalysis
import mdtraj
import numpy as np
import pytest
from MDAnalysisTests import datafiles as data
from numpy.testing import assert_allclose, assert_array_equal

from quatjax._molecules.files.formats import open_topology
from quatjax._molecules.files.opening import open_files
from quatjax._molecules.files.staging import Scratch
from quatjax._molecules.files.trajectory import Wording
from quatjax._molecules.structure.selection import select
from quatjax._molecules.structure.topology import Topology
from quatjax.io import open_trajectory

EXPRESSIONS = [
    "protein and not backbone",
    # In a PSF file, mdtraj misses the standard names of histidine's atoms.
    "(sidechain or water) and not resname HIS",
    "name N CA C O and residue 3 to 20",
    "resid < 5 || resname == HIS",
    "!(element H) && mass > 13 and chainid 0",
    "(name =~ 'C[A-D]$') and code K R",
    "index 5 7 9 or (n_bonds >= 3 and resSeq != 4)",
    "resname != ALA and type C",
]


def loaded(path):
    return open_topology(Path(path), Scratch())


def system(*residues, **facts):
    """Each residue is its name followed by its atoms' names."""
    rows = [
        (atom, words[0], i)
        for i, words in enumerate(map(str.split, residues))
        for atom in words[1:]
    ]
    return Topology(*zip(*rows), **facts)


def names(topology, text):
    return " ".join(topology.name[select(topology, text, "--select")])


@pytest.mark.parametrize("path", [data.PSF, data.PDB_multiframe, data.PDB_helix])
def test_the_language_is_mdtrajs(path):
    ours, theirs = loaded(path), mdtraj.load_topology(path)
    for text in EXPRESSIONS:
        assert_array_equal(select(ours, text, "", warn=False), theirs.select(text), text)


def test_a_comparison_belongs_to_the_word_before_it():
    topology = system("ALA N H CA", "SOL OW HW1")
    assert names(topology, "protein and mass lt 13") == "H CA"
    assert names(topology, "not name =~ 'H.*'") == "N CA OW"
    assert names(topology, "water or not resname == ALA") == "OW HW1"


def test_a_files_own_names_and_the_standard_ones():
    topology = system(
        "HSD N HN CA OT1", "SOL OW HW1", "LYSH CA", "NALA CA", "ASH CA", "DA5 P", "RU P"
    )
    assert names(topology, "resname SOL") == names(topology, "resname HOH") == "OW HW1"
    assert names(topology, "resname != SOL and not protein") == "P P"
    assert names(topology, "name HN") == names(topology, "name H") == "HN"
    assert names(topology, "backbone") == "N CA OT1 CA CA CA"
    assert names(topology, "nucleic") == "P P"


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        ("not name 'H*'", r"name 'H\*' matches no atom; a wildcard stands without quotes"),
        ("name N 'H*'", r"name 'H\*' matches no atom"),
        ("name N or residue 70 to 80", "residue 70 80 matches no atom"),
        ("resname != WAT", "resname 'WAT' matches no atom"),
        ("backbone", "passes over XYZ, which lie in a chain"),
        ("name CA", "takes in 1 calcium ion"),
    ],
)
def test_notices(text, notice):
    topology = system("ALA N CA C H", "XYZ N CA C", "ALA N CA C", "CA CA")
    with pytest.warns(UserWarning, match=notice):
        names(topology, text)
    for meant in ("protein or resname XYZ", "name CA and not resname CA", "name CA or resname CA"):
        assert names(topology, meant)


def test_elements_from_names():
    topology = system(
        "LIG C1 CL1 BR1 ZN CA NA PB HG1 SE CO X1", "MSE CA SE 1HB", "SOL OW MW", "CA CA", "NA+ NA",
        "CLA CLA", "CAL CAL", "ALA CA", "XYZ CA",
    )  # fmt: skip
    expected = "C Cl Br Zn C N P H Se - - C Se H O VS Ca Na Cl Ca C C"
    assert " ".join(symbol or "-" for symbol in topology.element) == expected
    assert_allclose(topology.mass[[1, 3, 9, 15]], [35.45, 65.4, np.nan, 0], atol=0.02)
    assert not any(system("LEU BB SC1", "NA NA").element)


def test_repartitioned_masses_are_kept_and_name_no_element():
    masses = [5.963, 3.024, 3.024, 12.011, 58.933]
    topology = system("ALA CB HB1 HB2", "LIG CL CO", mass=masses)
    assert topology.element.tolist() == ["C", "H", "H", "C", "Co"]
    assert topology.mass.tolist() == masses
    assert names(topology, "mass < 2") == "HB1 HB2"


def test_a_psf_with_insertion_codes():
    topology = loaded(data.PSF_inscode)
    labels = [f"{topology.number[i]}{topology.insertion[i]}" for i in topology.residue_starts[:3]]
    assert labels == ["1H", "1G", "1F"]


def test_names_in_an_xyz_file_may_be_no_symbols():
    Path("atoms.xyz").write_text("5\n\n" + "".join(f"{x} 0 0 0\n" for x in "Ca CA CB CL O".split()))
    scratch = Scratch()
    assert open_topology(Path("atoms.xyz"), scratch).element.tolist() == ["Ca", "", "C", "Cl", "O"]
    scratch.close()


def test_random_expressions_mean_what_they_do_in_mdtraj(rng):
    ours, theirs = loaded(data.PDB_helix), mdtraj.load_topology(data.PDB_helix)
    terms = "protein|backbone|name CA N|resid 2 to 5|index 4|type 'C'|all".split("|")

    def expression(depth):
        if not depth:
            return rng.choice(["", "", "not ", "!"]) + rng.choice(terms)
        parts = (expression(rng.integers(depth)) for _ in range(2))
        # mdtraj's parser runs out of stack in nested brackets.
        return ("({})" if depth == 1 and rng.random() < 0.5 else "{}").format(
            rng.choice([" and ", " or ", "&&", " || "]).join(parts)
        )

    for text in (expression(2) for _ in range(15)):
        assert_array_equal(select(ours, text, "", warn=False), theirs.select(text), text)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("chain A", "chainID A"),
        ("chainID A B and name CA", "chainID A B and name CA"),
        ("resnum 1:10 20 30-32", "resid 1:10 20 30:32"),
        ("name C* and not name ?A", "name C* and not name ?A"),
        ("heavy and segid 4AKE", "not name H*"),
        ("hydrogen", "name H*"),
        (
            "noh and within 5 of resname PRO",
            "not name H* and (resname PRO or around 5 resname PRO)",
        ),
        ("C-alpha", "name CA"),
        ("Backbone", "name N CA C"),
        ("Protein-H", "not name H*"),
        ("SideChain-H", "not name H* N CA C O OT1 OT2"),
    ],
)
def test_the_words_of_other_programs(typed, meant):
    universe = MDAnalysis.Universe(data.PDB_small)
    universe.atoms.chainIDs = np.where(universe.atoms.resids <= 100, "A", "B")
    universe.dimensions = 40, 42, 44, 70, 80, 90
    universe.atoms.write("two.pdb")
    scratch = Scratch()
    opened, _ = open_files([Path("two.pdb")], None, scratch, Wording())
    assert_array_equal(opened.select("--select", typed), universe.select_atoms(meant).indices)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("resid 1-100", "'resnum 1:100'.*'resid 0 to 99'"),
        (":1-100@CA,N", "Amber mask; here that is 'resid 0 to 99 and name CA N'"),
        ("!(:WAT|@H=)", r"not \(resname WAT or name H\*\)"),
        ("around 5 protein", "write 'within 5 of"),
        ("chainid A", "write 'chain A'"),
        ("chain B", "the file labels no chains"),
        ("CA", "write 'name CA'"),
        ("(name CA", r"it ends where '\)' is expected"),
        ("name =~ '['", "is no regular expression"),
        ("mass > heavy1", "cannot be compared"),
        ("name CA;", "';' cannot be understood"),
    ],
)
def test_a_mistake_gets_advice(text, message):
    with pytest.raises(ValueError, match=message):
        names(system("ALA N CA C", "CA CA"), text)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("resnum 1:50 name CA", "resnum 1:50 and name CA"),
        ("name CA resnum 1:50", "name CA and resnum 1:50"),
        ("name CA resid 0 to 49", "name CA and resid 0 to 49"),
        ("name CA mass > 2", "name CA and mass > 2"),
        ("resname ALA backbone", "resname ALA and backbone"),
        ("resname ALA Backbone", "resname ALA and Backbone"),
        ("protein name CA", "protein and name CA"),
        ("name CA within 5 of resnum 3", "name CA and within 5 of resnum 3"),
        ("name CA AND resnum 3", "name CA and resnum 3"),
        ("resname ALA OR GLY", None),
        ("name CA,CB", "name CA CB"),
        ("resnum 1 - 50", "resnum 1 to 50"),
        ("resnum 1 -50", "resnum 1 to 50"),
        ("resnum 1:50 100-", None),
        ("index 3 x", None),
        ("protein or name", None),
    ],
)
def test_no_word_is_dropped(typed, meant):
    with pytest.raises(ValueError, match="is not a valid selection") as refusal:
        open_trajectory(data.PDB_small, select=typed)
    assert str(refusal.value).endswith(f"did you mean {meant!r}?") == bool(meant)


def test_idle_values_and_names_that_are_keywords():
    topology = system("ALA N CA", "DA P O5'", segment=["ligand", "ligand", "protein", "protein"])
    assert names(topology, "segid ligand protein") == "N CA P O5'"
    for text, idle in (
        ("name CA backbon", "'backbon'"),
        ("resnum 0 7", "7"),
        ("resnum 0 9:5", "9"),
    ):
        with pytest.warns(UserWarning, match=f"{idle}.* matches no atom"):
            names(topology, text)
    with pytest.raises(ValueError, match=r"selects no atoms; .*nucleic and name P"):
        names(topology, "nucleic and backbone")


def test_a_long_list_of_indices(rng):
    topology = Topology(["C"] * 20_000, ["X"] * 20_000, np.arange(20_000))
    chosen = np.sort(rng.choice(20_000, 3000, replace=False))
    for text in (
        "index " + " ".join(map(str, chosen)),
        "resnum " + " ".join(f"{x}:{x}" for x in chosen),
    ):
        assert_array_equal(select(topology, text, "--select"), chosen)
