"""Finds the chosen atoms of a run that a reference has too."""

import numpy as np

from quatjax._molecules.structure.matching import messages, others
from quatjax._molecules.structure.matching.correspondence import Correspondence, Pairs, Structure
from quatjax._molecules.structure.matching.ligands import Ligands
from quatjax._molecules.structure.matching.polymers import Polymers, Positions
from quatjax._molecules.structure.notices import notify
from quatjax._molecules.structure.topology import Topology
from quatjax._system.concurrency import cached_property


class SharedAtoms:
    def __init__(
        self,
        ours: Topology,
        theirs: Topology,
        positions: tuple[Positions, Positions],
        symmetry: bool,
        method: str | None,
    ) -> None:
        self._ours, self._theirs, self._positions = ours, theirs, positions
        self._symmetry, self._method = symmetry, method
        # The places of the chains' pairs that were fitted, which tell the copies of a ligand apart.
        self._fitted: np.ndarray | None = None

    @cached_property
    def _polymers(self) -> tuple[Polymers, Polymers]:
        return Polymers(self._ours), Polymers(self._theirs)

    def _correspondence(self, ours: np.ndarray | None, theirs: np.ndarray | None) -> Correspondence:
        sides = list(map(Structure, self._polymers, self._positions, (ours, theirs)))
        return Correspondence(sides[0], sides[1], self._method)

    def _by_name(self, found: Correspondence, pairs: Pairs) -> np.ndarray:
        residues = found.residues(places := found.places(pairs))
        others.add_others(residues, *self._polymers, is_one_system=False)
        return found.atoms(places, residues).atoms

    def _with_ligands(
        self,
        atoms: np.ndarray,
        named: np.ndarray,
        places: np.ndarray | None,
        allowed: np.ndarray | None = None,
    ) -> np.ndarray:
        """`allowed` are the only atoms of theirs that may be partners."""
        found = Ligands(self._polymers, self._positions, allowed).paired(atoms, named, places)[
            atoms
        ]
        if not self._symmetry and len(moved := atoms[(found != named[atoms]) & (found >= 0)]):
            notify(
                f"{self._ours.describe_residue(moved[0])} has other names in the reference, so its "
                "atoms are paired by their bonds, and equivalent atoms in any one way; --symmetry "
                "finds the best"
            )
        return found

    def ligands_by_bonds(
        self, atoms: np.ndarray, partners: np.ndarray, only_those: bool
    ) -> np.ndarray:
        """Pairs the ligands anew, among atoms that are paired as they are listed.

        A ligand's names may be mere numbers.
        """
        if not (self._ours.kind[atoms] == "other").any():
            return partners
        named = np.full(len(self._ours), -1)
        named[atoms], allowed = partners, partners if only_those else None
        found = self._with_ligands(atoms, named, None, allowed)
        return np.where(found < 0, partners, found) if not only_those else found

    def contradict(self, atoms: np.ndarray, partners: np.ndarray, only_those: bool) -> bool:
        """Tells whether the sequences or the names speak against pairing these as
        they are listed.
        """
        found = self._correspondence(atoms, partners if only_those else None)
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

    def partners(
        self, option: str, atoms: np.ndarray, there: np.ndarray, only_there: bool
    ) -> np.ndarray:
        """Gives each of the `atoms` its partner, or -1.

        `there` is the reference's own selection.
        """
        in_chains = self._polymers[0].holding(atoms).any()
        chosen = (atoms, there if only_there else None) if in_chains else (None, None)
        found = self._correspondence(*chosen)
        if self._fitted is None:
            self._fitted = found.places(found.by_label)
        named, allowed = self._by_name(found, found.by_label), there if only_there else None
        partners = self._with_ligands(atoms, named, self._fitted, allowed)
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

    def pocket(self, there: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Gives our atoms for those `there` in the reference, and their partners."""
        found = self._correspondence(None, there)
        self._fitted, named = found.places(found.by_label), self._by_name(found, found.by_label)
        if not len(atoms := np.flatnonzero(np.isin(named, there))):
            return None
        notes = list(messages.guesses(found, found.by_label, by_fit=False))
        self._notice("--select", notes, atoms, named[atoms], there)
        return atoms, named[atoms]
