"""--reorder, and --symmetry for more identical chains or molecules than can all be tried."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from MDAnalysisTests.datafiles import PDB_small
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.shapes import SHAPES, trials
from quatjax.io import open_trajectory
from tests import files
from tests.analysis.test_assign import by_svd
from tests.molecules.cli.traces import NAMES, TRUE, command
from tests.reference import rotations

SYMBOLS = {1: "H", 6: "C", 7: "N", 8: "O", 29: "Cu", 47: "Ag", 79: "Au"}


def write_xyz(path, frames, labels):
    with open(path, "w") as file:
        for xyz, numbers in zip(frames, labels):
            file.write(f"{len(xyz)}\n\n")
            file.writelines(f"{SYMBOLS[n]} {x} {y} {z}\n" for n, (x, y, z) in zip(numbers, xyz))


@pytest.fixture(params=["alloy icosahedron", "20 waters by atom"])
def clusters(request, rng):
    shape = SHAPES[request.param](rng)
    mobile, target, labels, planted = trials(rng, shape, 4, 0.05)
    write_xyz("ref.xyz", [target], [shape.labels])
    write_xyz("all.xyz", mobile, labels)
    return np.take_along_axis(mobile, planted[..., None], 1), target


def test_rmsd_and_pairwise(rmsd, run, clusters):
    ordered, target = clusters
    assert_allclose(
        rmsd("all.xyz", "--ref", "ref.xyz", "--reorder")[2], by_svd(ordered, target), atol=1e-5
    )
    run("pairwise", "all.xyz", "--reorder", "-o", "table.npy")
    assert_allclose(np.load("table.npy"), by_svd(ordered[:, None], ordered), atol=1e-5)


def test_the_written_atoms_are_in_the_references_order(rmsd, run, clusters):
    run("superpose", "all.xyz", "--ref", "ref.xyz", "--reorder", "-o", "fitted.xyz")
    fitted, reference = open_trajectory("fitted.xyz"), open_trajectory("ref.xyz")
    assert_array_equal(fitted.atoms.element, reference.atoms.element)
    distances = np.sqrt(((fitted[:] - reference[0]) ** 2).sum(-1).mean(-1))
    assert_allclose(distances, by_svd(*clusters), atol=1e-4)


def test_arrays_masses_and_a_shell_in_place(rmsd, rng):
    shape = SHAPES["20 waters by atom"](rng)
    mobile, target, labels, planted = trials(rng, shape, 1, 0.05)
    np.save("bare.npy", [target, mobile[0]])
    assert_allclose(rmsd("bare.npy", "--reorder")[2, 1], by_svd(mobile, target, planted), atol=1e-5)

    write_xyz("both.xyz", [target, mobile[0]], [shape.labels, labels[0]])
    write_xyz("ordered.xyz", [target, mobile[0, planted[0]]], [shape.labels] * 2)
    by_mass = "--weights", "mass"
    expected = rmsd("ordered.xyz", *by_mass, "--select", "all")
    assert_allclose(rmsd("both.xyz", "--reorder", *by_mass), expected, atol=1e-5)

    atoms = files.alpha_carbons(10) + [("O", "HOH", "W", i) for i in range(20)]
    waters = target[::3]
    files.pdb("a.pdb", atoms, np.vstack([TRUE[:10], waters]))
    files.pdb(
        "b.pdb", atoms, np.vstack([TRUE[:10], waters[::-1] + np.eye(3)[0]]) @ rotations(rng, 1)[0]
    )
    options = "b.pdb", "--ref", "a.pdb", "--select", "name CA", "--measure", "water", "--reorder"
    assert_allclose(rmsd(*options)[2], 1, atol=3e-3)


def test_refusals(refused):
    write_xyz("a.xyz", [np.eye(3)], [[1, 1, 8]])
    write_xyz("b.xyz", [np.eye(3)], [[1, 8, 8]])
    refused("rmsd a.xyz --ref b.xyz --reorder", "a.xyz has 2 H, 1 O, and b.xyz has 1 H, 2 O")
    refused("pairwise a.xyz b.xyz --reorder -o x.npy", "and frame 0 of b.xyz has 1 H, 2 O")
    np.save("many.npy", np.zeros((2, 5000, 3)))
    refused("rmsd many.npy --reorder", "5,000 atoms or molecules that are alike, and takes at most")


@pytest.mark.parametrize(("copies", "select"), [(6, "name CA"), (12, "name CA"), (9, "all")])
def test_identical_chains(capfd, rng, copies, select):
    with open_trajectory(PDB_small, select="heavy and resnum 1:25") as run:
        atoms, chain = run.atoms, run[0]
    labels = [
        (x["name"], NAMES[x.number - 1], c, x.number)
        for c in "ABCDEFGHIJKL"[:copies]
        for x in atoms
    ]
    target = chain @ rotations(rng, copies) + 40 * rng.normal(size=(copies, 1, 3))
    noisy = target + 0.1 * rng.normal(size=target.shape)
    files.pdb("a.pdb", labels, target.reshape(-1, 3))
    flipped = np.arange(len(atoms))
    ends = np.flatnonzero((atoms.residue == "GLU") & np.isin(atoms["name"], ["OE1", "OE2"]))
    flipped[ends] = ends[::-1]
    shuffled = noisy[np.roll(rng.permutation(copies), 1)][:, flipped]
    files.pdb("b.pdb", labels, shuffled.reshape(-1, 3) @ rotations(rng, 1)[0])
    words = "rmsd", "b.pdb", "--ref", "a.pdb", "--select", select
    assert "another pairing gives 0." in command(capfd, *words)[1]
    (row,), said = command(capfd, *words, "--symmetry")
    chosen = (atoms["name"] == "CA") | (select == "all")
    expected = by_svd(noisy[:, chosen].reshape(-1, 3), target[:, chosen].reshape(-1, 3))
    assert float(row["rmsd_angstrom"]) == pytest.approx(expected, abs=2e-4)
    assert ("comes from a search" in said) == (copies > 7)


def test_a_hexamer_can_be_clustered(capfd, rng):
    target = TRUE @ rotations(rng, 6) + 60 * rng.normal(size=(6, 1, 3))
    labels = [(" CA", name, c, i) for c in "ABCDEF" for i, name in enumerate(NAMES)]
    for index, order in enumerate(itertools.islice(itertools.permutations(range(6)), 0, 700, 300)):
        files.pdb(f"{index}.pdb", labels, target[list(order)].reshape(-1, 3))
    rows, _ = command(capfd, "cluster", "0.pdb", "1.pdb", "2.pdb", "--symmetry", "--cutoff", 0.1)
    assert [row["cluster"] for row in rows] == ["0"] * 3


def test_a_model_keeps_the_credit_for_the_chains_that_it_has_right(capfd, rng):
    """Least squares would rather spread the error of the misplaced ones over all."""
    true = TRUE[:60] @ rotations(rng, 12) + 35 * rng.normal(size=(12, 1, 3))
    model = true.copy()
    model[:7] = TRUE[:60] @ rotations(rng, 7) + 100 * rng.normal(size=(7, 1, 3))
    labels = [(" CA", NAMES[i], c, i) for c in "ABCDEFGHIJKL" for i in range(60)]
    files.pdb("true.pdb", labels, true.reshape(-1, 3))
    files.pdb("model.pdb", labels, model[::-1].reshape(-1, 3) @ rotations(rng, 1)[0])
    (row,), _ = command(capfd, "compare", "model.pdb", "--ref", Path("true.pdb"))
    assert row["chains"].startswith("A:L B:K C:J D:I E:H") and float(row["tm_score"]) >= 5 / 12
