"""`quatjax.io.pair` and `quatjax.io.compare`."""

import numpy as np
import pytest
from MDAnalysisTests.datafiles import DCD, GRO, PSF, XTC, PDB_closed, PDB_small
from numpy.testing import assert_allclose, assert_array_equal

import quatjax as qj
from quatjax.io import compare, open_trajectory, pair
from tests.molecules.cli.test_real_entries import DATA, read, write
from tests.molecules.cli.traces import Piece, command
from tests.molecules.cli.traces import write as write_trace
from tests.reference import Reference


def test_two_force_fields():
    ours, theirs = (
        open_trajectory(DCD, PSF, select="heavy"),
        open_trajectory(XTC, GRO, select="backbone"),
    )
    with pytest.warns(UserWarning, match="the pairing uses 85. of the 1656 atoms"):
        i, j = pair(ours, theirs)
    assert_array_equal(ours.atoms.number[i], theirs.atoms.number[j])
    assert_array_equal(ours.atoms["name"][i][:-1], theirs.atoms["name"][j][:-1])


def test_only_the_selected_chain_and_ligand_are_partners(rng):
    entry = read("19hc.pdb.gz", "HEM")
    _, atoms = entry[11][0]
    shuffled = {f"X{i}": list(atoms.values())[k] for i, k in enumerate(rng.permutation(len(atoms)))}
    write("model.cif", [entry[1][5:], [("LIG", shuffled)]])
    write("crystal.cif", [*entry[:2], entry[2], entry[11]])
    model = open_trajectory("model.cif", select="name CA or resname LIG")
    crystal = open_trajectory("crystal.cif", select="chain B and name CA or chain D")
    with pytest.warns(UserWarning) as said:
        i, j = pair(model, crystal)
    assert any("residues 1 to 5 of chain B have no partner" in str(x.message) for x in said)
    assert len(i) == len(model.atoms) and len(set(j)) == len(j)
    is_protein = model.atoms.residue[i] != "LIG"
    assert_allclose(model[0, i[is_protein]], crystal[0, j[is_protein]], atol=1e-3)
    assert_array_equal(model.atoms.element[i], crystal.atoms.element[j])


def test_forcing_the_way():
    xyz = open_trajectory(PDB_small, select="name CA")[0]
    write_trace("a.pdb", [Piece("A", range(50))], xyz)
    write_trace("b.pdb", [Piece("A", range(50), range(11, 61))], xyz)
    a, b = open_trajectory("a.pdb"), open_trajectory("b.pdb")
    for match in (None, "order", "sequence", "common"):
        assert_array_equal(pair(a, b, match=match), [range(50)] * 2)
    with pytest.warns(UserWarning):
        assert_array_equal(pair(a, b, match="number"), [range(10, 50), range(40)])
    with pytest.raises(ValueError, match="match is 'name'"):
        pair(a, b, match="name")
    with pytest.raises(TypeError, match="target is of type ndarray"):
        pair(a, b[:])
    np.save("bare.npy", a[:])
    with pytest.raises(ValueError, match=r"needs a topology.*give top="):
        pair(a, open_trajectory("bare.npy"))


def test_the_table_is_the_commands(capfd):
    table = compare([DCD, PDB_closed], PDB_small, top=PSF, select="backbone")
    options = "--top", PSF, "--ref", PDB_small, "--select", "backbone"
    rows, _ = command(capfd, "compare", DCD, PDB_closed, *options)
    assert table.dtype.names == (*rows[0], "matrix") and len(table) == 99
    for name in rows[0]:
        found = np.array([row[name] for row in rows]).astype(table[name].dtype)
        assert_array_equal(found, table[name].round(6) if found.dtype == float else table[name])
    frames, native = (open_trajectory(x, PSF, select="name CA")[:] for x in (DCD, PDB_small))
    table = compare(DCD, PDB_small, top=PSF)
    assert_allclose(table.rmsd_angstrom, Reference(frames, native).rmsd.astype(float), atol=1e-4)
    assert_allclose(table.matrix, qj.scores.tm_score(frames, native).fit.matrix, atol=1e-3)


def test_models_that_fail():
    with pytest.warns(UserWarning) as said:
        table = compare(["absent.pdb", DCD, DATA / "1hvr.pdb", PDB_closed], PDB_small)
    causes = "absent.pdb: No such", "give top=", "use TM-align"
    assert all(cause in str(x.message) for cause, x in zip(causes, said, strict=True))
    assert table.model[0] == -1 and table.residues.tolist() == [0] * 100 + [214]
    assert np.isnan(table.matrix[:-1]).all() and np.isnan(table.tm_score[:-1]).all()
