import csv
import io
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from MDAnalysisTests.datafiles import RNA_PDB, PDB_closed, PDB_multiframe, PDB_small
from numpy.testing import assert_allclose

from quatjax._molecules.cli.main import main
from quatjax.io import open_trajectory
from tests import decoys, files
from tests.reference import Reference, rotations


def table(text):
    assert text.startswith("file,model,residues,rmsd_angstrom,tm_score,gdt_ts,gdt_ha,chains\n")
    return list(csv.DictReader(io.StringIO(text)))


def alpha_carbons(path):
    with open_trajectory(path, select="name CA") as run:
        return run.atoms.residue.tolist(), run[0]


def write(path, chains):
    """Each chain is a label, its residues' names and numbers, and their positions."""
    labels = [
        (" CA", name, chain, n)
        for chain, names, numbers, _ in chains
        for name, n in zip(names, numbers)
    ]
    files.pdb(path, labels, np.concatenate([xyz for *_, xyz in chains]))


def test_other_numbers_and_missing_residues(run):
    (names, closed), (_, opened) = alpha_carbons(PDB_closed), alpha_carbons(PDB_small)
    kept = np.r_[10:120, 140:214]
    write("short.pdb", [("X", np.array(names)[kept], range(500, 900), opened[kept])])
    notice = "short.pdb, .* residues 1 to 10, 121 to 140 of chain 4AKE, .* exceed 0.860"
    whole, short = table(run("compare", PDB_closed, "short.pdb", "--ref", PDB_small, notice=notice))
    assert (whole["residues"], short["residues"], short["chains"]) == ("214", "184", "X:4AKE")
    assert_allclose(float(whole["rmsd_angstrom"]), float(Reference(closed, opened).rmsd), atol=1e-4)
    assert_allclose(
        [float(short[x]) for x in ("tm_score", "gdt_ts", "gdt_ha")], 184 / 214, atol=1e-4
    )
    if shutil.which("TMscore"):
        ours = [float(whole[x]) for x in ("tm_score", "gdt_ts", "gdt_ha")]
        assert_allclose(np.subtract(ours, decoys.by_tmscore(closed, opened)), 0.01, atol=0.011)


@pytest.mark.parametrize("copies", [2, 24])
def test_identical_chains_are_mapped(run, rng, copies):
    names, xyz = alpha_carbons(PDB_small)
    letters, order = "ABCDEFGHIJKLMNOPQRSTUVWX"[:copies], np.roll(rng.permutation(copies), 1)
    placed = xyz[:40] @ rotations(rng, copies) + 40 * rng.normal(size=(copies, 1, 3))
    other = "Z", names[100:150], range(50), xyz[100:150]
    # Some copies lack their ends.
    parts = [slice(i % 3, 40 - i % 2) for i in range(copies)]
    write(
        "native.pdb",
        [
            *(
                (x, names[part], range(40), placed[i, part])
                for i, (x, part) in enumerate(zip(letters, parts))
            ),
            other,
        ],
    )
    noisy = placed + 0.2 * rng.normal(size=placed.shape)
    model = [*((x, names[:40], range(7, 47), noisy[i]) for x, i in zip(letters, order)), other]
    turn = rotations(rng, 1)[0]
    write("model.pdb", [(*chain[:3], chain[3] @ turn) for chain in model])
    write("half.pdb", model[copies // 2 :])
    row, half = table(
        run(
            "compare",
            "model.pdb",
            "half.pdb",
            "--ref",
            "native.pdb",
            notice="in half.pdb.*--select",
        )
    )
    expected = [*(f"{x}:{letters[i]}" for x, i in zip(letters, order)), "Z:Z"]
    assert row["chains"].split() == expected and half["chains"].split() == expected[copies // 2 :]
    assert float(row["tm_score"]) > 0.98 and 0.45 < float(half["tm_score"]) < 0.72


def test_models_nucleic_acids_and_a_selection(run):
    rows = table(
        run("compare", PDB_multiframe, "--ref", PDB_multiframe, "--ref-frame", 3, "--plot", "a.png")
    )
    assert [row["model"] for row in rows] == list(map(str, range(24))) and Path("a.png").exists()
    assert [float(row["tm_score"]) > 0.9999 for row in rows] == [i == 3 for i in range(24)]
    (row,) = table(run("compare", RNA_PDB, "--ref", RNA_PDB))
    assert (row["residues"], float(row["gdt_ha"])) == ("23", 1)
    (row,) = table(
        run("compare", PDB_closed, "--ref", PDB_small, "--select", "backbone and resnum 1:29")
    )
    assert row["residues"] == "29" and float(row["rmsd_angstrom"]) < 2


def test_the_rest_are_scored_when_some_fail(capfd, refused):
    os.mkdir("=models")
    text = Path(PDB_closed).read_text()
    alpha = next(line for line in text.splitlines() if " CA " in line)
    models = (
        text,
        "no model\n",
        text.replace(alpha, alpha[:34] + "x" + alpha[35:]),
        text,
        Path(PDB_multiframe).read_text().partition("ENDMDL")[0],
    )
    for number, model in enumerate(models):
        Path(f"=models/{number}.pdb").write_text(model)
    assert main(["compare", "=models", "absent.pdb", "--ref", PDB_small, "-o", "out.csv"]) == 1
    rows, said = table(Path("out.csv").read_text()), capfd.readouterr().err.splitlines()
    assert [bool(row["tm_score"]) for row in rows] == [True, False, False, True, False, False]
    assert rows[0]["file"] == "'=models/0.pdb"
    causes = "1.pdb: it is truncated", "2.pdb is damaged", "use TM-align", "absent.pdb: No such"
    assert all(cause in line for cause, line in zip(causes, said, strict=True))
    refused("compare =models --ref run.xtc", "does not name its atoms")
