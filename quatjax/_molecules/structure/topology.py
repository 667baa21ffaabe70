"""Describes a system's atoms as its file has them, with an array entry for each atom."""

import copy
import enum
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from quatjax._for_molecules import Array
from quatjax._molecules.structure import elements, names
from quatjax._system.concurrency import cached_property
from quatjax._system.extras import require

if TYPE_CHECKING:
    from rdkit.Chem import Mol


# For each label of an alternate location, this maps atoms to their records in the file's model.
Locations = dict[str, dict[int, int]]


class PdbRecords(NamedTuple):
    """Holds what only PDB output needs."""

    kind: list[str]  # ATOM or HETATM
    serial: list[int]
    alternate: list[str]
    occupancy: list[float]
    b_factor: list[float]
    charge: list[int | None]


class Detail(enum.IntEnum):
    """Says what tells two atoms apart. Each level includes those before it."""

    SKELETON = 0  # elements and bonds
    BOND_ORDERS = 1
    CHARGES = 2


class Chemistry(NamedTuple):
    """Holds what only SDF and MOL2 files have."""

    molecule: Callable[[], "Mol | None"]  # as the file has it; None if RDKit cannot read it
    has_names: bool
    detail: Detail = Detail.CHARGES  # the most that all its poses agree in
    reordered: bool = False  # whether some pose listed its atoms in another order


def runs(*columns: Array) -> np.ndarray:
    """Gives each row the number of the run of equal rows that it is in."""
    changes = functools.reduce(np.logical_or, (x[1:] != x[:-1] for x in map(np.asarray, columns)))
    return np.concatenate([[0], np.cumsum(changes)])[: len(columns[0])].astype(np.int64)


def for_each_row(function: Callable[..., object], *columns: np.ndarray) -> np.ndarray:
    """Most rows are repeats, such as water's."""
    return np.array(list(map(functools.cache(function), *(x.tolist() for x in columns))))


