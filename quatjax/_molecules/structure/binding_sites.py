"""Describes a ligand of the reference: its copies, their alternate locations, and their pockets."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from quatjax import symmetry
from quatjax._for_molecules import graphs
from quatjax._molecules.structure.matching import ligand_copies
from quatjax._molecules.structure.matching.correspondence import Structure
from quatjax._molecules.structure.matching.ligand_copies import Ligand, heavy_atoms, ligand_at
from quatjax._molecules.structure.matching.polymers import Polymers, Positions
from quatjax._molecules.structure.measures import leaves_a_turn_open
from quatjax._molecules.structure.notices import Refusal, listed
from quatjax._molecules.structure.periodic.contacts import are_near
from quatjax._molecules.structure.topology import Topology

# A chain touches a ligand if two of their heavy atoms are within so many ångström.
_TOUCHING = 4.0
# A copy is given by the list of its locations.
Copy = list[Ligand]


class Site(NamedTuple):
    """Describes one location of one copy."""

    copy: int
    ligand: Ligand
    equivalents: symmetry.Symmetry
    in_pocket: np.ndarray  # for each residue of the polymers


def _is_other_location(topology: Topology, first: Ligand, second: Ligand) -> bool:
    """Tells whether two residues overlap, and are marked as different locations."""
    if topology.records is None:
        return False
    labels = [{topology.records.alternate[i] for i in x.atoms} for x in (first, second)]
    if "" in labels[0] | labels[1] or labels[0] & labels[1]:
        return False
    return bool(np.linalg.norm(first.xyz[:, None] - second.xyz, axis=-1).min() < 2)


def selected_copies(
    topology: Topology,
    positions: Positions,
    chosen: np.ndarray,
    shifts: list[np.ndarray],
    what: str,
) -> list[Copy]:
    """`shifts` lead from each atom's first location to its further ones."""
    atoms = heavy_atoms(topology, chosen)
    if not len(atoms):
        raise Refusal(f"{what} selects only hydrogens or water")
    if len(unknown := atoms[topology.element[atoms] == ""]):
        names = listed(topology.name[unknown].tolist())
        raise Refusal(f"{what}: the element of {names} is unknown, and so are the bonds")
    copies: list[Copy] = []
    for molecule in ligand_copies.molecules_among(topology, atoms, positions(atoms)):
        first = ligand_at(topology, molecule, positions(molecule))
        further = [first._replace(xyz=first.xyz + x[molecule]) for x in shifts if x[molecule].any()]
        same = next((x for x in copies if _is_other_location(topology, x[0], first)), None)
        if same is None:
            copies.append(same := [])
        same += [first, *further]
    return copies


def _require_one_kind(ligands: list[Ligand], what: str) -> None:
    whole = max(ligands, key=lambda ligand: len(ligand.atoms))
    formula = ligand_copies.formula(whole.topology, whole.atoms)
    # The molecules of an SDF file have no names, so any of them may be a part.
    is_part = ligand_copies.is_named_part_of
    if not whole.topology.has_names:
        is_part = ligand_copies.may_be_part_of
    for ligand in ligands:
        is_alike = ligand_copies.formula(ligand.topology, ligand.atoms) == formula
        if not (is_alike or is_part(ligand, whole.topology, whole.atoms)):
            raise Refusal(
                f"{what} takes in different molecules, {whole.name} and {ligand.name}; "
                "select the copies of one ligand"
            )


class BoundLigand:
    """`positions` gives the reference's atoms where they lie beside the ligand."""

    def __init__(
        self, polymers: Polymers, positions: Positions, copies: list[Copy], reach: float, what: str
    ) -> None:
        self.names = [copy[0].name for copy in copies]
        _require_one_kind([ligand for copy in copies for ligand in copy], what)
        self.sites = list(_sites(Structure(polymers, positions), positions, copies, reach))
        if not self.sites:
            raise Refusal(
                f"{what} has too few residues within {reach:g} Å for a fit; give a larger pocket"
            )
        in_any = np.any([site.in_pocket for site in self.sites], 0)
        self.structure = Structure(polymers, positions, polymers.trace[in_any])


def _sites(
    structure: Structure, positions: Positions, copies: list[Copy], reach: float
) -> Iterator[Site]:
    polymers, topology = structure.polymers, structure.topology
    around = heavy_atoms(topology, np.flatnonzero(np.isin(topology.residue, polymers.residues)))
    # A peptide that is the ligand is no part of its own pocket.
    own = [x[0].atoms for x in copies if x[0].topology is topology]
    around = np.setdiff1d(around, np.concatenate([[], *own]))
    xyz = positions(around)

    def near(ligand: Ligand, distance: float) -> np.ndarray:
        is_ligand = np.arange(len(xyz) + len(ligand.xyz)) >= len(xyz)
        is_near = are_near(np.concatenate([xyz, ligand.xyz]), is_ligand, distance, np.zeros((3, 3)))
        return polymers.holding(around[is_near[~is_ligand]])

    def allows_a_fit(residues: np.ndarray) -> bool:
        return bool(residues.any()) and not leaves_a_turn_open(structure.trace[residues])

    for number, ligand in ((i, x) for i, copy in enumerate(copies) for x in copy):
        is_near, touches = near(ligand, reach) & (polymers.trace >= 0), near(ligand, _TOUCHING)
        # A chain that only passes by may be misplaced in a model without harm to the pose.
        in_touching_chain = np.zeros(len(polymers), bool)
        for chain in structure.chains:
            in_touching_chain[chain.places] = touches[chain.places].any()
        for in_pocket in filter(allows_a_fit, (is_near & in_touching_chain, is_near)):
            yield Site(
                number, ligand, symmetry.Symmetry(graphs.symmetries(ligand.graph)), in_pocket
            )
            break
