"""Finds the atoms of a run's topology among those of a frame that names its own."""

import numpy as np

from quatjax._molecules.structure.matching import others
from quatjax._molecules.structure.matching.atoms import Partners
from quatjax._molecules.structure.matching.correspondence import Correspondence, Structure
from quatjax._molecules.structure.matching.ligands import Ligands
from quatjax._molecules.structure.matching.polymers import Polymers, Positions
from quatjax._molecules.structure.topology import Topology


def partners(
    ours: Topology, theirs: Topology, our_positions: Positions | None, their_positions: Positions
) -> Partners:
    everything = np.arange(len(ours))
    columns = "name", "residue_name", "number", "chain"
    if all(np.array_equal(getattr(ours, x), getattr(theirs, x)) for x in columns):
        return Partners(everything, np.zeros(len(ours), bool))
    polymers = Polymers(ours), Polymers(theirs)
    found = Correspondence(
        Structure(polymers[0], our_positions), Structure(polymers[1], their_positions)
    )
    residues = found.residues(places := found.places(found.by_label))
    others.add_others(residues, *polymers, is_one_system=True)
    atoms, guessed = found.atoms(places, residues)
    if (atoms < 0).any() and np.array_equal(ours.name, theirs.name) and not found.by_label:
        atoms = everything
    if our_positions is not None and found.by_label:
        ligands = Ligands(polymers, (our_positions, their_positions))
        named, atoms = atoms, ligands.paired(everything, atoms, places)
        guessed |= (atoms != named) & (atoms >= 0)
    our_kind, other = (others.residue_names(x)[x.residue] for x in (ours, theirs))
    is_named = (our_kind != "") & (other[atoms] != "") & (atoms >= 0)
    return Partners(atoms, guessed | (is_named & (our_kind != other[atoms])))