class Topology:
    def __init__(
        self,
        name: Array,
        residue_name: Array,
        number: Array,
        *,
        insertion: Array = None,
        residue_key: Array = None,
        chain_key: Array = None,
        chain: Array = None,
        segment: Array = None,
        element: Array = None,
        mass: Array = None,
        bonds: Array = None,
        has_all_bonds: bool = False,
        has_names: bool = True,
        renumbered: bool = False,
        box_angles: tuple[float, float, float] | None = None,
        records: PdbRecords | None = None,
        chemistry: Chemistry | None = None,
        further_locations: Locations | None = None,
    ) -> None:
        """A residue or a chain is a run of atoms with one key. None is what the file lacks.

        Without `has_names`, an atom's name is only its element or type, and does not identify it.
        """

        def text(column: Array) -> np.ndarray:
            return np.full(len(name), "") if column is None else np.asarray(column).astype(str)

        self.name, self.residue_name, self.insertion = map(text, (name, residue_name, insertion))
        self.chain, self.segment, self._element = map(text, (chain, segment, element))
        self.number = (
            np.ones(len(name), np.int64) if number is None else np.asarray(number, np.int64)
        )
        self.chain_index = runs(self.chain if chain_key is None else chain_key)
        labels = (self.number, self.insertion, self.residue_name)
        self.residue = runs(self.chain_index, *(labels if residue_key is None else [residue_key]))
        self._mass = np.full(len(name), np.nan) if mass is None else np.asarray(mass, float)
        self.bonds = np.array([] if bonds is None else bonds, np.int64).reshape(-1, 2)
        if len(self._mass) != len(self) or ((self.bonds < 0) | (self.bonds >= len(self))).any():
            raise ValueError("its masses or bonds do not fit its atoms")
        # A file that was cut down to some atoms, or written without bonds, has too few.
        self.has_all_bonds = has_all_bonds and 2 * len(self.bonds) >= len(self)
        self.renumbered, self.box_angles, self.records = renumbered, box_angles, records
        self.chemistry, self.further_locations = chemistry, further_locations or {}
        self.has_names = has_names and (chemistry is None or chemistry.has_names)

    def __len__(self) -> int:
        return len(self.name)

    def __getstate__(self) -> dict[str, object]:
        """Pickles it without what can be derived again, and without a molecule's coordinates."""
        state = {k: x for k, x in vars(self).items() if not hasattr(Topology, k)}
        if self.chemistry:
            if molecule := self.chemistry.molecule():
                molecule = require("rdkit.Chem").Mol(molecule)
                molecule.RemoveAllConformers()
            state["chemistry"] = self.chemistry._replace(
                molecule=functools.partial(copy.copy, molecule)
            )
        return state

    def bonds_among(self, atoms: np.ndarray) -> np.ndarray:
        """Gives the bonds that the file lists, by the atoms' places among these."""
        place = np.full(len(self), -1)
        place[atoms] = np.arange(len(atoms))
        return place[self.bonds[(place[self.bonds] >= 0).all(1)]]

    def part(self, atoms: np.ndarray) -> "Topology":
        """Makes the topology of some atoms, in their order, for a file that is written."""
        records = self.records and PdbRecords._make([x[i] for i in atoms] for x in self.records)
        return Topology(
            *(column[atoms] for column in (self.name, self.residue_name, self.number)),
            insertion=self.insertion[atoms],
            residue_key=self.residue[atoms],
            chain_key=self.chain_index[atoms],
            chain=self.chain[atoms],
            segment=self.segment[atoms],
            element=self.element[atoms],
            bonds=self.bonds_among(atoms),
            has_names=self.has_names,
            records=records,
        )

    @cached_property
    def residue_starts(self) -> np.ndarray:
        """Holds each residue's first atom, and then the number of atoms."""
        return np.append(np.flatnonzero(np.diff(self.residue, prepend=-1)), len(self))

    @cached_property
    def meant_residue_name(self) -> np.ndarray:
        """Holds the residues' names, with each one that has two meanings settled by its atoms."""
        given, starts = self.residue_name, self.residue_starts
        meant = given.astype(np.result_type(given, "U3"))
        for residue in np.flatnonzero(np.isin(given[starts[:-1]], [*names.AMBIGUOUS])):
            atoms = slice(*starts[residue : residue + 2])
            meaning, is_shown_by = names.AMBIGUOUS[meant[atoms.start]]
            if is_shown_by(frozenset(self.name[atoms].tolist())):
                meant[atoms] = meaning
        return meant

    def _by_residue(self, function: Callable[[str], str]) -> np.ndarray:
        of_residues = self.meant_residue_name[self.residue_starts[:-1]]
        return for_each_row(function, of_residues)[self.residue]

    @cached_property
    def standard_residue_name(self) -> np.ndarray:
        return self._by_residue(names.standard_residue)

    @cached_property
    def standard_name(self) -> np.ndarray:
        return for_each_row(names.standard_atom, self.meant_residue_name, self.name)

    @cached_property
    def letter(self) -> np.ndarray:
        return self._by_residue(names.letter_of_residue)

    @cached_property
    def _ion(self) -> np.ndarray:
        ions = np.full(len(self), "", "U2")
        alone = self.residue_starts[:-1][np.diff(self.residue_starts) == 1]
        ions[alone] = for_each_row(elements.of_ion, self.residue_name[alone], self.name[alone])
        return ions

    @cached_property
    def kind(self) -> np.ndarray:
        """Holds the kind of each atom's residue: "protein", "nucleic", "water",
        "ion" or "other".
        """
        return np.where(self._ion != "", "ion", self._by_residue(names.kind_of_residue))

    @cached_property
    def is_polymer(self) -> np.ndarray:
        return (self.kind == "protein") | (self.kind == "nucleic")

    @cached_property
    def element(self) -> np.ndarray:
        """Holds the file's elements, or else what the names say for sure.

        Beads of a coarse model have none.
        """
        if for_each_row(elements.is_bead, self.residue_name, self.name).any():
            return np.full(len(self), "")
        given = for_each_row(elements.checked_symbol, self._element)
        # One NaN object, so that the rows without a mass count as repeats.
        mass = np.where(np.isnan(self._mass), np.array(np.nan, object), self._mass)
        named = for_each_row(elements.of_atom, self.meant_residue_name, self.name, mass)
        named = np.where(self._element == elements.DOUBTFUL, "", named)
        # Other programs fill a PDB file's column from first letters, which makes calcium carbon.
        return np.where(self._ion != "", self._ion, np.where(given != "", given, named))

    @cached_property
    def species(self) -> np.ndarray:
        """Holds the element, or else the name, as of a bead or a numbered type."""
        return np.where(self.element == "", self.name, self.element)

    @cached_property
    def element_mass(self) -> np.ndarray:
        return for_each_row(elements.mass_of, self.element)

    @cached_property
    def mass(self) -> np.ndarray:
        """Holds the file's masses, or else the elements'. NaN where neither is known."""
        # Some writers of PSF files fill the column with zeros.
        return self._mass if (self._mass > 0).any() else self.element_mass

    @cached_property
    def known_bonds(self) -> np.ndarray:
        """Includes the bonds of standard residues, where the file does not list them."""
        bonds = self.bonds
        if not self.has_all_bonds:
            bonds = np.concatenate([bonds, self._standard_bonds()])
        return np.unique(np.sort(bonds, 1), axis=0)

    @cached_property
    def bond_counts(self) -> np.ndarray:
        return np.bincount(self.known_bonds.ravel(), minlength=len(self))

    def _standard_bonds(self) -> np.ndarray:
        theirs = require("mdtraj").Topology()
        chains = [theirs.add_chain() for _ in range(self.chain_index[-1] + 1)]
        for start, stop in zip(self.residue_starts, self.residue_starts[1:]):
            chain = chains[self.chain_index[start]]
            residue = theirs.add_residue(self.standard_residue_name[start], chain)
            for name in self.standard_name[start:stop]:
                theirs.add_atom(name, None, residue)
        theirs.create_standard_bonds()
        return np.array([(a.index, b.index) for a, b in theirs.bonds], np.int64).reshape(-1, 2)

    def chain_label(self, atom: int) -> str | int:
        return str(self.chain[atom]) or int(self.chain_index[atom])

    def describe_residue(self, atom: int) -> str:
        chain = f" of chain {self.chain[atom]}" if self.chain[atom] else ""
        return f"{self.residue_name[atom]} {self.number[atom]}{self.insertion[atom]}{chain}".strip()

    def describe_atom(self, atom: int) -> str:
        if not self.has_names:
            return f"atom {atom} ({self.name[atom]})"
        return f"{self.name[atom]} in {self.describe_residue(atom)}"
