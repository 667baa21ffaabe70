"""Files that are fine in another dialect than the usual one, and some that only look so."""

import itertools
from pathlib import Path

import gemmi
import h5py
import MDAnalysis
import numpy as np
import pytest
from MDAnalysisTests import datafiles
from numpy.testing import assert_allclose, assert_array_equal

from quatjax.io import open_trajectory
from tests import files

XYZ = np.random.default_rng(0).uniform(1, 30, (6, 3)).round(3)
PDB = "".join(files.pdb_lines(files.alpha_carbons(6), XYZ))
TAGS = "group_PDB label_atom_id label_comp_id label_asym_id label_seq_id auth_seq_id".split()
TAGS += "pdbx_formal_charge B_iso_or_equiv Cartn_x Cartn_y Cartn_z".split()


def opened(name, text, **options):
    Path(name).write_text(text, "utf-8")
    return open_trajectory(name, **options)


def cif(row="ATOM CA ALA A {0} {0} 0 9.5 {1} {2} {3}", tag="_atom_site.{}"):
    rows = (row.format(number, *xyz) for number, xyz in enumerate(XYZ, 1))
    return "\n".join(["data_a", "loop_", *map(tag.format, TAGS), *rows, ""])


@pytest.mark.parametrize(
    "text",
    [
        cif(tag="_ATOM_SITE.{}").replace("loop_", "LOOP_"),
        cif(tag="_atom_site.{} # a column").replace("loop_", "loop_ # atoms\n# and more"),
        cif("ATOM CA ALA A {0} {0} 0.0 9.5(3) {1}(12) '{2}' +{3}"),
        cif("ATOM CA ALA A {0} {0} 1+ ? {1} {2} {3} # by Žídek"),
        cif("ATOM CA ALA A {0} ? . . {1:e} {2} {3}"),
        cif("ATOM CA ALA A {0} {0} 0 9.5\n{1} {2} {3}"),
        cif("ATOM CA\n;ALA\n;\nA {0} {0} 0 9.5 {1} {2} {3}"),
        cif().replace("\nATOM", " ATOM"),
    ],
)
def test_mmcif(either_build, text):
    run = opened("a.cif", text)
    assert_allclose(run[:], [XYZ], atol=1e-5)
    assert run.atoms.number.tolist() == [1, 2, 3, 4, 5, 6] and set(run.atoms.residue) == {"ALA"}


def test_mmcif_whose_models_lie_in_pieces():
    rows = (f"CA ALA A {i // 2} {x} {y} {z} {i % 2 + 1}" for i, (x, y, z) in enumerate(XYZ))
    tags = map("_atom_site.{}".format, [*TAGS[1:5], *TAGS[-3:], "pdbx_PDB_model_num"])
    run = opened("a.cif", "\n".join(["data_a", "loop_", *tags, *rows]))
    assert_allclose(run[:], [XYZ[::2], XYZ[1::2]], atol=1e-5)


def test_mmcif_beyond_our_reach():
    with pytest.warns(UserWarning, match="several blocks of atoms"):
        assert len(opened("two.cif", cif() + cif().replace("data_a", "data_b"))) == 1
    small = "data_a\nloop_\n_atom_site_label\n_atom_site_fract_x\nC1 0.5\n"
    with pytest.raises(ValueError, match="a small molecule's CIF"):
        opened("small.cif", small)


def test_residues_without_any_number():
    run = opened("a.cif", cif("HETATM O HOH A . ? 0 9.5 {1} {2} {3}"), select="resid 4")
    assert_allclose(run[0], XYZ[4:5], atol=1e-5)


@pytest.mark.parametrize(
    "cell",
    [
        "CRYST1",
        "CRYST1    ",
        f"CRYST1{90:9.3f}{90:9.3f}{90:9.3f}",
        "CRYST1 90 90 90 90 90 90 P 1 1",
    ],
)
def test_cells(cell):
    assert_allclose(opened("a.pdb", f"{cell}\n{PDB}", whole=False)[0], XYZ, atol=1e-5)


@pytest.mark.parametrize("shift", [[1e4, 0, 0], [0, -1100, 0], [0, 0, 1e4], [1e5] * 3])
def test_coordinates_beyond_their_columns(either_build, shift):
    wide = "".join(files.pdb_lines(files.alpha_carbons(6), XYZ + shift))
    with pytest.raises(ValueError, match=r"a\.pdb overflows its columns"):
        opened("a.pdb", wide)
    # Other programs give up decimals instead.
    lines = (
        line[:30] + "".join(f"{x:8.3f}"[:8] for x in xyz) + line[54:]
        for line, xyz in zip(PDB.splitlines(True), XYZ + shift)
    )
    assert_allclose(opened("b.pdb", "".join(lines))[0], XYZ + shift, atol=0.11)


def test_a_sign_or_a_line_that_is_out_of_place(either_build):
    first, rest = PDB.split("\n", 1)
    for line in (first[:26] + f"{-1234.5:12.3f}" + first[38:], first[:8] + " " + first[8:]):
        with pytest.raises(ValueError, match="overflows its columns"):
            opened("a.pdb", f"{line}\n{rest}")


def test_chains_of_two_letters():
    structure = gemmi.read_structure(str(Path(datafiles.PSF).with_name("1hvr.pdb")))
    structure[0][0].name, structure[0][1].name = "HA", "XB"
    structure.write_pdb("a.pdb")
    atoms = open_trajectory("a.pdb").atoms
    theirs = sorted((x.chain.name, x.residue.name) for x in structure[0].all())
    assert sorted(zip(atoms.chain, atoms.residue)) == theirs
    labels = [("CA", name, "A", i) for i, name in enumerate("LYSH GLYM ALA POPC TIP3 TIP3".split())]
    atoms = opened("b.pdb", "".join(files.pdb_lines(labels, XYZ))).atoms
    assert list(zip(atoms.residue, atoms.chain)) == [x[1:3] for x in labels]


