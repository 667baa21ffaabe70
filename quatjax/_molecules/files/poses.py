"""Reads poses of one molecule, each of which may list the atoms in an order of its own."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from quatjax._for_molecules import molecules
from quatjax._molecules.files.readers import InMemory, Reader, frames_of
from quatjax._molecules.structure.bond_graphs import BondGraph
from quatjax._molecules.structure.notices import Refusal, notify
from quatjax._molecules.structure.topology import Chemistry, Detail, Topology

# This holds each molecule of a file with its positions, and then their titles and data fields.
Molecules = tuple[list[tuple[Topology, np.ndarray]], list[tuple[str, str]]]


class Poses(NamedTuple):
    name: str  # for messages
    topology: Topology
    xyz: np.ndarray  # (frames, atoms, 3)

    def graph(self, atoms: np.ndarray) -> BondGraph:
        return BondGraph(self.topology, atoms, lambda chosen: self.xyz[0, chosen])


def _partners(groups: Sequence[Poses], heavy: bool) -> tuple[dict[Topology, np.ndarray], Detail]:
    def atoms_of(poses: Poses) -> np.ndarray:
        return np.flatnonzero((poses.topology.element != "H") | (not heavy))

    first, detail = groups[0], Detail.CHARGES
    partners, graph = {first.topology: atoms_of(first)}, first.graph(atoms_of(first))
    for poses in groups:
        if poses.topology not in partners:
            try:
                order, agreed = graph.partners_in(poses.graph(atoms_of(poses)))
            except molecules.Mismatch as error:
                raise Refusal(
                    f"{first.name} and {poses.name} are not one molecule: {error}"
                ) from None
            partners[poses.topology], detail = atoms_of(poses)[order], min(detail, agreed)
    return partners, detail


def of_atoms(topology: Topology, atoms: np.ndarray, detail: Detail, reordered: bool) -> Topology:
    assert topology.chemistry is not None
    chemistry = topology.chemistry

    def molecule() -> "molecules.Mol | None":
        whole = chemistry.molecule()
        return whole and molecules.part_of(whole, atoms)

    return Topology(
        *(column[atoms] for column in (topology.name, topology.residue_name, topology.number)),
        residue_key=topology.residue[atoms],
        element=topology.element[atoms],
        bonds=topology.bonds_among(atoms),
        has_all_bonds=True,
        chemistry=Chemistry(molecule, chemistry.has_names, detail, reordered),
    )


def in_one_order(groups: Sequence[Poses]) -> tuple[Topology, list[np.ndarray]]:
    """Gives the first group's topology, and each one's positions in that order."""
    first = groups[0].topology
    if all(poses.topology is first for poses in groups):
        return first, [poses.xyz for poses in groups]
    try:
        partners, detail = _partners(groups, heavy=False)
    except Refusal:
        partners, detail = _partners(groups, heavy=True)
        notify("the poses differ in their hydrogens, so only their heavy atoms are read")
    told = [poses.topology.chemistry for poses in groups if poses.topology.chemistry]
    reordered = any((np.diff(atoms) < 0).any() for atoms in partners.values())
    topology = of_atoms(
        first,
        partners[first],
        min(detail, *(note.detail for note in told)),
        reordered or any(note.reordered for note in told),
    )
    return topology, [poses.xyz[:, partners[poses.topology]] for poses in groups]


def reader_of(
    path: Path, poses: Sequence[tuple[Topology, np.ndarray]], annotations: Sequence[tuple[str, str]]
) -> Reader:
    """Poses that list their atoms alike should share their topology."""
    names = [f"frame 0 of {path}", *(f"its frame {i}" for i in range(1, len(poses)))]
    groups = [Poses(name, structure, xyz[None]) for name, (structure, xyz) in zip(names, poses)]
    topology, parts = in_one_order(groups)
    return InMemory(path, frames_of(np.concatenate(parts)), None, topology, annotations)


def with_one_topology(readers: Sequence[Reader]) -> list[Reader]:
    """Puts the atoms of several files of poses in the order of the first."""
    groups = [
        Poses(str(x.path), x.topology, x.read(np.arange(len(x)), np.arange(x.atom_count)).xyz)
        for x in readers
        if x.topology is not None
    ]
    topology, parts = in_one_order(groups)
    return [
        InMemory(x.path, frames_of(xyz), None, topology, x.annotations)
        for x, xyz in zip(readers, parts)
    ]
