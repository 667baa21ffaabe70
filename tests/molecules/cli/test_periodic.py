"""Wrapping a system into its box, at any offset, must not change its RMSD."""

import mdtraj
import numpy as np
import pytest

from tests.reference import Reference, rotations

BOXES = {
    "cubic": np.eye(3) * 70,
    "dodecahedron": np.array([[1, 0, 0], [0, 1, 0], [0.5, 0.5, 0.5**0.5]]) * 70,
}


def rod_and_ligand():
    """A bent chain without bonds, and a short one by its tip, over half a box from its centroid."""
    topology, rod = mdtraj.Topology(), np.arange(15)[:, None] * [3.8, 0, 0]
    blob = np.array([[0, 3, 0], [0, 3, 3], [0, 0, 3], [0, -3, 3], [0, -3, 0], [0, 0, -3]] * 4)
    chains = np.concatenate([blob, rod]), rod[-1] + [[5, 2, 0], [7, 4, 0], [7, 4, 3]]
    for chain in chains:
        added = topology.add_chain()
        for _ in chain:
            topology.add_atom("CA", mdtraj.element.carbon, topology.add_residue("ALA", added))
    return topology, np.concatenate(chains)


@pytest.mark.parametrize("box", BOXES.values(), ids=BOXES)
def test_chains_stay_whole_and_together(rmsd, rng, box):
    topology, shape = rod_and_ligand()
    frames = (shape + 0.3 * rng.normal(size=(40, *shape.shape))) @ rotations(rng, 40)
    boxes = box * rng.uniform(1, 1.05, (40, 1, 1))
    fractions = frames @ np.linalg.inv(boxes) + rng.random((40, 1, 3))
    wrapped = mdtraj.Trajectory(fractions % 1 @ boxes / 10, topology)
    wrapped[0].save("system.pdb")
    wrapped.unitcell_vectors = boxes / 10
    for name in ("trr", "dcd", "nc"):
        wrapped.save(f"wrapped.{name}")
        values = rmsd(
            f"wrapped.{name}", "--top", "system.pdb", "--select", "index 0 1 30 38 39 41"
        )[2]
        chosen = frames[:, [0, 1, 30, 38, 39, 41]]
        np.testing.assert_allclose(values, Reference(chosen, chosen[0]).rmsd, atol=1e-4)
