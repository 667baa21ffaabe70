"""Finds which residues of a structure belong to its chains, and what hints at a chain's end."""

import functools
from collections.abc import Callable

import numpy as np

from quatjax._molecules.structure import names
from quatjax._molecules.structure.matching.listed import Side
from quatjax._molecules.structure.topology import Topology, for_each_row, runs

# The atom that stands for a residue, and the farthest that it lies from the next, in ångström.
TRACE = {"protein": "CA", "nucleic": "C3'"}
_LONGEST_PROTEIN_STEP, _LONGEST_NUCLEIC_STEP = 4.3, 8.0
# Predictors link chains by a step of 200 in the numbers, and fusions start at 1001.
_JUMP = 100
# From ascending atoms to their positions in one frame.
Positions = Callable[[np.ndarray], np.ndarray]
_STANDARD, _MODIFIED, _UNKNOWN = range(3)


@functools.cache
def _tabulated(name: str) -> tuple[str, str, int]:
    """Gives a residue's kind, its own letter or its parent's, and how well it is known."""
    kind, letter = names.kind_of_residue(name), names.letter_of_residue(name)
    if names.is_standard(name):
        return kind, letter or "X", _STANDARD
    tabulated, parent = names.in_the_pdb(name)
    return kind, parent or letter or "X", _UNKNOWN if tabulated == "other" else _MODIFIED


class _Residues:
    """Everything here has an entry for each residue of the topology."""

    def __init__(self, topology: Topology) -> None:
        self.topology, self.starts = topology, topology.residue_starts[:-1]
        table = for_each_row(_tabulated, topology.meant_residue_name[self.starts])
        self.letter, self.standing = table[:, 1], table[:, 2].astype(int)
        kind = np.where(topology.kind[self.starts] == "ion", "ion", table[:, 0])
        atoms = np.flatnonzero(~np.isin(kind, ("water", "ion"))[topology.residue])
        self._named = atoms, Side(topology, atoms).atom_names()
        alpha, sugar = (self.atom(name) for name in TRACE.values())
        is_alone = np.diff(topology.residue_starts) == 1
        for polymer, trace, others in (
            ("protein", alpha, ("N", "C")),
            ("nucleic", sugar, ("C4'",)),
        ):
            is_built_so = is_alone | np.all([self.atom(name) >= 0 for name in others], 0)
            kind = np.where((kind == "other") & (trace >= 0) & is_built_so, polymer, kind)
        self.kind, self.trace = kind, np.where(kind == "nucleic", sugar, alpha)
        self.is_last = self.atom("OXT") >= 0

    def atom(self, name: str) -> np.ndarray:
        """Finds each residue's first atom of that name, or -1."""
        atoms = self._named[0][self._named[1] == name][::-1]
        found = np.full(len(self.starts), -1)
        found[self.topology.residue[atoms]] = atoms
        return found

    def in_chains(self) -> np.ndarray:
        """A standard residue counts beside another. Any other needs a place among those."""
        topology, starts = self.topology, self.starts
        chain, label = topology.chain_index[starts], runs(topology.chain[starts])
        is_like = np.isin(self.kind, list(TRACE))
        # Where a chain has C-alpha atoms, a cap or a stray atom is no residue of it.
        is_like &= (self.trace >= 0) | ~np.isin(label, label[is_like & (self.trace >= 0)])
        is_firm = is_like & (self.standing == _STANDARD)
        if topology.records:
            is_firm &= np.array(topology.records.kind)[starts] != "HETATM"
        is_firm &= np.bincount(label, is_like)[label] >= min(2, is_like.sum())

        follows = np.isin(np.diff(topology.number[starts]), (0, 1)) & ~self.is_last[:-1]
        follows &= (np.diff(label) == 0) & is_like[1:] & is_like[:-1]
        follows &= self.kind[1:] == self.kind[:-1]
        # Some writers put a TER before each modified residue, and others before the ligands.
        is_known = self.standing != _UNKNOWN
        may_follow = (self.standing[1:] == _MODIFIED) | is_firm[1:] | (is_known[1:] & ~is_firm[:-1])
        follows &= (np.diff(chain) == 0) | may_follow
        linked = np.cumsum(np.append(True, ~follows))
        counts = np.isin(linked, linked[is_firm])
        counts |= np.bincount(linked, is_known & is_like)[linked] >= 3
        for kind in TRACE:
            firm = np.flatnonzero(is_firm & (self.kind == kind))
            before, after = np.full((2, chain[-1] + 1), [[len(starts)], [-1]])
            before[chain[firm[::-1]]], after[chain[firm]] = firm[::-1], firm
            is_inside = (before[chain] < np.arange(len(starts))) & (
                np.arange(len(starts)) < after[chain]
            )
            is_beside = (
                (self.standing == _MODIFIED) & (after[chain] >= 0) & ~self.is_last[after[chain]]
            )
            counts |= (self.kind == kind) & (is_inside | is_beside)
        return np.flatnonzero(counts & is_like)


class Polymers:
    """Describes the residues of a structure's chains. Each array has an entry for each of them."""

    def __init__(self, topology: Topology) -> None:
        every = _Residues(topology)
        self.topology, self.residues = topology, every.in_chains()
        first, self.kind = every.starts[self.residues], every.kind[self.residues]
        self.trace, self.number = every.trace[self.residues], topology.number[first]
        self.insertion, letter = topology.insertion[first], every.letter[self.residues]
        # Nucleotides are in lower case, since they share their letters with amino acids.
        base = np.strings.lower(np.where(letter == "T", "U", np.where(letter == "N", "X", letter)))
        self.letter = np.where(self.kind == "nucleic", base, letter)
        self.is_known = every.standing[self.residues] != _UNKNOWN

        step = np.diff(self.number)
        ends = every.is_last[self.residues[:-1]] | (step < 0) | (step >= _JUMP)
        ends |= (np.diff(topology.chain_index[first]) != 0) | (self.kind[1:] != self.kind[:-1])
        # Whether a chain may start here. None of the hints is proof.
        self.may_start = np.append(True, ends)[: len(first)]
        labels = topology.chain[first], topology.segment[first]
        self.label = np.where(labels[0] != "", *labels)
        self.name = np.where(
            self.label != "", self.label, (self.may_start.cumsum() - 1).astype(str)
        )

    def __len__(self) -> int:
        return len(self.residues)

    def holding(self, atoms: np.ndarray) -> np.ndarray:
        return np.isin(self.residues, self.topology.residue[atoms])

    def trace_at(self, positions: Positions) -> np.ndarray:
        """Gives the position of each residue's trace atom, or NaN if it has none."""
        xyz, is_present = np.full((len(self), 3), np.nan, np.float32), self.trace >= 0
        if is_present.any():
            xyz[is_present] = positions(self.trace[is_present])
        return xyz

    def breaks(self, trace: np.ndarray) -> np.ndarray:
        """Tells whether each residue lies too far from the one before it to be bonded to that."""
        longest = np.where(self.kind == "nucleic", _LONGEST_NUCLEIC_STEP, _LONGEST_PROTEIN_STEP)
        return np.linalg.norm(np.diff(trace, axis=0, prepend=trace[:1]), axis=1) > longest
