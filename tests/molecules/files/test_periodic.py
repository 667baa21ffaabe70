"""Whole molecules, assemblies and loose ligands, in every image."""

import itertools

import numpy as np
import pytest
from MDAnalysis.lib.mdamath import triclinic_box
from numpy.testing import assert_allclose

from quatjax.io import open_trajectory
from tests import files
from tests.reference import rotations

CUBE, DODECAHEDRON = np.eye(3), np.array([[1, 0, 0], [0, 1, 0], [0.5, 0.5, 0.5**0.5]])
RING = 1.4 * np.array([(0, np.cos(angle), np.sin(angle)) for angle in np.arange(6) * np.pi / 3])
# A chain of 27 beads that fills a cube.
BLOB = 3.8 * np.array(
    [(x, y if x % 2 else 2 - y, z if (x + y) % 2 else 2 - z) for x, y, z in np.ndindex(3, 3, 3)]
) - 3.8  # fmt: skip


def recovered(atoms, frames, box, rng, select="all", top="top.pdb"):
    """The frames after wrapping every atom into the box, and reading them back."""
    shifted = frames + rng.random((len(frames), 1, 3)) @ box
    a, b, c, alpha, beta, gamma = triclinic_box(*box)
    files.dcd("run.dcd", shifted @ np.linalg.inv(box) % 1 @ box, cell=(a, gamma, b, beta, alpha, c))
    (files.pdb if top.endswith("pdb") else files.gro)(top, atoms, frames[0])
    return open_trajectory("run.dcd", top, select=select)[:]


def assert_same_but_shifted(found, expected):
    assert_allclose(found - found[:, :1], expected - expected[:, :1], atol=1e-3)


def assembly(centres):
    chains = itertools.cycle("ABCDEFG")
    atoms = [atom for _, chain in zip(centres, chains) for atom in files.alpha_carbons(27, chain)]
    return atoms, (np.asarray(centres)[:, None] + BLOB).reshape(-1, 3)


@pytest.mark.parametrize("box", [CUBE, DODECAHEDRON], ids=["cube", "dodecahedron"])
@pytest.mark.parametrize("top", ["top.pdb", "top.gro"])
def test_a_shell_of_many_chains(either_build, rng, box, top):
    k = np.arange(90) + 0.5
    z, turn = 1 - 2 * k / 90, np.pi * (1 + 5**0.5) * k
    circle = np.sqrt(1 - z * z) * np.array([np.cos(turn), np.sin(turn)])
    atoms, shell = assembly(40 * np.c_[circle.T, z])
    frames = shell @ rotations(rng, 4)
    assert_same_but_shifted(recovered(atoms, frames, 115 * box, rng, top=top), frames)


def test_chains_are_joined_through_others_that_are_not_selected(rng):
    atoms, rod = assembly(np.arange(7)[:, None] * [12.0, 0, 0])
    found = recovered(atoms, np.array([rod] * 3), 100 * CUBE, rng, "chainid 0 6")
    assert_same_but_shifted(found, np.delete(rod, np.s_[27:-27], 0)[None].repeat(3, 0))


def test_a_chain_that_leaves_is_not_held_to_its_first_contact(rng):
    atoms, rod = assembly(np.arange(5)[:, None] * [12.0, 0, 0])
    frames = np.array([rod, rod])
    frames[1, -27:, 0] -= 62
    assert_same_but_shifted(recovered(atoms, frames, 90 * CUBE, rng), frames)


@pytest.mark.parametrize("box", [CUBE, DODECAHEDRON], ids=["cube", "dodecahedron"])
def test_loose_molecules_go_to_the_image_nearest_the_protein(either_build, rng, box):
    box = 60 * box
    atoms = [*files.alpha_carbons(27), *((f"C{i}", "LIG", "A", 28) for i in range(6))]
    atoms += [("NA", "NA", "A", 29), ("NA", "NA", "A", 30), ("OW", "SOL", "A", 31)]
    images = np.array(list(np.ndindex(5, 5, 5))) - 2
    places = (rng.random((40, 4, 1, 3)) + images) @ box
    places = np.take_along_axis(places, (places**2).sum(-1).argmin(-1)[..., None, None], 2)[:, :, 0]
    # At first all lie beside their neighbours in the file.
    places[0] = BLOB[-1] + np.arange(1, 5)[:, None] * [3.5, 0, 0]
    frames = np.array([np.concatenate([BLOB, RING + place[0], place[1:]]) for place in places])
    assert_same_but_shifted(recovered(atoms, frames, box, rng, top="top.gro"), frames)


def test_a_ligand_at_the_far_end_of_a_lopsided_protein(rng):
    protein = np.concatenate([BLOB, BLOB[-1] + np.arange(1, 12)[:, None] * [3.8, 0, 0]])
    atoms = [*files.alpha_carbons(38), *((f"C{i}", "LIG", "B", 1) for i in range(6))]
    frames = np.array([np.concatenate([protein, RING + protein[-1] + [4, 0, 0]])] * 3)
    assert_same_but_shifted(recovered(atoms, frames, 76 * CUBE, rng), frames)


def test_a_micelle_wider_than_half_the_box(rng):
    centres = rng.normal(size=(80, 3))
    centres *= 20 / np.linalg.norm(centres, axis=1, keepdims=True)
    centres = centres[[np.argmax(centres @ axis) for axis in rotations(rng, 40)[:, 0]]]
    atoms = [(f"C{i}", "DPC", "A", number) for number in range(40) for i in range(6)]
    frames = (centres[:, None] + RING).reshape(-1, 3) @ rotations(rng, 3)
    assert_same_but_shifted(recovered(atoms, frames, 62 * CUBE, rng), frames)


def test_a_long_ligand_with_its_hydrogens_listed_last(rng):
    carbons = np.arange(16)[:, None] * [1.3, 0, 0]
    atoms = [(f"{element}{i}", "LIG", "A", 1) for element in "CH" for i in range(16)]
    frames = np.concatenate([carbons, carbons + np.array([0, 1.1, 0])]) @ rotations(rng, 5)
    assert_same_but_shifted(recovered(atoms, frames, 26 * CUBE, rng), frames)