def test_two_kinds_of_residue_at_one_place():
    rows = [(name, "A", "PRO") for name in "N CA C O CB CG CD".split()]
    rows += [(name, "B", "SER") for name in "N CA C O CB OG".split()]
    Path("a.pdb").write_text(
        "".join(
            f"ATOM  {i:5}  {name:3}{place}{kind} A  22    {i:8.3f}{0:8.3f}{0:8.3f}  0.50 20.00\n"
            for i, (name, place, kind) in enumerate(rows)
        )
    )
    structure = gemmi.read_structure("a.pdb")
    structure.setup_entities()
    structure.make_mmcif_document().write_file("a.cif")
    structure.remove_alternative_conformations()
    for name in ("a.pdb", "a.cif"):
        atoms = open_trajectory(name).atoms
        theirs = [(x.atom.name, x.residue.name) for x in structure[0].all()]
        assert list(zip(atoms["name"], atoms.residue)) == theirs


def test_a_residue_name_of_five_letters_is_cut_with_a_warning(capfd):
    from quatjax._molecules.cli.main import main

    Path("a.cif").write_text(cif("HETATM C{0} A1AAB B . 1 0 9.5 {1} {2} {3}"))
    assert main(["superpose", "a.cif", "-o", "a.pdb"]) == 0
    assert "cuts A1AAB; use .cif" in capfd.readouterr().err
    (chain,) = gemmi.read_structure("a.pdb")[0]
    assert (chain.name, chain[0].name) == ("B", "A1A")


@pytest.mark.parametrize(
    ("properties", "row"),
    [
        ("Properties=species:S:1:Z:I:1:pos:R:3", "{0} {1} {3} {4} {5}"),
        (
            'Lattice="9 0 0 0 9 0 0 0 9" properties="forces:R:3:pos:R:3:Z:I:1"',
            "1 2 3 {3} {4} {5} {1}",
        ),
        ("Properties=id:I:1:species:S:1:pos:R:3 Time=0", "{2} {0} {3} {4} {5}"),
    ],
)
def test_extended_xyz(properties, row):
    atoms = zip("CNOCCH", (6, 7, 8, 6, 6, 1), range(6), XYZ)
    rows = [row.format(*labels, *xyz) for *labels, xyz in atoms]
    second = rows[::-1] if "id:" in properties else rows
    run = opened("a.extxyz", "\n".join(["6", properties, *rows, "6", properties, *second]))
    assert_allclose(run[:], [XYZ, XYZ], atol=1e-5)
    assert "".join(run.atoms.element) == "CNOCCH"
    with pytest.raises(ValueError, match="has no positions among"):
        opened("b.xyz", "\n".join(["6", "Properties=species:S:1:forces:R:3", *rows]))


@pytest.mark.parametrize(("charge", "mass"), [("0", "12.0"), ("0.000", "72"), ("-1", "1.2E+01")])
def test_a_psf_with_whole_numbers(charge, mass):
    atoms = (f"{i:8} A    {i:<4} ALA  CA   CT1  {charge:>10}{mass:>14}{0:12}\n" for i in (1, 2, 3))
    head = "PSF\n\n       1 !NTITLE\n REMARKS x\n\n       3 !NATOM\n"
    Path("a.psf").write_text(f"{head}{''.join(atoms)}\n       0 !NBOND\n\n")
    np.save("a.npy", np.eye(3))
    assert_allclose(
        open_trajectory("a.npy", "a.psf").atoms.mass, MDAnalysis.Universe("a.psf").atoms.masses
    )


@pytest.mark.parametrize(
    ("box", "time", "text"),
    list(
        itertools.product(("fixed", "matrix", "rare"), ("list", "interval", None), (str, np.bytes_))
    ),
)
def test_h5md(chain, box, time, text):
    with h5py.File("a.h5md", "w") as file:
        group = file.create_group("particles/all")
        group["position/value"], group["position/step"] = chain % 30 / 10, np.arange(5)
        group["position/value"].attrs["unit"] = text("nm")
        if time:
            group["position/time"] = 2000 * np.arange(5) if time == "list" else 2000
            group["position/time"].attrs["unit"] = text("fs")
        if box == "rare":
            group["box/edges/value"], group["box/edges/step"] = np.full((2, 3), 3.0), [0, 3]
        else:
            group["box/edges"] = [3.0, 3, 3] if box == "fixed" else 3 * np.eye(3)
        group["box"].attrs["boundary"] = np.array(["periodic"] * 3, "S8")
    run = open_trajectory("a.h5md", "top.pdb")
    assert_allclose(np.diff(run[::-1], axis=1), np.diff(chain[::-1], axis=1), atol=1e-4)
    assert_array_equal(run.times, 2 * np.arange(5) if time else np.nan)


def test_h5md_with_particles_in_changing_order(rng, chain):
    ids = rng.permuted(np.tile(np.arange(12), (5, 1)), axis=1)
    with h5py.File("a.h5md", "w") as file:
        file["particles/all/position/value"] = np.take_along_axis(chain, ids[..., None], 1)
        file["particles/all/id/value"] = ids
    with pytest.warns(UserWarning, match="states no units"):
        assert_array_equal(open_trajectory("a.h5md")[:], chain)


def test_a_borrowed_reader_is_named():
    with pytest.raises(ValueError, match=r"MDAnalysis, which reads \.gms files for quatjax, does"):
        opened("a.gms", "a kind of output that it has never seen\n")
