"""The chosen atoms of a run that a reference has too."""

import functools

import numpy as np

from quatjax._structure.matching import copies, messages, others
from quatjax._structure.matching.correspondence import Correspondence, Pairs, Structure
from quatjax._structure.matching.ligands import Ligands
from quatjax._structure.matching.polymers import Polymers, Positions
from quatjax._structure.notices import notify
from quatjax._structure.topology import Topology

# Each way of pairing a pocket's chains is a fit of every frame.
_MOST_PAIRINGS = 720


class SharedAtoms:
    def __init__(
        self,
        ours: Topology,
        theirs: Topology,
        positions: tuple[Positions, Positions],
        symmetry: bool,
    ) -> None:
        self._ours, self._theirs, self._positions, self._symmetry = (
            ours,
            theirs,
            positions,
            symmetry,
        )
        # The places of the chains' pairs that were fitted, which tell the copies of a ligand apart.
        self._fitted: np.ndarray | None = None

    @functools.cached_property
    def _polymers(self) -> tuple[Polymers, Polymers]:
        return Polymers(self._ours), Polymers(self._theirs)

    def _correspondence(self, ours: np.ndarray | None, theirs: np.ndarray | None) -> Correspondence:
        sides = list(map(Structure, self._polymers, self._positions, (ours, theirs)))
        return Correspondence(sides[0], sides[1])

    def _by_name(self, found: Correspondence, pairs: Pairs) -> np.ndarray:
        residues = found.residues(places := found.places(pairs))
        others.add_others(residues, *self._polymers, is_one_system=False)
        return found.atoms(places, residues).atoms

    def _with_ligands(
        self, atoms: np.ndarray, named: np.ndarray, places: np.ndarray | None
    ) -> np.ndarray:
        found = Ligands(self._polymers, self._positions).paired(atoms, named, places)[atoms]
        if not self._symmetry and len(moved := atoms[(found != named[atoms]) & (found >= 0)]):
            notify(
                f"{self._ours.describe_residue(moved[0])} has other names in the reference, so its "
                "atoms are paired by their bonds, and equivalent atoms in any one way; --symmetry "
                "finds the best"
            )
        return found

    def ligands_by_bonds(self, atoms: np.ndarray, partners: np.ndarray) -> np.ndarray:
        """For atoms that are paired as they are listed. A ligand's names may be mere numbers."""
        if not (self._ours.kind[atoms] == "other").any():
            return partners
        named = np.full(len(self._ours), -1)
        named[atoms] = partners
        found = self._with_ligands(atoms, named, None)
        return np.where(found < 0, partners, found)

    def contradict(self, atoms: np.ndarray, partners: np.ndarray) -> bool:
        """Whether the sequences or the names speak against pairing these as they are listed."""
        found = self._correspondence(atoms, None)
        places = found.places(found.by_label)
        in_chains = np.isin(self._ours.residue[atoms], self._polymers[0].residues)
        atoms, partners = atoms[in_chains], partners[in_chains]
        residues = found.residues(places)[self._ours.residue[atoms]]
        if (residues < 0).all():
            return False
        named = found.atoms(places).atoms[atoms]
        is_mutated = self._ours.letter[atoms] != self._theirs.letter[partners]
        is_misplaced = (named != partners) & (is_mutated | (named >= 0))
        return bool(((residues != self._theirs.residue[partners]) | is_misplaced).any())

    def partners(self, option: str, atoms: np.ndarray, there: np.ndarray) -> np.ndarray:
        """For each of the `atoms` its partner, or -1. `there` is the reference's own selection."""
        in_chains = self._polymers[0].holding(atoms).any()
        found = self._correspondence(atoms if in_chains else None, None)
        if self._fitted is None:
            self._fitted = found.places(found.by_label)
        partners = self._with_ligands(atoms, self._by_name(found, found.by_label), self._fitted)
        if (partners >= 0).any():
            notes = list(messages.guesses(found, found.by_label, by_fit=False)) if in_chains else []
            self._notice(option, notes, atoms, partners, there)
        return partners

    def _notice(
        self,
        option: str,
        notes: list[str],
        atoms: np.ndarray,
        partners: np.ndarray,
        there: np.ndarray,
    ) -> None:
        ours, theirs, is_paired = self._ours, self._theirs, partners >= 0
        absent = np.setdiff1d(ours.residue[atoms], ours.residue[atoms[is_paired]])
        chosen = np.intersect1d(theirs.residue[there], self._polymers[1].residues)
        spare = np.setdiff1d(chosen, theirs.residue[partners[is_paired]])
        left_out = []
        if not is_paired.all():
            left_out.append(
                f"the pairing uses {is_paired.sum()} of the {len(atoms)} atoms of {option}"
            )
        if len(absent):
            left_out.append(f"the reference lacks residues {messages.ranges(ours, absent)}")
        if len(spare):
            ranges = messages.ranges(theirs, spare)
            left_out.append(f"the reference's residues {ranges} have no partner in {option}")
        for note in [*notes, ", and ".join(left_out)]:
            if note:
                notify(note)

    def pockets(self, there: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Our atoms for those `there` in the reference, and the partners, in each pairing."""
        found = self._correspondence(None, there)
        pairings = [found.by_label]
        if self._symmetry:
            count, every = copies.every_pairing(found, found.by_label)
            if count > _MOST_PAIRINGS:
                notify(
                    f"the pocket's chains can be paired in {count:,} ways, so their labels decide"
                )
            else:
                pairings = list(dict.fromkeys([found.by_label, *every]))
        self._fitted, pockets = found.places(found.by_label), []
        for pairs in pairings:
            named = self._by_name(found, pairs)
            atoms = np.flatnonzero(np.isin(named, there))
            pockets.append((atoms, named[atoms]))
        if not len(pockets[0][0]):
            return []
        notes = list(messages.guesses(found, found.by_label, by_fit=False))
        self._notice("--select", notes, *pockets[0], there)
        # A copy that has little of the pocket would fit it all too well.
        return [pocket for pocket in pockets if len(pocket[0]) >= 0.9 * len(pockets[0][0])]
