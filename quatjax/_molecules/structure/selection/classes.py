"""Defines the classes of atoms that one word selects: mdtraj's, and GROMACS's default groups."""

from collections.abc import Callable

import numpy as np

from quatjax._for_molecules import Array
from quatjax._molecules.structure.elements import VIRTUAL
from quatjax._molecules.structure.topology import Topology
from quatjax._system.concurrency import cached_property

_BACKBONE = ("N", "CA", "C", "O")
_MAIN_CHAIN = (*_BACKBONE, "O1", "O2", "OC1", "OC2", "OT", "OXT")
_AMIDE_HYDROGENS = ("H", "H1", "H2", "H3", "HN")


class Classes:
    """`polymer` marks further residues to count as protein or nucleic."""

    def __init__(self, topology: Topology, polymer: Array = False) -> None:
        self._atoms, self._polymer = topology, polymer

    def _of_kind(self, kind: str) -> np.ndarray:
        return (self._atoms.kind == kind) | (self._polymer == kind)

    def _in_protein(self, *names: str) -> np.ndarray:
        named = np.isin(self._atoms.name, names) | np.isin(self._atoms.standard_name, names)
        return self._of_kind("protein") & named

    @cached_property
    def _hydrogen(self) -> np.ndarray:
        element, name = self._atoms.element, np.strings.lstrip(self._atoms.name, "0123456789")
        return np.isin(element, ("H", "D")) | ((element == "") & np.strings.startswith(name, "H"))

    def _ribonucleic(self) -> np.ndarray:
        atoms = self._atoms
        with_hydroxyl = atoms.residue[np.isin(atoms.name, ("O2'", "O2*"))]
        return self._of_kind("nucleic") & np.isin(atoms.residue, with_hydroxyl)

    def _side_chain(self) -> np.ndarray:
        return self._of_kind("protein") & ~self._in_protein(*_MAIN_CHAIN, *_AMIDE_HYDROGENS)

    def named(self, name: str) -> np.ndarray | None:
        atoms, kind = self._atoms, self._of_kind
        everything = np.ones(len(atoms), bool)
        members: dict[str, Callable[[], np.ndarray]] = {
            "all": lambda: everything,
            "none": lambda: ~everything,
            "protein": lambda: kind("protein"),
            "nucleic": lambda: kind("nucleic"),
            "water": lambda: kind("water"),
            "backbone": lambda: kind("protein") & np.isin(atoms.standard_name, _BACKBONE),
            "sidechain": lambda: (
                kind("protein") & ~np.isin(atoms.standard_name, (*_BACKBONE, "H", "HA"))
            ),
            "hydrogen": lambda: self._hydrogen,
            "heavy": lambda: ~self._hydrogen & (atoms.element != VIRTUAL),
            "System": lambda: everything,
            "Protein": lambda: kind("protein"),
            "Protein-H": lambda: kind("protein") & ~self._hydrogen,
            "C-alpha": lambda: self._in_protein("CA"),
            "Backbone": lambda: self._in_protein("N", "CA", "C"),
            "MainChain": lambda: self._in_protein(*_MAIN_CHAIN),
            "MainChain+Cb": lambda: self._in_protein(*_MAIN_CHAIN, "CB"),
            "MainChain+H": lambda: self._in_protein(*_MAIN_CHAIN, *_AMIDE_HYDROGENS),
            "SideChain": self._side_chain,
            "SideChain-H": lambda: self._side_chain() & ~self._hydrogen,
            "Prot-Masses": lambda: kind("protein") & (atoms.element != VIRTUAL),
            "non-Protein": lambda: ~kind("protein"),
            "Water": lambda: kind("water"),
            "SOL": lambda: kind("water"),
            "non-Water": lambda: ~kind("water"),
            "Ion": lambda: kind("ion"),
            "Water_and_ions": lambda: kind("water") | kind("ion"),
            "Other": lambda: kind("other") & ~kind("protein") & ~kind("nucleic"),
            "DNA": lambda: kind("nucleic") & ~self._ribonucleic(),
            "RNA": self._ribonucleic,
        }
        if name in members:
            return members[name]()
        # GROMACS makes a group of each kind of residue outside the polymers. A bare CA is more
        # likely meant for the C-alpha atoms than for calcium.
        named = (atoms.residue_name == name) & ~atoms.is_polymer
        return (
            named if named.any() and not (atoms.is_polymer & (atoms.name == name)).any() else None
        )
